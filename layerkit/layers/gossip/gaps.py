"""Finds the messages that this node was owed and will never get, and reports them."""

from __future__ import annotations

from collections.abc import Container

from layerkit.kernel import Context
from layerkit.kernel.notices import Gap
from layerkit.toolkit import BoundedMap, DuplicateFilter, Ranges
from layerkit.toolkit.duplicates import MAX_ORIGINS, Origin


class GapFinder:
    """A hole between two numbers that have arrived shows by itself. A sender's first or last
    messages leave no hole, so they are found from what other members say they have forgotten."""

    def __init__(self, ctx: Context, seen: DuplicateFilter) -> None:
        self._ctx, self._seen, self._born = ctx, seen, ctx.now
        #: Numbers that were owed here and that a member has forgotten.
        self._forgotten: BoundedMap[Origin, Ranges] = BoundedMap(MAX_ORIGINS)
        #: What was missing at the last review.
        self._missing: dict[Origin, Ranges] = {}

    def forgotten(self, origin: Origin, floor: int, time: float) -> Ranges:
        """A member no longer has the numbers below `floor`, the last of which it got at `time`.
        Returns those of them that are owed here and missing.

        A node that has none of them cannot tell which came before it started, so if the last one
        did not, it counts them all.
        """
        window = self._seen.windows.get(origin) or Ranges()
        if window and window.edges[0] < floor:
            start = window.edges[0]
        elif time > self._born:
            start = 0
        else:
            return Ranges()
        if missing := Ranges((start, floor)) - window:
            self._forgotten.setdefault(origin, Ranges()).update(missing)
        return missing

    def review(self, offered: Container[Origin]) -> None:
        """Give up what has been missing since the last review, unless a member offers it."""
        for origin, numbers in self._missing.items():
            if origin not in offered and (missed := numbers - self._seen.of(origin)):
                self._seen.of(origin).update(missed)
                self._ctx.drop(None, "missed", missed.count)
                self._ctx.notify(Gap(origin[0], missed.count))
        windows = self._seen.windows
        self._missing = {key: Ranges(w.edges[1:-1]) for key, w in windows.items() if w.edges[2:]}
        for origin, numbers in list(self._forgotten.items()):
            if numbers := numbers - windows.get(origin, Ranges()):
                self._missing.setdefault(origin, Ranges()).update(numbers)
            else:
                del self._forgotten[origin]
