"""A timer that is set again and again."""

from __future__ import annotations

from collections.abc import Callable

from layerkit.kernel import Context, Timer


class Alarm:
    __slots__ = ("_ctx", "_timer")

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._timer: Timer | None = None

    def set(self, seconds: float, action: Callable[[], object]) -> None:
        """This replaces whatever it was set for."""
        self.cancel()
        self._timer = self._ctx.after(seconds, action)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
