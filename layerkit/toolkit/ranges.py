"""Sets of sequence numbers, kept as ranges so that a long run costs no more than one number."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

import attrs

from layerkit.kernel import Malformed

#: Sequence numbers are below this.
MAX_NUMBER = 2**62


@attrs.define(init=False)
class Ranges:
    """A set of integers, with `in`, iteration, `-` and `&`.

    `edges` is `[start, end, start, end, ...]`, rising, with each end just past its range. It can
    be sent as it is, and is read back with `from_wire`.
    """

    edges: list[int]

    def __init__(self, edges: Iterable[int] = ()) -> None:
        self.edges = list(edges)

    @classmethod
    def from_wire(cls, edges: list[int], limit: int) -> Ranges:
        """Checks what a peer sent: at most `limit` ranges. Raises `Malformed`."""
        previous, count = -1, len(edges)
        if count & 1 or count > 2 * limit:
            raise Malformed("not a list of ranges")
        for edge in edges:
            if type(edge) is not int or not previous < edge <= MAX_NUMBER:
                raise Malformed("not a list of ranges")
            previous = edge
        ranges = object.__new__(cls)
        ranges.edges = [*edges]
        return ranges

    def __bool__(self) -> bool:
        return bool(self.edges)

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.edges, number) & 1 == 1

    def __iter__(self) -> Iterator[int]:
        for start, end in self.spans():
            yield from range(start, end)

    @property
    def count(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    def spans(self) -> Iterator[tuple[int, int]]:
        return zip(self.edges[::2], self.edges[1::2], strict=True)

    def covers(self, other: Ranges) -> bool:
        """Whether all of `other` lies within one of this set's ranges. It is a quick first test."""
        if not other.edges:
            return True
        index = bisect_right(self.edges, other.edges[0])
        return index & 1 == 1 and other.edges[-1] <= self.edges[index]

    def add(self, number: int) -> bool:
        """Returns whether it is new."""
        edges = self.edges
        if edges and edges[-1] == number:
            edges[-1] += 1
        elif number in self:
            return False
        else:
            self._paint(number, number + 1, inside=True)
        return True

    def add_span(self, start: int, end: int) -> None:
        self._paint(start, end, inside=True)

    def remove_span(self, start: int, end: int) -> None:
        self._paint(start, end, inside=False)

    def update(self, other: Ranges) -> None:
        for start, end in other.spans():
            self._paint(start, end, inside=True)

    def __sub__(self, other: Ranges) -> Ranges:
        return self._clip(other, keep=0)

    def __and__(self, other: Ranges) -> Ranges:
        return self._clip(other, keep=1)

    def first(self, count: int) -> Ranges:
        """The lowest `count` numbers."""
        edges: list[int] = []
        for start, end in self.spans():
            if count <= 0:
                break
            edges += start, min(end, start + count)
            count -= end - start
        return Ranges(edges)

    def close_gaps(self, limit: int) -> int:
        """Fill the oldest gaps until `limit` ranges are left, and return how many numbers that
        added."""
        excess = len(self.edges) - 2 * limit
        if excess <= 0:
            return 0
        before = self.count
        self._paint(0, self.edges[excess], inside=True)
        return self.count - before

    def _clip(self, other: Ranges, keep: int) -> Ranges:
        """The parts of this set that are inside `other` (1) or outside it (0)."""
        edges, theirs = [], other.edges
        pairs = iter(self.edges)
        for start in pairs:
            end = next(pairs)
            low, high = bisect_right(theirs, start), bisect_left(theirs, end)
            if low & 1 == keep:
                edges.append(start)
            edges += theirs[low:high]
            if high & 1 == keep:
                edges.append(end)
        return Ranges(edges)

    def _paint(self, start: int, end: int, *, inside: bool) -> None:
        if start < end:
            low, high = bisect_left(self.edges, start), bisect_right(self.edges, end)
            opens, closes = low & 1 != inside, high & 1 != inside
            self.edges[low:high] = [start] * opens + [end] * closes
