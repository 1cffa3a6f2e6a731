"""Tells the layers above that a large event is on its way in."""

from __future__ import annotations

from layerkit.kernel import Scope

#: Seconds between two `Receiving` events for one peer.
PERIOD = 0.1


class ProgressPace:
    """Says when a `Receiving` is due."""

    def __init__(self) -> None:
        self._last = -PERIOD

    def is_due(self, scope: Scope) -> bool:
        """Call this as each part of an unfinished event arrives."""
        if due := scope.now - self._last >= PERIOD:
            self._last = scope.now
        return due
