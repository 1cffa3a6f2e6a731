"""The little in which the three APIs differ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Protocol, TypeVar

from layerkit.net.loops import Loop

T = TypeVar("T")
Work = Coroutine[Any, Any, T]


class Sleeper(Protocol):
    """Sleeps once."""

    def wake(self) -> None:
        """May come before the sleep, or twice. It resumes nobody before it returns."""

    def sleep(self, timeout: float | None) -> Awaitable[object]: ...


class Closable(Protocol):
    """A node, as its driver sees it when the program ends."""

    async def _settle(self) -> None: ...

    async def _close_at_exit(self) -> None: ...

    def _report_left(self) -> None: ...


class Driver(ABC):
    """One node's way to wait. By default the node runs where the application does."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop

    @abstractmethod
    def sleeper(self) -> Sleeper: ...

    @abstractmethod
    def spawn(self, work: Work[None], cancelled: Callable[[], object]) -> None:
        """Run `work` beside the application, which may cancel it."""

    @abstractmethod
    def watch(self, node: Closable) -> None:
        """Have the node flush if its loop ends before it is closed."""

    @abstractmethod
    def at_exit(self, node: Closable) -> None:
        """The process is ending, and the node is still open."""

    def call(self, function: Callable[[], T]) -> T:
        """Run `function` where the node runs."""
        return function()

    def send(self, function: Callable[[], object]) -> None:
        """`call`, without waiting for the node if it runs elsewhere."""
        function()

    def post(self, function: Callable[[], object]) -> None:
        """Have `function` run where the node runs, between its handlers. A signal handler may."""
        self.loop.call_from_thread(function)

    def must_propagate(self, error: BaseException) -> bool:
        """Whether what came out of a callback was meant for the loop and not for the callback."""
        return False

    def close(self) -> None:
        self.loop.close()
