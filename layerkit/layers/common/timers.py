"""Ways of using timers that many layers have in common."""

from __future__ import annotations

from collections.abc import Callable

from layerkit.kernel import Context, Timer


def out_of_step(ctx: Context, period: float, action: Callable[[], object]) -> None:
    """`ctx.every`, from a random phase, so that nodes which start together do not act together."""
    ctx.after(period * ctx.random.random(), lambda: ctx.every(period, action))


class Alarm:
    """A timer that is set again and again."""

    __slots__ = ("_ctx", "_timer")

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._timer: Timer | None = None

    @property
    def is_set(self) -> bool:
        """Whether it has yet to go off."""
        return self._timer in self._ctx.timers

    def set(self, seconds: float, action: Callable[[], object]) -> None:
        """This replaces whatever it was set for."""
        self.cancel()
        self._timer = self._ctx.after(seconds, action)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
