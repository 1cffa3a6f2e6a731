"""Source routing: sending, relaying, salvaging and giving up."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from layerkit.kernel import Context, Sendable
from layerkit.layers.common.events import Medium

from .buffer import SendBuffer, spend
from .cache import RouteCache
from .discovery import Discovery
from .hops import AcknowledgedHops, RadioHops
from .neighbours import Neighbours
from .packets import (
    MAX_PATIENCE,
    NEARBY,
    OWN,
    Data,
    Error,
    Reply,
    Request,
    Route,
    SourceRouted,
    route_fault,
)

if TYPE_CHECKING:
    from .layer import Dsr

#: Seconds that the neighbours have to answer a request: by radio, and over IP.
RADIO_WAIT, IP_WAIT = 0.03, 0.25
#: Hops that another route must save before a relay prefers it.
DOUBT = 0.5

_COUNTERS: dict[type, str] = {Reply: "replies_sent", Error: "errors_sent"}


class Router:
    def __init__(
        self,
        ctx: Context,
        options: Dsr,
        medium: Medium,
        give_up: Callable[[str, list[Data], str], None],
    ) -> None:
        """`give_up(target, packets, reason)` gets what cannot be delivered."""
        self._ctx, self._give_up, self._salvages = ctx, give_up, options.salvages
        self._home, self._broadcasts = ctx.address, medium.broadcasts
        radio = medium.reports_failure
        shortest = options.min_route_life if radio else options.route_life
        self.cache = RouteCache(ctx.address, shortest, options.route_life, options.max_links)
        self.hops: RadioHops | AcknowledgedHops
        self.neighbours: Neighbours | None = None
        if radio:
            self.hops = RadioHops(ctx, self._broken, self._overflow, self._refresh)
        else:
            retrying = options.ack_timeout, options.attempts
            self.hops = AcknowledgedHops(ctx, self._broken, self._overflow, *retrying)
            self.neighbours = Neighbours(ctx, self.cache, medium, options.beacon, options.mesh)
        self.discovery = Discovery(
            ctx,
            self.cache,
            broadcast=self._spread,
            forward=self.forward,
            jitter=options.jitter,
            tries_direct=not radio,
        )
        waits = RADIO_WAIT if radio else IP_WAIT, options.max_backoff
        self.buffer = SendBuffer(ctx, self.discovery.request, give_up, *waits)

    @property
    def has_audience(self) -> bool:
        """Whether a broadcast can be expected to reach anyone."""
        return self.neighbours is None or bool(self.neighbours.heard)

    def waiting(self) -> Iterator[Sendable]:
        return itertools.chain(self.buffer.waiting(), self.hops.waiting())

    def congested(self) -> bool:
        neighbours = len(self.neighbours.heard) if self.neighbours else 0
        return self.buffer.congested() or self.hops.congested(neighbours)

    def sweep(self) -> None:
        """Forget what has grown old."""
        self.cache.expire(self._ctx.now)
        self.discovery.expire()
        self.buffer.expire()
        if isinstance(self.hops, AcknowledgedHops):
            self.hops.keep_only(self.cache.links)

    # Sending

    def dispatch(self, packet: Data, target: str) -> None:
        """Send it on the best route from here, or hold it until there is one."""
        now = self._ctx.now
        route = self.cache.route(self.discovery.aliases.get(target, target), now)
        if route is None:
            packet.route = (self._home, target)
            self.buffer.hold(packet, target)
        else:
            packet.route = route
            self.cache.learn(route, self._presumed(now))
            self.forward(packet, 0)

    def release(self) -> None:
        """Send what has come to have a route."""
        self.cache.grown = False
        aliases, now = self.discovery.aliases, self._ctx.now
        for target in list(self.buffer.searches):
            if self.cache.route(aliases.get(target, target), now) is not None:
                for packet in self.buffer.found(target):
                    self.dispatch(packet, target)

    def broadcast(self, packet: Data) -> None:
        """To the neighbours: in one transmission where there is such a thing."""
        if self._broadcasts or self.neighbours is None:
            self._ctx.count("data_sent")
            self.hops.send(packet)
            return
        if not self.neighbours.heard:
            self._ctx.drop(packet, "no_peer")
        for neighbour in list(self.neighbours.heard):
            copy = packet.copy()
            copy.route = (self._home, neighbour)
            self.forward(copy, 0)

    def forward(self, packet: SourceRouted, position: int) -> None:
        """Send it on from this node, which is at `position` in its route."""
        packet.to, packet.source, packet.serial = packet.route[position + 1], None, 0
        if isinstance(packet, Data):
            self._ctx.count("greetings_sent" if packet.kind == OWN else "data_sent")
        else:
            self._ctx.count(_COUNTERS[type(packet)])
        self.hops.send(packet)

    # Receiving

    def receive(self, packet: SourceRouted) -> bool:
        """Learn from a packet and relay it. Returns whether it ends here."""
        route, sender = packet.route, packet.source
        assert sender is not None
        if packet.serial and isinstance(self.hops, AcknowledgedHops):
            self.hops.acknowledge(sender, packet.serial)
        if isinstance(packet, Data) and packet.kind == NEARBY and route == (sender,):
            route = (sender, self._home)
        position = route.index(self._home) if self._home in route else 0
        if (fault := route_fault(route)) or not position or route[position - 1] != sender:
            self._ctx.drop(packet, fault or "bad_route")
            return False
        now = self._ctx.now
        self.cache.learn(route[: position + 1], now)
        if position + 1 == len(route):
            if not isinstance(packet, Data):
                self._learn(packet, position, now)
            return True
        self._ctx.count("relayed")
        if isinstance(packet, Data):
            packet.patience = min(packet.patience, MAX_PATIENCE * 1000)
            if self._divert(packet, position, now):
                return False
        self._learn(packet, position, now)
        self.forward(packet, position)
        return False

    def _divert(self, packet: Data, position: int, now: float) -> bool:
        """A relay knows its own links better than the source does. If it doubts the next one
        and has a better route, it salvages the packet before the link can fail."""
        cache, ahead = self.cache, packet.route[position:]
        if self.neighbours is not None or packet.salvaged >= self._salvages:
            return False
        if (first := cache.cost(ahead[:2], now)) == math.inf:
            self._tell_source(packet.route, ahead[1])
            self._salvage(packet)
            return True
        if first < 1 + DOUBT or (better := cache.route(ahead[-1], now)) is None:
            return False
        whole = packet.route[:position] + better
        if route_fault(whole) or cache.cost(better, now) + DOUBT > cache.cost(ahead, now):
            return False
        self._ctx.count("diverted")
        packet.route, packet.salvaged = whole, packet.salvaged + 1
        self.forward(packet, position)
        return True

    def overhear(self, packet: SourceRouted) -> None:
        route, sender = packet.route, packet.source
        if sender not in route or route_fault(route):
            self._ctx.drop(packet, route_fault(route) or "bad_route")
            return
        now, position = self._ctx.now, route.index(sender)
        self.cache.learn((*route[: position + 1], self._home), now)
        if isinstance(packet, Data):
            self.discovery.answered(route[0], route[-1], len(route))
            if position + 2 == len(route):  # No later transmission will show the last link.
                self.cache.learn(route[position:], self._presumed(now))
        else:
            self._learn(packet, position, now)

    def _learn(self, packet: SourceRouted, position: int, now: float) -> None:
        route = packet.route
        if isinstance(packet, Error):
            self.cache.forget(route[0], packet.neighbour[:300], now)
        elif isinstance(packet, Reply):
            self.cache.learn(route[position:], now)  # The request has just come that way.
            self.discovery.learn(packet)
        else:
            self.cache.learn(route[position:], self._presumed(now))
            self.discovery.answered(route[0], route[-1], len(route))

    def _presumed(self, now: float) -> float:
        """A link that a packet has yet to cross is kept, but is not taken to be fresh."""
        return now - self.cache.lifetime / 2

    # Failures

    def _spread(self, request: Request) -> None:
        if self._broadcasts or self.neighbours is None:
            copies = [request]
        else:
            heard = self.neighbours.heard
            copies = [request.copy_to(each) for each in heard if each not in request.route]
        self._ctx.count("requests_sent", len(copies))
        for copy in copies:
            self._ctx.down(copy)

    def _refresh(self, packet: Data, since: float) -> bool:
        """Give a packet that waited for the radio a current route. Returns whether it can go."""
        if packet.kind == NEARBY:
            return True
        now, target = self._ctx.now, packet.route[-1]
        if not spend(packet, now - since).patience:
            self._overflow(packet)
        elif (route := self.cache.route(target, now)) is None:
            self.dispatch(packet, target)
        else:
            packet.route, packet.to = route, route[1]
            return True
        return False

    def _overflow(self, packet: Sendable) -> None:
        if isinstance(packet, Data):
            self._give_up(packet.route[-1], [packet], "queue_full")
        else:
            self._ctx.drop(packet, "queue_full")

    def _broken(self, neighbour: str, packets: list[tuple[Sendable, float]]) -> None:
        ctx, home, told = self._ctx, self._home, {self._home}
        ctx.count("links_broken")
        self.cache.forget(home, neighbour, ctx.now)
        if self.neighbours is not None:
            self.neighbours.remove(neighbour)
        for packet, since in packets:
            if not isinstance(packet, Data):
                ctx.drop(packet, "link_broken")
                continue
            route = packet.route
            if route[0] not in told:
                told.add(route[0])
                self._tell_source(route, neighbour)
            self._salvage(spend(packet, ctx.now - since))

    def _tell_source(self, route: Route, neighbour: str) -> None:
        self.forward(Error(route[route.index(self._home) :: -1], 0, neighbour), 0)

    def _salvage(self, packet: Data) -> None:
        target = packet.route[-1]
        if packet.kind == NEARBY:
            self._ctx.drop(packet, "link_broken")
        elif packet.salvaged >= self._salvages or not packet.patience:
            self._give_up(target, [packet], "no_route")
        else:
            if packet.route[0] != self._home:
                packet.origin = packet.origin or packet.route[0]
                self._ctx.count("salvaged")
            packet.salvaged += 1
            packet.header_stack.clear()
            self.dispatch(packet, target)
