"""Timers that are set again and again, or that start at a random phase."""

from __future__ import annotations

import math
from collections.abc import Callable

from layerkit.kernel import Scope, Timer


def every_staggered(ctx: Scope, period: float, action: Callable[[], object]) -> None:
    """`ctx.every`, from a random phase, so that nodes which start together do not act together."""
    ctx.after(period * ctx.random.random(), lambda: ctx.every(period, action))


class Alarm:
    """At most one pending timer, which can be replaced or cancelled at any time.

    It ends with its context, as every timer does.
    """

    __slots__ = ("_ctx", "_timer")

    def __init__(self, ctx: Scope) -> None:
        self._ctx = ctx
        self._timer: Timer | None = None

    @property
    def is_set(self) -> bool:
        """Whether it has yet to go off. Inside the action of `set`, it is false."""
        return self._timer is not None and self._timer.pending

    def set(self, seconds: float, action: Callable[[], object]) -> None:
        """Call `action()` after `seconds`, in place of whatever was pending."""
        self.cancel()
        self._timer = self._ctx.after(seconds, action)

    def ensure(self, seconds: float, action: Callable[[], object]) -> None:
        """Like `set`, but an alarm that is already set stays as it is."""
        if self._timer is None or not self._timer.pending:
            self._timer = self._ctx.after(seconds, action)

    def repeat(self, seconds: float, action: Callable[[], object]) -> None:
        """Call `action()` every `seconds` until cancelled, in place of whatever was pending."""
        self.cancel()
        self._timer = self._ctx.every(seconds, action)

    def cancel(self) -> None:
        """Cancel what is pending, if anything is."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


class Deadlines:
    """One alarm for many deadlines, most of which will be met, so that none needs a timer.

    `expire(now)` deals with those that have passed, and returns the next, or infinity.
    """

    #: The fewest seconds between two calls of `expire`.
    RESOLUTION = 0.002

    def __init__(self, ctx: Scope, expire: Callable[[float], float]) -> None:
        self._now, self._expire, self._alarm = ctx.runtime.now, expire, Alarm(ctx)
        self._next = math.inf

    def add(self, seconds: float) -> float:
        """Returns the time of the deadline."""
        if (deadline := self._now() + seconds) < self._next:
            self._set(deadline)
        return deadline

    def _set(self, time: float) -> None:
        self._next = time
        if time < math.inf:
            delay = max(time - self._now(), self.RESOLUTION)
            self._alarm.set(delay, lambda: self._set(self._expire(self._now())))
