"""Source routing: sending, relaying, salvaging and giving up."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from layerkit.events import Medium
from layerkit.kernel import Context, Sendable

from . import packets
from .cache import RouteCache
from .discovery import RouteDiscovery
from .maintenance import AckMaintenance, RadioMaintenance
from .multicast import Multicaster, Routing
from .neighbours import Neighbours
from .packets import BROADCAST, DsrData, Route, RouteReply, SourceRouted, route_fault
from .send_buffer import SendBuffer, deduct_wait

#: Seconds that the neighbours have to answer a request: by radio, and over IP.
RADIO_WAIT, IP_WAIT = 0.03, 0.25
#: Hops that another route must save before a relay diverts a packet to it.
MIN_GAIN = 0.5


class RouterSettings(NamedTuple):
    """Copies of the layer's parameters of the same names."""

    salvages: int
    jitter: float
    max_backoff: float
    ack_timeout: float
    attempts: int
    beacon: float
    mesh: int


class SourceRouter:
    """Moves source-routed packets, and feeds the route cache with the routes in them.

    A packet that starts here gets the best cached route, or waits in the send buffer while route
    discovery looks for one. A relay passes it on along its route. Route maintenance confirms each
    hop; when one fails, the source gets a route error and the packet is salvaged: it is sent on as
    if it had started here. `give_up(target, packets, reason)` gets what cannot be delivered.
    """

    def __init__(
        self,
        ctx: Context,
        cache: RouteCache,
        medium: Medium,
        settings: RouterSettings,
        give_up: Callable[[str, list[DsrData], str], None],
    ) -> None:
        self._ctx, self._cache, self._give_up = ctx, cache, give_up
        self._me, self._salvages = ctx.address, settings.salvages
        radio, self._broadcasts = medium.reports_failure, medium.broadcasts
        self.maintenance: RadioMaintenance | AckMaintenance
        self.neighbours: Neighbours | None = None
        if radio:
            self.maintenance = RadioMaintenance(ctx, self._broken, self._overflow, self._refresh)
        else:
            retrying = settings.ack_timeout, settings.attempts
            self.maintenance = AckMaintenance(ctx, self._broken, self._overflow, *retrying)
            self.neighbours = Neighbours(ctx, cache, medium, settings.beacon, settings.mesh)
        callbacks = self._send_request, self.forward, self.release
        self.discovery = RouteDiscovery(
            ctx, cache, *callbacks, settings.jitter, tries_direct=not radio
        )
        waits = RADIO_WAIT if radio else IP_WAIT, settings.max_backoff
        self.buffer = SendBuffer(ctx, self.discovery.request, give_up, *waits)
        routing = Routing(self._transmit, self.dispatch, self._send_error, give_up)
        self.multicast = Multicaster(ctx, cache, routing, settings.salvages)

    @property
    def has_neighbours(self) -> bool:
        """Whether a broadcast can be expected to reach anyone."""
        return self.neighbours is None or bool(self.neighbours.heard)

    def waiting(self) -> Iterator[Sendable]:
        parts = self.buffer, self.maintenance, self.multicast
        return itertools.chain.from_iterable(each.waiting() for each in parts)

    def congested(self) -> bool:
        neighbours = len(self.neighbours.heard) if self.neighbours else 0
        waits = self.buffer.congested() or self.multicast.congested()
        return waits or self.maintenance.congested(neighbours)

    def sweep(self) -> None:
        """Forget what has grown old."""
        self._cache.expire(self._ctx.now)
        self.discovery.expire()
        self.buffer.expire()
        if isinstance(self.maintenance, AckMaintenance):
            self.maintenance.keep_only(self._cache.links)

    # Sending

    def dispatch(self, packet: DsrData, target: str) -> None:
        """Send it on the best route from here, or hold it until there is one."""
        now = self._ctx.now
        route = self._route_to(target, is_control=packet.kind != packets.UNICAST)
        if route is None:
            packet.route = (self._me, target)
            self.buffer.hold(packet, target)
        else:
            packet.route = route
            self._cache.learn(route, self._cache.presumed(now))
            self.forward(packet, 0)

    def release(self) -> None:
        """Send the packets of the send buffer for which there now is a route."""
        self._cache.grown = False
        for target in list(self.buffer.queues):
            if self._route_to(target, is_control=False) is not None:
                for packet in self.buffer.found(target):
                    self.dispatch(packet, target)
            elif self._route_to(target, is_control=True) is not None:
                for packet in self.buffer.take_control(target):
                    self.dispatch(packet, target)

    def _route_to(self, target: str, *, is_control: bool) -> Route | None:
        """A node that has this very address comes before one that has answered for it."""
        discovery, node = self.discovery, target
        if target not in self._cache.links:
            stand_in = discovery.stand_ins.get(target, target) if is_control else target
            node = discovery.aliases.get(target, stand_in)
        return self._cache.route(node, self._ctx.now)

    def broadcast(self, packet: DsrData) -> None:
        """Send it to the neighbours: as a broadcast if the link has one, or else to each."""
        if self._broadcasts or self.neighbours is None:
            self._transmit(packet)
            return
        if not self.neighbours.heard:
            self._ctx.drop(packet, "no_peer")
        for neighbour in list(self.neighbours.heard):
            copy = packet.copy()
            copy.route = (self._me, neighbour)
            self.forward(copy, 0)

    def forward(self, packet: SourceRouted, position: int) -> None:
        """Send it on from this node, which is at `position` in its route."""
        packet.to = packet.route[position + 1]
        self._transmit(packet)

    def _transmit(self, packet: SourceRouted) -> None:
        packet.source, packet.ack_id = None, 0
        if isinstance(packet, DsrData):
            packet.reads_trees = True
            internal = "acks_sent" if packet.fork else "greetings_sent"
            self._ctx.count(internal if packet.kind == packets.INTERNAL else "data_sent")
        elif isinstance(packet, RouteReply):
            packet.reads_trees = True
            self._ctx.count("replies_sent")
        else:
            self._ctx.count("errors_sent")
        self.maintenance.send(packet)

    def _send_request(self, request: packets.RouteRequest) -> None:
        request.reads_trees = True
        if self._broadcasts or self.neighbours is None:
            copies = [request]
        else:
            heard = self.neighbours.heard
            copies = [request.copy_to(each) for each in heard if each not in request.route]
        self._ctx.count("requests_sent", len(copies))
        for copy in copies:
            self._ctx.down(copy)

    # Receiving

    def receive(self, packet: SourceRouted) -> bool:
        """Learn from a packet and relay it. Returns whether it ends here."""
        route, sender = packet.route, packet.source
        assert sender is not None
        if packet.ack_id and isinstance(self.maintenance, AckMaintenance):
            self.maintenance.acknowledge(sender, packet.ack_id)
        if isinstance(packet, DsrData | RouteReply):
            self.multicast.note_sender(sender, packet.reads_trees)
        if isinstance(packet, DsrData) and packet.fork is not None:
            return self.multicast.receive(packet)
        if isinstance(packet, DsrData) and packet.kind == BROADCAST and route == (sender,):
            route = (sender, self._me)
        position = route.index(self._me) if self._me in route else 0
        if (fault := route_fault(route)) or not position or route[position - 1] != sender:
            self._ctx.drop(packet, fault or "bad_route")
            return False
        now = self._ctx.now
        if isinstance(packet, RouteReply):  # Its request went from here to the sender.
            self.discovery.hears_us(sender)
        self._cache.learn(route[: position + 1], now)
        if position + 1 == len(route):
            if not isinstance(packet, DsrData):
                self._learn(packet, position, now)
            return True
        self._ctx.count("relayed")
        if isinstance(packet, DsrData):
            packet.wait_ms = min(packet.wait_ms, packets.MAX_WAIT * 1000)
            if self._divert(packet, position, now):
                return False
        self._learn(packet, position, now)
        self.forward(packet, position)
        return False

    def receive_request(self, request: packets.RouteRequest) -> None:
        """Without a radio, a failed reply takes seconds to show. So a neighbour of which nothing is
        known yet is doubted from the start."""
        sender, cache = request.source or "", self._cache
        self.multicast.note_sender(sender, request.reads_trees)
        is_stranger = self.neighbours is not None and self.neighbours.is_stranger(sender)
        if is_stranger and not request.direct and sender not in cache.links.get(self._me, ()):
            cache.doubt(sender, self._ctx.now)
        self.discovery.receive(request)

    def _divert(self, packet: DsrData, position: int, now: float) -> bool:
        """On a radio, a relay knows its own links better than the source does. If the next link is
        broken, or is old and there is a better route, it reroutes the packet and returns True."""
        cache, ahead = self._cache, packet.route[position:]
        if self.neighbours is not None or packet.salvaged >= self._salvages:
            return False
        if (first := cache.cost(ahead[:2], now)) == math.inf:
            self._send_error(packet.route, ahead[1])
            self._salvage(packet)
            return True
        if first < 1 + MIN_GAIN or (better := cache.route(ahead[-1], now)) is None:
            return False
        whole = packet.route[:position] + better
        if route_fault(whole) or cache.cost(better, now) + MIN_GAIN > cache.cost(ahead, now):
            return False
        self._ctx.count("diverted")
        packet.route, packet.salvaged = whole, packet.salvaged + 1
        self.forward(packet, position)
        return True

    def overhear(self, packet: SourceRouted) -> None:
        """Learn from a packet that was addressed to another node."""
        route, sender = packet.route, packet.source
        if sender not in route or route_fault(route):
            self._ctx.drop(packet, route_fault(route) or "bad_route")
            return
        if isinstance(packet, DsrData | RouteReply):
            self.multicast.note_sender(sender, packet.reads_trees)
        if isinstance(packet, DsrData) and packet.fork is not None:
            self.multicast.receive(packet, overheard=True)
            return
        now, position = self._ctx.now, route.index(sender)
        if position and route[position - 1] == self._me:
            self.discovery.hears_us(sender)
        self._cache.learn((*route[: position + 1], self._me), now)
        if isinstance(packet, DsrData):
            self.discovery.answered(route[0], route[-1], len(route))
            if position + 2 == len(route):  # No later transmission will show the last link.
                self._cache.learn(route[position:], self._cache.presumed(now))
        else:
            self._learn(packet, position, now)

    def _learn(self, packet: SourceRouted, position: int, now: float) -> None:
        route = packet.route
        if isinstance(packet, packets.RouteError):
            self._cache.forget(route[0], packet.neighbour[:300], now)
        elif isinstance(packet, RouteReply):
            self._cache.learn(route[position:], now)  # The request has just come that way.
            self.discovery.learn(packet)
        else:
            self._cache.learn(route[position:], self._cache.presumed(now))
            self.discovery.answered(route[0], route[-1], len(route))

    # Failures

    def _refresh(self, packet: DsrData, since: float) -> bool:
        """Give a packet that waited for the radio a current route. Returns whether to send it."""
        if packet.kind == BROADCAST:
            return True
        now, target = self._ctx.now, packet.route[-1]
        if not deduct_wait(packet, now - since).wait_ms:
            self._overflow(packet)
        elif (route := self._cache.route(target, now)) is None:
            self.dispatch(packet, target)
        else:
            packet.route, packet.to = route, route[1]
            return True
        return False

    def _overflow(self, packet: Sendable) -> None:
        if isinstance(packet, DsrData) and packet.fork is not None:
            self.multicast.failed(packet, link_broken=False)
        elif isinstance(packet, DsrData):
            self._give_up(packet.route[-1], [packet], "queue_full")
        else:
            self._ctx.drop(packet, "queue_full")

    def _broken(self, neighbour: str, stranded: list[tuple[Sendable, float]]) -> None:
        ctx, me, told = self._ctx, self._me, {self._me}
        ctx.count("links_broken")
        self._cache.forget(me, neighbour, ctx.now)
        if self.neighbours is not None:
            self.neighbours.remove(neighbour)
        for packet, since in stranded:
            if isinstance(packet, RouteReply):  # Its request has just come the other way.
                self._cache.blacklist.failed(neighbour, ctx.now)
            if not isinstance(packet, DsrData):
                ctx.drop(packet, "link_broken")
                continue
            route = packet.route
            if route[0] not in told:
                told.add(route[0])
                self._send_error(route, neighbour)
            self._salvage(deduct_wait(packet, ctx.now - since))

    def _send_error(self, route: Route, neighbour: str) -> None:
        self.forward(packets.RouteError(route[route.index(self._me) :: -1], 0, neighbour), 0)

    def _salvage(self, packet: DsrData) -> None:
        target = packet.route[-1]
        if packet.fork is not None:
            self.multicast.failed(packet, link_broken=True)
        elif packet.kind == BROADCAST and self.has_neighbours:
            self._ctx.drop(packet, "link_broken")
        elif packet.kind == BROADCAST:
            self._give_up(self._me, [packet], "link_broken")
        elif packet.salvaged >= self._salvages or not packet.wait_ms:
            self._give_up(target, [packet], "no_route")
        else:
            if packet.route[0] != self._me:
                packet.origin = packet.origin or packet.route[0]
                self._ctx.count("salvaged")
            packet.salvaged += 1
            packet.header_stack.clear()
            self.dispatch(packet, target)
