"""What a node's application wants, and what it wanted lately."""

from __future__ import annotations

from collections import deque
from typing import Any

from layerkit.kernel import Sendable
from layerkit.layers.common.filters import NOTHING, Filter

#: Earlier filters that are remembered, to tell whether a late story was wanted in its time.
MAX_FILTERS = 16


def subject(event: Sendable) -> tuple[str | None, Any]:
    """What filters look at: an event's topic and payload, if it has them."""
    return getattr(event, "topic", None), getattr(event, "payload", None)


class Interest:
    def __init__(self) -> None:
        self.filter = NOTHING
        #: Each filter and when it was set, newest first.
        self._filters: deque[tuple[float, Filter]] = deque(maxlen=MAX_FILTERS)

    def change(self, wanted: Filter, now: float) -> None:
        self.filter = wanted
        self._filters.appendleft((now, wanted))

    def already_wanted(self, event: Sendable, born: float) -> bool:
        """Whether an event that matches now would also have matched at its birth."""
        forgotten = self.filter if len(self._filters) == MAX_FILTERS else NOTHING
        then = next((each for time, each in self._filters if time <= born), forgotten)
        return then is self.filter or then.matches(*subject(event))
