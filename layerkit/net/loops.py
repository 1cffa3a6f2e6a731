"""The event loops that a node can run on, each with timers that ignore the wall clock."""

from __future__ import annotations

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any, Protocol

from twisted.internet.asyncioreactor import AsyncioSelectorReactor

from layerkit.kernel.runtime import Cancellable


class Loop(Protocol):
    #: The Twisted reactor that carries the sockets.
    reactor: Any

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable: ...

    def call_from_thread(self, function: Callable[[], object]) -> None: ...

    def close(self) -> None: ...


class _PrivateReactor(AsyncioSelectorReactor):
    """Never installed and never run: it only lends its transports to an asyncio loop."""

    def installWaker(self) -> None:
        """asyncio has a waker, and Twisted's would leak two descriptors."""

    def seconds(self) -> float:
        return time.monotonic()


class AsyncioLoop:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self.reactor: Any = _PrivateReactor(loop)

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable:
        if delay <= 0:
            return self._loop.call_soon(function)
        return self._loop.call_later(delay, function)

    def call_from_thread(self, function: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed, and the node with it.
            self._loop.call_soon_threadsafe(function)

    def close(self) -> None:
        """The loop is the caller's."""


class LoopThread:
    """An asyncio loop on a thread of its own."""

    def __init__(self) -> None:
        self.loop = asyncio.SelectorEventLoop()
        self.thread = threading.Thread(target=self._run, name="layerkit", daemon=True)
        self.thread.start()

    def stop(self) -> None:
        with contextlib.suppress(RuntimeError):
            self.loop.call_soon_threadsafe(self.loop.stop)
        if threading.current_thread() is not self.thread:
            self.thread.join()

    def _run(self) -> None:
        try:
            self.loop.run_forever()
        finally:
            self.loop.close()


class _Alarm:
    def __init__(self, function: Callable[[], object]) -> None:
        self._function: Callable[[], object] | None = function

    def cancel(self) -> None:
        self._function = None

    def __call__(self) -> None:
        if self._function is not None:
            self._function()


class ReactorLoop:
    """The application's reactor. Its `callLater` stalls when the wall clock steps back, so a
    thread keeps the time."""

    def __init__(self, reactor: Any) -> None:
        self.reactor = reactor
        self._clock = LoopThread()

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable:
        alarm, loop = _Alarm(function), self._clock.loop
        if delay <= 0:
            self.reactor.callFromThread(alarm)
        elif not loop.is_closed():
            loop.call_soon_threadsafe(loop.call_later, delay, self.reactor.callFromThread, alarm)
        return alarm

    def call_from_thread(self, function: Callable[[], object]) -> None:
        self.reactor.callFromThread(function)

    def close(self) -> None:
        self._clock.stop()
