"""The `dsr` layer."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Malformed,
    Message,
    Sendable,
    Stop,
    Timer,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered, Unreachable
from layerkit.layers.common import events
from layerkit.layers.common.backpressure import BackPressure
from layerkit.layers.common.prejoin import PreJoinQueue
from layerkit.toolkit import DuplicateFilter

from ..events import Hurried, RouteQuery
from ..stamps import Stamps
from . import packets
from .hops import AcknowledgedHops
from .packets import MAX_PATIENCE, NEARBY, ORDINARY, OWN, UPKEEP, Data, Hello, Returned, Welcome
from .queues import is_own, size
from .router import Router

#: Bytes that are set aside for a route and this layer's other fields.
OVERHEAD = packets.MAX_ROUTE_TEXT + 768
#: Seconds between sweeps of the cache; between greetings to a contact; and between looks at a
#: queue for which the application waits.
SWEEP, GREET, LOOK = 2.0, 3.0, 0.01
#: Senders whose upkeep is told from its repeats. It has numbers of its own, so that a node that
#: passes by leaves nothing behind. What goes to others leaves gaps in them, and few need be kept.
UPKEEP_ORIGINS, UPKEEP_GAPS = 64, 128

_WHY = {
    "no_route": "no route was found",
    "buffer_full": "too much waits for a route",
    "queue_full": "too much waits for the link",
}


@attrs.define
class Dsr(Layer):
    """Dynamic Source Routing: unicast over many hops, by routes that are found when needed.

    Every node that runs it relays for the others, whatever stands above it. Delivery is best
    effort and never twice; what is given up on comes back up as `SendFailed`. An event with no
    `to` goes to the neighbours. It uses the link's reports of failure where there are any, and
    otherwise acknowledges each hop and finds its neighbours by beacons.
    """

    provides = (
        *(events.Joined, events.ViewChange, events.SendFailed, events.Blocked, events.Writable),
        *(packets.Request, packets.Reply, packets.Error, packets.Ack, packets.Beacon),
        *(Data, Hello, Welcome, Returned),
    )
    needs = ("unicast",)
    gives = ("unicast", "broadcast", "unique")
    spoils = ("reliable", "ordered")
    shareable = False

    patience: Duration = param(20.0, "the longest wait for a route", least=0.1, most=MAX_PATIENCE)
    hurry: Duration = param(2.0, "the same, for walks and probes", least=0.1, most=MAX_PATIENCE)
    jitter: Duration = param(0.01, "the longest wait before passing a request on", least=0)
    max_backoff: Duration = param(4.0, "the longest wait between requests for a target", least=0.1)
    salvages: int = param(15, "times that a packet may be given another route", least=0, most=255)
    route_life: Duration = param(24.0, "how long an unused link stays in the cache", least=1)
    min_route_life: Duration = param(3.0, "the same, on a radio whose links keep breaking", least=1)
    max_links: int = param(2048, "links in the cache", least=64)
    ack_timeout: Duration = param(0.2, "without a radio: the least wait for an ack", least=0.001)
    attempts: int = param(6, "without a radio: tries before a link is broken", least=1, most=64)
    beacon: Duration = param(5.0, "without a radio: between beacons to neighbours", least=0.01)
    mesh: int = param(6, "neighbours to seek where any address can be reached", least=1, most=32)

    _ctx: Context = attrs.field(init=False)
    _router: Router = attrs.field(init=False)
    _stamps: Stamps = attrs.field(init=False)
    _upkeep_numbers: Iterator[int] = attrs.field(factory=itertools.count, init=False)
    _upkeep_seen: DuplicateFilter = attrs.field(
        factory=lambda: DuplicateFilter(UPKEEP_ORIGINS, UPKEEP_GAPS), init=False
    )
    _prejoin: PreJoinQueue = attrs.field(init=False)
    _backpressure: BackPressure = attrs.field(init=False)
    _medium: events.Medium = attrs.field(factory=lambda: events.Medium(False), init=False)
    _started: bool = attrs.field(default=False, init=False)
    _peers: dict[str, None] = attrs.field(factory=dict, init=False)
    _greeting: Timer | None = attrs.field(default=None, init=False)
    _looking: Timer | None = attrs.field(default=None, init=False)

    def payload_limit(self, below: int) -> int:
        return max(below - OVERHEAD, 0)

    # Opening, joining and closing

    def on_open(self, ctx: Context) -> None:
        self._ctx = ctx
        self._stamps, self._prejoin, self._backpressure = (
            Stamps(ctx),
            PreJoinQueue(ctx),
            BackPressure(ctx, ()),
        )
        ctx.soon(self._start)  # By then the transport has said what its link can do.

    @up(events.Medium)
    def medium(self, event: events.Medium, ctx: Context) -> None:
        self._medium = event

    def _start(self) -> None:
        self._router = Router(self._ctx, self, self._medium, self._give_up)
        self._started = True
        self._ctx.every(SWEEP, self._sweep)

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        def greet() -> None:
            for contact in event.contacts:
                if contact != ctx.address:
                    self._send(Hello(), contact, OWN, GREET)

        if event.contacts:
            self._greeting = ctx.every(GREET, greet)
            ctx.soon(greet)
        else:
            ctx.up(events.Joined())
        if self._router.neighbours is not None:
            ctx.soon(self._router.neighbours.join, event.contacts)
        return STOP

    @up(events.Joined, events.ViewChange, events.Blocked, events.Writable)
    def hide(self, event: object, ctx: Context) -> Stop:
        """What the layers below say of single links does not hold for routes."""
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        own = {
            each.number
            for each in self._router.waiting()
            if isinstance(each, Data) and is_own(each, ctx.address)
        }
        event.report(len(own))
        self._prejoin.report(event)

    @down(ChannelClose)
    def leave(self, event: ChannelClose, ctx: Context) -> None:
        if not self._started:
            return
        router = self._router
        self._prejoin.discard()
        self._stamps.reader.close()
        for packet in router.waiting():
            ctx.drop(packet, "channel_closed")
        if isinstance(router.hops, AcknowledgedHops):
            router.hops.send_acks()
        if router.neighbours is not None:
            router.neighbours.leave()

    # From above

    @down(events.PauseReading, events.ResumeReading)
    def reading(self, event: events.PauseReading | events.ResumeReading, ctx: Context) -> Stop:
        self._stamps.reader.pause(isinstance(event, events.PauseReading))
        return STOP

    @down(RouteQuery)
    def answer(self, event: RouteQuery, ctx: Context) -> Stop:
        event.hops = self._router.cache.hops(ctx.now)
        return STOP

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        if event.to is None:
            if event.is_control or (self._can_broadcast() and not self._prejoin):
                self._broadcast(event)
            else:
                self._prejoin.hold(event)
        elif event.to == ctx.address or packets.route_fault((event.to,)):
            ctx.drop(event, "bad_destination")
        else:
            patience = self.hurry if isinstance(event, Hurried) else self.patience
            self._send(event, event.to, UPKEEP if event.is_control else ORDINARY, patience)
        self._keep_pace()
        return STOP

    def _wrap(self, event: Sendable, kind: int, patience: float) -> Data:
        ctx, stamps = self._ctx, self._stamps
        number = next(self._upkeep_numbers) if event.is_control else stamps.next()
        numbers = stamps.incarnation, number, int(patience * 1000)
        return Data((ctx.address,), 0, None, *numbers, 0, kind, ctx.encode(event))

    def _send(self, event: Sendable, target: str, kind: int, patience: float) -> None:
        self._router.dispatch(self._wrap(event, kind, patience), target)

    def _broadcast(self, event: Sendable) -> None:
        self._router.broadcast(self._wrap(event, NEARBY, 0))

    def _can_broadcast(self) -> bool:
        router = self._router
        return router.has_audience and (self._greeting is None or bool(self._peers))

    def _keep_pace(self) -> None:
        router = self._router
        if self._prejoin:
            self._prejoin.release(
                self._broadcast, lambda: self._can_broadcast() and not router.congested()
            )
        congested = router.congested()
        self._backpressure.signal(congested or self._prejoin.full)
        if congested and self._looking is None:
            self._looking = self._ctx.after(LOOK, self._look_again)

    def _look_again(self) -> None:
        self._looking = None
        self._keep_pace()

    # From below

    @up(packets.SourceRouted)
    def receive(self, event: packets.SourceRouted, ctx: Context) -> Stop:
        if self._router.receive(event) and isinstance(event, Data):
            self._arrived(event, ctx)
        return self._settle()

    @up(packets.Request)
    def request(self, event: packets.Request, ctx: Context) -> Stop:
        self._router.discovery.receive(event)
        return self._settle()

    @up(events.Overheard)
    def overheard(self, event: events.Overheard, ctx: Context) -> Stop:
        if isinstance(event.event, packets.SourceRouted):
            self._router.overhear(event.event)
        return self._settle() if self._router.cache.grown else STOP

    @up(packets.Ack)
    def acknowledged(self, event: packets.Ack, ctx: Context) -> Stop:
        router = self._router
        if event.source is not None and isinstance(router.hops, AcknowledgedHops):
            router.hops.acknowledged(event.source, event.serials)
            if self._looking is not None:
                self._keep_pace()
        return STOP

    @up(packets.Beacon)
    def beacon_heard(self, event: packets.Beacon, ctx: Context) -> Stop:
        router, sender = self._router, event.source
        if sender is None or packets.route_fault((ctx.address, sender)):
            raise Malformed("a beacon's sender is not an address")
        if not isinstance(router.hops, AcknowledgedHops) or router.neighbours is None:
            ctx.drop(event, "unclaimed")
        elif event.leaving:
            router.cache.forget_node(sender, ctx.now)
            router.hops.abandon(sender)
            self._sweep()
        else:
            router.neighbours.receive(event, sender)
        return self._settle()

    @up(events.SendFailed)
    def link_failed(self, event: events.SendFailed, ctx: Context) -> Stop:
        self._router.hops.failed(event.event, event.reason)
        return STOP

    def _arrived(self, packet: Data, ctx: Context) -> None:
        origin, neighbours = packet.origin or packet.route[0], self._router.neighbours
        if packets.route_fault((origin, ctx.address)):
            ctx.drop(packet, "bad_route")
            return
        event = ctx.decode(packet.body)
        if not self._is_new(event, origin, packet):
            ctx.drop(packet, "duplicate")
        elif isinstance(event, Returned):
            self._report(event.target, [event.body], "no_route", left=True)
        elif isinstance(event, Hello | Welcome):
            if neighbours is not None and origin == packet.source:
                neighbours.add(origin)
            if isinstance(event, Hello):
                self._send(Welcome(), origin, OWN, GREET)
            elif self._greeting is not None:
                self._greeting.cancel()
                self._greeting = None
                self._update_peers()
                ctx.up(events.Joined())
        else:
            self._stamps.deliver(event, len(packet.body), origin, packet.incarnation, packet.number)

    def _is_new(self, event: Sendable, origin: str, packet: Data) -> bool:
        if event.is_control:
            return self._upkeep_seen.add((origin, packet.incarnation), packet.number)
        return self._stamps.is_new(origin, packet.incarnation, packet.number)

    def _settle(self) -> Stop:
        """Act on what the cache has just learned."""
        router = self._router
        if router.cache.grown:
            router.release()
            if len(router.cache.links) - 1 != len(self._peers):
                self._update_peers()
        if self._prejoin:
            self._keep_pace()
        return STOP

    def _sweep(self) -> None:
        self._router.sweep()
        self._update_peers()

    def _update_peers(self) -> None:
        known, before, home = self._router.cache.links, self._peers, self._ctx.address
        added = tuple(each for each in known if each not in before and each != home)
        removed = tuple(each for each in before if each not in known)
        if added or removed:
            self._peers = dict.fromkeys(each for each in known if each != home)
            self._ctx.up(events.ViewChange(added, removed))

    # Giving up

    def _give_up(self, target: str, lost: list[Data], reason: str) -> None:
        ctx = self._ctx
        own: dict[bool, list[bytes]] = {}
        for packet in lost:
            ctx.drop(packet, reason)
            origin = packet.origin or packet.route[0]
            if packet.kind == OWN or (packet.kind == NEARBY and target != ctx.address):
                continue
            if origin == ctx.address:
                own.setdefault(packet.salvaged > 0, []).append(packet.body)
            elif reason == "no_route" and not packets.route_fault((origin,)):
                self._send(Returned(target, packet.body), origin, OWN, self.hurry)
        for left, bodies in own.items():
            self._report(None if target == ctx.address else target, bodies, reason, left=left)

    def _report(self, target: str | None, bodies: list[bytes], reason: str, *, left: bool) -> None:
        """Tell the layers above, and the application, of what this node sent in vain."""
        ctx, lost = self._ctx, [self._ctx.decode(body) for body in bodies]
        for event in lost:
            event.to = target
            ctx.up(events.SendFailed(event, _WHY[reason]))
        if target is not None and reason == "no_route" and not all(e.is_control for e in lost):
            ctx.notify(Unreachable(target, _WHY[reason]))
        if count := sum(isinstance(event, Message) for event in lost):
            ctx.notify(
                Undelivered(target, 0 if left else count, count if left else 0, _WHY[reason])
            )

    def stats(self) -> dict[str, Any]:
        if not self._started:
            return {}
        router, now, counts = self._router, self._ctx.now, self._ctx.counters.counts
        cache = router.cache
        kinds = ("requests", "replies", "errors", "greetings", "beacons")
        return {
            "control_sent": sum(counts.get(f"{kind}_sent", 0) for kind in kinds),
            "routes": {node: list(route) for node, route in cache.routes(now).items()},
            "links": cache.size,
            "route_life": cache.lifetime,
            "neighbours": list(cache.links.get(self._ctx.address, ())),
            "buffered_bytes": sum(map(size, router.waiting())) + self._stamps.reader.size,
            "awaiting_route": sum(1 for _ in router.buffer.waiting()),
            "awaiting_link": sum(1 for _ in router.hops.waiting()) + len(self._prejoin),
        }
