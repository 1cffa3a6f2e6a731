"""Keeps the view: admits and evicts neighbours, watches them, and replaces those that fail."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs

from layerkit import events
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    Context,
    Duration,
    Malformed,
    Sendable,
    Stop,
    down,
    header_on,
    param,
    up,
)
from layerkit.kernel.notices import Unreachable
from layerkit.kernel.schema import reader
from layerkit.layers.common.groups import fan_out
from layerkit.layers.common.pausing import PauseAware
from layerkit.properties import MEMBERSHIP, PUBSUB, UNICAST
from layerkit.toolkit import Alarm, Backoff
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.toolkit.timers import every_staggered
from layerkit.wire import address

from .events import (
    ForwardJoin,
    LeaveGroup,
    MembershipEvent,
    MemberUpdate,
    NeighbourAccept,
    NeighbourDisconnect,
    NeighbourHeartbeat,
    NeighbourRequest,
)
from .passive_view import MAX_KNOWN, MAX_NEWS, PassiveMembers

#: Steps of the walks that place a joiner.
WALK = 5
#: Seconds between the joiners that a full node places, so that the group grows before the next
#: walks cross it; and how many may wait for that.
JOIN_PACE, MAX_JOINERS = 0.004, 16384
#: Seconds for which a joiner that has a neighbour waits for the others that it expects.
SETTLE = 1.0
#: Seconds before asking the contacts again, and the most that doubling makes of them.
FIRST_JOIN_RETRY, LAST_JOIN_RETRY = 0.25, 4.0
#: Of more contacts than a view holds: how many a joiner asks at first, and by how many members
#: of a group that shares the list each new contact is tried. Asking all would unsettle every view.
SAMPLE = 4
#: The most ticks between two attempts to fill a view that stays short.
MAX_SEEK_PAUSE = 32

_read_news = reader(list[MemberUpdate])


@attrs.define
class _Neighbour:
    incarnation: int
    #: Ticks since it was heard from and since it was sent anything; the last update it was sent.
    silent: int = 0
    idle: int = 0
    serial: int = 0


@attrs.define
class Lpbcast(PauseAware):
    """Membership by partial views, after lightweight probabilistic broadcast.

    Each node has a few neighbours drawn at random from the group, and is in their views in turn,
    so nobody is forgotten and connections last. Joins and leaves ride on passing traffic, or on
    heartbeats when there is none. A silent neighbour is replaced and then tried now and again,
    which heals partitions. In a group no larger than a view, everyone knows everyone.
    """

    provides = (
        *(events.ViewChange, events.Joined, events.Disconnect, NeighbourRequest, NeighbourAccept),
        *(NeighbourDisconnect, NeighbourHeartbeat, ForwardJoin, LeaveGroup),
    )
    requires = (events.Join,)
    gives = (MEMBERSHIP,)
    needs = (UNICAST,)
    excludes = (PUBSUB,)
    hides = (header_on(Sendable), events.Join)

    view: int = param(12, "the most neighbours that a node has", least=2, most=1024)
    heartbeat: Duration = param(
        4.0, "the longest that a neighbour goes without a packet from this node", least=0.02
    )
    timeout: Duration = param(20.0, "silence after which a neighbour is dropped", least=0.05)

    _ctx: Context = attrs.field(init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _view: dict[str, _Neighbour] = attrs.field(factory=dict, init=False)
    _passive: PassiveMembers = attrs.field(init=False)
    #: Each contact, with the last reason why it could not be reached.
    _contacts: dict[str, str] = attrs.field(factory=dict, init=False)
    #: The member that answered for each contact, which may be a name.
    _answered: dict[str, str] = attrs.field(factory=dict, init=False)
    #: While joining: the members that were asked to be neighbours, and have yet to answer.
    _awaited: set[str] = attrs.field(factory=set, init=False)
    #: Whether a full contact has sent walks to find this node its neighbours.
    _placed_by_walks: bool = attrs.field(default=False, init=False)
    _settling: Alarm = attrs.field(init=False)
    _joining: list[Context] = attrs.field(factory=list, init=False)
    _has_had_join: bool = attrs.field(default=False, init=False)
    _join_retry: Alarm = attrs.field(init=False)
    _joiners: dict[str, int] = attrs.field(factory=dict, init=False)
    _seek_in: float = attrs.field(default=0, init=False)
    _seek_pause: Backoff = attrs.field(factory=lambda: Backoff(2, MAX_SEEK_PAUSE), init=False)

    def __attrs_post_init__(self) -> None:
        if self.timeout < 2 * self.heartbeat:
            self.heartbeat = self.timeout / 4

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation = ctx, new_incarnation(ctx)
        self._passive = PassiveMembers(ctx.random.randrange)
        self._join_retry, self._settling = Alarm(ctx), Alarm(ctx)
        every_staggered(ctx, self.heartbeat / 2, self._tick)

    def on_close(self, ctx: Context) -> None:
        for peer in self._view:
            ctx.down(LeaveGroup(self._incarnation, self._sample(peer, 4), to=peer))

    def stats(self) -> dict[str, Any]:
        others = self._passive
        return {"view": sorted(self._view), "known": len(others.known), "lost": others.lost}

    # Traffic

    @down(Sendable)
    def attach_news(self, event: Sendable, ctx: Context) -> Stop | None:
        news = None
        if (neighbour := self._view.get(event.to)) is not None:  # type: ignore[arg-type]
            neighbour.idle = 0
            if neighbour.serial != self._passive.serial:
                news = self._news_for(neighbour)
        event.header_stack.append(news)
        if event.to is None:
            return fan_out(event, self._view, ctx)

    @down(Batch)
    def attach_news_to_all(self, batch: Batch, ctx: Context) -> Stop | None:
        neighbour = self._view.get(batch.to or "")
        if batch.to is None or (neighbour is not None and neighbour.serial != self._passive.serial):
            return SPLIT
        if neighbour is not None:
            neighbour.idle = 0
        batch.push([None] * len(batch))

    @up(Batch)
    def detach_news_from_all(self, batch: Batch, ctx: Context) -> None:
        for news in filter(None, batch.pop()):
            try:
                self._hear(_read_news(news))
            except Malformed:
                ctx.drop(None, "malformed")
        if (neighbour := self._view.get(batch.source or "")) is not None:
            neighbour.silent = 0

    @up(Sendable)
    def detach_news(self, event: Sendable, ctx: Context) -> None:
        if (news := event.pop()) is not None:
            self._hear(_read_news(news))
        if (neighbour := self._view.get(event.source)) is not None:  # type: ignore[arg-type]
            neighbour.silent = 0

    @up(events.Receiving)
    def receiving(self, event: events.Receiving, ctx: Context) -> None:
        if (neighbour := self._view.get(event.peer)) is not None:
            neighbour.silent = 0

    # Joining

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        if self._view:
            ctx.up(events.ViewChange(tuple(self._view)))
        new = [each for each in event.contacts if each not in self._contacts]
        self._contacts.update(dict.fromkeys(new, ""))
        # A neighbour that came before the first `Join` may be no more in the group than this node.
        is_member, self._has_had_join = bool(self._view) and self._has_had_join, True
        if is_member or not event.contacts:
            for contact in self._share_of(new):
                self._passive.lose(contact, ctx.now + LAST_JOIN_RETRY)
            ctx.up(events.Joined())
        else:
            self._joining.append(ctx)
            self._request_from_contacts(Backoff(FIRST_JOIN_RETRY, LAST_JOIN_RETRY))
        return STOP

    @down(events.ContactsChanged)
    def replace_contacts(self, event: events.ContactsChanged, ctx: Context) -> Stop:
        """The session's contacts are those of all its channels."""
        wanted = [each for other in ctx.sharing for each in other.contacts]
        new = [each for each in event.contacts if each not in self._contacts]
        removed = self._contacts.keys() - wanted
        for contact in removed:
            self._passive.find(contact)
            self._answered.pop(contact, None)
        self._contacts = {each: self._contacts.get(each, "") for each in wanted}
        # A new contact may belong to a group that formed apart. With none, a name has moved.
        for contact in self._share_of(new if new or removed else list(event.contacts)):
            if contact not in self._view:
                self._passive.find(contact)  # Its back-off starts afresh.
                self._passive.lose(contact, ctx.now)
                if not self._join_retry.is_set:
                    self._request(contact, high_priority=True)
        if not self._contacts:
            self._joined()
        elif self._join_retry.is_set:
            self._request_from_contacts(Backoff(FIRST_JOIN_RETRY, LAST_JOIN_RETRY))
        return STOP

    @up(NeighbourRequest)
    def requested(self, event: NeighbourRequest, ctx: Context) -> Stop:
        peer = _source(event)
        if event.joining:
            self._passive.report((peer, event.incarnation, True, 2))
        if peer in self._view or len(self._view) < self.view or event.high_priority:
            self._admit(peer, event.incarnation, event.called)
            self._awaited.discard(peer)
            # A contact that is itself joining will answer this node's request too, with a sample.
            if (peer in self._contacts and not event.joining) or self._settling.is_set:
                self._settle()
            return STOP
        self._refuse(peer, event.called)
        if event.joining and len(self._joiners) >= MAX_JOINERS:
            ctx.drop(event, "too_many_joiners")
        elif event.joining:
            if not self._joiners:
                self._ctx.after(JOIN_PACE, self._place_joiner)
            self._joiners[peer] = event.incarnation
        return STOP

    @up(ForwardJoin)
    def walk(self, event: ForwardJoin, ctx: Context) -> Stop:
        onward = [each for each in self._view if each != event.joiner]
        taken = event.joiner in self._view or event.joiner == ctx.address
        if onward and (event.steps > 0 or (taken and event.steps > -WALK)):
            steps = min(event.steps, WALK) - 1
            self._ctx.down(
                ForwardJoin(event.incarnation, event.joiner, steps, to=ctx.random.choice(onward))
            )
        elif not taken and address.names_peer(event.joiner):
            self._admit(event.joiner, event.incarnation, None)
        return STOP

    @up(NeighbourAccept)
    def accepted(self, event: NeighbourAccept, ctx: Context) -> Stop:
        peer = _source(event)
        # A lost member may be all that leads to the other side of a healed partition.
        sought = self._passive.find(event.called)
        # A contact with room has a small group, all of which should know us.
        first = event.called in self._contacts
        self._note_answer(peer, event.called)
        if peer in self._view or len(self._view) < self.view or sought:
            self._add(peer, event.incarnation, successor=None)
        else:
            self._refuse(peer, None)
        self._placed_by_walks |= event.called is None
        if first and sought and not self._joining:
            self._bridge(event.others)
        self._learn(event.others, eagerly=first)
        self._settle()
        return STOP

    @up(NeighbourDisconnect)
    def disconnected(self, event: NeighbourDisconnect, ctx: Context) -> Stop:
        peer = _source(event)
        self._note_answer(peer, event.called)
        if self._settling.is_set:
            ctx.soon(self._settle)
        if self._passive.find(event.called) and self._join_retry.is_set:
            # The contact is there, and is finding this node a place.
            self._retry_join_later(Backoff(LAST_JOIN_RETRY, LAST_JOIN_RETRY))
        if peer in self._view and self._view[peer].incarnation != event.incarnation:
            return STOP
        self._remove(peer)
        self._learn(event.others, eagerly=False)
        successor = event.successor
        if successor and successor != ctx.address and successor not in self._view:
            self._request(successor)
        return STOP

    # Staying and leaving

    @up(NeighbourHeartbeat)
    def heard_heartbeat(self, event: NeighbourHeartbeat, ctx: Context) -> Stop:
        peer = _source(event)
        if peer in self._view or len(self._view) < self.view:
            self._add(peer, event.incarnation, successor=None)
            self._hear(event.news or [])
            self._learn(event.others, eagerly=False)
        else:
            self._refuse(peer, None)
        return STOP

    @up(LeaveGroup)
    def goodbye(self, event: LeaveGroup, ctx: Context) -> Stop:
        self._hear([(_source(event), event.incarnation, False, 2)])
        self._learn(event.others, eagerly=False)
        return STOP

    @up(events.LinkDown, events.Suspect)
    def link_down(self, event: events.LinkDown | events.Suspect, ctx: Context) -> None:
        failed, reason = getattr(event, "failed", True), getattr(event, "reason", "it is silent")
        if failed and event.peer in self._awaited:
            self._awaited.discard(event.peer)
            ctx.soon(self._settle)
        if failed and event.peer in self._view:
            self._lose(event.peer)
        elif failed and self._joining and self._contacts.get(event.peer, reason) != reason:
            self._contacts[event.peer] = reason
            ctx.notify(Unreachable(event.peer, reason))

    @up(events.Alive)
    def alive(self, event: events.Alive, ctx: Context) -> None:
        if event.peer in self._passive.lost and not self._join_retry.is_set:
            self._request(event.peer, high_priority=True)

    def _tick(self) -> None:
        ctx, limit = self._ctx, 2 * self.timeout / self.heartbeat
        for peer, neighbour in list(self._view.items()):
            neighbour.silent += not self._paused  # Silence proves nothing while not reading.
            neighbour.idle += 1
            if neighbour.silent > limit:
                self._lose(peer)
            elif neighbour.idle >= 2:
                neighbour.idle = 0
                news, others = self._news_for(neighbour), self._sample(peer, 1)
                ctx.down(NeighbourHeartbeat(self._incarnation, news, others, to=peer))
        for member in self._passive.due(ctx.now):
            if member in self._view:
                self._passive.find(member)
            elif not self._join_retry.is_set:
                self._request(member, high_priority=True)
        self._seek_in -= 1
        if len(self._view) < self.view and self._seek_in <= 0 and not self._paused:
            self._seek_in = self._seek_pause.next()
            self._seek(high_priority=2 * len(self._view) < self.view)
            if not self._view:
                for contact in self._share_of(list(self._contacts)):
                    self._passive.lose(contact, ctx.now)

    # The view

    def _admit(self, peer: str, incarnation: int, called: str | None) -> None:
        # The answer goes first, so that the layers above find the peer expecting them.
        self._ctx.down(
            NeighbourAccept(self._incarnation, called, self._sample(peer, self.view), to=peer)
        )
        self._add(peer, incarnation, successor=peer)

    def _add(self, peer: str, incarnation: int, successor: str | None) -> None:
        known = self._view.get(peer)
        if known is not None and known.incarnation == incarnation:
            known.silent = 0
            return
        if known is None and len(self._view) >= self.view:
            # The one that makes way links to the newcomer, which keeps the group connected.
            evicted = self._ctx.random.choice(list(self._view))
            self._ctx.down(NeighbourDisconnect(self._incarnation, None, [], successor, to=evicted))
            self._remove(evicted)
        self._view[peer] = _Neighbour(incarnation, serial=self._passive.serial)
        self._passive.forget(peer)
        self._passive.find(peer)
        self._announce(events.ViewChange((peer,), () if known is None else (peer,)))

    def _remove(self, peer: str) -> None:
        self._ctx.down(events.Disconnect(peer))
        if self._view.pop(peer, None) is not None:
            self._seek_in = min(self._seek_in, 2)
            self._seek_pause.reset()
            self._announce(events.ViewChange(removed=(peer,)))

    def _lose(self, peer: str) -> None:
        self._ctx.count("lost_neighbours")
        self._remove(peer)
        self._passive.lose(peer, self._ctx.now)
        self._retry_contacts_of(peer)

    def _retry_contacts_of(self, member: str) -> None:
        """A contact may come back, here or elsewhere, with no contact of its own."""
        for contact in self._contacts:
            if member in (contact, self._answered.get(contact)):
                self._passive.lose(contact, self._ctx.now)

    def _refuse(self, peer: str, called: str | None) -> None:
        self._ctx.down(
            NeighbourDisconnect(self._incarnation, called, self._sample(peer, 2), to=peer)
        )

    def _announce(self, change: events.ViewChange) -> None:
        for ctx in self._ctx.sharing:
            ctx.up(attrs.evolve(change))

    def _sample(self, asker: str, count: int) -> list[str]:
        others = [each for each in self._view if each != asker]
        if count == 1 and others:  # The same draw as `sample` makes, in a third of the time.
            return [self._ctx.random.choice(others)]
        return self._ctx.random.sample(others, min(count, len(others)))

    # Finding neighbours

    def _request(self, peer: str, *, high_priority: bool = False) -> None:
        if self._joining:
            self._awaited.add(peer)
        self._ctx.down(
            NeighbourRequest(self._incarnation, peer, high_priority=high_priority, to=peer)
        )

    def _request_from_contacts(self, backoff: Backoff) -> None:
        """Of a long list it asks a few, and more the longer it has waited. At first only one of
        them is to start walks, which fill a view on their own."""
        ctx, asked = self._ctx, list(self._contacts)
        walkers = len(asked)
        if len(asked) > self.view:
            waited = round(backoff.delay / FIRST_JOIN_RETRY)
            asked = ctx.random.sample(asked, min(SAMPLE * waited**2, len(asked)))
            walkers = 1 if waited == 1 else len(asked)
        for place, contact in enumerate(asked):
            self._passive.lose(contact, ctx.now + LAST_JOIN_RETRY)
            joining = place < walkers
            ctx.down(NeighbourRequest(self._incarnation, contact, joining, not joining, to=contact))
        self._retry_join_later(backoff)

    def _bridge(self, others: list[str]) -> None:
        """A contact whose neighbours are all strangers may be in another group, and few rumors
        would cross a single link to it."""
        if {*self._view, *self._passive.known}.isdisjoint(others):
            for member in others[:SAMPLE]:
                if member != self._ctx.address and address.names_peer(member):
                    self._request(member, high_priority=True)
                    self._passive.lose(member, self._ctx.now)

    def _share_of(self, contacts: list[str]) -> list[str]:
        """Those of these contacts that it falls to this node to try."""
        if len(self._contacts) <= self.view:
            return contacts
        count = int(SAMPLE * len(contacts) / len(self._contacts) + self._ctx.random.random())
        return self._ctx.random.sample(contacts, min(count, len(contacts)))

    def _retry_join_later(self, backoff: Backoff) -> None:
        self._join_retry.set(backoff.next(), lambda: self._request_from_contacts(backoff))

    def _note_answer(self, peer: str, called: str | None) -> None:
        self._awaited.discard(called or peer)
        if called in self._contacts:
            self._answered[called] = peer

    def _settle(self) -> None:
        """A node with one neighbour would miss most rumors. So it has joined only when those that
        it asked have answered and any walks have filled a third of its view, or after `SETTLE`."""
        if not self._joining or not self._view:
            return
        self._join_retry.cancel()
        if self._awaited or (self._placed_by_walks and 3 * len(self._view) < self.view):
            self._settling.ensure(SETTLE, self._joined)
        else:
            self._joined()

    def _joined(self) -> None:
        self._join_retry.cancel()
        self._settling.cancel()
        self._awaited.clear()
        while self._joining:
            self._joining.pop().up(events.Joined())

    def _place_joiner(self) -> None:
        joiner = next(iter(self._joiners))
        incarnation = self._joiners.pop(joiner)
        if self._joiners:
            self._ctx.after(JOIN_PACE, self._place_joiner)
        for first in self._sample(joiner, self.view // 2):
            self._ctx.down(ForwardJoin(incarnation, joiner, WALK - 1, to=first))

    def _seek(self, *, high_priority: bool) -> None:
        room = self.view - len(self._view)
        for _ in range(min(room // 2 if high_priority else room, len(self._passive.known))):
            self._request(self._passive.draw(), high_priority=high_priority)

    def _learn(self, members: Iterable[str], *, eagerly: bool) -> None:
        for member in list(members)[: self.view + MAX_KNOWN]:
            if member == self._ctx.address or member in self._view:
                continue
            if eagerly and len(self._view) < self.view:
                self._request(member)
            else:
                self._passive.learn(member)

    def _news_for(self, neighbour: _Neighbour) -> list[MemberUpdate] | None:
        serial, neighbour.serial = neighbour.serial, self._passive.serial
        return self._passive.news_since(serial) if serial != neighbour.serial else None

    def _hear(self, news: list[MemberUpdate]) -> None:
        for member, incarnation, joined, links in news[:MAX_NEWS]:
            if not self._passive.report((member, incarnation, joined, links)):
                continue
            if joined:
                self._learn([member], eagerly=False)
                self._seek_in = min(self._seek_in, 1)
            elif member not in self._view:
                self._passive.forget(member)
            elif self._view[member].incarnation == incarnation:
                self._remove(member)
                self._retry_contacts_of(member)


def _source(event: MembershipEvent) -> str:
    return event.source or ""
