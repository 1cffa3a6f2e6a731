"""A table that cannot outgrow its limit."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class BoundedMap(OrderedDict[K, V]):
    """An ordered dict of at most `limit` entries, in which a new key evicts the oldest.

    `on_evict(key, value)` is called for each entry that is evicted, so that its loss can be
    counted. Assigning to a key that is present keeps its age. `refresh` makes it the newest,
    which gives a least-recently-used cache.
    """

    __slots__ = ("_on_evict", "limit")

    def __init__(self, limit: int, on_evict: Callable[[K, V], object] | None = None) -> None:
        if limit < 1:
            raise ValueError(f"a BoundedMap's limit must be at least 1, not {limit}")
        self.limit, self._on_evict = limit, on_evict

    def __setitem__(self, key: K, value: V) -> None:
        super().__setitem__(key, value)
        if len(self) > self.limit:
            evicted = self.popitem(last=False)
            if self._on_evict is not None:
                self._on_evict(*evicted)

    def refresh(self, key: K, value: V) -> None:
        """Set the entry, and make it the last to be evicted."""
        if key in self:
            self.move_to_end(key)
            OrderedDict.__setitem__(self, key, value)  # It cannot grow, so skip the check.
        else:
            self[key] = value

    def retain(self, keep: Callable[[V], object]) -> None:
        """Remove the entries whose value `keep` rejects. That does not count as eviction."""
        for key in [key for key, value in self.items() if not keep(value)]:
            del self[key]

    def copy(self) -> BoundedMap[K, V]:
        """A map with the same entries, limit and `on_evict`."""
        twin = BoundedMap(self.limit, self._on_evict)
        twin.update(self)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.limit, self._on_evict), None, None, iter(self.items())
