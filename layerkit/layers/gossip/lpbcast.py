"""The `lpbcast` layer."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs

from layerkit.kernel import STOP, Context, Duration, Layer, Sendable, Stop, down, param, up
from layerkit.kernel.events import ChannelClose
from layerkit.kernel.notices import Unreachable
from layerkit.kernel.schema import reader
from layerkit.layers.common import events
from layerkit.toolkit import Alarm
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.toolkit.timers import every_staggered
from layerkit.wire import address

from .acquaintances import MAX_KNOWN, MAX_NEWS, Acquaintances
from .membership_events import Accept, Beat, Goodbye, Knock, News, Part, Upkeep, Walk

#: Steps of the walks that place a joiner.
WALK = 5
#: Seconds between the joiners that a full node places, so that the group grows before the next
#: walks cross it; and how many may wait for that.
JOIN_PACE, MAX_JOINERS = 0.004, 16384
#: Seconds before knocking on the contacts again, and the most that doubling makes of them.
FIRST_KNOCK, LAST_KNOCK = 0.25, 4.0
#: The most ticks between two attempts to fill a view that stays short.
MAX_SEEK_PAUSE = 32

_read_news = reader(list[News])


@attrs.define
class _Neighbour:
    incarnation: int
    #: Ticks since it was heard from and since it was spoken to, and the news that it has had.
    silent: int = 0
    unspoken: int = 0
    serial: int = 0


@attrs.define
class Lpbcast(Layer):
    """Membership by partial views, after lightweight probabilistic broadcast.

    Each node has a few neighbours drawn at random from the group, and is in their views in turn,
    so nobody is forgotten and connections last. Joins and leaves ride on passing traffic, or on
    heartbeats when there is none. A silent neighbour is replaced and then tried now and again,
    which heals partitions. In a group no larger than a view, everyone knows everyone.
    """

    provides = (events.ViewChange, events.Joined, events.Disconnect)
    needs = ("unicast",)

    view: int = param(12, "neighbours at most", least=2, most=1024)
    heartbeat: Duration = param(4.0, "between words to a neighbour, at most", least=0.02)
    timeout: Duration = param(20.0, "silence after which a neighbour is dropped", least=0.05)

    _ctx: Context = attrs.field(init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _view: dict[str, _Neighbour] = attrs.field(factory=dict, init=False)
    _others: Acquaintances = attrs.field(init=False)
    #: Each contact, with the last reason why it could not be reached.
    _contacts: dict[str, str] = attrs.field(factory=dict, init=False)
    _joining: list[Context] = attrs.field(factory=list, init=False)
    _knocking: Alarm = attrs.field(init=False)
    _joiners: dict[str, int] = attrs.field(factory=dict, init=False)
    _paused: set[Context] = attrs.field(factory=set, init=False)
    _seek_in: int = attrs.field(default=0, init=False)
    _seek_pause: int = attrs.field(default=1, init=False)

    def __attrs_post_init__(self) -> None:
        if self.timeout < 2 * self.heartbeat:
            self.heartbeat = self.timeout / 4

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation = ctx, new_incarnation(ctx)
        self._others = Acquaintances(ctx.random.randrange)
        self._knocking = Alarm(ctx)
        every_staggered(ctx, self.heartbeat / 2, self._tick)

    def on_close(self, ctx: Context) -> None:
        for peer in self._view:
            ctx.down(Goodbye(self._incarnation, self._sample(peer, 4), to=peer))

    def stats(self) -> dict[str, Any]:
        others = self._others
        return {"view": sorted(self._view), "known": len(others.known), "lost": others.lost}

    # Traffic

    @down(Sendable)
    def attach_news(self, event: Sendable, ctx: Context) -> None:
        news = None
        if (neighbour := self._view.get(event.to)) is not None:  # type: ignore[arg-type]
            neighbour.unspoken = 0
            if neighbour.serial != self._others.serial:
                news = self._news_for(neighbour)
        event.header_stack.append(news)

    @up(Sendable)
    def detach_news(self, event: Sendable, ctx: Context) -> None:
        if (news := event.pop()) is not None:
            self._hear(_read_news(news))
        if (neighbour := self._view.get(event.source)) is not None:  # type: ignore[arg-type]
            neighbour.silent = 0

    @down(events.PauseReading, events.ResumeReading, ChannelClose)
    def pause_or_resume(self, event: object, ctx: Context) -> None:
        self._paused.discard(ctx)
        if isinstance(event, events.PauseReading):
            self._paused.add(ctx)

    # Joining

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        if self._view:
            ctx.up(events.ViewChange(tuple(self._view)))
        for contact in event.contacts:
            if contact != ctx.address and contact not in self._contacts:
                self._contacts[contact] = ""
                self._others.lose(contact, ctx.now + LAST_KNOCK)
        if self._view or not event.contacts:
            ctx.up(events.Joined())
        else:
            self._joining.append(ctx)
            self._knock_on_contacts(FIRST_KNOCK)
        return STOP

    @up(Knock)
    def knocked(self, event: Knock, ctx: Context) -> Stop:
        peer = _source(event)
        if event.joining:
            self._others.report((peer, event.incarnation, True, 2))
        if peer in self._view or len(self._view) < self.view or event.insists:
            self._admit(peer, event.incarnation, event.called)
            if peer in self._contacts or not self._contacts:
                self._joined()
            return STOP
        self._refuse(peer, event.called)
        if event.joining and len(self._joiners) >= MAX_JOINERS:
            ctx.drop(event, "too_many_joiners")
        elif event.joining:
            if not self._joiners:
                self._ctx.after(JOIN_PACE, self._place_joiner)
            self._joiners[peer] = event.incarnation
        return STOP

    @up(Walk)
    def walk(self, event: Walk, ctx: Context) -> Stop:
        onward = [each for each in self._view if each != event.joiner]
        taken = event.joiner in self._view or event.joiner == ctx.address
        if onward and (event.steps > 0 or (taken and event.steps > -WALK)):
            steps = min(event.steps, WALK) - 1
            self._ctx.down(
                Walk(event.incarnation, event.joiner, steps, to=ctx.random.choice(onward))
            )
        elif not taken and address.is_address(event.joiner):
            self._admit(event.joiner, event.incarnation, None)
        return STOP

    @up(Accept)
    def accepted(self, event: Accept, ctx: Context) -> Stop:
        peer = _source(event)
        # A lost member may be all that leads to the other side of a healed partition.
        sought = self._others.find(event.called)
        # A contact with room has a small group, all of which should know us.
        first = event.called in self._contacts
        if peer in self._view or len(self._view) < self.view or sought:
            self._add(peer, event.incarnation, successor=None)
            self._joined()
        else:
            self._refuse(peer, None)
        self._learn(event.others, eagerly=first)
        return STOP

    @up(Part)
    def parted(self, event: Part, ctx: Context) -> Stop:
        peer = _source(event)
        if self._others.find(event.called) and self._knocking.is_set:
            self._knock_later(LAST_KNOCK)  # The contact is there, and is finding us a place.
        if peer in self._view and self._view[peer].incarnation != event.incarnation:
            return STOP
        self._remove(peer)
        self._learn(event.others, eagerly=False)
        if (
            (successor := event.successor)
            and successor != ctx.address
            and successor not in self._view
        ):
            self._knock(successor)
        return STOP

    # Staying and leaving

    @up(Beat)
    def beat(self, event: Beat, ctx: Context) -> Stop:
        peer = _source(event)
        if peer in self._view or len(self._view) < self.view:
            self._add(peer, event.incarnation, successor=None)
            self._hear(event.news or [])
            self._learn(event.others, eagerly=False)
        else:
            self._refuse(peer, None)
        return STOP

    @up(Goodbye)
    def goodbye(self, event: Goodbye, ctx: Context) -> Stop:
        self._hear([(_source(event), event.incarnation, False, 2)])
        self._learn(event.others, eagerly=False)
        return STOP

    @up(events.LinkDown, events.Suspect)
    def link_down(self, event: events.LinkDown | events.Suspect, ctx: Context) -> None:
        failed, reason = getattr(event, "failed", True), getattr(event, "reason", "it is silent")
        if failed and event.peer in self._view:
            self._lose(event.peer)
        elif failed and self._joining and self._contacts.get(event.peer, reason) != reason:
            self._contacts[event.peer] = reason
            ctx.notify(Unreachable(event.peer, reason))

    @up(events.Alive)
    def alive(self, event: events.Alive, ctx: Context) -> None:
        if event.peer in self._others.lost and not self._knocking.is_set:
            self._knock(event.peer, insists=True)

    def _tick(self) -> None:
        ctx, limit = self._ctx, 2 * self.timeout / self.heartbeat
        for peer, neighbour in list(self._view.items()):
            neighbour.silent += not self._paused  # One who does not listen cannot blame others.
            neighbour.unspoken += 1
            if neighbour.silent > limit:
                self._lose(peer)
            elif neighbour.unspoken >= 2:
                neighbour.unspoken = 0
                ctx.down(
                    Beat(
                        self._incarnation, self._news_for(neighbour), self._sample(peer, 1), to=peer
                    )
                )
        for member in self._others.due(ctx.now):
            if member in self._view:
                self._others.find(member)
            elif not self._knocking.is_set:
                self._knock(member, insists=True)
        self._seek_in -= 1
        if len(self._view) < self.view and self._seek_in <= 0 and not self._paused:
            self._seek_in = self._seek_pause = min(2 * self._seek_pause, MAX_SEEK_PAUSE)
            self._seek(insists=2 * len(self._view) < self.view)
            if not self._view:
                for contact in self._contacts:
                    self._others.lose(contact, ctx.now)

    # The view

    def _admit(self, peer: str, incarnation: int, called: str | None) -> None:
        # The answer goes first, so that the layers above find the peer expecting them.
        self._ctx.down(Accept(self._incarnation, called, self._sample(peer, self.view), to=peer))
        self._add(peer, incarnation, successor=peer)

    def _add(self, peer: str, incarnation: int, successor: str | None) -> None:
        known = self._view.get(peer)
        if known is not None and known.incarnation == incarnation:
            known.silent = 0
            return
        if known is None and len(self._view) >= self.view:
            # The one that makes way links to the newcomer, which keeps the group connected.
            evicted = self._ctx.random.choice(list(self._view))
            self._ctx.down(Part(self._incarnation, None, [], successor, to=evicted))
            self._remove(evicted)
        self._view[peer] = _Neighbour(incarnation, serial=self._others.serial)
        self._others.forget(peer)
        self._others.find(peer)
        self._announce(events.ViewChange((peer,), () if known is None else (peer,)))

    def _remove(self, peer: str) -> None:
        self._ctx.down(events.Disconnect(peer))
        if self._view.pop(peer, None) is not None:
            self._seek_in, self._seek_pause = min(self._seek_in, 2), 1
            self._announce(events.ViewChange(removed=(peer,)))

    def _lose(self, peer: str) -> None:
        self._ctx.count("lost_neighbours")
        self._remove(peer)
        self._others.lose(peer, self._ctx.now)

    def _refuse(self, peer: str, called: str | None) -> None:
        self._ctx.down(Part(self._incarnation, called, self._sample(peer, 2), to=peer))

    def _announce(self, change: events.ViewChange) -> None:
        for ctx in self._ctx.session.contexts:
            ctx.up(attrs.evolve(change))

    def _sample(self, asker: str, count: int) -> list[str]:
        others = [each for each in self._view if each != asker]
        return self._ctx.random.sample(others, min(count, len(others)))

    # Finding neighbours

    def _knock(self, peer: str, *, insists: bool = False) -> None:
        self._ctx.down(Knock(self._incarnation, peer, insists=insists, to=peer))

    def _knock_on_contacts(self, pause: float) -> None:
        for contact in self._contacts:
            self._ctx.down(Knock(self._incarnation, contact, joining=True, to=contact))
        self._knock_later(pause)

    def _knock_later(self, pause: float) -> None:
        longer = min(2 * pause, LAST_KNOCK)
        self._knocking.set(pause, lambda: self._knock_on_contacts(longer))

    def _joined(self) -> None:
        self._knocking.cancel()
        while self._joining:
            self._joining.pop().up(events.Joined())

    def _place_joiner(self) -> None:
        joiner = next(iter(self._joiners))
        incarnation = self._joiners.pop(joiner)
        if self._joiners:
            self._ctx.after(JOIN_PACE, self._place_joiner)
        for first in self._sample(joiner, self.view // 2):
            self._ctx.down(Walk(incarnation, joiner, WALK - 1, to=first))

    def _seek(self, *, insists: bool) -> None:
        room = self.view - len(self._view)
        for _ in range(min(room // 2 if insists else room, len(self._others.known))):
            self._knock(self._others.draw(), insists=insists)

    def _learn(self, members: Iterable[str], *, eagerly: bool) -> None:
        for member in list(members)[: self.view + MAX_KNOWN]:
            if member == self._ctx.address or member in self._view:
                continue
            if eagerly and len(self._view) < self.view:
                self._knock(member)
            else:
                self._others.learn(member)

    def _news_for(self, neighbour: _Neighbour) -> list[News] | None:
        serial, neighbour.serial = neighbour.serial, self._others.serial
        return self._others.news_since(serial) if serial != neighbour.serial else None

    def _hear(self, news: list[News]) -> None:
        for member, incarnation, joined, links in news[:MAX_NEWS]:
            if not self._others.report((member, incarnation, joined, links)):
                continue
            if joined:
                self._learn([member], eagerly=False)
                self._seek_in = min(self._seek_in, 1)
            elif member not in self._view:
                self._others.forget(member)
            elif self._view[member].incarnation == incarnation:
                self._remove(member)
                if member in self._contacts:  # It may come back with no contact of its own.
                    self._others.lose(member, self._ctx.now)


def _source(event: Upkeep) -> str:
    return event.source or ""
