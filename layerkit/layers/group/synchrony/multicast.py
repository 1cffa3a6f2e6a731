"""Gathers events into batches, passes batches up, and ends each view at its cut."""

from __future__ import annotations

import contextlib
from collections import deque

import attrs

from layerkit.events import Joined, View, ViewChange
from layerkit.kernel import Batch, Context, Malformed, Sendable
from layerkit.kernel.notices import Gap, Undelivered
from layerkit.toolkit import Alarm, Watermark, encode_rows, pass_up_encoded, unpack
from layerkit.wire.batches import spans

from ..events import AgreedView, Member, keeps_one_history
from .streams import OVERHEAD, Bundle, Stream, Streams
from .wire import Data, Install, epoch_of

#: Bytes of small events that go into one batch.
BATCH = 32 * 1024
#: Bytes that may wait for the next view, or for room, if the layers above ignore `Blocked`.
MAX_HELD = 64 * 2**20


class Multicast:
    def __init__(self, ctx: Context, own: Member, window: int) -> None:
        self._ctx, self._own = ctx, own
        self._batch = min(BATCH, window // 4)
        self.streams = Streams(ctx, own[1], [own], own)
        #: Whether it is between a promise and an install, or has yet to install its first view.
        self.is_stopped = True
        #: The channels that have been told of this view, and those that wait for the next.
        self.channels: dict[str, Context] = {}
        self.latecomers: list[Context] = []
        #: Why nothing may be delivered now; and the bytes that views' ends have delivered anyway.
        self.holds: set[object] = set()
        self.forced = 0
        #: Whether control events are being delivered ahead of the messages that are held.
        self._is_skimming = False
        #: The smallest window of any sender, which says how often to acknowledge.
        self.smallest_window = window
        self.last_view = AgreedView(View())
        #: Events that came one by one in this turn, such as submissions and control events.
        self._channel = ""
        self._bodies: list[bytes] = []
        self._size = self._messages = 0
        self._sending = Alarm(ctx)
        self._held: deque[tuple[Context, bytes, bool]] = deque()
        self._held_size = 0
        #: Batches of the view that has been promised, from members that have installed it first.
        self._early: list[Data] = []
        self._full, self._blocked = Watermark(window), Watermark()
        self._blocked.set(True)

    @property
    def unsent(self) -> int:
        return self._messages + sum(is_message for _, _, is_message in self._held)

    @property
    def size(self) -> int:
        return self.streams.size + self._size + self._held_size

    @property
    def is_full(self) -> bool:
        return self._full.blocked

    def remove(self, ctx: Context) -> None:
        """The channel closes."""
        self.channels.pop(ctx.channel, None)
        self.latecomers = [each for each in self.latecomers if each is not ctx]
        self.holds -= {e for e in self.holds if isinstance(e, tuple) and e[0] is ctx}
        if lost := sum(each[0] is ctx for each in self._held):
            ctx.drop(None, "channel_closed", lost)
            self._held = deque(each for each in self._held if each[0] is not ctx)

    # Sending

    def send(self, event: Sendable, ctx: Context) -> None:
        if not self.is_stopped and ctx.channel in self.channels:
            if self.streams.unstable < MAX_HELD or event.is_control:
                self._gather(ctx.channel, ctx.encode(event), event.is_message)
                if event.is_control:  # It answers input, all of which has been handled by then.
                    self._ctx.soon(self.flush)
                elif not self._sending.is_set:
                    # The first message of a turn leaves at once, and the others at its end.
                    self._ctx.soon(self.flush)
                    self._sending.set(0, self.flush)
                return
        elif event.is_control:
            return
        elif self._held_size < MAX_HELD:
            self._held.append((ctx, body := ctx.encode(event), event.is_message))
            self._held_size += len(body) + OVERHEAD
            return
        ctx.drop(event, "buffer_full")
        ctx.notify(Undelivered(None, 1, 0, "a layer kept sending while the group was blocked"))

    def send_all(self, batch: Batch, ctx: Context) -> bool:
        """Multicast the rows now. Returns False if they must go one by one, through `send`."""
        if self.is_stopped or ctx.channel not in self.channels or not batch.is_message:
            return False
        if self.streams.unstable >= MAX_HELD:
            return False
        self.flush()
        bodies = encode_rows(batch)
        for span in spans(bodies, self._batch, max(self._batch // OVERHEAD, 1)):
            rows = bodies[span]
            size = sum(map(len, rows)) + OVERHEAD * len(rows)
            self._multicast(Bundle(ctx.channel, rows, size, len(rows)))
        return True

    def _gather(self, channel: str, body: bytes, is_message: bool) -> None:
        if self._bodies and (self._size + len(body) > self._batch or channel != self._channel):
            self.flush()
        self._channel = channel
        self._bodies.append(body)
        self._size += len(body) + OVERHEAD
        self._messages += is_message
        if self._size > self._batch:
            self.flush()

    def flush(self) -> None:
        if self._bodies:
            batch = Bundle(self._channel, self._bodies, self._size, self._messages)
            self._bodies, self._size, self._messages = [], 0, 0
            self._multicast(batch)

    def _multicast(self, batch: Bundle) -> None:
        self.streams.send(batch)
        self.deliver(self.streams.own)
        self.regulate()

    def regulate(self) -> None:
        self._full.update(self.streams.unstable)
        if self._blocked.set(self._full.blocked or self.is_stopped):
            for ctx in self.channels.values():
                ctx.up(self._blocked.event(None))

    # Receiving

    def receive(self, data: Data, promised: int) -> None:
        if data.view != self.streams.view:
            if data.view == promised:
                self._early.append(data)
            else:
                self._ctx.drop(data, "other_view")
            return
        if (stream := self.streams.take(data)) is not None:
            self.deliver(stream)
        self.regulate()

    def deliver(self, stream: Stream) -> bool:
        """Deliver a stream's next batch if that may be done, and say whether it was."""
        if can := stream.delivered < stream.received and not (self.is_stopped or self.holds):
            self.streams.deliver_next(stream, self._pass_up)
        elif self._is_skimming and not self.is_stopped:
            self.streams.skim(stream, self._pass_up_controls)
        return can

    def review_holds(self) -> None:
        """Control events pass every hold, since one of them may be what ends it. Finding them means
        decoding each batch twice, so this is called only once a tick: most holds end sooner."""
        self._is_skimming = bool(self.holds)
        for stream in self.streams.all if self.holds else ():
            self.deliver(stream)

    def release(self, holder: object) -> None:
        self.holds.remove(holder)
        self._is_skimming &= bool(self.holds)

    def owed_an_ack(self) -> list[str]:
        owed = self.streams.others.values()
        return [each.name for each in owed if 4 * each.untold >= self.smallest_window]

    def _pass_up_controls(self, source: str, batch: Bundle) -> None:
        if (ctx := self.channels.get(batch.channel)) is not None:
            for body in batch.bodies:
                with contextlib.suppress(Malformed):  # It is reported when its turn comes.
                    if (event := ctx.decode(body)).is_control:
                        event.source = source
                        ctx.up(event)

    def _pass_up(self, source: str, batch: Bundle) -> None:
        if (ctx := self.channels.get(batch.channel)) is None:
            self._ctx.drop(None, "no_such_channel", len(batch.bodies))
            self._ctx.notify(Gap(source, len(batch.bodies)))
            return
        if not batch.is_skimmed:
            pass_up_encoded(ctx, batch.bodies, source)
            return
        for body in batch.bodies:
            try:
                event = ctx.decode(body)
            except Malformed as error:
                ctx.failed(error, Sendable(source=source))
            else:
                if not event.is_control:
                    event.source = source
                    ctx.up(event)

    # Views

    def stop(self) -> None:
        self.is_stopped, self._early = True, []
        self.flush()
        self.regulate()

    def install(self, install: Install, awaited: tuple[str, ...]) -> None:
        old, epoch = self.streams, epoch_of(install.ballot)
        for stream, count in zip(old.all, install.cuts[old.view], strict=True):
            untold = stream.untold
            while stream.delivered < count:
                old.deliver_next(stream, self._pass_up)
            self.forced += stream.untold - untold if self.holds else 0
        members = [each.member for each in install.entrants]
        metas = {each.member[0]: unpack(each.meta) for each in install.entrants}
        stayed = [each.member for each in install.entrants if each.view == old.view]
        self._report_losses([each for each in old.members if each not in stayed])
        if any(each in members and each not in stayed for each in old.members):
            # They have been in another view meanwhile. So they left, and now they join.
            self._announce(stayed, metas, epoch - 1, stayed, is_passing=True)
        self.streams = Streams(self._ctx, install.ballot, members, self._own)
        self._announce(members, metas, epoch, stayed, is_passing=False, awaited=awaited)
        self._admit_latecomers()
        self.is_stopped = False
        held, early, self._held, self._early = self._held, self._early, deque(), []
        self._held_size = 0
        for ctx, body, is_message in held:
            self._gather(ctx.channel, body, is_message)
        self._ctx.soon(self.flush)
        for data in early:
            self.receive(data, install.ballot)
        self.regulate()

    def _announce(
        self,
        members: list[Member],
        metas: dict[str, object],
        epoch: int,
        stayed: list[Member],
        *,
        is_passing: bool,
        awaited: tuple[str, ...] = (),
    ) -> None:
        event = self.last_view = self.last_view.followed_by(members, metas, epoch=epoch)
        event.stayed, event.is_passing = tuple(name for name, _ in stayed), is_passing
        event.awaited = awaited
        for ctx in self.channels.values():
            ctx.up(ViewChange(event.view.joined, event.view.left))
            ctx.up(attrs.evolve(event))

    def _admit_latecomers(self) -> None:
        own = self._own[0]
        for ctx in self.latecomers:
            self.channels[ctx.channel] = ctx
            others = tuple(each for each in self.last_view.view.members if each != own)
            view = attrs.evolve(self.last_view.view, joined=others, left=())
            ctx.up(ViewChange(others))
            ctx.up(attrs.evolve(self.last_view, view=view, stayed=(own,)))
            ctx.up(Joined())
        self.latecomers.clear()

    def _report_losses(self, gone: list[Member]) -> None:
        for name, _ in gone:
            if count := self.streams.unconfirmed(self.streams.others[name]):
                for ctx in self.channels.values():
                    if not keeps_one_history(ctx):
                        ctx.drop(None, "unknown_fate", count)
                        ctx.notify(Undelivered(name, 0, count, "it left the view"))
