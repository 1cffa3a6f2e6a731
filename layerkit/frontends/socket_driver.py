"""What a driver adds for a node on real sockets: a loop, tasks, and the end of the process."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Protocol

from layerkit.net.loops import Loop

from .driver import Driver, Work


class Closable(Protocol):
    """A node, as its driver sees it when the program ends."""

    async def _settle(self) -> None: ...

    async def _close_at_exit(self) -> None: ...

    def _report_left(self) -> None: ...


class SocketDriver(Driver):
    def __init__(self, loop: Loop) -> None:
        self.loop = loop

    @abstractmethod
    def spawn(self, work: Work[None], cancelled: Callable[[], object]) -> None:
        """Run `work` beside the application, which may cancel it."""

    @abstractmethod
    def watch(self, node: Closable) -> None:
        """Have the node flush if its loop ends before it is closed."""

    @abstractmethod
    def at_exit(self, node: Closable) -> None:
        """The process is ending, and the node is still open."""

    def post(self, function: Callable[[], object]) -> None:
        """Have `function` run where the node runs, between its handlers. A signal handler may."""
        self.loop.call_from_thread(function)

    def must_propagate(self, error: BaseException) -> bool:
        """Whether what came out of a callback was meant for the loop and not for the callback."""
        return False

    def close(self) -> None:
        self.loop.close()
