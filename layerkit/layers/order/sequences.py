"""The two ends of one sender's numbered sequence. Times in headers are the sender's own."""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

import attrs

from layerkit.kernel import Context, Malformed, Sendable
from layerkit.toolkit import Alarm, BoundedMap, Ranges
from layerkit.toolkit.duplicates import MAX_GAPS, MAX_KEYS
from layerkit.toolkit.ranges import MAX_NUMBER

#: Ranges of obsolete numbers in a header.
MAX_LISTED = 16
#: Seconds that a message is allowed for its way. One that seems to have been sent less than this
#: after a node joined may have been sent before, and is awaited only as long.
TRANSIT = 1.0


@attrs.frozen
class Header:
    incarnation: int
    number: int
    #: Milliseconds from the start of the sequence to this message, and to the one before it.
    sent: int
    previous: int
    #: The edges of `Ranges`.
    obsolete: list[int]


class OutboundSequence:
    def __init__(self, incarnation: int, now: float) -> None:
        self.incarnation, self._began = incarnation, now
        self._number = self._last_sent = 0
        self._latest: BoundedMap[str, int] = BoundedMap(MAX_KEYS)
        #: Obsolete numbers that no message which is safe from purging has listed yet.
        self._unlisted = Ranges()

    def next_header(self, key: str | None, now: float) -> Header:
        number, previous = self._number, self._last_sent
        self._number, self._last_sent = number + 1, int((now - self._began) * 1000)
        listed = self._unlisted
        if key is None:
            self._unlisted = Ranges()
        else:
            if key in self._latest:
                listed.add(self._latest[key])
            self._latest.refresh(key, number)
        return Header(self.incarnation, number, self._last_sent, previous, list(listed.edges))

    def take_overflow(self) -> Ranges | None:
        """The unlisted numbers, if they would not fit the next header."""
        if len(self._unlisted.edges) < 2 * MAX_LISTED:
            return None
        overflow, self._unlisted = self._unlisted, Ranges()
        return overflow


class Skip(NamedTuple):
    all: int
    #: Those that are not known to be obsolete.
    lost: int


class InboundSequence:
    """Holds the messages of one sender that have come before their turn."""

    def __init__(self, ctx: Context, source: str) -> None:
        self.source, self.alarm = source, Alarm(ctx)
        self.next = 0
        #: False until a message has been passed up, and so it is known where this node starts.
        self.started = False
        #: By number: the event, its size, when it came, and when the one before it was sent.
        self.held: dict[int, tuple[Sendable, int, float, float]] = {}
        self._numbers: list[int] = []
        self._obsolete = Ranges()
        #: Numbers that were skipped as older than this node. If one comes after all, it is lost.
        self._presumed_early = Ranges()
        #: This node's clock less the sender's, plus the shortest transit that has been seen.
        self._offset = math.inf

    def has_passed(self, number: int) -> bool:
        return number < self.next or number in self.held

    def hold(self, event: Sendable, header: Header, size: int, now: float) -> None:
        if header.number >= MAX_NUMBER:
            raise Malformed("a sequence number is out of range")
        self.note_obsolete(Ranges.from_wire(header.obsolete, MAX_LISTED))
        self._offset = min(self._offset, now - header.sent / 1000)
        self.held[header.number] = event, size, now, header.previous / 1000
        heapq.heappush(self._numbers, header.number)

    def note_obsolete(self, numbers: Ranges) -> None:
        if numbers:
            self._obsolete.update(numbers)
            self._obsolete.remove_span(0, self.next)
            del self._obsolete.edges[2 * MAX_GAPS :]

    def take(self) -> tuple[Sendable, int]:
        """The message whose turn it is, and its size."""
        event, size, _, _ = self.held.pop(heapq.heappop(self._numbers))
        self._move_to(self.next + 1)
        self.started = True
        return event, size

    def skip_obsolete(self) -> int:
        """Pass over obsolete numbers, but not over a held message. Returns how many."""
        run = (self._obsolete & Ranges((self.next, self._numbers[0]))).edges
        count = run[1] - self.next if run and run[0] == self.next else 0
        if count:
            self._move_to(self.next + count)
        return count

    def skip_gap(self, *, presumed_early: bool) -> Skip:
        """Pass over all numbers up to the first held message."""
        gap = Ranges((self.next, self._numbers[0]))
        live = gap - self._obsolete
        if presumed_early:
            self._presumed_early = live
        self._move_to(self._numbers[0])
        return Skip(gap.count, live.count)

    def was_wrongly_skipped(self, header: Header, since: float) -> bool:
        """Whether a late message was taken to be from before `since`, and may not be."""
        presumed = header.number in self._presumed_early
        self._presumed_early.remove_span(header.number, header.number + 1)
        return presumed and header.sent / 1000 + self._offset >= since

    @property
    def waiting_since(self) -> float:
        """When the first held message came."""
        return self.held[self._numbers[0]][2]

    def gap_is_from_before(self, time: float) -> bool:
        """Whether all that is missing was surely sent before `time` on this node's clock."""
        return self._last_missing_sent() < time

    def gap_may_be_from_before(self, time: float) -> bool:
        return self._last_missing_sent() < time + TRANSIT

    def patience(self, since: float, wait: float) -> float:
        return min(wait, TRANSIT) if self.gap_may_be_from_before(since) else wait

    def _last_missing_sent(self) -> float:
        """No earlier than the true time, since the offset includes a transit."""
        first = self._numbers[0]
        if self.started or first == self.next:
            return math.inf
        return self.held[first][3] + self._offset

    def _move_to(self, number: int) -> None:
        self.next = number
        self.alarm.cancel()
