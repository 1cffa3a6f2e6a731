"""Gets this node's entry into every member's view, and applies the entries of the others."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs

from layerkit import events
from layerkit.filters import NOTHING
from layerkit.kernel import (
    STOP,
    ChannelClose,
    ChannelInit,
    Context,
    Duration,
    Layer,
    Malformed,
    Sendable,
    Stop,
    down,
    param,
    up,
)
from layerkit.layers.common.groups import fan_out
from layerkit.properties import FLOW_CONTROL, MEMBERSHIP, PUBSUB, UNICAST
from layerkit.toolkit import Alarm
from layerkit.toolkit.timers import every_staggered

from ..events import (
    EnteredView,
    EnterView,
    LeaveView,
    MeasureUpload,
    MembersAppeared,
    PromotionSlots,
    SharedView,
)
from ..founder import MAX_WAITING, FounderElection
from ..publication import time_of
from ..view import MAX_MEMBERS, EntryKind, MemberEntry, MemberView, make_entry, read_entry
from . import wire
from .anti_entropy import AntiEntropy
from .batch_log import BatchLog
from .meter import UploadMeter
from .packing import make_snapshot, pack_batch, read_batch, read_snapshot
from .sequencer import Sequencer, relay

#: Seconds that one member is given to send the view, and that an announcement is given to come
#: back, on top of its batch's delay.
DOWNLOAD_TIMEOUT, ANNOUNCE_TIMEOUT = 2.0, 6.0
#: Seconds, on top of an urgent batch's delay, after which a node that replaces a dead member
#: sequences its own entry, since its sequencer may be dead too.
TAKEOVER_TIMEOUT = 1.0
#: Seconds that a batch waits to fill, for each member, since it costs every member a message.
DELAY_PER_MEMBER = 0.01
#: Times that each source is asked for the view, before a node that may start a new one does so.
DOWNLOAD_ROUNDS = 3
#: In a view of at most this many, a leaving member tells each of the others directly, since its
#: sequencer may be leaving too.
SMALL_VIEW = 16


@attrs.define
class FullView(Layer):
    """Membership in which every member knows every other, and its filter.

    Addresses are hashed onto a ring, which is cut into slices. A slice's first member is its
    sequencer, which collects joins and departures for 10 ms per member, and sends the batch down a
    random tree. Filters that the receiver has are named by digest. A joiner downloads the view from
    one member. Random pairs of members compare vector stamps, and send each other the batches that
    were missed. A member that cannot be reached is reported gone; if it is alive, it refutes that
    with a higher version of its entry. Probes of lost members heal partitions.
    """

    provides = (
        *(wire.AnnounceEntries, wire.ViewBatch, wire.VectorStamp, wire.ViewRequest),
        *(wire.ViewSnapshot, wire.ViewRedirect, wire.UnreadBatch),
        *(SharedView, EnteredView, MembersAppeared),
        *(events.ViewChange, events.Joined, events.Subscribed),
    )
    requires = (events.Join,)
    gives = (MEMBERSHIP,)
    needs = (UNICAST, FLOW_CONTROL)
    excludes = (PUBSUB,)
    hides = (events.Join,)
    shareable = False

    slices: int = param(1, "slices of the ring of keys, each with a sequencer", least=1, most=256)
    fanout: int = param(4, "children of each member in a batch's tree", least=1)
    batch: int = param(30, "joins and departures that fill a batch", least=1, most=1024)
    batch_delay: Duration = param(
        20.0, "the longest that a sequencer waits to fill a batch", least=0
    )
    period: Duration = param(15.0, "time between comparisons of views with a member", least=0.05)
    memory: Duration = param(300.0, "how long batches and departures are remembered", least=1)
    urgent_delay: Duration = param(4.0, "the longest that a takeover waits for a batch", least=0)
    compact: bool = param(True, "name known filters by digest, and deflate the view's downloads")

    _ctx: Context = attrs.field(init=False)
    _view: MemberView = attrs.field(factory=MemberView, init=False)
    _log: BatchLog = attrs.field(init=False)
    _sequencer: Sequencer = attrs.field(init=False)
    _anti_entropy: AntiEntropy = attrs.field(init=False)
    _meter: UploadMeter = attrs.field(init=False)
    _election: FounderElection = attrs.field(init=False)
    #: Nodes that the contacts wait for, to be asked in the next round.
    _referred: list[str] = attrs.field(factory=list, init=False)
    _slots: PromotionSlots | None = attrs.field(default=None, init=False)
    #: What this node should be in the view; the entry that says so; and the sequencer to which that
    #: entry was sent, until it comes back in a batch.
    _request: EnterView | None = attrs.field(default=None, init=False)
    _own: MemberEntry | None = attrs.field(default=None, init=False)
    _announced_to: str | None = attrs.field(default=None, init=False)
    _version: int = attrs.field(default=0, init=False)
    _retry: Alarm = attrs.field(init=False)
    _redirect_to: str | None = attrs.field(default=None, init=False)
    #: The serial of the last `Subscribe`. None if `supernode` is above, and answers those itself.
    _serial: int | None = attrs.field(default=None, init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._log, self._retry = ctx, BatchLog(self.memory), Alarm(ctx)
        self._sequencer = Sequencer(ctx, self.batch, self._sequenced)
        self._meter = UploadMeter(ctx)
        self._anti_entropy = AntiEntropy(ctx, self._view, self._meter, compact=self.compact)
        self._election = FounderElection(ctx)
        every_staggered(ctx, self.period, self._tick)

    def stats(self) -> dict[str, Any]:
        view, own, lost = self._view, self._own, self._anti_entropy.lost
        is_sequencer = own is not None and view.sequencer(own.key, self.slices) == own.address
        return {"members": len(view.ring), "sequencer": is_sequencer, "lost": len(lost)}

    # From above

    @up(ChannelInit)
    def share(self, event: ChannelInit, ctx: Context) -> None:
        ctx.soon(ctx.up, SharedView(self._view))

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        self._serial = 0
        return self.enter(EnterView(EntryKind.SUPER, NOTHING, event.contacts, event.contacts), ctx)

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None:
            return None
        return fan_out(event, [each for each in self._view.members if each != ctx.address], ctx)

    @down(events.ContactsChanged)
    def replace_contacts(self, event: events.ContactsChanged, ctx: Context) -> Stop:
        new = self._anti_entropy.replace_contacts(event.contacts)
        if self._request is not None and self._serial is not None:
            self._request.sources = self._request.contacts = event.contacts
            if not self._view.complete:
                self._download(0)
        for contact in new:
            if self._view.complete:
                self._anti_entropy.send_stamp(contact, self._log)
            elif self._request is None and self._redirect_to not in (None, contact):
                # A sub node has no view to compare, so it introduces its super node.
                ctx.down(wire.ViewRedirect(self._redirect_to or "", to=contact))
        return STOP

    @down(events.Subscribe)
    def subscribe(self, event: events.Subscribe, ctx: Context) -> None:
        if self._view.routes_by_filter and self._request is not None:
            self._serial = event.serial
            self.enter(attrs.evolve(self._request, filter=event.filter), ctx)

    @down(EnterView)
    def enter(self, event: EnterView, ctx: Context) -> Stop:
        downloading, self._request = self._request is not None, event
        self._anti_entropy.contacts = [each for each in event.contacts if each != ctx.address]
        if event.replaces is not None:
            self._anti_entropy.lose(event.replaces)
        if self._view.complete:
            self._renew()
        elif not downloading:
            self._download(0)
        return STOP

    @down(LeaveView)
    def leave(self, event: LeaveView, ctx: Context) -> Stop:
        self._redirect_to = event.redirect_to
        if self._request is not None:
            self._announce_departure()
            others = tuple(name for name in self._view.members if name != ctx.address)
            self._view.clear()
            self._log = BatchLog(self.memory)
            ctx.up(events.ViewChange(removed=others))
        return STOP

    @down(PromotionSlots)
    def carry_slots(self, event: PromotionSlots, ctx: Context) -> Stop:
        self._slots = event
        self._meter.start()
        return STOP

    @down(MeasureUpload)
    def measure_upload(self, event: MeasureUpload, ctx: Context) -> Stop:
        upload = self._meter.read()
        if self._view.complete:
            event.done(upload)
        return STOP

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._announce_departure()

    # From other members

    @up(wire.ViewRequest)
    def serve(self, event: wire.ViewRequest, ctx: Context) -> Stop:
        if self._can_answer(event.source):
            vector = self._log.aged_vector(ctx.now)
            self._meter.send(make_snapshot(event, self._view, vector, ctx.now))
        elif self._serial is not None:
            ctx.down(wire.ViewRedirect(ctx.address, self._election.waiting_for, to=event.source))
        return STOP

    @up(wire.ViewSnapshot)
    def downloaded(self, event: wire.ViewSnapshot, ctx: Context) -> Stop:
        if self._request is None:
            return ctx.drop(event, "not_a_member")
        if (entries := read_snapshot(event, self._view, ctx.now)) is None:
            return ctx.drop(event, "unknown_filter")
        self._log.adopt(event.vector, ctx.now)
        ctx.count("downloads")
        self._apply(entries)
        if not self._view.complete:
            self._view.complete = True
            self._renew()
            if self._slots is not None:
                self._meter.start()
        return STOP

    @up(wire.ViewRedirect)
    def redirected(self, event: wire.ViewRedirect, ctx: Context) -> Stop:
        if event.waiting_for is not None and not self._view.complete:
            self._election.note(event.source or "", event.waiting_for)
            referred = dict.fromkeys([*self._referred, *event.waiting_for])
            self._referred = [each for each in referred if each != ctx.address][:MAX_WAITING]
        elif event.member == event.source:
            self._unreachable(event.member)
        elif self._request is not None and event.member != ctx.address:
            self._unreachable(event.source or "")
            self._anti_entropy.follow_redirect(event.member, self._log)
        elif self._redirect_to is not None and event.member not in (ctx.address, self._redirect_to):
            self._anti_entropy.pass_on_redirect(event.member, self._redirect_to)
        return STOP

    @up(wire.AnnounceEntries)
    def announced(self, event: wire.AnnounceEntries, ctx: Context) -> Stop:
        entries = [read_entry(data) for data in event.entries[: self.batch + 1]]
        if self._view.complete:
            gap = self._urgent_gap() if event.urgent else None
            self._sequencer.add(entries, self._log, self._batch_wait(), gap)
        else:
            ctx.drop(event, "not_a_member")
            ctx.down(wire.ViewRedirect(self._redirect_to or ctx.address, to=event.source))
        return STOP

    @up(wire.ViewBatch)
    def receive_batch(self, event: wire.ViewBatch, ctx: Context) -> Stop:
        view = self._view
        if not view.complete:
            ctx.drop(event, "not_a_member")
            if event.span is not None and not event.handed_back:
                ctx.down(attrs.evolve(event, slots=wire.HANDED_BACK, to=event.source))
            return STOP
        if (entries := read_batch(event, view)) is None:
            ctx.count("batches_unread")
            ctx.down(wire.UnreadBatch(ctx.encode(event), to=event.source))
            return STOP
        # A filter that this node had before the batch, the next will probably have too.
        short = [e.short if view.filter_of(e.digest) else e.data for e in entries]
        packed = pack_batch(event, short) if self.compact else event
        if self._log.add(event, ctx.now):
            self._anti_entropy.batch_arrived()
            self._apply((each, time_of(event.age, ctx.now)) for each in entries)
        elif not event.handed_back:
            ctx.drop(event, "duplicate")
        if event.handed_back:
            self._unreachable(event.source or "")
        fanout = self.fanout if self._request is not None else max(self.fanout, SMALL_VIEW)
        self._relay(event, packed, fanout * (1 + view.is_recent(ctx.address, ctx)), self._slots)
        return STOP

    @up(wire.UnreadBatch)
    def send_whole(self, event: wire.UnreadBatch, ctx: Context) -> Stop:
        batch = ctx.decode(event.batch)
        if not isinstance(batch, wire.ViewBatch):
            raise Malformed("it returned something other than a batch")
        if read_batch(batch, self._view) is None:
            return ctx.drop(event, "unknown_filter")
        self._meter.send(batch.copy_to(event.source or ""))
        return STOP

    @up(wire.VectorStamp)
    def compare(self, event: wire.VectorStamp, ctx: Context) -> Stop:
        if self._can_answer(event.source):
            self._anti_entropy.compare(event, self._log)
        return STOP

    @up(events.LinkDown, events.Suspect)
    def link_down(self, event: events.LinkDown | events.Suspect, ctx: Context) -> None:
        if isinstance(event, events.Suspect) or event.failed or event.absent:
            self._unreachable(event.peer)

    @up(events.SendFailed)
    def reroute(self, event: events.SendFailed, ctx: Context) -> None:
        if not isinstance(batch := event.event, wire.ViewBatch) or batch.handed_back:
            return
        packed = batch.copy()
        if read_batch(batch, self._view) is None:
            ctx.drop(batch, "unknown_filter")
        else:
            self._relay(batch, packed, self.fanout, None)

    def _relay(
        self,
        batch: wire.ViewBatch,
        packed: wire.ViewBatch,
        fanout: int,
        slots: PromotionSlots | None,
    ) -> None:
        for onward in relay(batch, packed, self._view, fanout, slots, self._ctx):
            self._meter.send(onward)

    # This node's own entry

    def _download(self, attempt: int) -> None:
        """Ask the sources for the view in turn. With none to ask, start a new view.

        Under `supernode` the sources are hints that may be out of date, so a new view is also
        started if none answers. Contacts that the application gave are asked for ever,
        unless they wait for this node in turn.
        """
        ctx, request = self._ctx, self._request
        assert request is not None
        sources = [each for each in request.sources if each != ctx.address]
        gives_up = self._serial is None and attempt >= DOWNLOAD_ROUNDS * len(sources)
        if self._serial is not None and sources and attempt % len(sources) == 0:
            gives_up = self._election.end_round()
            referred, self._referred = self._referred, []
            for name in referred:
                if name not in sources and not gives_up:
                    self._anti_entropy.request_view(name)
        if gives_up or not request.sources:
            for name in sources:
                self._anti_entropy.lose(name)
            self._view.complete = True
            self._renew()
            return
        if sources:
            self._anti_entropy.request_view(sources[attempt % len(sources)])
        self._retry.set(DOWNLOAD_TIMEOUT, lambda: self._download(attempt + 1))

    def _renew(self) -> None:
        """Announce a new entry for this node. Its first version is at least the wall clock's
        seconds, so that it also supersedes the entries from before a restart."""
        ctx, request = self._ctx, self._request
        assert request is not None
        known = self._view.latest(ctx.address)
        self._version = max(self._version or int(ctx.wall_time), known.version if known else 0) + 1
        fields = ctx.address, self._version, request.kind, request.filter
        self._own = make_entry(*fields, reads_short=self.compact)
        self._announce_own()

    def _announce_own(self, *, unaided: bool = False) -> None:
        """Send this node's entry to its sequencer, or if `unaided` sequence it here. That is
        repeated, and then urgently, until the entry comes back in a batch."""
        own, request, view = self._own, self._request, self._view
        assert own is not None
        assert request is not None
        entries = [own]
        if (old := view.members.get(request.replaces or "")) is not None:
            view.unreachable[old.address] = None
            entries.append(make_entry(old.address, old.version, EntryKind.GONE))
        if request.replaces is not None:
            timeout = self._urgent_gap() + TAKEOVER_TIMEOUT
            self._retry.set(timeout, lambda: self._announce_own(unaided=True))
        else:
            self._retry.set(self._batch_wait() + ANNOUNCE_TIMEOUT, self._announce_own)
        urgent = request.replaces is not None or self._announced_to is not None
        sequencer = None if unaided else view.sequencer(own.key, self.slices, without=own.address)
        self._announced_to, request.replaces = sequencer or own.address, None
        self._announce(entries, sequencer, urgent=urgent or sequencer is None)

    def _announce_departure(self) -> None:
        own, view = self._own, self._view
        self._request = self._own = self._announced_to = None
        self._retry.cancel()
        if own is not None:
            small = len(view.ring) <= SMALL_VIEW
            to = None if small else view.sequencer(own.key, self.slices, without=own.address)
            self._announce([make_entry(own.address, own.version, EntryKind.GONE)], to, urgent=small)
        self._sequencer.flush(self._log)

    # The view

    def _can_answer(self, asker: str | None) -> bool:
        """Whether this node has the view. If not, it redirects the asker if it can."""
        if not self._view.complete and self._redirect_to is not None:
            self._ctx.down(wire.ViewRedirect(self._redirect_to, to=asker))
        return self._view.complete

    def _announce(self, entries: list[MemberEntry], sequencer: str | None, *, urgent: bool) -> None:
        """With no sequencer, this node batches the entries itself."""
        if sequencer in (None, self._ctx.address):
            self._sequencer.add(entries, self._log, self._batch_wait(), 0 if urgent else None)
        else:
            self._ctx.down(wire.AnnounceEntries([e.data for e in entries], urgent, to=sequencer))

    def _batch_wait(self) -> float:
        return min(self.batch_delay, DELAY_PER_MEMBER * len(self._view.ring))

    def _urgent_gap(self) -> float:
        """The least time between urgent batches, so that frequent takeovers share them."""
        return min(self.urgent_delay, self._batch_wait())

    def _sequenced(self, batch: wire.ViewBatch) -> None:
        if self._slots is not None:
            batch.slots = self._slots.draw(self.slices)
        self.receive_batch(batch, self._ctx)

    def _apply(self, entries: Iterable[tuple[MemberEntry, float]]) -> None:
        """Apply entries, each with its time. Then see what the view says of this node itself."""
        ctx, view, me = self._ctx, self._view, self._ctx.address
        added: dict[str, MemberEntry] = {}
        removed = []
        for entry, time in entries:
            if not view.is_news(entry):
                continue
            name = entry.address
            if name in view.members:
                if name != me and added.pop(name, None) is None:
                    removed.append(name)
            elif len(view.ring) >= MAX_MEMBERS and entry.kind is not EntryKind.GONE:
                ctx.drop(None, "view_full")
                continue
            view.apply(entry, time)
            if entry.kind is not EntryKind.GONE and name != me:
                added[name] = entry
        if added or removed:
            ctx.up(events.ViewChange(tuple(added), tuple(removed)))
            ctx.up(MembersAppeared(list(added.values()), not view.complete))
        if (own := self._own) is None or (known := view.latest(me)) is None:
            return
        if known.supersedes(own):
            ctx.count("refuted")
            ctx.soon(self._refute, own)
        elif self._announced_to is not None and known.data == own.data:
            sequencer, self._announced_to = self._announced_to, None
            self._retry.cancel()
            if sequencer != me:  # Batches may have gone by since the download.
                ctx.soon(self._anti_entropy.send_stamp, sequencer, self._log)
            ctx.up(EnteredView())
            if self._serial is not None:
                ctx.up(events.Joined())
                ctx.up(events.Subscribed(self._serial))

    def _refute(self, own: MemberEntry) -> None:
        if self._own is own:
            self._renew()

    def _unreachable(self, peer: str) -> None:
        view = self._view
        if peer == self._ctx.address or peer not in view.members or peer in view.unreachable:
            return
        view.unreachable[peer] = None
        self._anti_entropy.lose(peer)
        self._report_gone(peer)
        if peer == self._announced_to:
            self._announce_own()

    def _report_gone(self, peer: str) -> None:
        entry = self._view.members[peer]
        sequencer = self._view.sequencer(entry.key, self.slices)
        self._announce([make_entry(peer, entry.version, EntryKind.GONE)], sequencer, urgent=False)

    def _tick(self) -> None:
        view, now = self._view, self._ctx.now
        if not view.complete:
            return
        view.gone.retain(lambda departure: departure[1] >= now - self.memory)
        self._log.expire(now)
        for peer in list(view.unreachable):
            if peer in view.unreachable:  # A report may fill a batch, which removes members.
                self._report_gone(peer)
        self._anti_entropy.tick(self._log)
