"""Exponential back-off."""

from __future__ import annotations

from random import Random


class Backoff:
    """Delays that double from `first` up to `longest`. `delay` is the next of them."""

    __slots__ = ("delay", "first", "longest")

    def __init__(self, first: float, longest: float) -> None:
        self.first, self.longest = first, longest
        self.delay = first

    def next(self, jitter: Random | None = None) -> float:
        """The time to wait now. Given a generator, such as `ctx.random`, it is shortened at
        random by up to half, so that nodes which failed together do not retry together."""
        delay, self.delay = self.delay, min(2 * self.delay, self.longest)
        return delay if jitter is None else delay * jitter.uniform(0.5, 1)

    def reset(self) -> None:
        """Start again from `first`, as after a success."""
        self.delay = self.first
