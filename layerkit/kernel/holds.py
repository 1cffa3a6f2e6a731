"""Holds, by which a layer makes `ready` or `close` wait."""

from __future__ import annotations

from collections.abc import Callable

from .scope import Scope


class Hold:
    """What `hold_ready` and `hold_close` return."""

    __slots__ = ("_among", "_holds", "_scope", "reason")

    def __init__(self, holds: Holds, among: dict[Hold, None], scope: Scope, reason: str) -> None:
        self._holds, self._among, self._scope = holds, among, scope
        self.reason = reason

    def release(self) -> None:
        """End the hold, once the events emitted so far have arrived. Doing so twice is harmless."""
        self._scope.soon(self._end)

    def __str__(self) -> str:
        return f"`{self._scope.name}`{self.reason and f' ({self.reason})'}"

    def _end(self) -> None:
        if self in self._among:
            del self._among[self]
            if self._among is self._holds.ready:
                self._holds.on_ready_released()


class Holds:
    """The holds that stand in one channel."""

    def __init__(self) -> None:
        self.ready: dict[Hold, None] = {}
        self.close: dict[Hold, None] = {}
        self.on_ready_released: Callable[[], object] = bool

    def take(self, among: dict[Hold, None], scope: Scope, reason: str) -> Hold:
        scope.check_thread()
        among[hold := Hold(self, among, scope, reason)] = None
        return hold
