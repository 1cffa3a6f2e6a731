"""Finds the publications that a subscriber missed, once no history has them any more.

A subscriber sees only the numbers that its filter matches, so a hole in them shows nothing. But
two kinds of node know which numbers did match: one with the same filter, and the root of the tree.
They keep those numbers for longer than the publications, and name them when histories are compared.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import attrs

from layerkit.kernel import Context
from layerkit.kernel.notices import Gap
from layerkit.layers.common.listing import MAX_LISTED
from layerkit.toolkit import Alarm, BoundedMap, DuplicateFilter, Ranges
from layerkit.toolkit.duplicates import MAX_ORIGINS, Origin

from .publication import time_of

#: For each publisher and incarnation: the edges of forgotten numbers that matched a filter, and
#: the ages in seconds of the first and the last publication that ever did.
Forgotten = list[tuple[str, int, list[int], float, float]]

#: Filters, and ranges of each publisher's numbers, that are remembered. The oldest make way.
MAX_FILTERS, MAX_RANGES = 1024, 32
#: Seconds for which another peer may still supply what one has forgotten.
GRACE = 30.0


@attrs.define
class _Matches:
    first_at: float
    last_at: float = 0.0
    numbers: Ranges = attrs.Factory(Ranges)


class MatchRecord:
    """For each filter's digest, the numbers of the publications that matched it here."""

    def __init__(self) -> None:
        self.filters: BoundedMap[bytes, BoundedMap[Origin, _Matches]] = BoundedMap(MAX_FILTERS)

    def add(self, digests: Iterable[bytes], origin: Origin, numbers: range, time: float) -> None:
        for digest in digests:
            origins = self.filters.get(digest) or BoundedMap(MAX_LISTED)
            self.filters.refresh(digest, origins)
            matches = origins.get(origin) or _Matches(time)
            origins.refresh(origin, matches)
            matches.numbers.add_span(numbers.start, numbers.stop)
            matches.last_at = max(matches.last_at, time)
            del matches.numbers.edges[: -2 * MAX_RANGES]

    def forgotten(self, digest: bytes, known: Callable[[Origin], Ranges], now: float) -> Forgotten:
        """Those below the numbers that the history still has `known`."""
        found = []
        for origin, each in (self.filters.get(digest) or {}).items():
            kept = known(origin).edges
            gone = each.numbers & Ranges((0, kept[0])) if kept else each.numbers
            if gone and (not kept or kept[0]):
                found.append((*origin, list(gone.edges), now - each.first_at, now - each.last_at))
        return found


class MissedPublications:
    """Reports those of a peer's forgotten numbers that were owed to this node and never came."""

    def __init__(self, ctx: Context, seen: DuplicateFilter) -> None:
        self._ctx, self._seen, self._review = ctx, seen, Alarm(ctx)
        self._since = ctx.now
        #: Each publisher's first number that matched the present filter here.
        self._first: BoundedMap[Origin, int] = BoundedMap(MAX_ORIGINS)
        self._missing: BoundedMap[Origin, Ranges] = BoundedMap(MAX_ORIGINS)

    def filter_took_effect(self) -> None:
        self._since = self._ctx.now
        self._first.clear()

    def matched(self, origin: Origin, number: int, time: float) -> None:
        if time >= self._since:
            self._first[origin] = min(number, self._first.get(origin, number))

    def hear(self, forgotten: Forgotten) -> None:
        """A node that has had none from a publisher cannot tell which came before it subscribed.
        So if the last one did not, it counts them all."""
        now = self._ctx.now
        for publisher, incarnation, edges, first_age, last_age in forgotten[:MAX_LISTED]:
            origin, numbers = (publisher, incarnation), Ranges.from_wire(edges, MAX_RANGES)
            if time_of(first_age, now) < self._since:
                if origin in self._first:
                    numbers.remove_span(0, self._first[origin])
                elif time_of(last_age, now) < self._since:
                    continue
            if publisher != self._ctx.address and (numbers := numbers - self._seen.of(origin)):
                self._missing.setdefault(origin, Ranges()).update(numbers)
                self._review.ensure(GRACE, self._report)

    def _report(self) -> None:
        for origin, numbers in self._missing.items():
            if missed := numbers - self._seen.of(origin):
                self._seen.of(origin).update(missed)
                self._ctx.drop(None, "missed", missed.count)
                self._ctx.notify(Gap(origin[0], missed.count))
        self._missing.clear()
