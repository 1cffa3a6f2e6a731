"""The event loops that a node can run on, each with timers that ignore the wall clock."""

from __future__ import annotations

import asyncio
import contextlib
import os
import selectors
import socket
import threading
import time
from collections.abc import Callable
from typing import Any, Protocol

from twisted.internet import tcp
from twisted.internet.asyncioreactor import AsyncioSelectorReactor
from twisted.python import log, threadable

from layerkit.kernel.runtime import Cancellable

from . import forking, green
from .proactor import SocketWatcher

#: Seconds for which a thread that was told to stop is waited for.
JOIN_TIMEOUT = 2.0
#: Seconds for which opening may hold up a loop while it waits for another thread: a loop that
#: also runs the application, and one that the node has to itself.
SHARED_PATIENCE, OWN_PATIENCE = 0.2, 1.0

#: A forked child's copies of its parent's greenlets. One that was collected would unwind its stack.
_inherited: list[object] = []


class Loop(Protocol):
    #: The Twisted reactor that carries the sockets.
    reactor: Any
    #: `SHARED_PATIENCE` or `OWN_PATIENCE`.
    patience: float

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable: ...

    def call_from_thread(self, function: Callable[[], object]) -> None: ...

    def is_own_thread(self) -> bool:
        """Whether the caller is on the loop's thread, or the loop is not running."""

    def close(self) -> None: ...


def _post(loop: asyncio.AbstractEventLoop, function: Callable[[], object]) -> None:
    with contextlib.suppress(RuntimeError):  # The loop has closed, and the node with it.
        loop.call_soon_threadsafe(function)


class _PrivateReactor(AsyncioSelectorReactor):
    """Never installed and never run: it only lends its transports to an asyncio loop."""

    def installWaker(self) -> None:
        """asyncio has a waker, and Twisted's would leak two descriptors."""

    def seconds(self) -> float:
        return time.monotonic()


class _DirectReads:
    """The loop as the reactor sees it. Twisted wraps each read in a logging context, which takes a
    tenth of a round trip. A listener needs it for its log lines; a connection does not."""

    def __init__(self, loop: Any) -> None:
        self._loop = loop

    def add_reader(self, descriptor: int, function: Any, *arguments: Any) -> None:
        if function is log.callWithLogger and isinstance(arguments[0], tcp.Connection):
            _, function, *rest = arguments
            arguments = tuple(rest)
        self._loop.add_reader(descriptor, function, *arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)


class AsyncioLoop:
    """The application's asyncio loop."""

    patience = SHARED_PATIENCE

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        is_proactor = isinstance(loop, getattr(asyncio, "ProactorEventLoop", ()))
        self._watcher = SocketWatcher(loop) if is_proactor else None
        watching: Any = _DirectReads(self._watcher or loop)
        self.reactor: Any = _PrivateReactor(watching)

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable:
        try:
            if delay <= 0:
                return self._loop.call_soon(function)
            return self._loop.call_later(delay, function)
        except RuntimeError:  # The loop has closed. What the node holds can still be counted.
            return _Alarm(function)

    def call_from_thread(self, function: Callable[[], object]) -> None:
        _post(self._loop, function)

    def is_own_thread(self) -> bool:
        return asyncio._get_running_loop() is self._loop or not self._loop.is_running()

    def close(self) -> None:
        """The loop itself is the application's to close."""
        if self._watcher is not None:
            self._watcher.close()


class ThreadLoop(AsyncioLoop):
    """The loop of a `LoopThread`."""

    def __init__(self, thread: LoopThread) -> None:
        super().__init__(thread.loop)
        self._thread = thread.thread
        self.patience = SHARED_PATIENCE if green.has_gevent_threads() else OWN_PATIENCE

    def is_own_thread(self) -> bool:
        return threading.current_thread() is self._thread or not self._loop.is_running()


class _OwnLoop(asyncio.SelectorEventLoop):
    """A loop whose descriptors a forked child closes, and then leaves alone."""

    def __init__(self, selector: selectors.BaseSelector) -> None:
        super().__init__(forking.close_in_child(selector))
        for each in vars(self).values():
            if isinstance(each, socket.socket):  # The pair by which other threads wake it.
                forking.close_in_child(each)

    def __del__(self) -> None:
        """Its thread closes it."""


