"""One member's retained values, as one node has them."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from .wire import Values

#: One incarnation of one member: its address, and the number that it drew when it opened.
Origin = tuple[str, int]

#: What a value is taken to cost besides its key, topic and payload.
OVERHEAD = 100
#: Bytes of values in one event, unless a single one is larger.
PAGE = 16_000


class Value(NamedTuple):
    key: str
    number: int
    topic: str | None
    #: The payload, encoded, so that no application can change it.
    data: bytes

    @property
    def size(self) -> int:
        return len(self.key) + len(self.topic or "") + len(self.data) + OVERHEAD


class MemberValues:
    def __init__(
        self, origin: Origin, now: float, on_end: Callable[[Origin, Value], object]
    ) -> None:
        """`on_end` is called for each value that goes without another on its topic in its place."""
        self.origin, self._on_end = origin, on_end
        self.values: dict[str, Value] = {}
        self.size = 0
        #: Every change up to this number is reflected here. Some later ones may be.
        self.complete = self.last_retraction = 0
        #: The keys of the values on each topic, and the keys that the application has yet to get.
        self.topics: dict[str | None, dict[str, None]] = {}
        self.undelivered: set[str] = set()
        #: A heap of the numbers and keys of values that came ahead of `complete`.
        self._ahead: list[tuple[int, str]] = []
        #: When its owner was last in the view, or else when it was made.
        self.last_member = now

    def put(self, value: Value) -> bool:
        """Returns whether it is new."""
        if (old := self.values.get(value.key)) is not None:
            if old.number >= value.number:
                return False
            self._discard(old)
            if old.topic != value.topic:
                self._on_end(self.origin, old)
        self.values[value.key] = value
        self.topics.setdefault(value.topic, {})[value.key] = None
        self.size += value.size
        if value.number > self.complete:
            heapq.heappush(self._ahead, (value.number, value.key))
            if len(self._ahead) > 2 * len(self.values):  # Most of them have been replaced.
                self._ahead = sorted((each.number, each.key) for each in self.values.values())
        return True

    def on_topics(self, topics: Collection[str | None]) -> list[Value]:
        """The values on these topics, oldest first. None stands for any topic."""
        keys = (key for topic in topics for key in self.topics.get(topic, ()))
        found = self.values.values() if None in topics else map(self.values.__getitem__, keys)
        return sorted(found, key=lambda value: value.number)

    def remove(self, key: str, before: int) -> None:
        if (value := self.values.get(key)) is not None and value.number < before:
            self._discard(value)
            self._on_end(self.origin, value)

    def _discard(self, value: Value) -> None:
        del self.values[value.key]
        self.size -= value.size
        self.undelivered.discard(value.key)
        del self.topics[value.topic][value.key]
        if not self.topics[value.topic]:
            del self.topics[value.topic]

    def advance(self, previous: int, number: int, *, retraction: bool) -> None:
        """One change has been applied."""
        if previous <= self.complete < number:
            self.complete = number
            if retraction:
                self.last_retraction = number

    def pages(self, since: int) -> Iterator[tuple[Values, int]]:
        """What a replica that is complete up to `since` lacks, with each page's size."""
        later = [each for each in self.values.values() if since < each.number <= self.complete]
        later.sort(key=lambda each: each.number, reverse=True)
        keys = list(self.values) if 0 < since < self.last_retraction else None
        while since < self.complete:
            page: list[list[object]] = []
            size, until = 0, since
            while later and (not page or size + later[-1].size <= PAGE):
                value = later.pop()
                page.append(list(value))
                size, until = size + value.size, value.number
            until = until if later else self.complete
            span = since, until, self.last_retraction
            yield Values([page, keys], None, None, *self.origin, *span), size
            since, keys = until, None

    def prune(self, page: Values, values: list[Value], keys: list[str] | None) -> None:
        """Remove the values that a page shows to have been retracted or replaced."""
        listed, alive = {each.key for each in values}, None if keys is None else set(keys)
        ahead = []
        while self._ahead and self._ahead[0][0] <= page.until:
            ahead.append(heapq.heappop(self._ahead)[1])
        # A page that just continues from `complete` says nothing about older values.
        suspects = ahead if keys is None and page.since == self.complete else list(self.values)
        for key in suspects:
            if (value := self.values.get(key)) is None:
                continue
            if value.number > page.since:
                is_gone = key not in listed
            else:
                is_gone = alive is not None and key not in alive
            if is_gone:
                self.remove(key, page.until + 1)
