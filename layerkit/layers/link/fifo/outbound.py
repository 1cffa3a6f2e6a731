"""The sending half of a link: what waits, what is under way, and what to send again."""

from __future__ import annotations

import itertools
from collections import OrderedDict, deque
from collections.abc import Iterator

import attrs

from layerkit.kernel import Context, Malformed, Sendable
from layerkit.layers.common.fragment import Fragment
from layerkit.toolkit import Ranges
from layerkit.wire.batches import FRAMING, spans

from .congestion import Congestion

#: Bytes of small events that share a packet.
BUNDLE = 1200
#: What an event or a packet is taken to cost besides its bytes.
OVERHEAD = 64


@attrs.define(eq=False)
class Segment:
    #: The channel that its events belong to, and how many of them are the application's.
    ctx: Context
    events: list[bytes]
    messages: int
    size: int
    has_fragment: bool = False
    number: int = 0
    stamp: int = 0
    sent: float = 0.0
    tries: int = 0


class Outbound:
    """Bundles events into numbered segments, and sends them as the congestion window and the
    receiver's window allow. A segment is kept until the peer has passed it up."""

    def __init__(self, window: int) -> None:
        self._window = window
        self.congestion = Congestion()
        self.queue: deque[Segment] = deque()
        #: Packets that are under way, in the order of their last transmission; those that are
        #: thought lost; and all that the peer has not passed up, in order.
        self._flight: OrderedDict[int, Segment] = OrderedDict()
        self._lost: dict[int, Segment] = {}
        self._untaken: deque[Segment] = deque()
        self._arrived = Ranges()
        self.queued = self._untaken_bytes = 0
        self._number = self._stamp = self._latest_seen = 0
        #: When it last timed out, and how many packets may yet go beyond the window for that.
        self._probed, self._probes = 0.0, 0

    @property
    def load(self) -> int:
        return self.queued + self._untaken_bytes

    @property
    def unconfirmed(self) -> list[Segment]:
        """The first segment that has not arrived, and all that were sent after it: the peer can
        pass up none of those, acknowledged or not."""
        return list(itertools.dropwhile(lambda each: each.number in self._arrived, self._untaken))

    @property
    def window_closed(self) -> bool:
        """Whether all that holds it up is that the peer's application is not reading."""
        return bool(self.queue) and not self._flight and not self._lost

    def put(self, ctx: Context, event: Sendable, data: bytes) -> None:
        segment = self._append(ctx, [data], len(data) + FRAMING)
        segment.messages += event.carried_messages
        segment.has_fragment |= isinstance(event, Fragment)

    def put_all(self, ctx: Context, messages: list[bytes]) -> None:
        for span in spans(messages, BUNDLE):
            rows = messages[span]
            segment = self._append(ctx, rows, sum(map(len, rows)) + FRAMING * len(rows))
            segment.messages += len(rows)

    def _append(self, ctx: Context, events: list[bytes], size: int) -> Segment:
        """Add events to the last queued segment if they fit, or else to a new one."""
        last = self.queue[-1] if self.queue else None
        if last is None or last.ctx is not ctx or last.size + size - FRAMING > BUNDLE + OVERHEAD:
            self.queue.append(last := Segment(ctx, [], 0, OVERHEAD))
            self.queued += OVERHEAD
        last.events += events
        last.size += size
        self.queued += size
        return last

    def due(self, now: float, extra: int = 0) -> Iterator[Segment]:
        """The packets to transmit now."""
        while len(self._flight) < self.congestion.window + extra or self._probes:
            self._probes = max(self._probes - 1, 0)
            if self._lost:
                packet = self._lost.pop(next(iter(self._lost)))
            elif self.queue and self._untaken_bytes < self._window:
                packet = self.queue.popleft()
                packet.number, self._number = self._number, self._number + 1
                self.queued -= packet.size
                self._untaken.append(packet)
                self._untaken_bytes += packet.size
            else:
                return
            self._stamp += 1
            packet.stamp, packet.sent, packet.tries = self._stamp, now, packet.tries + 1
            self._flight[packet.number] = packet
            yield packet

    def acknowledge(self, arrived: Ranges, taken: int, stamp: int, now: float) -> None:
        if max([taken, *arrived.edges[-1:]]) > self._number or stamp > self._stamp:
            raise Malformed("it acknowledges what was never sent")
        fresh = arrived - self._arrived
        self._arrived.update(fresh)
        for number in fresh:
            packet = self._flight.pop(number, None) or self._lost.pop(number)
            if packet.stamp == stamp:
                self.congestion.measured(now - packet.sent)
        while self._number - len(self._untaken) < taken:
            self._untaken_bytes -= self._untaken.popleft().size
        self._latest_seen = max(self._latest_seen, stamp)
        self._find_lost(now)
        if fresh:
            self.congestion.acknowledged(fresh.count, now)

    @property
    def deadline(self) -> float | None:
        """When `expire` has something to do, unless an acknowledgement comes first."""
        if not self._flight:
            return None
        oldest, congestion = next(iter(self._flight.values())), self.congestion
        if oldest.stamp < self._latest_seen:
            return oldest.sent + congestion.reordering
        return max(oldest.sent, self._probed) + congestion.timeout

    def expire(self, now: float) -> None:
        if self._find_lost(now) or (deadline := self.deadline) is None or now < deadline:
            return
        # Nothing has been heard. Send the oldest again: the answer shows what else is missing.
        self.congestion.timed_out()
        self._probed, self._probes = now, min(2, len(self._flight))
        for _ in range(self._probes):
            self._lose_oldest()

    def _find_lost(self, now: float) -> bool:
        """A packet is lost once a later one has arrived and it has had its time, as in RACK."""
        before, allowed = len(self._lost), self.congestion.reordering
        while self._flight:
            oldest = next(iter(self._flight.values()))
            if oldest.stamp >= self._latest_seen or now < oldest.sent + allowed:
                break
            self._lose_oldest()
        return len(self._lost) > before

    def _lose_oldest(self) -> None:
        number, packet = self._flight.popitem(last=False)
        self._lost[number] = packet
        self.congestion.lost()
