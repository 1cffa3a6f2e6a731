"""Route maintenance: gets a packet to the next hop, or finds that the link is broken."""

from __future__ import annotations

import functools
from collections.abc import Callable, Container, Iterator

import attrs

from layerkit.kernel import Context, Sendable, Timer

from .packets import NEARBY, Ack, Data, SourceRouted
from .queues import PacketQueue, size

#: Called with a neighbour that does not answer, and each packet for it with the time since
#: which it has waited.
OnBroken = Callable[[str, list[tuple[Sendable, float]]], None]
#: Called with a packet for which there is no room.
OnOverflow = Callable[[Sendable], None]

#: The link's reason for refusing a packet that says nothing about the neighbour.
QUEUE_FULL = "queue_full"
#: Packets handed to a radio at one instant; seconds until the next such batch; and seconds for
#: which a radio whose queue is full is left alone.
BATCH, BATCH_GAP, FULL_GAP = 16, 0.01, 0.05
#: Bytes that may be unacknowledged at one neighbour.
WINDOW = 48 * 1024
#: Bytes a second that a link is trusted to carry: the timeout grows by what is in flight.
SLOWEST = 100_000
#: Neighbours to which packets may be under way, and acknowledgements in one datagram.
MAX_LANES, MAX_ACKS = 1024, 256


class RadioHops:
    """For a link that retries by itself and reports what it could not deliver.

    What starts at this node waits here while the link's queue is full. What is only relayed is
    dropped then, since its route would go stale.
    """

    def __init__(
        self,
        ctx: Context,
        broken: OnBroken,
        overflow: OnOverflow,
        refresh: Callable[[Data, float], bool],
    ) -> None:
        """`refresh(packet, since)` says whether a packet that has waited can still go."""
        self._ctx, self._broken, self._overflow, self._refresh = ctx, broken, overflow, refresh
        self._batch = BATCH
        self._queue = PacketQueue(ctx.now)
        self._timer: Timer | None = None
        self._instant, self._handed = 0.0, 0

    def send(self, packet: Sendable) -> None:
        now = self._ctx.now
        if now - self._instant >= BATCH_GAP:
            self._instant, self._handed = now, 0
        if not self._may_wait(packet) or (self._timer is None and self._handed < BATCH):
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
        return isinstance(packet, Data) and packet.route[0] == self._ctx.address

    def _hold(self, packet: Sendable, gap: float, *, first: bool) -> None:
        self._queue.moved_at = self._ctx.now
        if not self._queue.add(packet, self._ctx.now, first=first):
            self._overflow(packet)
        if self._timer is None or first:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self._ctx.after(gap, self._release)

    def _release(self) -> None:
        self._queue.moved_at = self._ctx.now
        for _ in range(min(self._batch, len(self._queue))):
            packet, since = self._queue.take()
            if isinstance(packet, Data) and self._refresh(packet, since):
                self._ctx.down(packet)
        self._batch = min(2 * self._batch, BATCH)
        self._timer = self._ctx.after(BATCH_GAP, self._release) if self._queue else None


@attrs.define
class _Flight:
    packet: SourceRouted
    since: float
    sent_at: float
    tries: int = 1


@attrs.define
class _Lane:
    """What is on its way to one neighbour."""

    queue: PacketQueue
    flights: dict[int, _Flight] = attrs.Factory(dict)
    in_flight: int = 0
    timer: Timer | None = None
    #: Whether its last packet was for this neighbour alone, and not one copy of a broadcast.
    directed: bool = False


