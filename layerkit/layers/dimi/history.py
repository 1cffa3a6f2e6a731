"""The messages that a unit keeps: for slow children, for those that change parent, and for
nodes that are away."""

from __future__ import annotations

from bisect import bisect_left
from collections import deque

import attrs

from layerkit.toolkit import Ranges

from .wire import Data

#: What a message is taken to cost besides its body.
OVERHEAD = 400
#: The newest messages stay whatever their size, so that one larger than the buffer gets through.
ALWAYS_KEPT = 2
#: The share of the buffer in which the last values of keys outlast the messages around them.
LAST_VALUES = 0.25
#: Ranges of obsolete numbers that are remembered. Older ones count as lost.
MAX_OBSOLETE = 1024


@attrs.define
class Entry:
    data: Data
    #: The bytes of the stream before it.
    offset: int

    @property
    def size(self) -> int:
        return len(self.data.body) + OVERHEAD


class Pool:
    """A unit's one buffer. The channel that holds most makes way."""

    def __init__(self) -> None:
        self.histories: dict[History, None] = {}
        self.size = self.limit = 0

    def enrol(self, history: History) -> None:
        self.histories[history] = None
        self.limit = max(each.limit for each in self.histories)

    def remove(self, history: History) -> None:
        self.size -= history.size
        del self.histories[history]
        self.limit = max((each.limit for each in self.histories), default=0)

    def trim(self) -> None:
        while self.size > self.limit:
            able = [each for each in self.histories if each.can_evict]
            if not able:
                return
            max(able, key=lambda each: each.size).evict()


class History:
    """Every number from `start` to just before `head` is held, obsolete, or lost."""

    def __init__(self, pool: Pool, limit: int, start: int) -> None:
        self._pool, self.limit = pool, limit
        self.start = self.head = start
        self.size = self.total = 0
        self.entries: dict[int, Entry] = {}
        self.obsolete = Ranges()
        self._recent: deque[int] = deque()
        #: Older than all of those: messages that nothing has made obsolete yet.
        self._last_values: list[int] = []
        self._last_values_size = 0
        self._latest: dict[str, int] = {}
        pool.enrol(self)

    def close(self) -> None:
        self._pool.remove(self)

    def append(self, data: Data) -> None:
        """Take the message at `head`."""
        entry = self.entries[self.head] = Entry(data, self.total)
        self._recent.append(self.head)
        if data.key is not None:
            earlier = self._latest.get(data.key)
            self._latest[data.key] = self.head
            if earlier is not None and earlier < self._recent[0]:
                self._remove_last_value(bisect_left(self._last_values, earlier))
        self.head += 1
        self.total += entry.size
        self._resize(entry.size)

    def pass_over(self, end: int, *, obsolete: bool) -> None:
        if obsolete:
            self._mark_obsolete(self.head, end)
        self.head = end

    def is_superseded(self, data: Data) -> bool:
        return data.key is not None and self._latest.get(data.key) != data.number

    def next_held(self, number: int) -> int:
        """The first held number from this one on, or else `head`."""
        for numbers in (self._last_values, self._recent):
            if numbers and numbers[-1] >= number:
                return numbers[bisect_left(numbers, number)]
        return self.head

    def lag(self, number: int) -> int:
        """The bytes of the stream from this number on."""
        if number >= self.head:
            return 0
        entry = self.entries.get(number) or self.entries.get(self.next_held(number))
        return 0 if entry is None else self.total - entry.offset

    def forget_before(self, number: int) -> None:
        while self._last_values and self._last_values[0] < number:
            self._remove_last_value(0)
        while self._recent and self._recent[0] < number:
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
        if entry.data.key is None or self.is_superseded(entry.data):
            self._remove(number)
        else:
            self._last_values.append(number)
            self._last_values_size += entry.size

    def _remove_last_value(self, index: int) -> None:
        number = self._last_values.pop(index)
        self._last_values_size -= self.entries[number].size
        self._remove(number)

    def _remove(self, number: int) -> None:
        entry = self.entries.pop(number)
        self._resize(-entry.size)
        if self.is_superseded(entry.data):
            self._mark_obsolete(number, number + 1)
        elif entry.data.key is not None:
            del self._latest[entry.data.key]

    def _mark_obsolete(self, start: int, end: int) -> None:
        self.obsolete.add_span(start, end)
        del self.obsolete.edges[: -2 * MAX_OBSOLETE]

    def _resize(self, change: int) -> None:
        self.size += change
        self._pool.size += change
