"""The little in which the four APIs differ."""

from __future__ import annotations

import functools
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from typing import Any, ParamSpec, Protocol, TypeVar

from layerkit.api.calls import Done

T = TypeVar("T")
P = ParamSpec("P")
Work = Coroutine[Any, Any, T]


class Sleeper(Protocol):
    """Sleeps once."""

    def wake(self) -> None:
        """May come before the sleep, or twice. It resumes nobody before it returns."""

    def sleep(self, timeout: float | None) -> Awaitable[object]: ...


class Driver(ABC):
    """One node's way to wait. By default the node runs where the application does."""

    #: Whether a callback may be a coroutine function.
    can_await = False
    now: Callable[[], float] = staticmethod(time.monotonic)

    @abstractmethod
    def sleeper(self) -> Sleeper: ...

    @abstractmethod
    def future(self, cancel: Callable[[], object]) -> tuple[Any, Done]:
        """This API's usual future, and the function by which the node settles it. If the
        application cancels the future, `cancel()` is called."""

    def call(self, function: Callable[[], T]) -> T:
        """Run `function` where the node runs."""
        return function()

    def send(self, function: Callable[[], object], *, is_awaited: bool = False) -> None:
        """`call`, in order with this thread's sends, and without waiting if the node runs
        elsewhere. With `is_awaited`, the caller is about to sleep until it has had its effect."""
        function()


def run(work: Work[T]) -> T:
    """The result of a coroutine whose sleeps never suspend."""
    try:
        work.send(None)
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
    raise AssertionError("a coroutine of the blocking API suspended")


def blocking(method: Callable[P, Work[T]]) -> Callable[P, T]:
    """A coroutine function as a plain one, for a driver whose sleeps never suspend."""

    @functools.wraps(method)
    def run_it(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:  # Inlines `run`: in the simulator, nested calls all share one Python stack.
            method(*arguments, **keywords).send(None)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        raise AssertionError("a coroutine of the blocking API suspended")

    return run_it


def tie(future: Future[Any], cancel: Callable[[], object]) -> Done:
    """Have the cancelling of `future` call `cancel`. Returns the function that settles it."""

    def settle(value: Any, error: BaseException | None) -> None:
        if not future.set_running_or_notify_cancel():
            return
        if error is None:
            future.set_result(value)
        else:
            future.set_exception(error)

    future.add_done_callback(lambda _: future.cancelled() and cancel())
    return settle
