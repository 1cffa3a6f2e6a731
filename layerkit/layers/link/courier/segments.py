"""What `courier` sends, and the sending and the receiving end of one transfer."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import attrs

from layerkit.kernel import Context, Malformed, Sendable
from layerkit.layers.common.fragment import Fragment
from layerkit.toolkit import Alarm, Ranges, Watermark

#: The congestion window, in segments: at the start, and at most.
INITIAL_WINDOW, MAX_WINDOW = 4, 192
#: Ranges in an ack: enough for a window that has lost every other segment.
MAX_SACK_RANGES = MAX_WINDOW // 2
#: The retransmission timeout, in seconds: until a round trip has been measured, and at least.
INITIAL_RTO, MIN_RTO = 0.3, 0.05
#: Bytes of memory that a buffered event or segment is taken to cost besides its data.
OVERHEAD = 100


@attrs.define
class CourierSegment(Sendable):
    """Part `index` of the `count` parts of an event. With a count of zero it only asks for an ack.

    `sequence` counts the transfer's segments, and `timestamp` is in milliseconds since the transfer
    began. `more` says that another segment follows at once, so the ack may be delayed.
    """

    wire_name = "cr.p"
    is_control = True
    transfer: int
    timestamp: int
    sequence: int = 0
    index: int = 0
    count: int = 0
    more: bool = False
    data: bytes = b""


@attrs.define
class CourierAck(Sendable):
    """`sack` has the highest ranges of sequence numbers that have arrived, as `Ranges.edges`.
    `echo` is the timestamp of the segment that arrived last."""

    wire_name = "cr.r"
    is_control = True
    transfer: int
    echo: int
    sack: list[int]


@attrs.define(eq=False)
class BufferedEvent:
    """An event that is being sent in `count` segments: how many of them are not yet acknowledged,
    and how many have been sent. The fragments of one message have the same `message_number`."""

    event: Sendable
    data: bytes
    message_number: int
    count: int
    unacked: int
    sent: int = 0


class TransferSender:
    """The sending end of a transfer. It lasts for as long as anything is unacknowledged.

    The congestion window grows as in TCP, by slow start and then by one segment a round trip, and
    halves at most once for each window that has losses. A segment is lost once one that was sent
    after it is acknowledged.
    """

    def __init__(self, ctx: Context, peer: str, id: int, segment_size: int, window: int) -> None:
        """`window` is the number of buffered bytes at which the layers above are blocked."""
        self.peer, self.id, self._segment_size, self._began = peer, id, segment_size, ctx.now
        self.events: dict[BufferedEvent, None] = {}
        self.size = self._sequence = self._timeouts = self._messages = 0
        self.silence = 0.0
        self.watermark, self.alarm = Watermark(window - 1, window // 2 - 1), Alarm(ctx)
        self._unsent: deque[BufferedEvent] = deque()
        self._in_flight: dict[int, tuple[CourierSegment, BufferedEvent]] = {}
        self._cwnd, self._ssthresh = float(INITIAL_WINDOW), float(MAX_WINDOW)
        self._rtt: float | None = None
        self._halved_at = -1

    @property
    def rto(self) -> float:
        """The retransmission timeout. A short one backs off, but not beyond `INITIAL_RTO`."""
        base = INITIAL_RTO if self._rtt is None else 2 * self._rtt + MIN_RTO
        return max(base, min(base * 2.0 ** min(self._timeouts, 8), INITIAL_RTO))

    @property
    def unconfirmed(self) -> int:
        """The messages of which any part is unacknowledged."""
        parts = (e for e in self.events if e.event.is_message or isinstance(e.event, Fragment))
        return sum({e.message_number: e.event.carried_messages or 1 for e in parts}.values())

    def put(self, event: Sendable, data: bytes) -> None:
        count = -(-len(data) // self._segment_size)
        buffered = BufferedEvent(event, data, self._messages, count, unacked=count)
        self._messages += event.is_message
        self.events[buffered] = None
        self.size += len(data) + OVERHEAD
        if event.is_control and self._unsent:
            # It jumps the queue, but must not split an event: those need consecutive numbers.
            self._unsent.insert(1 if self._unsent[0].sent else 0, buffered)
        else:
            self._unsent.append(buffered)

    def new_segments(self, now: float) -> Iterator[CourierSegment]:
        """As many unsent segments as the congestion window has room for."""
        stamp, window = self._timestamp(now), int(self._cwnd)
        while self._unsent and len(self._in_flight) < window:
            head = self._unsent[0]
            index, head.sent = head.sent, head.sent + 1
            if head.sent == head.count:
                self._unsent.popleft()
            data = head.data[index * self._segment_size : head.sent * self._segment_size]
            more = bool(self._unsent) and len(self._in_flight) + 1 < window
            segment = CourierSegment(self.id, stamp, self._sequence, index, head.count, more, data)
            self._in_flight[self._sequence] = segment, head
            self._sequence += 1
            yield segment.copy_to(self.peer)

    def acknowledge(self, ack: CourierAck, now: float) -> list[CourierSegment]:
        """Returns the segments that the ack shows to be lost, ready to be sent again."""
        acked, timestamp = Ranges.from_wire(ack.sack, MAX_SACK_RANGES), self._timestamp(now)
        if not 0 <= ack.echo <= timestamp:
            raise Malformed("its receipt is for something that was never sent")
        sample = (timestamp - ack.echo) / 1000
        self._rtt = max(sample, 0.8 * (self._rtt or sample) + 0.2 * sample)
        self.silence, self._timeouts, lost = 0, 0, []
        for sequence, (segment, buffered) in list(self._in_flight.items()):
            if sequence in acked:
                del self._in_flight[sequence]
                growth = 1 if self._cwnd < self._ssthresh else 1 / self._cwnd
                self._cwnd = min(self._cwnd + growth, MAX_WINDOW)
                buffered.unacked -= 1
                if not buffered.unacked:
                    del self.events[buffered]
                    self.size -= len(buffered.data) + OVERHEAD
            elif segment.timestamp < ack.echo:
                if segment.timestamp > self._halved_at:
                    self._cwnd = self._ssthresh = max(self._cwnd / 2, INITIAL_WINDOW)
                    self._halved_at = timestamp
                lost.append(self._retransmission(segment, timestamp))
        return lost

    def probe(self, now: float) -> CourierSegment:
        """What to send after a timeout: the oldest segment in flight. After several timeouts the
        peer may be dead, so an empty segment is sent in place of a large one."""
        self._timeouts += 1
        oldest, _ = next(iter(self._in_flight.values()))
        if self._timeouts > 1 and len(oldest.data) > OVERHEAD:
            return CourierSegment(self.id, self._timestamp(now), to=self.peer)
        return self._retransmission(oldest, self._timestamp(now))

    def _retransmission(self, segment: CourierSegment, timestamp: int) -> CourierSegment:
        segment.timestamp, segment.more = timestamp, False
        return segment.copy_to(self.peer)

    def _timestamp(self, now: float) -> int:
        return int((now - self._began) * 1000)


class TransferReceiver:
    """The receiving end of a transfer: which segments have arrived, and reassembly."""

    def __init__(self) -> None:
        self.arrived = Ranges()
        self.partial: dict[tuple[int, int], dict[int, bytes]] = {}
        self.size = self.echo = self.unacked = 0
        self.idle = False

    def put(self, segment: CourierSegment) -> bytes | None:
        """Take a new segment. If it completes an event, return the event's bytes."""
        if segment.count == 1:
            return segment.data
        key = segment.sequence - segment.index, segment.count
        parts = self.partial.setdefault(key, {})
        parts[segment.index] = segment.data
        self.size += len(segment.data) + OVERHEAD
        if len(parts) < segment.count:
            return None
        whole = b"".join([parts[index] for index in range(segment.count)])
        del self.partial[key]
        self.size -= len(whole) + OVERHEAD * segment.count
        return whole
