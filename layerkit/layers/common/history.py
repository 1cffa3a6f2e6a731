"""Recent messages, kept so that peers who missed them can ask."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from typing import Generic, TypeVar

from .ledger import Origin
from .ranges import Ranges

T = TypeVar("T")

#: What an entry is taken to cost besides its message.
OVERHEAD = 400


class Kept(Generic[T]):
    __slots__ = ("item", "key", "size", "time")

    def __init__(self, item: T, size: int, key: str | None, time: float) -> None:
        self.item, self.size, self.key, self.time = item, size, key, time


class History(Generic[T]):
    """Obsolete messages make way first, then the oldest. The newest always stays.

    `known` lists, for each sender, the numbers that are kept or are known to be obsolete. Each
    change to it advances `cursor`, so a peer need only hear of the senders that changed.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[tuple[Origin, int], Kept[T]] = OrderedDict()
        #: When each obsolete entry became so.
        self._obsolete: OrderedDict[tuple[Origin, int], float] = OrderedDict()
        self._latest: dict[tuple[Origin, str], int] = {}
        self._counts: dict[Origin, int] = {}
        self._changed: OrderedDict[Origin, int] = OrderedDict()
        self.known: dict[Origin, Ranges] = {}
        self.size = self.cursor = 0

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, origin: Origin, number: int, kept: Kept[T]) -> None:
        """Keep a message that has not been added before."""
        self._entries[origin, number] = kept
        self.size += kept.size + OVERHEAD
        if origin in self._counts:
            self._counts[origin] += 1
        else:
            self._counts[origin], self.known[origin] = 1, Ranges()
        self.known[origin].add(number)
        self._changed[origin] = self.cursor = self.cursor + 1
        self._changed.move_to_end(origin)
        if kept.key is not None:
            other = self._latest.setdefault((origin, kept.key), number)
            if other != number:
                self._latest[origin, kept.key] = max(number, other)
                self._obsolete[origin, min(number, other)] = kept.time
        while self.size > self._capacity and len(self._entries) > 1:
            self._remove(*next(iter(self._obsolete or self._entries)))

    def settle(self, origin: Origin, numbers: Ranges) -> None:
        """Note numbers that a peer has said are obsolete, so as to tell others the same."""
        if origin in self.known:
            self.known[origin].update(numbers)

    def get(self, origin: Origin, number: int) -> Kept[T] | None:
        return self._entries.get((origin, number))

    def is_obsolete(self, origin: Origin, number: int) -> bool:
        return (origin, number) in self._obsolete

    def expire(self, before: float, obsolete_before: float) -> None:
        """Forget what arrived before one time, and what became obsolete before another."""
        while self._obsolete and next(iter(self._obsolete.values())) < obsolete_before:
            self._remove(*next(iter(self._obsolete)))
        while self._entries and next(iter(self._entries.values())).time < before:
            self._remove(*next(iter(self._entries)))

    def changed_since(self, cursor: int) -> Iterator[tuple[Origin, int]]:
        """Each sender that has changed since then, with the cursor of its last change, oldest
        change first."""
        recent = []
        for origin, changed in reversed(self._changed.items()):
            if changed <= cursor:
                break
            recent.append((origin, changed))
        return reversed(recent)

    def _remove(self, origin: Origin, number: int) -> None:
        kept = self._entries.pop((origin, number))
        self.size -= kept.size + OVERHEAD
        if self._obsolete.pop((origin, number), None) is None:
            edges = self.known[origin].edges
            if edges and edges[0] == number and edges[1] > number + 1:
                edges[0] += 1
            else:
                self.known[origin].remove_span(0, number + 1)
            if kept.key is not None:
                self._latest.pop((origin, kept.key), None)
        self._counts[origin] -= 1
        if not self._counts[origin]:
            del self._counts[origin], self.known[origin], self._changed[origin]
