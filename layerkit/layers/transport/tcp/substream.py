"""One channel's traffic with one peer: batching, the window, and what becomes of it."""

from __future__ import annotations

import bisect
import itertools
from typing import Protocol

import attrs

from layerkit.compose.headers import HeaderLayer, conflict
from layerkit.events import Blocked, LinkDown, LinkUp, Writable
from layerkit.kernel import Context, Malformed
from layerkit.kernel.notices import Mismatch, Undelivered, Unreachable
from layerkit.layers.common.join_barrier import JoinBarrier
from layerkit.toolkit import Alarm, Watermark
from layerkit.wire.frames import HEADER_SIZE, data_frame, frame
from layerkit.wire.payload import HEADROOM

from .receiver import FrameReceiver
from .records import Offer

#: Bytes of small records that go into one frame.
BATCH = 32 * 1024
#: The most records in a frame, when there are more than fit.
MAX_RECORDS = 1024
#: By how much a frame's body may exceed the largest payload.
FRAME_ALLOWANCE = HEADROOM + BATCH + 8


class ControlRecord(bytes):
    """An encoded event that is not the application's, so that its loss is not reported."""

    __slots__ = ()
    messages = 0


class BundleRecord(bytes):
    """An encoded event that carries several of the application's messages."""

    messages: int


def messages_in(record: bytes) -> int:
    return getattr(record, "messages", 1)


class Carrier(Protocol):
    """What a substream asks of the link that carries it."""

    peer: str
    up: bool
    leaving: bool
    stalled: bool
    accepted: bool

    def dial(self) -> None: ...
    def propose(self, substream: Substream) -> None: ...
    def flush(self) -> None: ...
    def flush_soon(self) -> None: ...
    def expect_message(self) -> None: ...
    def acknowledge_soon(self) -> None: ...
    def remove(self, substream: Substream) -> None: ...


@attrs.define(eq=False)
class SubstreamTable:
    """What one channel's substreams have in common: its settings, and its tables of them."""

    ctx: Context
    #: The number of its substreams to channels of the same name.
    number: int
    window: int
    max_frame: int
    max_buffer: int
    patience: float
    idle_timeout: float
    #: Every substream, under each of its names; and the open ones, by the peer's own address.
    substreams: dict[str, Substream] = attrs.field(factory=dict, init=False)
    peers: dict[str, Substream] = attrs.field(factory=dict, init=False)
    barrier: JoinBarrier = attrs.field(init=False)
    receiver: FrameReceiver = attrs.field(init=False)
    #: The names that `Connect` asked for.
    pins: set[str] = attrs.field(factory=set, init=False)
    #: The channel's layers that add headers, which peers compare with their own.
    headers: tuple[HeaderLayer, ...] = attrs.field(default=(), init=False)

    def opened(self, substream: Substream) -> None:
        """The substream has opened, or has got more names."""
        raise NotImplementedError

    def unalias(self, name: str) -> None:
        """The name may no longer stand for the peer that it led to."""
        raise NotImplementedError


