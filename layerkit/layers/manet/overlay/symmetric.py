"""`symmetric-overlay`: small active views that are kept mutual by handshakes."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import attrs

from layerkit.events import Joined, SendFailed, ViewChange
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
from layerkit.toolkit import Alarm, Backoff
from layerkit.toolkit.timers import every_staggered

from ..events import PassiveView, Sighted, ask_routes
from . import symmetric_wire as wire
from .base import Overlay
from .views import MAX_SAMPLE, MAX_WALK, PartialViews, check_address

#: Joiners that may be pinged at once, and accepts and leaves that may await their acks.
MAX_PENDING = 256
#: Members that an accept or a pong lists.
SAMPLE = 8
#: The most periods between two repairs, while they bring no neighbour.
MAX_REPAIR_GAP = 16


def acceptance(hops: int, ttl: int, degree: int, bias: float) -> float:
    """The probability that a full view makes room for a joiner. It is higher for a joiner that
    is few `hops` away, whose walk has little `ttl` left, and that has a low `degree`."""
    return max(0.0, 1 - bias * (hops + ttl + degree))


@attrs.define
class _ActiveMember:
    fitness: int
    heard_at: float
    pinged: bool = False


@attrs.define
class SymmetricOverlay(Overlay):
    """Small active views in which, if A has B, B has A. That bounds how many members depend on
    each node, at the price of a handshake for every change.

    A joiner's contact starts random walks. A member on one pings the joiner, and adds it if it has
    room. If not, it evicts a neighbour for it with the probability 1 - `bias` * (hops to the joiner
    + steps left in the walk + the joiner's neighbours). A neighbour's fitness rises in each period
    in which a route to it is cached, and falls in the others; at zero it is dropped.
    """

    provides = (
        *(Joined, ViewChange, PassiveView, wire.JoinRequest, wire.RoutePing, wire.RoutePong),
        *(wire.JoinAccept, wire.JoinAck, wire.LeaveRequest, wire.LeaveAck),
    )

    max_active: int = param(6, "the most members in the active view", least=2, most=64)
    min_active: int = param(4, "with fewer active members than this, more are sought", least=1)
    max_passive: int = param(64, "the most members in the passive view", least=1)
    join_ttl: int = param(4, "hops in a join walk", least=1, most=MAX_WALK)
    bias: float = param(0.12, "higher makes a full view less likely to accept a joiner", least=0)
    period: Duration = param(2.0, "time between updates of the neighbours' fitness", least=0.01)
    fitness: int = param(5, "the top fitness: periods that a neighbour outlasts its route", least=1)
    silence: Duration = param(12.0, "a neighbour that is silent this long is pinged", least=0.01)
    timeout: Duration = param(2.5, "wait for the answer to a ping, accept or leave", least=0.01)
    retries: int = param(3, "retransmissions of a join accept or a leave", least=0, most=64)
    probe: Duration = param(20.0, "time between the probes that heal partitions", least=0.01)

    _neighbours: dict[str, _ActiveMember] = attrs.field(factory=dict, init=False)
    #: The walk that waits for each joiner's pong.
    _pinged: dict[str, tuple[wire.JoinRequest, Timer]] = attrs.field(factory=dict, init=False)
    #: The accept or leave that each member has yet to acknowledge.
    _unacked: dict[str, tuple[wire.SymmetricEvent, Timer]] = attrs.field(factory=dict, init=False)
    _repair_gap: Backoff = attrs.field(factory=lambda: Backoff(1, MAX_REPAIR_GAP), init=False)
    #: Set while a joiner that has been accepted waits for the neighbours that it can expect.
    _settling: Alarm = attrs.field(init=False)
    _expected: int = attrs.field(default=0, init=False)
    _repair_at: float = attrs.field(default=0.0, init=False)

    def __attrs_post_init__(self) -> None:
        self.min_active = min(self.min_active, self.max_active)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._views = ctx, PartialViews(ctx, self.max_passive)
        self._settling = Alarm(ctx)
        ctx.every(self.period, lambda: ask_routes(ctx, self._maintain))
        every_staggered(ctx, self.probe, self._probe)

    # Joining

    def _request_join(self, *others: str) -> None:
        me, degree = self._ctx.address, len(self._neighbours)
        for contact in (*self._contacts, *others):
            self._ctx.down(wire.JoinRequest(me, self.join_ttl, degree, first=True, to=contact))

    @up(wire.JoinRequest)
    def requested(self, event: wire.JoinRequest, ctx: Context) -> Stop:
        joiner, event.ttl = check_address(event.joiner), min(event.ttl, MAX_WALK)
        self._heard(event)
        self._views.learn([joiner], alive=True)
        if joiner == ctx.address:
            self._walk_on(event)
        elif event.first or event.healing:
            # A joiner that is in the view already has restarted, and needs an accept too.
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
            ctx.down(wire.RoutePing(to=joiner))
        return STOP

    def _start_walks(self, request: wire.JoinRequest) -> None:
        """`max_active` walks, which start at the neighbours and then at passive members."""
        joiner = request.joiner
        starts = [each for each in (*self._views.active, *self._draw_passive()) if each != joiner]
        if not starts:
            return
        for n in range(self.max_active):
            start = starts[n % len(starts)]
            self._ctx.down(wire.JoinRequest(joiner, request.ttl, request.degree, to=start))

    def _walk_on(self, walk: wire.JoinRequest) -> None:
        others = [each for each in self._neighbours if each not in (walk.source, walk.joiner)]
        if walk.ttl > 1 and others:
            onward = wire.JoinRequest(walk.joiner, walk.ttl - 1, walk.degree)
            self._ctx.down(onward.copy_to(self._ctx.random.choice(others)))

    @up(wire.RoutePing)
    def ping(self, event: wire.RoutePing, ctx: Context) -> Stop:
        sender = self._heard(event)
        linked = sender in self._neighbours
        ctx.down(wire.RoutePong(len(self._neighbours), linked, self._sample(sender), to=sender))
        return STOP

    @up(wire.RoutePong)
    def pong(self, event: wire.RoutePong, ctx: Context) -> Stop:
        sender = self._heard(event)
        self._views.learn(event.sample[:MAX_SAMPLE], alive=False)
        if sender in self._pinged:
            walk, timer = self._pinged.pop(sender)
            timer.cancel()
            walk.degree = event.degree
            ask_routes(ctx, functools.partial(self._decide, walk))
        elif sender in self._neighbours and not event.linked and sender not in self._unacked:
            ctx.count("asymmetries")
            self._disconnect(sender)
        return STOP

    def _decide(self, walk: wire.JoinRequest, hops: Mapping[str, int] | None) -> None:
        """The joiner has answered the ping. Accept it, or let its walk go on."""
        if walk.degree >= self.max_active:
            return
        distance = (hops or {}).get(walk.joiner, 1)
        chance = acceptance(distance, walk.ttl - 1, walk.degree, self.bias)
        is_new = walk.joiner not in self._neighbours
        if is_new and (self._has_room() or self._ctx.random.random() < chance):
            self._accept(walk.joiner, healing=False)
        else:
            self._walk_on(walk)

    def _accept(self, joiner: str, healing: bool) -> None:
        self._link(joiner)
        self._send_reliably(wire.JoinAccept(healing, self._sample(joiner), to=joiner), self.retries)

    @up(wire.JoinAccept)
    def accepted(self, event: wire.JoinAccept, ctx: Context) -> Stop:
        sender = self._heard(event)
        self._views.learn(event.sample[:MAX_SAMPLE], alive=False)
        accepted = sender in self._neighbours or self._has_room() or event.healing
        ctx.down(wire.JoinAck(accepted, to=sender))
        if accepted:
            self._answered(sender, wire.LeaveRequest)
            self._link(sender)
        if not self._joined:
            self._joined, self._expected = True, min(self.min_active, 1 + len(event.sample))
            self._settling.set(self.timeout, self._settled)
        if self._settling.is_set and len(self._neighbours) >= self._expected:
            self._settled()
        return STOP

    def _settled(self) -> None:
        """With one neighbour, few would hold its subscription, and its walks would be short."""
        self._settling.cancel()
        self._views.report()
        self._ctx.up(Joined())

    @up(wire.JoinAck)
    def join_acked(self, event: wire.JoinAck, ctx: Context) -> Stop:
        sender = self._heard(event)
        if self._answered(sender, wire.JoinAccept) and not event.accepted:
            self._unlink(sender)
        return STOP

    # Leaving

    def _disconnect(self, member: str) -> None:
        self._unlink(member)
        self._send_reliably(wire.LeaveRequest(to=member), self.retries)

    @up(wire.LeaveRequest)
    def leave(self, event: wire.LeaveRequest, ctx: Context) -> Stop:
        sender = self._heard(event)
        self._answered(sender, wire.JoinAccept)
        self._unlink(sender)
        if event.closing:
            self._views.lose(sender)
        else:
            ctx.down(wire.LeaveAck(to=sender))
        return STOP

    @up(wire.LeaveAck)
    def leave_acked(self, event: wire.LeaveAck, ctx: Context) -> Stop:
        self._answered(self._heard(event), wire.LeaveRequest)
        return STOP

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        for member in self._neighbours:
            ctx.down(wire.LeaveRequest(closing=True, to=member))

    def _send_reliably(self, event: wire.SymmetricEvent, retries: int) -> None:
        """Send an accept or a leave until it is acknowledged, in place of any earlier one to that
        member. If an accept never is, the member is dropped again."""
        member = event.to
        assert member is not None

        def again() -> None:
            del self._unacked[member]
            if retries:
                self._ctx.count("repeated")
                self._send_reliably(event, retries - 1)
            elif isinstance(event, wire.JoinAccept):
                self._disconnect(member)

        self._answered(member, wire.SymmetricEvent)
        self._ctx.down(event.copy())
        if len(self._unacked) < MAX_PENDING:
            self._unacked[member] = event, self._ctx.after(self.timeout, again)

    def _answered(self, member: str, kind: type[wire.SymmetricEvent]) -> bool:
        """Stop retransmitting an event of this kind to the member. Returns if there was one."""
        if member not in self._unacked or not isinstance(self._unacked[member][0], kind):
            return False
        _, timer = self._unacked.pop(member)
        timer.cancel()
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
            self._disconnect(min(shuffled, key=lambda each: self._neighbours[each].fitness))
        self._neighbours[member] = _ActiveMember(self.fitness // 2 + 1, self._ctx.now)
        self._views.activate(member)
        self._repair_gap.reset()

    def _unlink(self, member: str) -> None:
        if self._neighbours.pop(member, None) is not None:
            self._views.demote(member)
            self._repair_at = 0.0

    def _draw_passive(self) -> list[str]:
        """Passive members, in a random order."""
        return [e for e in self._views.sample(self.max_passive) if e in self._views.passive]

    def _sample(self, receiver: str) -> tuple[str, ...]:
        return tuple(self._views.sample(SAMPLE, without=[receiver]))

    def _heard(self, event: Sendable) -> str:
        sender = check_address(event.source)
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
            self._ping(member)
        return STOP if isinstance(event.event, wire.SymmetricEvent) else None

    # Periodic checks

    def _ping(self, member: str) -> None:
        self._neighbours[member].pinged = True
        self._ctx.down(wire.RoutePing(to=member))

    def _maintain(self, hops: Mapping[str, int] | None) -> None:
        now = self._ctx.now
        for member, neighbour in list(self._neighbours.items()):
            routed = hops is None or member in hops
            neighbour.fitness = min(neighbour.fitness + (1 if routed else -1), self.fitness)
            silent = now - neighbour.heard_at
            if neighbour.fitness <= 0 or silent > self.silence + 4 * self.timeout:
                self._ctx.count("unfit")
                self._disconnect(member)
                self._views.lose(member)
            elif silent > self.silence or not routed:
                self._ping(member)
        if not self._joined:
            self._request_join()
        elif len(self._neighbours) < self.min_active and now >= self._repair_at:
            self._repair(hops or {})
            self._repair_at = now + self.period * (self._repair_gap.next() - 0.5)

    def _repair(self, hops: Mapping[str, int]) -> None:
        """Start a join walk at the nearest passive member. With no neighbour left, join again."""
        ctx, passive, degree = self._ctx, self._draw_passive(), len(self._neighbours)
        if not degree:
            self._request_join(*passive[:1])
        elif passive:
            nearest = min(passive, key=lambda each: hops.get(each, MAX_WALK))
            ctx.down(wire.JoinRequest(ctx.address, self.join_ttl, degree, to=nearest))
        ctx.count("repairs", bool(passive or not degree))

    def _probe(self) -> None:
        ctx, degree = self._ctx, len(self._neighbours)
        if (member := self._views.next_lost()) is not None:
            ctx.down(wire.JoinRequest(ctx.address, 1, degree, healing=True, to=member))
        # A contact that has restarted or moved, and has no contact of its own, is found this way.
        absent = [each for each in self._contacts if each not in self._neighbours]
        if absent and self._joined and degree:
            ctx.down(wire.RoutePing(to=ctx.random.choice(absent)))

    def stats(self) -> dict[str, Any]:
        fitness = {member: each.fitness for member, each in self._neighbours.items()}
        return self._views.stats() | {"fitness": fitness, "unanswered": len(self._unacked)}
