"""The `full-view` layer."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    ChannelInit,
    Context,
    Duration,
    Layer,
    Stop,
    down,
    param,
    up,
)
from layerkit.layers.common import events
from layerkit.layers.common.filters import NOTHING
from layerkit.toolkit import Alarm
from layerkit.toolkit.timers import every_staggered

from .batches import Announce, Batch, Download, Elsewhere, Log, Snapshot, Stamp
from .entropy import AntiEntropy
from .events import Appeared, Dimensioning, Enter, Entered, Exit, SharedView, born
from .sequencer import Sequencer, relay
from .view import GONE, MAX_MEMBERS, SUPER, Entry, View, make_entry, read_entry

#: Seconds for which one member is given to send the view, and an announcement to come back
#: beyond its batch's delay.
DOWNLOAD_PAUSE, ANNOUNCE_PAUSE = 2.0, 6.0
#: Seconds after which one that takes another's place does without its sequencer, which may be
#: dead too.
TAKEOVER_PAUSE = 1.0
#: Rounds of asking for the view, after which a node that may start its own does.
ROUNDS = 3
#: In a view of so few, one that leaves tells each itself: its sequencer may be leaving too.
FEW = 16


@attrs.define
class FullView(Layer):
    """Membership in which every member knows every other, and its filter.

    Keys are cut into slices. A slice's first member is its sequencer, which gathers joins and
    departures into batches and sends each down a random tree of ranges. A newcomer downloads
    the view from one member. Members compare vector stamps at random, and make up what the other
    missed. Whoever fails to reach a member reports it gone; one that is not says so, with a
    higher version. Lost members are tried now and then, which heals partitions.
    """

    provides = (
        *(Announce, Batch, Stamp, Download, Snapshot, Elsewhere),
        *(SharedView, Entered, Appeared, events.ViewChange, events.Joined, events.Subscribed),
    )
    needs = ("unicast", "flow-control")
    shareable = False

    slices: int = param(4, "parts of the key space, each with a sequencer", least=1, most=256)
    fanout: int = param(4, "members to which each passes a batch", least=1)
    batch: int = param(30, "joins and departures that fill a batch", least=1, most=1024)
    batch_delay: Duration = param(20.0, "the most that a batch gathers: 10 ms a member", least=0)
    period: Duration = param(15.0, "between comparisons of stamps", least=0.05)
    memory: Duration = param(300.0, "for which batches and departures are remembered", least=1)

    _ctx: Context = attrs.field(init=False)
    _view: View = attrs.field(factory=View, init=False)
    _log: Log = attrs.field(init=False)
    _sequencer: Sequencer = attrs.field(init=False)
    _entropy: AntiEntropy = attrs.field(init=False)
    _slots: Dimensioning | None = attrs.field(default=None, init=False)
    #: What this node should be in the view; the entry that says so; the sequencer that has it,
    #: until it comes back in a batch.
    _wish: Enter | None = attrs.field(default=None, init=False)
    _own: Entry | None = attrs.field(default=None, init=False)
    _asked: str | None = attrs.field(default=None, init=False)
    _version: int = attrs.field(default=0, init=False)
    _alarm: Alarm = attrs.field(init=False)
    _guide: str | None = attrs.field(default=None, init=False)
    #: Without `supernode` above: the serial of the application's subscriptions.
    _serial: int | None = attrs.field(default=None, init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._log, self._alarm = ctx, Log(self.memory), Alarm(ctx)
        self._sequencer = Sequencer(ctx, self.batch, self.batch_delay, self._sequenced)
        self._entropy = AntiEntropy(ctx, self._view)
        every_staggered(ctx, self.period, self._tick)

    def stats(self) -> dict[str, Any]:
        view, own = self._view, self._own
        leads = own is not None and view.sequencer(own.key, self.slices, None) == own.address
        return {"members": len(view.ring), "sequencer": leads, "lost": len(self._entropy.lost)}

    # From above

    @up(ChannelInit)
    def share(self, event: ChannelInit, ctx: Context) -> None:
        ctx.soon(ctx.up, SharedView(self._view))

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        self._serial = 0
        return self.enter(Enter(SUPER, NOTHING, event.contacts, event.contacts), ctx)

    @down(events.Subscribe)
    def subscribe(self, event: events.Subscribe, ctx: Context) -> None:
        if self._view.routed and self._wish is not None:
            self._serial = event.serial
            self.enter(attrs.evolve(self._wish, filter=event.filter), ctx)

    @down(Enter)
    def enter(self, event: Enter, ctx: Context) -> Stop:
        waiting, self._wish = self._wish is not None, event
        self._entropy.contacts = [each for each in event.contacts if each != ctx.address]
        if event.replaces is not None:
            self._entropy.lose(event.replaces)
        if self._view.complete:
            self._renew()
        elif not waiting:
            self._download(0)
        return STOP

    @down(Exit)
    def exit(self, event: Exit, ctx: Context) -> Stop:
        self._guide = event.guide
        if self._wish is not None:
            self._leave()
            others = tuple(name for name in self._view.members if name != ctx.address)
            self._view.clear()
            self._log = Log(self.memory)
            ctx.up(events.ViewChange(removed=others))
        return STOP

    @down(Dimensioning)
    def dimension(self, event: Dimensioning, ctx: Context) -> Stop:
        self._slots = event
        return STOP

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._leave()

    # From other members

    @up(Download)
    def serve(self, event: Download, ctx: Context) -> Stop:
        if self._has_view(event.source):
            view, now = self._view, ctx.now
            gone = [(entry.data, int(now - time)) for entry, time in view.gone.values()]
            entries = [each.data for each in view.ring]
            ctx.down(Snapshot(entries, gone, self._log.dated(now), to=event.source))
        return STOP

    @up(Snapshot)
    def downloaded(self, event: Snapshot, ctx: Context) -> Stop:
        if self._wish is None:
            ctx.drop(event, "not_a_member")
            return STOP
        entries = [read_entry(data) for data in event.entries]
        gone = [(read_entry(data), born(age, ctx.now)) for data, age in event.gone]
        self._log.adopt(event.vector, ctx.now)
        ctx.count("downloads")
        self._apply([*gone, *((each, ctx.now) for each in entries)])
        if not self._view.complete:
            self._view.complete = True
            self._renew()
        return STOP

    @up(Elsewhere)
    def redirected(self, event: Elsewhere, ctx: Context) -> Stop:
        if event.guide == event.source:
            self._unreachable(event.guide)
        elif self._wish is not None and event.guide != ctx.address:
            self._unreachable(event.source or "")
            self._entropy.follow(event.guide, self._log)
        return STOP

    @up(Announce)
    def announced(self, event: Announce, ctx: Context) -> Stop:
        entries = [read_entry(data) for data in event.entries[: self.batch + 1]]
        if self._view.complete:
            self._sequencer.add(entries, self._view, self._log, urgent=event.urgent)
        else:
            ctx.drop(event, "not_a_member")
            ctx.down(Elsewhere(self._guide or ctx.address, to=event.source))
        return STOP

    @up(Batch)
    def batched(self, event: Batch, ctx: Context) -> Stop:
        entries = [read_entry(data) for data in event.entries]
        if not self._view.complete:
            ctx.drop(event, "not_a_member")
            if event.span is not None and event.slots >= 0:  # The sender takes the range back.
                ctx.down(attrs.evolve(event, slots=-1, to=event.source))
            return STOP
        if self._log.add(event, ctx.now):
            self._entropy.progress()
            self._apply((each, born(event.age, ctx.now)) for each in entries)
        elif event.slots >= 0:
            ctx.drop(event, "duplicate")
        if event.slots < 0:
            self._unreachable(event.source or "")
        fanout = self.fanout if self._wish is not None else max(self.fanout, FEW)
        relay(event, self._view, fanout, self._slots, ctx)
        return STOP

    @up(Stamp)
    def compare(self, event: Stamp, ctx: Context) -> Stop:
        if self._has_view(event.source):
            self._entropy.compare(event, self._log)
        return STOP

    @up(events.LinkDown, events.Suspect)
    def link_down(self, event: events.LinkDown | events.Suspect, ctx: Context) -> None:
        if isinstance(event, events.Suspect) or event.failed or event.absent:
            self._unreachable(event.peer)

    @up(events.SendFailed)
    def reroute(self, event: events.SendFailed, ctx: Context) -> None:
        if isinstance(event.event, Batch) and event.event.slots >= 0:
            relay(event.event, self._view, self.fanout, None, ctx)

    # This node's own entry

    def _download(self, attempt: int) -> None:
        ctx, wish = self._ctx, self._wish
        assert wish is not None
        via = [each for each in wish.via if each != ctx.address]
        may_start = self._serial is None and attempt >= ROUNDS * len(via) > 0
        if not wish.via or may_start or (self._serial is None and not via):
            for name in via:
                self._entropy.lose(name)
            self._view.complete = True
            self._renew()
            return
        if via:
            ctx.down(Download(to=via[attempt % len(via)]))
        self._alarm.set(DOWNLOAD_PAUSE, lambda: self._download(attempt + 1))

    def _renew(self) -> None:
        """Announce what this node is now, in a version that beats whatever was said before."""
        ctx, wish = self._ctx, self._wish
        assert wish is not None
        known = self._view.latest(ctx.address)
        self._version = max(self._version, known.version if known else 0, int(ctx.wall_time)) + 1
        self._own = make_entry(ctx.address, self._version, wish.kind, wish.filter)
        self._announce_own()

    def _announce_own(self, *, unaided: bool = False) -> None:
        own, wish, view = self._own, self._wish, self._view
        assert own is not None
        assert wish is not None
        entries = [own]
        if (old := view.members.get(wish.replaces or "")) is not None:
            view.unreachable[old.address] = None
            entries.append(make_entry(old.address, old.version, GONE))
        if wish.replaces is not None:
            self._alarm.set(TAKEOVER_PAUSE, lambda: self._announce_own(unaided=True))
        else:
            self._alarm.set(self._sequencer.delay(view) + ANNOUNCE_PAUSE, self._announce_own)
        urgent, wish.replaces = wish.replaces is not None or self._asked is not None, None
        sequencer = None if unaided else view.sequencer(own.key, self.slices, own.address)
        self._asked = sequencer or own.address
        self._send(entries, self._asked, urgent=urgent or self._asked == own.address)

    def _leave(self) -> None:
        own, view = self._own, self._view
        self._wish = self._own = self._asked = None
        self._alarm.cancel()
        if own is not None:
            few = len(view.ring) <= FEW
            to = None if few else view.sequencer(own.key, self.slices, own.address)
            self._send([make_entry(own.address, own.version, GONE)], to or own.address, urgent=few)
        self._sequencer.flush(self._log)

    # The view

    def _has_view(self, asker: str | None) -> bool:
        if not self._view.complete and self._guide is not None:
            self._ctx.down(Elsewhere(self._guide, to=asker))
        return self._view.complete

    def _send(self, entries: list[Entry], to: str, *, urgent: bool) -> None:
        if to == self._ctx.address:
            self._sequencer.add(entries, self._view, self._log, urgent=urgent)
        else:
            self._ctx.down(Announce([each.data for each in entries], urgent, to=to))

    def _sequenced(self, batch: Batch) -> None:
        if self._slots is not None:
            batch.slots = self._slots.draw(self.slices)
        self.batched(batch, self._ctx)

    def _apply(self, entries: Iterable[tuple[Entry, float]]) -> None:
        ctx, view, me = self._ctx, self._view, self._ctx.address
        added: dict[str, Entry] = {}
        removed = []
        for entry, time in entries:
            if not view.is_news(entry):
                continue
            name = entry.address
            if name in view.members:
                if name != me and added.pop(name, None) is None:
                    removed.append(name)
            elif len(view.ring) >= MAX_MEMBERS and entry.kind != GONE:
                ctx.drop(None, "view_full")
                continue
            view.apply(entry, time)
            if entry.kind != GONE and name != me:
                added[name] = entry
        if added or removed:
            ctx.up(events.ViewChange(tuple(added), tuple(removed)))
            ctx.up(Appeared(list(added.values())))
        if (own := self._own) is None or (known := view.latest(me)) is None:
            return
        if known.beats(own):
            ctx.count("refuted")
            ctx.soon(self._refute, own)
        elif self._asked is not None and known.data == own.data:
            asked, self._asked = self._asked, None
            self._alarm.cancel()
            if asked != me:  # Batches may have gone by since the download.
                self._entropy.begin(asked, self._log)
            ctx.up(Entered())
            if self._serial is not None:
                ctx.up(events.Joined())
                ctx.up(events.Subscribed(self._serial))

    def _refute(self, own: Entry) -> None:
        if self._own is own:
            self._renew()

    def _unreachable(self, peer: str) -> None:
        view = self._view
        if peer == self._ctx.address or peer not in view.members or peer in view.unreachable:
            return
        view.unreachable[peer] = None
        self._entropy.lose(peer)
        self._report(peer)
        if peer == self._asked:
            self._announce_own()

    def _report(self, peer: str) -> None:
        entry = self._view.members[peer]
        to = self._view.sequencer(entry.key, self.slices, None) or self._ctx.address
        self._send([make_entry(peer, entry.version, GONE)], to, urgent=False)

    def _tick(self) -> None:
        view, now = self._view, self._ctx.now
        if not view.complete:
            return
        view.forget_departures(now - self.memory)
        self._log.expire(now)
        for peer in list(view.unreachable):
            if peer in view.unreachable:
                self._report(peer)
        self._entropy.tick(self._log)
