"""The `symmetric-overlay` layer."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Sendable,
    Stop,
    Timer,
    down,
    param,
    up,
)
from layerkit.layers.common.events import Joined, SendFailed, ViewChange
from layerkit.toolkit.timers import every_staggered

from .events import PassiveView, Sighted, ask_routes
from .overlay import Overlay
from .symmetric_events import Closure, JoinRequest, Leave, Left, Ping, Pong, Receipt, Upkeep
from .views import MAX_SAMPLE, MAX_WALK, Views, check

#: Joiners that may be pinged at once, and receipts and leaves that may await their answers.
MAX_PENDING = 256
#: Members that a receipt or a pong tells of.
SAMPLE = 8
#: The most periods between two repairs, while they bring no neighbour.
MAX_REPAIR_GAP = 16


def acceptance(hops: int, ttl: int, degree: int, bias: float) -> float:
    """The probability that a full view makes room for a joiner. It favours one that is near,
    whose walk is about to end, and that has few neighbours."""
    return max(0.0, 1 - bias * (hops + ttl + degree))


@attrs.define
class _Neighbour:
    fitness: int
    heard_at: float
    pinged: bool = False


@attrs.define
class SymmetricOverlay(Overlay):
    """Small active views in which, if A has B, B has A. That bounds each node's degree both
    ways, at the price of messages for every change.

    A joiner's contact starts random walks. A member on one pings the joiner, and adds it if it
    has room, or else with a probability. A neighbour's fitness rises while a route to it is
    cached and falls while none is; the unfit are dropped, and a short view is repaired.
    """

    provides = (
        *(Joined, ViewChange, PassiveView),
        *(JoinRequest, Ping, Pong, Receipt, Closure, Leave, Left),
    )

    max_active: int = param(6, "members in the active view", least=2, most=64)
    min_active: int = param(4, "fewer than this, and the view is repaired", least=1)
    max_passive: int = param(64, "members in the passive view", least=1)
    join_ttl: int = param(4, "hops in a join walk", least=1, most=MAX_WALK)
    bias: float = param(0.12, "what a hop, a step or a neighbour takes off acceptance", least=0)
    period: Duration = param(2.0, "between updates of fitness, and repairs", least=0.01)
    fitness: int = param(5, "the top fitness: periods that a view outlasts a route", least=1)
    silence: Duration = param(12.0, "after which a neighbour is pinged", least=0.01)
    timeout: Duration = param(2.5, "for an answer to a ping, a receipt or a leave", least=0.01)
    retries: int = param(3, "repeats of a receipt or a leave", least=0, most=64)
    probe: Duration = param(20.0, "between calls to a lost member, which heal splits", least=0.01)

    _neighbours: dict[str, _Neighbour] = attrs.field(factory=dict, init=False)
    #: The walk that waits for each joiner's pong.
    _pinged: dict[str, tuple[JoinRequest, Timer]] = attrs.field(factory=dict, init=False)
    #: The receipt or leave that each member has yet to answer.
    _unanswered: dict[str, tuple[Upkeep, Timer]] = attrs.field(factory=dict, init=False)
    _repair_gap: int = attrs.field(default=1, init=False)
    _repair_at: float = attrs.field(default=0.0, init=False)

    def __attrs_post_init__(self) -> None:
        self.min_active = min(self.min_active, self.max_active)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._views = ctx, Views(ctx, self.max_passive)
        ctx.every(self.period, lambda: ask_routes(ctx, self._maintain))
        every_staggered(ctx, self.probe, self._probe)

    # Joining

    def _knock(self) -> None:
        self._enter(self._contacts)

    def _enter(self, contacts: tuple[str, ...]) -> None:
        home, degree = self._ctx.address, len(self._neighbours)
        for contact in contacts:
            self._ctx.down(JoinRequest(home, self.join_ttl, degree, first=True, to=contact))

    @up(JoinRequest)
    def requested(self, event: JoinRequest, ctx: Context) -> Stop:
        joiner, event.ttl = check(event.joiner), min(event.ttl, MAX_WALK)
        self._heard(event)
        self._views.learn([joiner], alive=True)
        if joiner == ctx.address:
            self._walk_on(event)
        elif event.first or event.healing:
            # A joiner that is in the view already has restarted, and needs a receipt too.
            if self._has_room() or event.healing or joiner in self._neighbours:
                self._accept(joiner, event.healing)
            if event.first:
                self._start_walks(event)
        elif joiner in self._neighbours or joiner in self._pinged:
            self._walk_on(event)
        elif len(self._pinged) >= MAX_PENDING:
            ctx.drop(event, "busy")
        else:
            timer = ctx.after(self.timeout, lambda: self._walk_on(self._pinged.pop(joiner)[0]))
            self._pinged[joiner] = event, timer
            ctx.down(Ping(to=joiner))
        return STOP

    def _start_walks(self, request: JoinRequest) -> None:
        """One for each place in a view: to neighbours, and then to passive members."""
        views, joiner = self._views, request.joiner
        passive = [each for each in views.sample(self.max_passive) if each in views.passive]
        starts = [each for each in (*views.active, *passive) if each != joiner]
        for n in range(self.max_active if starts else 0):
            walk = JoinRequest(joiner, request.ttl, request.degree, to=starts[n % len(starts)])
            self._ctx.down(walk)

    def _walk_on(self, walk: JoinRequest) -> None:
        others = [each for each in self._neighbours if each not in (walk.source, walk.joiner)]
        if walk.ttl > 1 and others:
            onward = JoinRequest(walk.joiner, walk.ttl - 1, walk.degree)
            self._ctx.down(onward.copy_to(self._ctx.random.choice(others)))

    @up(Ping)
    def ping(self, event: Ping, ctx: Context) -> Stop:
        sender = self._heard(event)
        linked = sender in self._neighbours
        ctx.down(Pong(len(self._neighbours), linked, self._sample(sender), to=sender))
        return STOP

    @up(Pong)
    def pong(self, event: Pong, ctx: Context) -> Stop:
        sender = self._heard(event)
        self._views.learn(event.sample[:MAX_SAMPLE], alive=False)
        if sender in self._pinged:
            walk, timer = self._pinged.pop(sender)
            timer.cancel()
            walk.degree = event.degree
            ask_routes(ctx, functools.partial(self._decide, walk))
        elif sender in self._neighbours and not event.linked and sender not in self._unanswered:
            ctx.count("asymmetries")
            self._part(sender)
        return STOP

    def _decide(self, walk: JoinRequest, hops: Mapping[str, int] | None) -> None:
        if walk.degree >= self.max_active:
            return
        distance = (hops or {}).get(walk.joiner, 1)
        chance = acceptance(distance, walk.ttl - 1, walk.degree, self.bias)
        if walk.joiner in self._neighbours:
            self._walk_on(walk)
        elif self._has_room() or self._ctx.random.random() < chance:
            self._accept(walk.joiner, healing=False)
        else:
            self._walk_on(walk)

    def _accept(self, joiner: str, healing: bool) -> None:
        self._link(joiner)
        self._insist(Receipt(healing, self._sample(joiner), to=joiner), self.retries)

    @up(Receipt)
    def receipt(self, event: Receipt, ctx: Context) -> Stop:
        sender = self._heard(event)
        self._views.learn(event.sample[:MAX_SAMPLE], alive=False)
        accepted = sender in self._neighbours or self._has_room() or event.healing
        ctx.down(Closure(accepted, to=sender))
        if accepted:
            self._answered(sender, Leave)
            self._link(sender)
        if not self._joined:
            self._joined = True
            self._views.tell()
            ctx.up(Joined())
        return STOP

    @up(Closure)
    def closure(self, event: Closure, ctx: Context) -> Stop:
        sender = self._heard(event)
        if self._answered(sender, Receipt) and not event.accepted:
            self._unlink(sender)
        return STOP

    # Leaving

    def _part(self, member: str) -> None:
        self._unlink(member)
        self._insist(Leave(to=member), self.retries)

    @up(Leave)
    def leave(self, event: Leave, ctx: Context) -> Stop:
        sender = self._heard(event)
        self._answered(sender, Receipt)
        self._unlink(sender)
        if event.closing:
            self._views.lose(sender)
        else:
            ctx.down(Left(to=sender))
        return STOP

    @up(Left)
    def left(self, event: Left, ctx: Context) -> Stop:
        self._answered(self._heard(event), Leave)
        return STOP

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        for member in self._neighbours:
            ctx.down(Leave(closing=True, to=member))

    def _insist(self, event: Upkeep, retries: int) -> None:
        """Send a receipt or a leave until it is answered. It replaces the member's earlier one."""
        member = event.to
        assert member is not None

        def again() -> None:
            del self._unanswered[member]
            if retries:
                self._ctx.count("repeated")
                self._insist(event, retries - 1)
            elif isinstance(event, Receipt):
                self._part(member)

        self._answered(member, Upkeep)
        self._ctx.down(event.copy())
        if len(self._unanswered) < MAX_PENDING:
            self._unanswered[member] = event, self._ctx.after(self.timeout, again)

    def _answered(self, member: str, kind: type[Upkeep]) -> bool:
        if member not in self._unanswered or not isinstance(self._unanswered[member][0], kind):
            return False
        self._unanswered.pop(member)[1].cancel()
        return True

    # The views

    def _has_room(self) -> bool:
        return len(self._neighbours) < self.max_active

    def _link(self, member: str) -> None:
        if member in self._neighbours:
            return
        if not self._has_room():
            shuffled = self._ctx.random.sample(list(self._neighbours), len(self._neighbours))
            self._ctx.count("evicted")
            self._part(min(shuffled, key=lambda each: self._neighbours[each].fitness))
        self._neighbours[member] = _Neighbour(self.fitness // 2 + 1, self._ctx.now)
        self._views.activate(member)
        self._repair_gap = 1

    def _unlink(self, member: str) -> None:
        if self._neighbours.pop(member, None) is not None:
            self._views.demote(member)
            self._repair_at = 0.0

    def _sample(self, receiver: str) -> tuple[str, ...]:
        return tuple(self._views.sample(SAMPLE, without=[receiver]))

    def _heard(self, event: Sendable) -> str:
        sender = check(event.source)
        self._views.learn([sender], alive=True)
        self.hear(event, self._ctx)
        return sender

    @up(Sendable)
    def hear(self, event: Sendable, ctx: Context) -> None:
        if (neighbour := self._neighbours.get(event.source or "")) is not None:
            neighbour.heard_at, neighbour.pinged = ctx.now, False

    @down(Sighted)
    def sighted(self, event: Sighted, ctx: Context) -> Stop:
        self._views.learn(event.members, alive=True)
        return STOP

    @up(SendFailed)
    def failed(self, event: SendFailed, ctx: Context) -> Stop | None:
        member = event.event.to or ""
        if member not in self._neighbours:
            self._views.lose(member)
        elif not self._neighbours[member].pinged:
            self._check(member)
        return STOP if isinstance(event.event, Upkeep) else None

    # Upkeep

    def _check(self, member: str) -> None:
        self._neighbours[member].pinged = True
        self._ctx.down(Ping(to=member))

    def _maintain(self, hops: Mapping[str, int] | None) -> None:
        now = self._ctx.now
        for member, neighbour in list(self._neighbours.items()):
            routed = hops is None or member in hops
            neighbour.fitness = min(neighbour.fitness + (1 if routed else -1), self.fitness)
            silent = now - neighbour.heard_at
            if neighbour.fitness <= 0 or silent > self.silence + 4 * self.timeout:
                self._ctx.count("unfit")
                self._part(member)
                self._views.lose(member)
            elif silent > self.silence or not routed:
                self._check(member)
        if not self._joined:
            self._knock()
        elif len(self._neighbours) < self.min_active and now >= self._repair_at:
            self._repair(hops or {})
            self._repair_at = now + self.period * (self._repair_gap - 0.5)
            self._repair_gap = min(2 * self._repair_gap, MAX_REPAIR_GAP)

    def _repair(self, hops: Mapping[str, int]) -> None:
        """Send a walk to the nearest passive member, or with no neighbour left join again."""
        views, ctx = self._views, self._ctx
        passive = [each for each in views.sample(self.max_passive) if each in views.passive]
        if not self._neighbours:
            self._enter((*self._contacts, *passive[:1]))
        elif passive:
            nearest = min(passive, key=lambda each: hops.get(each, MAX_WALK))
            ctx.down(JoinRequest(ctx.address, self.join_ttl, len(self._neighbours), to=nearest))
        ctx.count("repairs", bool(passive or not self._neighbours))

    def _probe(self) -> None:
        views, ctx = self._views, self._ctx
        if (member := views.next_lost()) is not None:
            ctx.down(JoinRequest(ctx.address, 1, len(self._neighbours), healing=True, to=member))

    def stats(self) -> dict[str, Any]:
        fitness = {member: each.fitness for member, each in self._neighbours.items()}
        return self._views.stats() | {"fitness": fitness, "unanswered": len(self._unanswered)}
