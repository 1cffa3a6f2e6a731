"""Route maintenance: gets a packet to the next hop, or finds that the link is broken."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator

import attrs

from layerkit.kernel import Context, Sendable
from layerkit.toolkit import BoundedMap

from .packets import BROADCAST, DsrData, HopAck, SourceRouted
from .queues import PacketQueue, size

#: Called with a neighbour that does not answer, and its packets, each with when it was queued.
OnBroken = Callable[[str, list[tuple[Sendable, float]]], None]
#: Called with a packet for which there is no room.
OnOverflow = Callable[[Sendable], None]
#: Called with a packet that has waited, and since when. Updates its route, and says if it can go.
Refresh = Callable[[DsrData, float], bool]

#: The one reason in a radio's `SendFailed` that does not mean a broken link.
QUEUE_FULL = "queue_full"
#: Packets handed to a radio at one instant; seconds until the next such batch; and seconds for
#: which a radio whose queue is full is left alone.
BATCH, BATCH_GAP, FULL_GAP = 16, 0.01, 0.05
#: Bytes that may be unacknowledged at one neighbour.
WINDOW = 48 * 1024
#: Bytes a second of the slowest link expected. The timeout allows for what is in flight.
SLOWEST = 100_000
#: Neighbours to which packets may be under way, and acknowledgements in one datagram.
MAX_NEXT_HOPS, MAX_ACKS = 1024, 256


class RadioMaintenance:
    """Link-layer acknowledgements: for a radio, which retries and reports what it cannot deliver.

    While the radio's queue is full, packets whose route starts at this node wait here. Those that
    it only relays are dropped, since their routes would go stale.
    """

    def __init__(self, ctx: Context, broken: OnBroken, overflow: OnOverflow, refresh: Refresh):
        self._ctx, self._broken, self._overflow, self._refresh = ctx, broken, overflow, refresh
        self._queue, self._batch = PacketQueue(ctx), BATCH
        self._instant, self._handed = 0.0, 0

    def send(self, packet: Sendable) -> None:
        now = self._ctx.now
        if now - self._instant >= BATCH_GAP:
            self._instant, self._handed = now, 0
        if not self._may_wait(packet) or (not self._queue.alarm.is_set and self._handed < BATCH):
            self._handed += 1
            self._ctx.down(packet)
        else:
            self._hold(packet, BATCH_GAP, first=False)

    def failed(self, packet: Sendable, reason: str) -> None:
        if reason != QUEUE_FULL:
            if packet.to is not None:
                self._broken(packet.to, [(packet, self._ctx.now)])
        elif self._may_wait(packet):
            packet.header_stack.clear()
            self._batch = 1
            self._hold(packet, FULL_GAP, first=True)
        else:
            self._overflow(packet)

    def waiting(self) -> Iterator[Sendable]:
        return (packet for packet, _ in self._queue)

    def congested(self, neighbours: int) -> bool:
        return self._queue.is_backed_up(self._ctx.now)

    def _may_wait(self, packet: Sendable) -> bool:
        if not isinstance(packet, DsrData) or packet.fork is not None:
            return False
        return packet.route[0] == self._ctx.address

    def _hold(self, packet: Sendable, gap: float, *, first: bool) -> None:
        self._queue.moved_at = self._ctx.now
        if not self._queue.add(packet, self._ctx.now, first=first):
            self._overflow(packet)
        if first or not self._queue.alarm.is_set:
            self._queue.alarm.set(gap, self._release)

    def _release(self) -> None:
        self._queue.alarm.set(BATCH_GAP, self._release)
        self._queue.moved_at = self._ctx.now
        for _ in range(min(self._batch, len(self._queue))):
            packet, since = self._queue.take()
            if isinstance(packet, DsrData) and self._refresh(packet, since):
                self._ctx.down(packet)
        self._batch = min(2 * self._batch, BATCH)
        if not self._queue:
            self._queue.alarm.cancel()


@attrs.define
class _InFlight:
    packet: SourceRouted
    since: float
    sent_at: float
    tries: int = 1


@attrs.define
class _NextHop:
    """The maintenance buffer for one neighbour: the packets in flight, and those that wait."""

    queue: PacketQueue
    flights: dict[int, _InFlight] = attrs.Factory(dict)
    in_flight: int = 0
    #: Whether its last packet was for this neighbour alone, and not one copy of a broadcast.
    directed: bool = False


class AckMaintenance:
    """Network-layer acknowledgements: for a link that reports nothing, such as UDP.

    Up to `WINDOW` bytes are in flight to each neighbour. A packet is retransmitted until the
    neighbour acknowledges it, and after `attempts` transmissions the link counts as broken.
    """

    def __init__(
        self, ctx: Context, broken: OnBroken, overflow: OnOverflow, timeout: float, attempts: int
    ) -> None:
        self._ctx, self._broken, self._overflow = ctx, broken, overflow
        self._timeout, self._attempts = timeout, attempts
        self._next_hops: dict[str, _NextHop] = {}
        self._round_trips: BoundedMap[str, float] = BoundedMap(MAX_NEXT_HOPS)
        # It starts at random, so that a late ack from before a restart matches no packet.
        self._ack_id = ctx.random.randrange(2**30)
        self._unsent_acks: dict[str, list[int]] = {}

    def send(self, packet: Sendable) -> None:
        if packet.to is None or not isinstance(packet, SourceRouted):
            self._ctx.down(packet)
            return
        now, hop = self._ctx.now, self._next_hops.get(packet.to)
        if hop is None and len(self._next_hops) < MAX_NEXT_HOPS:
            hop = self._next_hops[packet.to] = _NextHop(PacketQueue(self._ctx))
        if hop is None or not hop.queue.add(packet, now, first=packet.is_control):
            self._overflow(packet)
            return
        hop.directed = not (isinstance(packet, DsrData) and packet.kind == BROADCAST)
        self._advance(packet.to, hop)

    def failed(self, packet: Sendable, reason: str) -> None:
        """The packet will not be acknowledged, which is handled like any other loss."""

    def acknowledge(self, neighbour: str, ack_id: int) -> None:
        """Acknowledge a packet. One `HopAck` covers all that arrive at the same instant."""
        if not self._unsent_acks:
            self._ctx.after(0, self.send_acks)
        self._unsent_acks.setdefault(neighbour, []).append(ack_id)
        if len(self._unsent_acks[neighbour]) >= MAX_ACKS or len(self._unsent_acks) >= MAX_NEXT_HOPS:
            self.send_acks()

    def send_acks(self) -> None:
        unsent, self._unsent_acks = self._unsent_acks, {}
        for neighbour, ack_ids in unsent.items():
            self._ctx.count("acks_sent")
            self._ctx.down(HopAck(tuple(ack_ids), to=neighbour))

    def acknowledged(self, neighbour: str, ack_ids: tuple[int, ...]) -> None:
        if (hop := self._next_hops.get(neighbour)) is None:
            return
        now = self._ctx.now
        for ack_id in ack_ids:
            if (flight := hop.flights.pop(ack_id, None)) is not None:
                hop.in_flight -= size(flight.packet)
                hop.queue.moved_at = now
                # The sample counts from the first transmission, so it errs on the long side.
                sample = now - flight.sent_at
                before = self._round_trips.pop(neighbour, sample)
                self._round_trips[neighbour] = before + (sample - before) / 8
        self._advance(neighbour, hop)

    def waiting(self) -> Iterator[Sendable]:
        for hop in self._next_hops.values():
            yield from (flight.packet for flight in hop.flights.values())
            yield from (packet for packet, _ in hop.queue)

    def congested(self, neighbours: int) -> bool:
        """Whether the application should wait. One backed-up neighbour is enough for a unicast; for
        a broadcast it takes most of those that are still draining."""
        now, next_hops = self._ctx.now, self._next_hops.values()
        full = [hop for hop in next_hops if hop.queue.is_backed_up(now)]
        stalled = sum(not hop.queue.is_moving(now) for hop in next_hops)
        return any(hop.directed for hop in full) or 2 * len(full) > max(neighbours - stalled, 0)

    def keep_only(self, neighbours: Container[str]) -> None:
        """Forget the round-trip times of all other nodes."""
        for gone in [each for each in self._round_trips if each not in neighbours]:
            del self._round_trips[gone]

    def abandon(self, neighbour: str) -> None:
        """Take the link to be broken."""
        waiting: list[tuple[Sendable, float]] = []
        self._round_trips.pop(neighbour, None)
        if (hop := self._next_hops.pop(neighbour, None)) is not None:
            hop.queue.alarm.cancel()
            waiting += [(flight.packet, flight.since) for flight in hop.flights.values()]
            waiting += hop.queue.drain()
        self._broken(neighbour, waiting)

    def _advance(self, neighbour: str, hop: _NextHop) -> None:
        while hop.queue and hop.in_flight < WINDOW:
            packet, since = hop.queue.take()
            assert isinstance(packet, SourceRouted)
            packet.ack_id = self._ack_id = self._ack_id + 1
            hop.flights[packet.ack_id] = _InFlight(packet, since, self._ctx.now)
            hop.in_flight += size(packet)
            self._ctx.down(packet.copy())
        if hop.flights:
            hop.queue.alarm.ensure(self._rto(neighbour, hop), lambda: self._check(neighbour, hop))
        else:
            self._next_hops.pop(neighbour).queue.alarm.cancel()

    def _rto(self, neighbour: str, hop: _NextHop) -> float:
        round_trip = self._round_trips.get(neighbour, self._timeout)
        timeout = min(max(self._timeout, 2 * round_trip), 20 * self._timeout)
        return timeout + hop.in_flight / SLOWEST

    def _check(self, neighbour: str, hop: _NextHop) -> None:
        now, wait = self._ctx.now, self._rto(neighbour, hop)
        for flight in hop.flights.values():
            if now - flight.sent_at < wait * flight.tries - 1e-6:
                continue
            # A neighbour that acknowledges other packets is there, and gets more tries.
            alive = hop.queue.moved_at > flight.sent_at
            if flight.tries >= self._attempts * (2 if alive else 1):
                self.abandon(neighbour)
                return
            flight.tries += 1
            self._ctx.count("retransmitted")
            self._ctx.down(flight.packet.copy())
        self._advance(neighbour, hop)
