"""The asyncio API's driver."""

from __future__ import annotations

import asyncio
import contextlib
import signal
import traceback
from collections.abc import AsyncGenerator, Callable
from typing import Any

from layerkit.api.calls import Done
from layerkit.kernel.errors import LoopError
from layerkit.net.loops import AsyncioLoop

from .driver import Work
from .socket_driver import Closable, SocketDriver

#: Seconds for which the end of the process waits for a loop on another thread.
EXIT_TIMEOUT = 15.0


class _Sleeper:
    __slots__ = ("_future",)

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._future = loop.create_future()

    def wake(self) -> None:
        if not self._future.done() and not self._future.get_loop().is_closed():
            self._future.set_result(None)

    def sleep(self, timeout: float | None) -> asyncio.Future[None]:
        if timeout is not None:
            timer = self._future.get_loop().call_later(timeout, self.wake)
            self._future.add_done_callback(lambda _: timer.cancel())
        return self._future


class AsyncioDriver(SocketDriver):
    can_await = True

    def __init__(self) -> None:
        try:
            self._asyncio = asyncio.get_running_loop()
        except RuntimeError:
            raise LoopError(
                "`layerkit.aio` needs a running loop: call it from a coroutine, or use "
                "`layerkit.open`"
            ) from None
        super().__init__(AsyncioLoop(self._asyncio))
        self._tasks: set[asyncio.Task[None]] = set()
        self._guard: AsyncGenerator[None, None] | None = None

    def sleeper(self) -> _Sleeper:
        return _Sleeper(self._asyncio)

    def future(self, cancel: Callable[[], object]) -> tuple[asyncio.Future[Any], Done]:
        def settle(value: Any, error: BaseException | None) -> None:
            if future.done() or self._asyncio.is_closed():
                return
            if error is None:
                future.set_result(value)
            else:  # A future refuses `StopIteration`.
                is_stop = isinstance(error, StopIteration)
                future.set_exception(RuntimeError(repr(error)) if is_stop else error)

        future = self._asyncio.create_future()
        future.add_done_callback(lambda _: future.cancelled() and cancel())
        return future, settle

    def spawn(self, work: Work[None], cancelled: Callable[[], object]) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if task.cancelled() or task.exception() is not None:
                cancelled()

        task = self._asyncio.create_task(work, name="layerkit-callbacks")
        self._tasks.add(task)
        task.add_done_callback(ended)

    def watch(self, node: Closable) -> None:
        """As its last act, `asyncio.run` closes each asynchronous generator and waits for it.
        Unlike a task, this one is not met by a program that cancels or awaits all its tasks."""

        async def guard() -> AsyncGenerator[None, None]:
            try:
                yield
            except GeneratorExit:
                if self._asyncio.is_running():
                    await node._close_at_exit()
                    for task in self._tasks:
                        task.cancel()

        self._guard = guard()
        _step(self._guard)

    def at_exit(self, node: Closable) -> None:
        if self._asyncio.is_closed():
            node._report_left()
        elif self._asyncio.is_running():  # On a daemon thread.
            closing = asyncio.run_coroutine_threadsafe(node._close_at_exit(), self._asyncio)
            with contextlib.suppress(TimeoutError):
                closing.result(EXIT_TIMEOUT)
        else:
            self._asyncio.run_until_complete(node._close_at_exit())

    def must_propagate(self, error: BaseException) -> bool:
        if isinstance(error, asyncio.CancelledError):
            task = asyncio.current_task()
            return task is not None and task.cancelling() > 0
        if isinstance(error, SystemExit):
            return _came_from_signal_handler(error)
        return isinstance(error, KeyboardInterrupt)

    def close(self) -> None:
        guard, self._guard = self._guard, None
        if guard is not None and not guard.ag_running:  # type: ignore[attr-defined]
            _step(guard)


def _step(generator: AsyncGenerator[None, None]) -> None:
    """Run it to its `yield`, or from there to its end."""
    with contextlib.suppress(StopIteration, StopAsyncIteration):
        generator.asend(None).send(None)


def _came_from_signal_handler(error: BaseException) -> bool:
    handlers = map(signal.getsignal, signal.valid_signals())
    codes = {getattr(getattr(each, "func", each), "__code__", None) for each in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))
