"""The messages that a unit keeps for slow children, new children and disconnected nodes."""

from __future__ import annotations

from bisect import bisect_left
from collections import deque

import attrs

from layerkit.toolkit import Ranges

from ..wire import Data, buffered_size

#: This many newest messages stay whatever their size, so that one larger than the limit gets by.
ALWAYS_KEPT = 2
#: The share of a buffer in which the last values of keys outlast the messages around them.
LAST_VALUES = 0.25
#: The most ranges of obsolete numbers that are remembered. Older ones count as lost.
MAX_OBSOLETE = 1024


@attrs.define
class BufferedMessage:
    data: Data
    size: int
    #: The total size of the messages before it.
    offset: int


class BufferPool:
    """The memory that all of a unit's buffers share. The largest buffer evicts first.

    Its limit is the highest of their limits.
    """

    def __init__(self) -> None:
        self.buffers: dict[MessageBuffer, None] = {}
        self.size = self.limit = 0

    def trim(self) -> None:
        while self.size > self.limit:
            able = [each for each in self.buffers if each.can_evict]
            if not able:
                return
            max(able, key=lambda each: each.size).evict()


class MessageBuffer:
    """One channel's recent messages, by sequence number.

    Every number in [`start`, `head`) is held, obsolete, or lost. The oldest message is evicted
    first, except that the last value of a key is set aside and kept for longer. A message that is
    evicted after a later value of its key has arrived is obsolete, which is not a loss.

    A consumer learns where its stream starts from its first parent. It passes None for `start`, and
    calls `begin` later. A run is one entry, under each of its numbers, and is evicted whole.
    """

    def __init__(self, pool: BufferPool, limit: int, start: int | None) -> None:
        self._pool, self.limit, self.begun = pool, limit, False
        self.start = self.head = self.size = self.total = 0
        self.entries: dict[int, BufferedMessage] = {}
        self.obsolete = Ranges()
        self._recent: deque[int] = deque()
        #: The last values of keys that have been set aside. All are older than `_recent`.
        self._last_values: list[int] = []
        self._last_values_size = 0
        self._latest: dict[str, int] = {}
        if start is not None:
            self.begin(start)

    def begin(self, start: int) -> None:
        self.start, self.head, self.begun = start, start, True
        self._pool.buffers[self] = None
        self._pool.limit = max(self._pool.limit, self.limit)

    def close(self) -> None:
        del self._pool.buffers[self]
        self._pool.size -= self.size
        self._pool.limit = max((each.limit for each in self._pool.buffers), default=0)

    def append(self, data: Data) -> None:
        """Add the message or run whose number is `head`."""
        entry = self.entries[self.head] = BufferedMessage(data, buffered_size(data), self.total)
        self._recent.append(self.head)
        if data.count > 1:
            self.entries |= dict.fromkeys(range(self.head, self.head + data.count), entry)
        if data.key is not None:
            earlier = self._latest.get(data.key)
            self._latest[data.key] = self.head
            if earlier is not None and earlier < self._recent[0]:
                self._remove_last_value(bisect_left(self._last_values, earlier))
        self.head += data.count
        self.total += entry.size
        self._resize(entry.size)

    def skip_to(self, end: int, *, obsolete: bool) -> None:
        """Advance `head` past messages that will never come."""
        if obsolete:
            self._mark_obsolete(self.head, end)
        self.head = end

    def is_superseded(self, number: int) -> bool:
        """Whether this message is held, and a later value of its key has arrived."""
        key = self.entries[number].data.key if number in self.entries else None
        return key is not None and self._latest.get(key) != number

    def next_held(self, number: int) -> int:
        """The first held number from this one on, or else `head`."""
        if number in self.entries:
            return number
        for numbers in (self._last_values, self._recent):
            if numbers and numbers[-1] >= number:
                return numbers[bisect_left(numbers, number)]
        return self.head

    def lag(self, number: int) -> int:
        """How many bytes behind `head` a reader at this number is."""
        if number >= self.head:
            return 0
        entry = self.entries.get(number) or self.entries.get(self.next_held(number))
        return 0 if entry is None else self.total - entry.offset

    def forget_before(self, number: int) -> None:
        while self._last_values and self._last_values[0] < number:
            self._remove_last_value(0)
        while self._recent and self._end_of(self._recent[0]) <= number:
            self._remove(self._recent.popleft())

    @property
    def can_evict(self) -> bool:
        return len(self._recent) > ALWAYS_KEPT or bool(self._last_values)

    def evict(self) -> None:
        crowded = self._last_values_size > self.size * LAST_VALUES
        if self._last_values and (crowded or len(self._recent) <= ALWAYS_KEPT):
            self._remove_last_value(0)
            return
        number = self._recent.popleft()
        entry = self.entries[number]
        if entry.data.key is None or self.is_superseded(number):
            self._remove(number)
        else:
            self._last_values.append(number)
            self._last_values_size += entry.size

    def _remove_last_value(self, index: int) -> None:
        number = self._last_values.pop(index)
        self._last_values_size -= self.entries[number].size
        self._remove(number)

    def _remove(self, number: int) -> None:
        superseded, entry = self.is_superseded(number), self.entries.pop(number)
        self._resize(-entry.size)
        for other in range(number + 1, number + entry.data.count):
            del self.entries[other]
        if superseded:
            self._mark_obsolete(number, number + 1)
        elif entry.data.key is not None:
            del self._latest[entry.data.key]

    def _end_of(self, first: int) -> int:
        return first + self.entries[first].data.count

    def _mark_obsolete(self, start: int, end: int) -> None:
        self.obsolete.add_span(start, end)
        del self.obsolete.edges[: -2 * MAX_OBSOLETE]

    def _resize(self, change: int) -> None:
        self.size += change
        self._pool.size += change
