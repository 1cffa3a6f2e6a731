"""A result that someone waits for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Outcome(Generic[T]):
    """Is settled once, where the node runs, and may be read from any thread. Unlike a future it
    belongs to no loop and holds no lock, so each API waits for it in its own way."""

    __slots__ = ("_value", "done", "error", "on_done")

    def __init__(self) -> None:
        self.done = False
        #: Set by whoever waits, before it looks at `done`.
        self.on_done: Callable[[], object] | None = None
        self._value: T
        self.error: BaseException | None = None

    def succeed(self, value: T) -> None:
        if not self.done:
            self._value = value
            self._settle()

    def fail(self, error: BaseException) -> None:
        if not self.done:
            self.error = error
            self._settle()

    def result(self) -> T:
        """The value, once it is `done`. Raises the error with which it failed."""
        if self.error is not None:
            raise self.error
        return self._value

    def _settle(self) -> None:
        self.done = True
        if self.on_done is not None:
            self.on_done()
