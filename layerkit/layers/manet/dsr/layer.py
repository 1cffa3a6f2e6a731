"""Wraps and unwraps the events of the layers above `dsr`, joins, and reports what was lost."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import attrs

from layerkit import events, properties
from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Malformed,
    Message,
    Sendable,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered, Unreachable
from layerkit.layers.common.prejoin import PreJoinQueue
from layerkit.toolkit import Alarm, DuplicateFilter, Watermark

from ..best_effort import BestEffortLayer
from ..events import LINK_BACKLOG, ROUTE_BACKLOG, Hinted, Hurried, Relayed, RouteQuery
from . import packets
from .cache import RouteCache
from .maintenance import AckMaintenance
from .multicast import MAX_TARGETS
from .packets import BROADCAST, INTERNAL, MAX_WAIT, DsrData
from .queues import is_own, size
from .router import RouterSettings, SourceRouter

#: Seconds between sweeps of the cache; between hellos to a contact; and between polls of a queue
#: for which the application waits.
SWEEP, GREET, POLL = 2.0, 3.0, 0.01
#: The size of the duplicate filter for control events: senders, and gaps in each one's numbers.
#: Control events are numbered apart, so a node that only passes by leaves no lasting state.
CONTROL_ORIGINS, CONTROL_GAPS = 64, 128

_WHY = {
    "no_route": "no route was found",
    "link_broken": "no neighbour is left",
    "buffer_full": ROUTE_BACKLOG,
    "queue_full": LINK_BACKLOG,
}


@attrs.define
class Dsr(BestEffortLayer):
    """Dynamic Source Routing: unicast over many hops, by routes that are found when needed.

    Every node that runs it relays for the others, whatever layers it has above. Delivery is best
    effort and never twice; an event that cannot be delivered comes back up in a `SendFailed`. One
    with no `to` goes to the neighbours. A radio confirms each hop itself. On any other link this
    layer sends acks, and finds its neighbours by beacons.

    A packet with no route waits for one for up to `patience`. Events that subclass `Hurried`, such
    as the steps of walks and the overlays' messages, wait only for `hurry`. On a shared medium,
    equal copies of a `Hinted` event go down one tree of local broadcasts.
    """

    provides = (
        *(events.Joined, events.ViewChange, events.SendFailed, events.Blocked, events.Writable),
        *(packets.RouteRequest, packets.RouteReply, packets.RouteError, packets.HopAck),
        *(packets.Beacon, DsrData, packets.JoinHello, packets.JoinWelcome, packets.ReturnedPacket),
        Relayed,
    )
    needs = (properties.UNICAST,)
    gives = (properties.UNICAST, properties.BROADCAST, properties.UNIQUE, properties.LATEST)
    spoils = (properties.RELIABLE, properties.ORDERED, properties.GROUP, properties.PURGES)
    hides = (Sendable, events.Join)
    overhead = packets.MAX_ROUTE_TEXT + 768

    patience: Duration = param(
        20.0,
        "how long a packet may wait for a route before it fails",
        least=0.1,
        most=MAX_WAIT,
        live=True,
    )
    hurry: Duration = param(
        2.0, "how long a `Hurried` event may wait for a route", least=0.1, most=MAX_WAIT, live=True
    )
    jitter: Duration = param(0.01, "the longest delay before relaying a route request", least=0)
    max_backoff: Duration = param(4.0, "the longest back-off between route requests", least=0.1)
    salvages: int = param(15, "times that a packet may be given another route", least=0, most=255)
    route_life: Duration = param(24.0, "how long an unused link stays in the route cache", least=1)
    min_route_life: Duration = param(3.0, "radio: breaks shrink `route_life` down to this", least=1)
    max_links: int = param(2048, "the most links in the route cache", least=64)
    ack_timeout: Duration = param(0.2, "no radio: the shortest wait for a hop's ack", least=0.001)
    attempts: int = param(6, "no radio: unacknowledged tries that break a link", least=1, most=64)
    beacon: Duration = param(5.0, "no radio: time between beacons to the neighbours", least=0.01)
    mesh: int = param(6, "neighbours to seek where any address can be reached", least=1, most=32)

    _cache: RouteCache = attrs.field(init=False)
    _router: SourceRouter = attrs.field(init=False)
    _control_numbers: Iterator[int] = attrs.field(factory=itertools.count, init=False)
    _control_seen: DuplicateFilter = attrs.field(init=False)
    _prejoin: PreJoinQueue = attrs.field(init=False)
    _watermark: Watermark = attrs.field(factory=Watermark, init=False)
    _medium: events.Medium = attrs.field(factory=lambda: events.Medium(False), init=False)
    _started: bool = attrs.field(default=False, init=False)
    _peers: dict[str, None] = attrs.field(factory=dict, init=False)
    _greeting: Alarm = attrs.field(init=False)
    _poll: Alarm = attrs.field(init=False)
    _shows_relayed: bool = attrs.field(default=False, init=False)
    #: An event of which more copies may follow at once, and the targets of those so far.
    _shared: tuple[DsrData, list[str]] | None = attrs.field(default=None, init=False)

    # Opening, joining and closing

    def on_open(self, ctx: Context) -> None:
        super().on_open(ctx)
        self._control_seen = DuplicateFilter(CONTROL_ORIGINS, CONTROL_GAPS)
        self._prejoin, self._greeting, self._poll = PreJoinQueue(ctx), Alarm(ctx), Alarm(ctx)
        ctx.soon(self._start)  # By then the transport has said what its link can do.

    @up(events.Medium)
    def medium(self, event: events.Medium, ctx: Context) -> None:
        self._medium = event

    def _start(self) -> None:
        shortest = self.min_route_life if self._medium.reports_failure else self.route_life
        self._cache = RouteCache(self._ctx.address, shortest, self.route_life, self.max_links)
        settings = RouterSettings(*(getattr(self, name) for name in RouterSettings._fields))
        self._router = SourceRouter(self._ctx, self._cache, self._medium, settings, self._give_up)
        self._started = True
        self._ctx.every(SWEEP, self._sweep)

    @down(events.Join, events.ContactsChanged)
    def join(self, event: events.Join | events.ContactsChanged, ctx: Context) -> Stop:
        def greet() -> None:
            for contact in event.contacts:
                self._send(packets.JoinHello(), contact, INTERNAL, GREET)

        joining = isinstance(event, events.Join) or self._greeting.is_set
        if joining and event.contacts:
            self._greeting.repeat(GREET, greet)
            ctx.soon(greet)
        elif joining:
            self._greeting.cancel()
            ctx.up(events.Joined())
        if self._router.neighbours is not None:
            ctx.soon(self._router.neighbours.join, event.contacts)
        return STOP

    @up(events.Joined, events.ViewChange, events.Blocked, events.Writable)
    def hide(self, event: object, ctx: Context) -> Stop:
        """These describe single links, and the layers above deal in routes."""
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        self._send_shared()
        waiting = (each for each in self._router.waiting() if isinstance(each, DsrData))
        event.report(len({each.number for each in waiting if is_own(each, ctx.address)}))
        self._prejoin.report(event)

    @down(ChannelClose)
    def leave(self, event: ChannelClose, ctx: Context) -> None:
        if not self._started:
            return
        router = self._router
        self._send_shared()
        router.multicast.close()
        self._prejoin.discard()
        self._delivery.close()
        for packet in router.waiting():
            ctx.drop(packet, "channel_closed")
        if isinstance(router.maintenance, AckMaintenance):
            router.maintenance.send_acks()
        if router.neighbours is not None:
            router.neighbours.leave()

    # From above

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> Stop:
        """The layers below keep reading, since other nodes depend on this one to relay."""
        super().pause_or_resume(event, ctx)
        return STOP

    @down(RouteQuery)
    def answer(self, event: RouteQuery, ctx: Context) -> Stop:
        event.hops, event.strain = self._cache.hops(ctx.now), self._cache.strain()
        event.hears_released = self._router.multicast.hears_released
        return STOP

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        self._shows_relayed |= isinstance(event, Hinted) and not event.header_stack
        if event.to is None:
            if event.is_control or (self._can_broadcast() and not self._prejoin):
                self._broadcast(event)
            else:
                self._prejoin.hold(event)
        elif event.to == ctx.address or packets.route_fault((event.to,)):
            ctx.drop(event, "bad_destination")
        elif isinstance(event, Hinted) and event.shares_route and self._medium.broadcasts:
            self._share(event, event.to)
        else:
            patience = self.hurry if isinstance(event, Hurried) else self.patience
            kind = packets.CONTROL if event.is_control else packets.UNICAST
            self._send(event, event.to, kind, patience)
        self._regulate()
        return STOP

    def _wrap(self, event: Sendable, kind: int, patience: float) -> DsrData:
        number = next(self._control_numbers) if event.is_control else self._next_id()[-1]
        numbers = self._incarnation, number, int(patience * 1000)
        packet = DsrData((self._ctx.address,), 0, None, *numbers, 0, kind, self._ctx.encode(event))
        packet.alerts = isinstance(event, Hinted) and event.alerts_relays
        return packet

    def _share(self, event: Sendable, target: str) -> None:
        """Gather the equal copies of one instant, to send them as one packet."""
        if self._shared is not None:
            packet, targets = self._shared
            has_room = len(targets) < MAX_TARGETS and target not in targets
            if has_room and packet.body == self._ctx.encode(event):
                targets.append(target)
                return
            self._send_shared()
        self._shared = self._wrap(event, packets.UNICAST, self.hurry), [target]
        self._ctx.after(0, self._send_shared)

    def _send_shared(self) -> None:
        if self._shared is not None:
            shared, self._shared = self._shared, None
            self._router.multicast.send(*shared)
            self._regulate()

    def _send(self, event: Sendable, target: str, kind: int, patience: float) -> None:
        self._router.dispatch(self._wrap(event, kind, patience), target)

    def _broadcast(self, event: Sendable) -> None:
        self._router.broadcast(self._wrap(event, BROADCAST, 0))

    def _can_broadcast(self) -> bool:
        return self._router.has_neighbours and (not self._greeting.is_set or bool(self._peers))

    def _regulate(self) -> None:
        """Release the broadcasts that were held, and tell the application whether to wait."""
        congested = self._router.congested
        self._prejoin.release(self._broadcast, lambda: self._can_broadcast() and not congested())
        backed_up = congested()
        if self._watermark.set(backed_up or self._prejoin.full):
            self._ctx.up(self._watermark.event(None))
        if backed_up:
            self._poll.ensure(POLL, self._regulate)

    # From below

    @up(packets.SourceRouted)
    def receive(self, event: packets.SourceRouted, ctx: Context) -> Stop:
        ends_here = self._router.receive(event)
        if isinstance(event, DsrData) and ends_here:
            self._arrived(event, ctx)
        elif isinstance(event, DsrData) and event.alerts and self._shows_relayed:
            ctx.up(Relayed(ctx.decode(event.body)))
        return self._after_packet()

    @up(packets.RouteRequest)
    def request(self, event: packets.RouteRequest, ctx: Context) -> Stop:
        self._router.receive_request(event)
        return self._after_packet()

    @up(events.Overheard)
    def overheard(self, event: events.Overheard, ctx: Context) -> Stop:
        if isinstance(event.event, packets.SourceRouted):
            self._router.overhear(event.event)
        return self._after_packet() if self._cache.grown else STOP

    @up(packets.HopAck)
    def acknowledged(self, event: packets.HopAck, ctx: Context) -> Stop:
        if event.source is not None and isinstance(self._router.maintenance, AckMaintenance):
            self._router.maintenance.acknowledged(event.source, event.ack_ids)
            self._router.discovery.hears_us(event.source)
            if self._poll.is_set:
                self._regulate()
        return STOP

    @up(packets.Beacon)
    def beacon_heard(self, event: packets.Beacon, ctx: Context) -> Stop:
        router, sender = self._router, event.source
        if sender is None or packets.route_fault((ctx.address, sender)):
            raise Malformed("a beacon's sender is not an address")
        if not isinstance(router.maintenance, AckMaintenance) or router.neighbours is None:
            ctx.drop(event, "unclaimed")
        elif event.leaving:
            self._cache.forget_node(sender, ctx.now)
            router.maintenance.abandon(sender)
            self._sweep()
        else:
            router.neighbours.receive(event, sender)
            router.multicast.note_sender(sender, event.reads_trees)
        return self._after_packet()

    @up(events.SendFailed)
    def link_failed(self, event: events.SendFailed, ctx: Context) -> Stop:
        self._router.maintenance.failed(event.event, event.reason)
        return STOP

    def _arrived(self, packet: DsrData, ctx: Context) -> None:
        origin, neighbours = packet.first_sender, self._router.neighbours
        if packets.route_fault((origin, ctx.address)):
            ctx.drop(packet, "bad_route")
            return
        event = ctx.decode(packet.body)
        seen = self._control_seen if event.is_control else self._seen
        if not seen.add((origin, packet.incarnation), packet.number):
            ctx.drop(packet, "duplicate")
        elif isinstance(event, packets.ReturnedPacket):
            self._report(event.target, [event.body], "no_route", left=True)
        elif isinstance(event, packets.JoinHello | packets.JoinWelcome):
            if neighbours is not None and origin == packet.source:
                neighbours.add(origin)
            if isinstance(event, packets.JoinHello):
                self._send(packets.JoinWelcome(), origin, INTERNAL, GREET)
            elif self._greeting.is_set:
                self._greeting.cancel()
                self._update_peers()
                ctx.up(events.Joined())
        else:
            self._deliver(event, len(packet.body), (origin, packet.incarnation), packet.number)

    def _after_packet(self) -> Stop:
        """After any packet: the cache may have new links, and there may be new neighbours."""
        if self._cache.grown:
            self._router.release()
            if len(self._cache.links) - 1 != len(self._peers):
                self._update_peers()
        if self._prejoin:
            self._regulate()
        return STOP

    def _sweep(self) -> None:
        self._router.sweep()
        self._update_peers()

    def _update_peers(self) -> None:
        known, before, me = self._cache.links, self._peers, self._ctx.address
        added = tuple(each for each in known if each not in before and each != me)
        removed = tuple(each for each in before if each not in known)
        if added or removed:
            self._peers = dict.fromkeys(each for each in known if each != me)
            self._ctx.up(events.ViewChange(added, removed))

    # Giving up

    def _give_up(self, target: str, lost: list[DsrData], reason: str) -> None:
        """Drop packets. Report those of this node, and send the others back to their sources."""
        ctx = self._ctx
        own: dict[bool, list[bytes]] = {}
        for packet in lost:
            ctx.drop(packet, reason)
            origin = packet.first_sender
            if packet.kind == INTERNAL or (packet.kind == BROADCAST and target != ctx.address):
                continue
            if origin == ctx.address:
                own.setdefault(packet.salvaged > 0, []).append(packet.body)
            elif reason == "no_route" and not packets.route_fault((origin,)):
                returned = packets.ReturnedPacket(target, packet.body)
                self._send(returned, origin, INTERNAL, self.hurry)
        for left, bodies in own.items():
            self._report(None if target == ctx.address else target, bodies, reason, left=left)

    def _report(self, target: str | None, bodies: list[bytes], reason: str, *, left: bool) -> None:
        """Tell the layers above, and the application, of this node's events that failed. If they
        had `left` this node, a copy may have arrived all the same."""
        ctx, lost = self._ctx, [self._ctx.decode(body) for body in bodies]
        for event in lost:
            event.to = target
            ctx.up(events.SendFailed(event, _WHY[reason]))
        if target is not None and reason == "no_route" and not all(e.is_control for e in lost):
            ctx.notify(Unreachable(target, _WHY[reason]))
        if count := sum(isinstance(event, Message) for event in lost):
            unsent, unknown = (0, count) if left else (count, 0)
            ctx.notify(Undelivered(target, unsent, unknown, _WHY[reason]))

    def stats(self) -> dict[str, Any]:
        if not self._started:
            return {}
        router, now, counts = self._router, self._ctx.now, self._ctx.counts
        kinds = ("requests", "replies", "errors", "greetings", "beacons")
        return {
            "control_sent": sum(counts.get(f"{kind}_sent", 0) for kind in kinds),
            "routes": {node: list(route) for node, route in self._cache.routes(now).items()},
            "links": self._cache.size,
            "route_life": self._cache.lifetime,
            "neighbours": list(self._cache.links.get(self._ctx.address, ())),
            "blacklist": self._cache.blacklist.names(),
            "buffered_bytes": sum(map(size, router.waiting())) + self._delivery.size,
            "awaiting_route": sum(1 for _ in router.buffer.waiting()),
            "awaiting_link": sum(1 for _ in router.maintenance.waiting()) + len(self._prejoin),
        }
