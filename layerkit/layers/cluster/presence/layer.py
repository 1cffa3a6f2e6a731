"""Keeps the member list: joins, spreads news, compares lists, and announces views."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs

from layerkit import events
from layerkit.events import Introduce, NewView
from layerkit.events.views import MAX_META
from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Malformed,
    Stop,
    down,
    param,
    up,
)
from layerkit.layers.common.groups import join_is_answered
from layerkit.layers.common.members import ViewSeries
from layerkit.properties import UNICAST, VIEWS
from layerkit.toolkit import Alarm, BoundedMap
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.toolkit.ranges import MAX_NUMBER
from layerkit.toolkit.timers import every_staggered
from layerkit.wire import address
from layerkit.wire.codec import pack, unpack

from . import wire
from .detector import LATE, PERIOD, TICKS, FailureDetector
from .exchange import ListExchange, in_pages
from .table import MemberTable
from .wire import Record, Status

#: Seconds for which news is gathered before it is passed on and shown in a view.
GATHER = 0.01
#: Seconds for which a departed member is remembered.
REMEMBER = 300.0
#: Nodes that a joiner asks for their lists at one time; observers that one member informs.
MAX_ASKED, MAX_OBSERVERS = 8, 64
#: Ticks between attempts to reach a node that is not in the list.
SEEK = 8


@attrs.define
class Presence(Layer):
    """Keeps a view of all the members, with each one's `meta`: `view` and `on_view`.

    A member that closes is gone from every view at once, and one whose port refuses connections
    within a second or two. A silent one is gone once neither its watchers nor the members that they
    ask have reached it for `timeout`. Partitions go on apart, and merge. The upkeep of a node does
    not grow with the group. Views are not agreed: two nodes may see changes in different orders.

    It also heeds a failure detector of your own. `Suspect` takes a member out of this node's view
    at once, until `Alive`. If no other member can reach it either, it is gone from every view in
    about a third of `timeout`.
    """

    provides = (
        *(wire.Ping, wire.Pong, wire.ProbeRequest, wire.ProbeReport),
        *(wire.News, wire.ListRequest, wire.ListPage, NewView, events.Joined),
    )
    requires = (events.Join,)
    gives = (VIEWS,)
    needs = (UNICAST,)
    hides = ()
    shareable = False

    timeout: Duration = param(
        8.0,
        "how long a member may leave pings unanswered; it is pinged every quarter of that",
        least=0.16,
    )
    max_members: int = param(4096, "the most members in the view", least=1)
    observer: bool = param(False, "see the members without being one")

    _ctx: Context = attrs.field(init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _meta: bytes = attrs.field(default=pack({}), init=False)
    _table: MemberTable = attrs.field(init=False)
    _detector: FailureDetector = attrs.field(init=False)
    _exchange: ListExchange = attrs.field(init=False)
    _views: ViewSeries = attrs.field(init=False)
    #: Records to pass on, each with the neighbour that it came from.
    _news: dict[str, tuple[Record, str | None]] = attrs.field(factory=dict, init=False)
    _publishing: Alarm = attrs.field(init=False)
    #: The tick at which each doubted member is probed, and at which each observer last pinged.
    _doubts: dict[str, int] = attrs.field(factory=dict, init=False)
    _observers: BoundedMap[str, int] = attrs.field(init=False)
    #: Members that another layer suspects, by incarnation. They are in the list, not in the view.
    _suspected: dict[str, int] = attrs.field(factory=dict, init=False)
    #: The peers of the layers below.
    _peers: dict[str, None] = attrs.field(factory=dict, init=False)
    #: What joining still waits for: the layers below, and a list from another node.
    _awaited: set[str] = attrs.field(factory=set, init=False)
    #: Ticks so far, and at the time of `Join`.
    _ticks: int = attrs.field(default=0, init=False)
    _began: int = attrs.field(default=0, init=False)
    _last_tick: float = attrs.field(default=0.0, init=False)
    #: The checksum that another node's was found to differ from, and the tick at which it was.
    _difference: tuple[int, int] = attrs.field(default=(0, 0), init=False)
    _paused: bool = attrs.field(default=False, init=False)

    def link_gives(self) -> tuple[str, ...]:
        return (*self.gives, "observer") if self.observer else self.gives

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._publishing, self._views = ctx, Alarm(ctx), ViewSeries(ctx)
        self._incarnation = 0 if self.observer else new_incarnation(ctx) or 1
        self._table = MemberTable(ctx.address, self.max_members)
        self._detector = FailureDetector(ctx, self._incarnation, self._table, self._failed)
        self._exchange = ListExchange(ctx, self._incarnation)
        self._observers = BoundedMap(MAX_OBSERVERS, lambda *_: ctx.drop(None, "too_many_observers"))

    def stats(self) -> dict[str, Any]:
        view = sorted(self._table.members.keys() - self._suspected.keys())
        suspected = sorted({*self._detector.suspects, *self._suspected})
        return {"members": len(view), "view": view, "suspected": suspected}

    # From above

    @down(Introduce)
    def introduce(self, event: Introduce, ctx: Context) -> Stop:
        self._meta, self._last_tick = event.meta, ctx.now
        self._announce_self(above=int(ctx.wall_time * 1000))
        self._views.publish(even_if_same=True)
        every_staggered(self._ctx, self.timeout / TICKS, self._tick)
        return STOP

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> None:
        self._began = self._ticks
        if event.contacts:
            self._awaited = {"list", "below"} if join_is_answered(ctx) else {"list"}
            ctx.soon(self._ask_for_lists, event.contacts)

    @down(events.ContactsChanged)
    def replace_contacts(self, event: events.ContactsChanged, ctx: Context) -> None:
        if not event.contacts:
            self._arrived("list")
        ctx.soon(self._ask_for_lists, [e for e in event.contacts if e not in self._table.members])

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> None:
        self._paused = isinstance(event, events.PauseReading)
        self._detector.reset()

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        if (own := self._own) is not None:
            self._spread(attrs.evolve(own, status=Status.CLOSED, meta=b""), None)
            self._send_news([*self._table.neighbours(), *self._peers])

    # From the layers below

    @up(events.Joined)
    def joined_below(self, event: events.Joined, ctx: Context) -> Stop | None:
        if not self._awaited:
            return None
        self._arrived("below")
        return STOP

    @up(events.ViewChange)
    def peers_changed(self, event: events.ViewChange, ctx: Context) -> None:
        for peer in event.removed:
            self._peers.pop(peer, None)
        for peer in event.added:
            self._meet(peer)

    @up(events.LinkUp)
    def link_up(self, event: events.LinkUp, ctx: Context) -> None:
        if "membership" not in ctx.below:
            self._meet(event.peer)

    @up(events.LinkDown)
    def link_down(self, event: events.LinkDown, ctx: Context) -> None:
        if "membership" not in ctx.below:
            self._peers.pop(event.peer, None)
        if (event.failed or event.absent) and not self._paused:
            self._detector.link_failed(event.peer)

    @up(events.Receiving)
    def receiving(self, event: events.Receiving, ctx: Context) -> None:
        if event.peer in self._table.members:
            self._detector.heard(event.peer)

    # From a failure detector, which may stand below this layer or above it

    @up(events.Suspect)
    @down(events.Suspect)
    def suspect(self, event: events.Suspect, ctx: Context) -> None:
        if event.peer != ctx.address and (record := self._table.members.get(event.peer)):
            self._suspected[event.peer] = record.incarnation
            self._show(record)
            if not self._paused:
                self._detector.hurry(event.peer)

    @up(events.Alive)
    @down(events.Alive)
    def alive(self, event: events.Alive, ctx: Context) -> None:
        if self._suspected.pop(event.peer, None) is not None:
            self._detector.heard(event.peer)
            self._show(self._table.members[event.peer])
        elif event.peer in self._table.departed:
            ctx.down(wire.Ping(self._incarnation, to=event.peer))

    # From other nodes

    @up(wire.Ping)
    def pinged(self, event: wire.Ping, ctx: Context) -> Stop:
        peer = self._heard(event)
        if not event.incarnation:
            self._observers.refresh(peer, self._ticks)
        ctx.down(wire.Pong(self._incarnation, self._table.checksum, to=peer))
        return STOP

    @up(wire.Pong)
    def answered(self, event: wire.Pong, ctx: Context) -> Stop:
        """Lists often differ while news is on its way. They are exchanged if that lasts."""
        peer, own = self._heard(event), self._table.checksum
        if event.incarnation and event.checksum != own:
            if self._difference[0] != own:
                self._difference = own, self._ticks
            elif self._ticks - self._difference[1] >= LATE:
                self._difference = own, self._ticks + PERIOD
                self._ask_for_lists([peer])
        return STOP

    @up(wire.ProbeRequest)
    def asked_to_probe(self, event: wire.ProbeRequest, ctx: Context) -> Stop:
        self._detector.run_errand(self._heard(event), event.members)
        return STOP

    @up(wire.ProbeReport)
    def reported(self, event: wire.ProbeReport, ctx: Context) -> Stop:
        self._detector.reported(self._heard(event), event.members, event.finding)
        return STOP

    @up(wire.News)
    def news(self, event: wire.News, ctx: Context) -> Stop:
        for record in event.records:
            if self._learn(record):
                self._spread(record, event.source)
        if event.source in self._table.members:
            self._heard(event)
        return STOP

    @up(wire.ListRequest)
    def asked_for_list(self, event: wire.ListRequest, ctx: Context) -> Stop:
        if event.own is None:
            self._observers.refresh(event.source or "", self._ticks)
        elif self._learn(event.own):
            self._spread(event.own, event.source)
            self._views.publish()  # It is in the view here by the time that it is ready.
        if not self.observer:
            departed = (record for record, _ in self._table.departed.values())
            self._exchange.serve(event, [*self._table.members.values(), *departed])
        return STOP

    @up(wire.ListPage)
    def page(self, event: wire.ListPage, ctx: Context) -> Stop:
        if (whole := self._exchange.take(event)) is not None:
            asked, records = whole
            self._merge(records, event.source or "")
            if asked in ctx.contacts or self._ticks - self._began > LATE:
                self._arrived("list")
        return STOP

    # The list

    @property
    def _own(self) -> Record | None:
        return None if self.observer else self._table.members.get(self._ctx.address)

    def _announce_self(self, above: int) -> None:
        if not self.observer:
            own = Record(self._ctx.address, self._incarnation, above + 1, Status.ALIVE, self._meta)
            self._store(own)
            self._spread(own, None)

    def _learn(self, record: Record) -> bool:
        """Take in a record, and say whether it is news to pass on."""
        if not 0 <= record.version < MAX_NUMBER:
            raise Malformed("a member's version is out of range")
        known = self._table.get(record.address)
        if record.address == self._ctx.address:
            if known is not None and record != known and record.version >= known.version:
                self._ctx.count("refuted")
                self._announce_self(above=record.version)
            return False
        if not record.overrides(known):
            return False
        if len(record.meta) > MAX_META or not address.names_peer(record.address):
            raise Malformed("a member's record makes no sense")
        is_new = record.is_member and record.address not in self._table.members
        if is_new and len(self._table.members) >= self.max_members:
            self._ctx.drop(None, "too_many_members")
            return False
        self._store(record)
        return True

    def _store(self, record: Record) -> None:
        member = record.address
        if not record.is_member or self._suspected.get(member) != record.incarnation:
            self._suspected.pop(member, None)
        self._show(record)
        self._table.put(record, self._ctx.now)
        if record.status is Status.DOUBTED:
            self._doubts[member] = self._ticks + PERIOD
        else:
            self._doubts.pop(member, None)
            self._detector.forget(member)

    def _show(self, record: Record) -> None:
        """Bring the next view up to date with this record."""
        if record.is_member and record.address not in self._suspected:
            self._views.put(record.address, record.incarnation, unpack(record.meta))
        else:
            self._views.remove(record.address)
        self._publishing.ensure(GATHER, self._publish)

    def _merge(self, records: list[Record], peer: str) -> None:
        """Take in another node's list, and tell it what that lacks. Neither takes the other's word
        that a member has gone, since the two may have been on different sides of a partition."""
        table, theirs = self._table, {record.address: record for record in records}
        is_first = len(table.members) <= 1
        for record in records:
            known = table.members.get(record.address)
            if not record.is_member and record.address != self._ctx.address:
                if known is None or not record.overrides(known):
                    continue
                record = attrs.evolve(known, status=Status.DOUBTED)
            if self._learn(record) and not is_first:
                self._spread(record, peer)
        lacking = [each for name, each in table.members.items() if each.overrides(theirs.get(name))]
        lacking += [
            attrs.evolve(each, status=Status.DOUBTED)
            for each in records
            if each.status is Status.ALIVE and each.address in table.departed
        ]
        if lacking and not self.observer:
            for page in in_pages(lacking):
                self._ctx.down(wire.News(self._incarnation, page, to=peer))

    def _failed(self, member: str, confirmed: bool) -> None:
        """A verdict that nobody confirms stays here, and yields to the same record again."""
        record = attrs.evolve(self._table.members[member], status=Status.FAILED, meta=b"")
        self._ctx.count("failed")
        if confirmed and not self.observer:
            self._store(record)
            self._spread(record, None)
        else:
            self._store(attrs.evolve(record, version=record.version - 1))

    # Telling others

    def _spread(self, record: Record, source: str | None) -> None:
        if not self.observer:
            self._news[record.address] = record, source
            self._publishing.ensure(GATHER, self._publish)

    def _publish(self) -> None:
        # The ring neighbours of a node that is not reading may have changed without its knowing.
        self._send_news([*self._table.neighbours(), *(self._peers if self._paused else ())])
        self._views.publish()

    def _send_news(self, receivers: list[str]) -> None:
        news, self._news = self._news.values(), {}
        for peer in dict.fromkeys([*receivers, *self._observers]):
            if records := [record for record, source in news if source != peer]:
                for page in in_pages(records):
                    self._ctx.down(wire.News(self._incarnation, page, to=peer))

    # Finding others

    def _heard(self, event: wire.PresenceEvent) -> str:
        peer = event.source or ""
        known = self._table.members.get(peer)
        if known is not None and known.incarnation == event.incarnation:
            self._detector.heard(peer)
        elif event.incarnation and peer != self._ctx.address:
            self._ask_for_lists([peer])
        return peer

    def _meet(self, peer: str) -> None:
        self._peers[peer] = None
        if peer not in self._table.members and not self._awaited:
            self._ctx.down(wire.Ping(self._incarnation, to=peer))

    def _ask_for_lists(self, peers: Iterable[str]) -> None:
        peers = list(peers)
        for peer in self._ctx.random.sample(peers, min(len(peers), MAX_ASKED)):
            self._exchange.request(peer, self._own, unless_within=LATE * self.timeout / TICKS)

    def _arrived(self, part: str) -> None:
        if part in self._awaited:
            self._awaited.remove(part)
            if not self._awaited:
                self._views.publish()
                self._ctx.up(events.Joined())

    def _seek(self) -> None:
        """Ping a node that may lead to members unknown here. Between them, the members try each
        failed one about once a round, however many they are."""
        ctx, table = self._ctx, self._table
        strangers = [e for e in (*ctx.contacts, *self._peers) if e not in table.members]
        table.departed.retain(lambda entry: entry[1] > ctx.now - REMEMBER)
        failed = [e for e, (record, _) in table.departed.items() if record.status is Status.FAILED]
        if ctx.random.random() * len(table.members) > len(failed):
            failed = []
        for candidates in filter(None, (strangers, failed)):
            ctx.down(wire.Ping(self._incarnation, to=ctx.random.choice(candidates)))

    def _tick(self) -> None:
        ctx = self._ctx
        self._ticks += 1
        stalled, self._last_tick = ctx.now - self._last_tick > self.timeout / 4, ctx.now
        if stalled:
            self._detector.reset()
        if self._paused:  # It reads no pings, so it shows unasked that it is alive.
            if self._ticks % PERIOD == 0 and (own := self._own) is not None:
                self._announce_self(above=own.version)
            return
        self._detector.tick()
        for member in self._suspected if self._ticks % PERIOD == 0 else ():
            self._detector.hurry(member)
        for member in [each for each, due in self._doubts.items() if due <= self._ticks]:
            del self._doubts[member]
            self._detector.probe(member)
        if "list" in self._awaited and self._ticks - self._began >= LATE:
            self._ask_for_lists([*ctx.contacts, *self._peers])
        elif self._ticks % SEEK == 0:
            self._observers.retain(lambda tick: tick > self._ticks - TICKS)
            self._seek()