class Substream:
    """One channel's traffic with one peer, of which at most a window of bytes is under way.

    The receiver acknowledges a frame when it has passed its events up, so a slow application
    slows its own channel and no other. Until both ends have offered the channel, records wait.
    """

    def __init__(
        self, link: Carrier, channel: SubstreamTable, remote_channel: str, number: int
    ) -> None:
        self.link, self.channel, self.number = link, channel, number
        #: The name of the peer's channel, if it differs from this one's.
        self.remote_channel = remote_channel
        #: Every name by which layers above have addressed the peer.
        self.names: list[str] = []
        #: Whether it was asked for by `Connect`, and so is redialled without end; and whether
        #: it was given up by `Disconnect`, and so may close once it is empty.
        self.pinned = self.released = False
        self.mark = Watermark()
        self.pending: list[bytes] = []
        self.pending_bytes = 0
        self._has_control = False
        #: Whether the application's messages wait for it to open, which is worth redialling for.
        self.has_messages_waiting = False
        self._deadline = Alarm(channel.ctx)
        #: Why the peer is out of reach, once the layers above have been told.
        self._reason: str | None = None
        self._reset()
        self.rename()

    def rename(self) -> None:
        """Take the peer's name from the link."""
        self.peer = (
            f"{self.link.peer}/{self.remote_channel}" if self.remote_channel else self.link.peer
        )
        self.add_alias(self.peer)

    def _reset(self) -> None:
        #: The number under which the peer takes this channel's frames; zero until it is open.
        self.remote = 0
        self._window = self.channel.window
        self.max_record = self.channel.max_frame + HEADROOM
        #: The bytes and the messages of each frame that is under way.
        self._flights: list[tuple[int, int]] = []
        self._flight_bytes = self._acknowledged = 0
        #: Frames passed up; bytes of them not yet acknowledged; bytes that wait to be passed up.
        self._taken = self.unacknowledged = self.held = 0
        self.owes_ack = False
        self._idle = 0.0

    def add_alias(self, name: str) -> None:
        if (other := self.channel.substreams.get(name, self)) is not self and name in other.names:
            other.remove_alias(name)
            self.pinned |= name in self.channel.pins
        if name not in self.names:
            self.names.append(name)
            if self.mark.blocked:
                self.channel.ctx.up(Blocked(name))
        self.channel.substreams[name] = self

    def remove_alias(self, name: str) -> None:
        self.names.remove(name)
        del self.channel.substreams[name]
        if self.mark.blocked:
            self.channel.ctx.up(Writable(name))
        if name in self.channel.pins and self.channel.pins.isdisjoint(self.names):
            self.pinned = False

    @property
    def aliases(self) -> list[str]:
        own = self.peer, f"{self.link.peer}/{self.channel.ctx.channel}"
        return [name for name in self.names if name not in own]

    # Sending

    def put(self, record: bytes) -> None:
        size = len(record)
        if not self.pending:
            self.released = False
            self.link.flush_soon()
        if not self.remote:
            self.wait(with_messages=messages_in(record) > 0)
        if size > self.max_record:
            self._refuse(record, "too_large", "too large for the frame limit")
        elif self.pending_bytes > self.channel.max_buffer:
            self._refuse(record, "buffer_full", "the link's buffer is full")
        else:
            self.pending.append(record)
            self.pending_bytes += size
            if type(record) is not bytes:
                self._has_control = True
            self._filled()

    def put_all(self, records: list[bytes], size: int) -> None:
        """`put` for messages of `size` bytes in all, on a substream that is open."""
        if size > self.max_record or self.pending_bytes + size > self.channel.max_buffer:
            for record in records:
                self.put(record)
            return
        if not self.pending:
            self.released = False
            self.link.flush_soon()
        self.pending += records
        self.pending_bytes += size
        self._filled()

    def _filled(self) -> None:
        if self.pending_bytes + self._flight_bytes >= self._window:
            self.signal()
        elif self.pending_bytes >= BATCH and self.remote:
            self.link.flush()

    def take_frames(self, frames: list[bytes], extra: int = 0) -> None:
        """Append what the window allows, or else an acknowledgement if one is due."""
        if not self.remote:
            return
        while self.pending and self._flight_bytes < self._window + extra and not self.link.leaving:
            if self.pending_bytes <= BATCH:
                records, self.pending, self.pending_bytes = self.pending, [], 0
            else:
                records = self._take_batch()
            data = data_frame(self.remote, self._taken, records)
            size = len(data) - HEADER_SIZE
            self._flights.append((size, self._messages(records)))
            self._flight_bytes += size
            self._idle = self.unacknowledged = 0
            self.owes_ack = False
            frames.append(data)
        if not self.pending:
            self._has_control = False
        if self.owes_ack:
            self.unacknowledged, self.owes_ack = 0, False
            frames.append(frame(self.remote, self._taken))

    def last_frames(self) -> list[bytes]:
        """What can still go as the channel closes, even a little beyond the window."""
        frames: list[bytes] = []
        self.owes_ack = self.unacknowledged > 0
        self.take_frames(frames, extra=BATCH)
        return frames

    def signal(self) -> None:
        """Tell the layers above if the substream has filled, or has room again."""
        load = self.pending_bytes + self._flight_bytes
        limit = self._window // 2 + 1 if self.mark.blocked else self._window
        self._set_blocked(load >= limit or self.link.stalled)

    @property
    def unconfirmed(self) -> tuple[int, int]:
        """The messages that have not left, and those that have and are not acknowledged."""
        return self._messages(self.pending), sum(count for _, count in self._flights)

    def _take_batch(self) -> list[bytes]:
        records = self.pending
        ends = list(itertools.accumulate(map(len, records[:MAX_RECORDS])))
        count = min(bisect.bisect_left(ends, BATCH) + 1, len(ends))
        size = ends[count - 1]
        self.pending, self.pending_bytes = records[count:], self.pending_bytes - size
        return records[:count]

    def _messages(self, records: list[bytes]) -> int:
        if not self._has_control:
            return len(records)
        kinds = [*map(type, records)]
        return sum(map(messages_in, records)) if BundleRecord in kinds else kinds.count(bytes)

    def _set_blocked(self, blocked: bool) -> None:
        if self.mark.set(blocked):
            for name in self.names:
                self.channel.ctx.up(self.mark.event(name))

    def _refuse(self, record: bytes, counter: str, reason: str) -> None:
        self.channel.ctx.drop(None, counter, messages_in(record) or 1)
        if messages := messages_in(record):
            self.channel.ctx.notify(Undelivered(self.peer, messages, 0, reason))

    # Receiving

    def receive(self, taken: int, body: bytes) -> None:
        if fresh := (taken - self._acknowledged) & 0xFFFFFFFF:
            if fresh > len(self._flights):
                raise Malformed("it acknowledged what was never sent")
            self._acknowledged = taken
            for size, _ in self._flights[:fresh]:
                self._flight_bytes -= size
            del self._flights[:fresh]
            if self.pending or self.mark.blocked:
                self.link.flush()
        if body:
            if self.held > self.channel.window + BATCH:
                raise Malformed("it overran its window")
            self._idle = 0
            receiver = self.channel.receiver
            if receiver.paused or receiver.held:
                self.held += len(body)
                receiver.held.append((self.peer, self._took_held, body))
            else:
                self._took(len(body), receiver.deliver(self.peer, body))

    def _took_held(self, size: int) -> None:
        self.held -= size
        self._took(size, has_messages=True)

    def _took(self, size: int, has_messages: bool) -> None:
        self._taken += 1
        self.unacknowledged += size
        if self.unacknowledged * 4 >= self._window:
            self.owes_ack = True
            self.link.flush()
        elif has_messages:
            self.link.acknowledge_soon()

    # Opening and closing

    def wait(self, *, with_messages: bool) -> None:
        """Dial the peer if need be, and give up if the substream does not open in time."""
        self.has_messages_waiting |= with_messages
        if not self._deadline.is_set:
            self._deadline.set(self.channel.patience, self.give_up)
            self.link.dial()
            if self.remote_channel:
                self.link.propose(self)

    def open(self, offer: Offer) -> None:
        self.remote = offer.substream
        self._window = min(self._window, offer.window)
        self.max_record = min(self.max_record, offer.max_frame + HEADROOM)
        self._stop_waiting()
        self._reason = None
        if any(len(each) > self.max_record for each in self.pending):
            waiting, self.pending, self.pending_bytes = self.pending, [], 0
            for record in waiting:
                self.put(record)
        self.link.flush_soon()
        if not self.remote_channel:
            self.channel.peers[self.peer] = self
        if (detail := conflict(self.channel.headers, offer.headers)) is not None:
            self.channel.ctx.notify(Mismatch(self.peer, detail))
        self.channel.ctx.up(LinkUp(self.peer, self.link.accepted))
        self.channel.barrier.tried(())
        self.channel.opened(self)

    def absorb(self, other: Substream) -> None:
        """Take over the names and the waiting records of a substream that never opened."""
        other._set_blocked(False)
        self.pinned |= other.pinned
        names = list(other.names)
        for name in names:
            self.add_alias(name)
        if not self.remote:
            self.wait(with_messages=other.has_messages_waiting)
        other._stop_waiting()
        for record in other.pending:
            self.put(record)
        if self.remote:
            self.channel.barrier.tried(names)
            self.channel.opened(self)

    @property
    def in_use(self) -> bool:
        return self.pinned or bool(self.pending or self._flights or self.held)

    def age(self, seconds: float) -> bool:
        """Let time pass, and say whether the link may close as far as this substream goes."""
        self._idle += seconds
        expired = 0 < self.channel.idle_timeout < self._idle
        return (self.released or expired) and not self.in_use

    def dial_failed(self, reason: str) -> None:
        if not self.pinned and not self.has_messages_waiting:
            self.end(reason, quiet=True)
        elif self._reason is None:
            self._tell_down(reason, failed=True, quiet=False)

    def retire(self) -> None:
        """The link was closed as idle. Records that came meanwhile wait for a new connection."""
        if not self.pending:
            self.end("idle", failed=False)
            return
        self._close("idle", failed=False, quiet=True)
        self.wait(with_messages=self._messages(self.pending) > 0)

    def end(
        self, reason: str, *, failed: bool = True, quiet: bool = False, absent: bool = False
    ) -> None:
        """Report what it held as lost. If pinned it stays, empty, for the next connection."""
        ctx = self.channel.ctx
        unsent, unknown = self.unconfirmed
        if self.pending:
            ctx.drop(None, "unsent", sum(messages_in(each) or 1 for each in self.pending))
        if unknown:
            ctx.drop(None, "unknown_fate", unknown)
        self.pending, self.pending_bytes = [], 0
        self._close(reason, failed=failed, quiet=quiet, absent=absent)
        if unsent or unknown:
            ctx.notify(Undelivered(self.peer, unsent, unknown, reason))
        self._set_blocked(False)
        if not self.pinned:
            for name in self.names:
                del self.channel.substreams[name]
            self.link.remove(self)

    def _close(self, reason: str, *, failed: bool, quiet: bool, absent: bool = False) -> None:
        if self.remote:
            self.channel.peers.pop(self.peer, None)
            if self.held:
                self.channel.receiver.orphan(self._took_held)
        self._reset()
        self._stop_waiting()
        if self._reason is None:
            self._tell_down(reason, failed=failed, quiet=quiet or not failed, absent=absent)

    def _tell_down(self, reason: str, *, failed: bool, quiet: bool, absent: bool = False) -> None:
        self._reason = reason
        if not quiet:
            self.channel.ctx.notify(Unreachable(self.peer, reason))
        for name in self.names:
            self.channel.ctx.up(LinkDown(name, reason, failed, absent))
        self.channel.barrier.tried(self.names)

    def _stop_waiting(self) -> None:
        self._deadline.cancel()
        self.has_messages_waiting = False

    def give_up(self) -> None:
        absent = f"it has no channel named `{self.remote_channel or self.channel.ctx.channel}`"
        reason = absent if self.link.up else self._reason or "no answer"
        self.end(
            reason, quiet=not self.has_messages_waiting and not self.pinned, absent=self.link.up
        )