class AcknowledgedHops:
    """For a link that reports nothing: each packet is repeated until it is acknowledged."""

    def __init__(
        self, ctx: Context, broken: OnBroken, overflow: OnOverflow, timeout: float, attempts: int
    ) -> None:
        self._ctx, self._broken, self._overflow = ctx, broken, overflow
        self._timeout, self._attempts = timeout, attempts
        self._lanes: dict[str, _Lane] = {}
        self._round_trips: dict[str, float] = {}
        # A late acknowledgement for an earlier life must not fit a packet of this one.
        self._serial = ctx.random.randrange(2**30)
        self._owed: dict[str, list[int]] = {}

    def send(self, packet: Sendable) -> None:
        if packet.to is None or not isinstance(packet, SourceRouted):
            self._ctx.down(packet)
            return
        now, lane = self._ctx.now, self._lanes.get(packet.to)
        if lane is None and len(self._lanes) < MAX_LANES:
            lane = self._lanes[packet.to] = _Lane(PacketQueue(now))
        if lane is None or not lane.queue.add(packet, now, first=packet.is_control):
            self._overflow(packet)
            return
        lane.directed = not (isinstance(packet, Data) and packet.kind == NEARBY)
        self._advance(packet.to, lane)

    def failed(self, packet: Sendable, reason: str) -> None:
        """The packet will not be acknowledged, which is handled like any other loss."""

    def acknowledge(self, neighbour: str, serial: int) -> None:
        """One `Ack` covers all that arrives together."""
        if not self._owed:
            self._ctx.after(0, self.send_acks)
        self._owed.setdefault(neighbour, []).append(serial)
        if len(self._owed[neighbour]) >= MAX_ACKS or len(self._owed) >= MAX_LANES:
            self.send_acks()

    def send_acks(self) -> None:
        owed, self._owed = self._owed, {}
        for neighbour, serials in owed.items():
            self._ctx.count("acks_sent")
            self._ctx.down(Ack(tuple(serials), to=neighbour))

    def acknowledged(self, neighbour: str, serials: tuple[int, ...]) -> None:
        if (lane := self._lanes.get(neighbour)) is None:
            return
        now = self._ctx.now
        for serial in serials:
            if (flight := lane.flights.pop(serial, None)) is not None:
                lane.in_flight -= size(flight.packet)
                lane.queue.moved_at = now
                # After a repeat the sample is from the first try: too long at worst.
                sample = now - flight.sent_at
                before = self._round_trips.pop(neighbour, sample)
                self._round_trips[neighbour] = before + (sample - before) / 8
        if len(self._round_trips) > MAX_LANES:
            del self._round_trips[next(iter(self._round_trips))]
        self._advance(neighbour, lane)

    def waiting(self) -> Iterator[Sendable]:
        for lane in self._lanes.values():
            yield from (flight.packet for flight in lane.flights.values())
            yield from (packet for packet, _ in lane.queue)

    def congested(self, neighbours: int) -> bool:
        """A broadcast waits for most of the neighbours, and not for a slow one among them."""
        now, lanes = self._ctx.now, self._lanes.values()
        full = [lane for lane in lanes if lane.queue.is_backed_up(now)]
        stalled = sum(not lane.queue.is_moving(now) for lane in lanes)
        return any(lane.directed for lane in full) or 2 * len(full) > max(neighbours - stalled, 0)

    def keep_only(self, neighbours: Container[str]) -> None:
        times = self._round_trips.items()
        self._round_trips = {each: time for each, time in times if each in neighbours}

    def abandon(self, neighbour: str) -> None:
        """Take the link to be broken."""
        waiting: list[tuple[Sendable, float]] = []
        self._round_trips.pop(neighbour, None)
        if (lane := self._lanes.pop(neighbour, None)) is not None:
            if lane.timer is not None:
                lane.timer.cancel()
            waiting += [(flight.packet, flight.since) for flight in lane.flights.values()]
            waiting += lane.queue.drain()
        self._broken(neighbour, waiting)

    def _advance(self, neighbour: str, lane: _Lane) -> None:
        while lane.queue and lane.in_flight < WINDOW:
            packet, since = lane.queue.take()
            assert isinstance(packet, SourceRouted)
            packet.serial = self._serial = self._serial + 1
            lane.flights[packet.serial] = _Flight(packet, since, self._ctx.now)
            lane.in_flight += size(packet)
            self._ctx.down(packet.copy())
        if not lane.flights:
            if lane.timer is not None:
                lane.timer.cancel()
            del self._lanes[neighbour]
        elif lane.timer is None:
            check = functools.partial(self._check, neighbour, lane)
            lane.timer = self._ctx.after(self._wait(neighbour, lane), check)

    def _wait(self, neighbour: str, lane: _Lane) -> float:
        round_trip = self._round_trips.get(neighbour, self._timeout)
        return (
            min(max(self._timeout, 2 * round_trip), 20 * self._timeout) + lane.in_flight / SLOWEST
        )

    def _check(self, neighbour: str, lane: _Lane) -> None:
        now, wait = self._ctx.now, self._wait(neighbour, lane)
        lane.timer = None
        for flight in lane.flights.values():
            if now - flight.sent_at < wait * flight.tries - 1e-6:
                continue
            # A neighbour that acknowledges other packets is there, and gets more tries.
            alive = lane.queue.moved_at > flight.sent_at
            if flight.tries >= self._attempts * (2 if alive else 1):
                self.abandon(neighbour)
                return
            flight.tries += 1
            self._ctx.count("retransmitted")
            self._ctx.down(flight.packet.copy())
        self._advance(neighbour, lane)
