"""The application's present filter, and those that it had lately."""

from __future__ import annotations

from collections import deque

from layerkit.filters import NOTHING, Filter
from layerkit.kernel import Sendable
from layerkit.layers.common.groups import routing_view

#: Earlier filters that are remembered.
MAX_FILTERS = 16


class FilterHistory:
    def __init__(self) -> None:
        self.current = NOTHING
        #: Each filter and when it was set, newest first.
        self._filters: deque[tuple[float, Filter]] = deque(maxlen=MAX_FILTERS)

    def change(self, wanted: Filter, now: float) -> None:
        self.current = wanted
        self._filters.appendleft((now, wanted))

    def matched_at(self, event: Sendable, time: float) -> bool:
        """Whether an event that matches now also matched the filter of that time. If that filter
        has been forgotten, it is taken to have matched."""
        then = self.at(time)
        return then is self.current or then.matches(*routing_view(event))

    def at(self, time: float) -> Filter:
        forgotten = self.current if len(self._filters) == MAX_FILTERS else NOTHING
        return next((each for since, each in self._filters if since <= time), forgotten)