class _GreenLoop(_OwnLoop):
    """A loop on one of gevent's greenlets."""

    _run_once: Callable[[], None]

    def __init__(self) -> None:
        import gevent
        from gevent.selectors import GeventSelector

        process = os.getpid()

        class Selector(GeventSelector):  # type: ignore[misc]
            def select(self, timeout: float | None = None) -> Any:
                try:  # With a timeout of zero, gevent would not poll the sockets.
                    return super().select(None if timeout is None else max(timeout, 1e-6))
                finally:
                    # Unlike a thread, a greenlet survives a fork. In the child it must never run.
                    if os.getpid() != process:
                        _inherited.append(gevent.getcurrent())
                        gevent.get_hub().switch()

        super().__init__(Selector())

    def run_forever(self) -> None:
        """asyncio's own would mark the real thread as running a loop. All greenlets share that
        mark, so a second loop could not start, and Django would refuse every query."""
        self._thread_id: int | None = threading.get_ident()
        self._stopping = False
        try:
            while not self._stopping:
                self._run_once()
        finally:
            self._thread_id = None


class LoopThread:
    """An asyncio loop on a thread of its own, whose last act is to call `stopped`."""

    def __init__(self, stopped: Callable[[], object] = lambda: None) -> None:
        green.refuse_eventlet()
        is_green = green.has_gevent_threads()
        self.loop = _GreenLoop() if is_green else _OwnLoop(selectors.DefaultSelector())
        self.thread = threading.Thread(
            target=self._run, args=[stopped], name="layerkit", daemon=True
        )
        if not is_green:  # A greenlet is already at rest when another one forks.
            forking.workers[self] = None
        self.thread.start()

    def post(self, function: Callable[[], object]) -> None:
        _post(self.loop, function)

    def stop(self) -> None:
        forking.workers.pop(self, None)
        self.post(self.loop.stop)
        self.join()

    def join(self) -> None:
        if threading.current_thread() is not self.thread:
            self.thread.join(JOIN_TIMEOUT)

    def _run(self, stopped: Callable[[], object]) -> None:
        try:
            self.loop.run_forever()
        finally:
            self.loop.close()
            stopped()


class _Alarm:
    """Is set on the clock's thread, and goes off on the reactor's."""

    def __init__(self, function: Callable[[], object]) -> None:
        self._function: Callable[[], object] | None = function
        self._clock: asyncio.AbstractEventLoop | None = None
        self._handle: asyncio.TimerHandle | None = None

    def set(self, clock: asyncio.AbstractEventLoop, delay: float, reactor: Any) -> None:
        def start() -> None:
            self._handle = clock.call_later(delay, reactor.callFromThread, self)

        self._clock = clock
        _post(clock, start)

    def cancel(self) -> None:
        self._function = None
        if self._clock is not None:  # Or each wait that ends early would stay there until due.
            _post(self._clock, self._withdraw)

    def _withdraw(self) -> None:
        if self._handle is not None:
            self._handle.cancel()

    def __call__(self) -> None:
        if self._function is not None:
            self._function()


class ReactorLoop:
    """The application's reactor. Its `callLater` stalls when the wall clock steps back, so a
    thread keeps the time."""

    patience = SHARED_PATIENCE

    def __init__(self, reactor: Any) -> None:
        self.reactor = reactor
        self._clock = LoopThread()

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable:
        alarm = _Alarm(function)
        if delay <= 0:
            self.reactor.callFromThread(alarm)
        else:
            alarm.set(self._clock.loop, delay, self.reactor)
        return alarm

    def call_from_thread(self, function: Callable[[], object]) -> None:
        self.reactor.callFromThread(function)

    def is_own_thread(self) -> bool:
        return not self.reactor.running or bool(threadable.isInIOThread())  # type: ignore[no-untyped-call]

    def close(self) -> None:
        self._clock.stop()
