"""The blocking API's driver: the node runs on a thread of its own.

A signal handler may call in while the code that it interrupted holds any lock of ours. So that
thread never waits for one, and the application sleeps on bare locks that only it acquires.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from layerkit.api.calls import Done
from layerkit.api.outcome import Outcome
from layerkit.kernel import LayerkitError
from layerkit.net.loops import LoopThread, ThreadLoop

from .driver import Work, run, tie
from .handoff import Handoff
from .socket_driver import Closable, SocketDriver

T = TypeVar("T")


class _Sleeper:
    __slots__ = ("_lock",)

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def wake(self) -> None:
        if self._lock.locked():
            try:  # noqa: SIM105 (`suppress` would slow every message that is waited for.)
                self._lock.release()
            except RuntimeError:
                pass

    async def sleep(self, timeout: float | None) -> None:
        self._lock.acquire(timeout=-1 if timeout is None else min(timeout, threading.TIMEOUT_MAX))


class NodeThread(SocketDriver):
    def __init__(self) -> None:
        self._posted: deque[Callable[[], object]] = deque()
        self.handoff = Handoff()
        self._stopped = False
        #: Once the thread has stopped, callers run what they post themselves, one at a time.
        self._afterwards = threading.RLock()
        self._thread = LoopThread(self._has_stopped)
        self._node: Closable | None = None
        super().__init__(ThreadLoop(self._thread))

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread.thread

    def sleeper(self) -> _Sleeper:
        return _Sleeper()

    def future(self, cancel: Callable[[], object]) -> tuple[Future[Any], Done]:
        return (future := Future[Any]()), tie(future, cancel)

    def spawn(self, work: Work[None], cancelled: Callable[[], object]) -> None:
        threading.Thread(target=run, args=[work], name="layerkit-callbacks", daemon=True).start()

    def watch(self, node: Closable) -> None:
        self._node = node  # It lives as long as its thread, even if the application drops it.

    def at_exit(self, node: Closable) -> None:
        run(node._close_at_exit())

    def call(self, function: Callable[[], T]) -> T:
        if self.is_current:
            return function()
        outcome, sleeper = Outcome[T](), _Sleeper()
        outcome.on_done = sleeper.wake

        def settle() -> None:
            try:
                outcome.succeed(function())
            except BaseException as error:
                outcome.fail(error)

        self.post(settle)
        run(sleeper.sleep(None))
        return outcome.result()

    def post(self, function: Callable[[], object]) -> None:
        self._posted.append(function)
        if self._stopped:
            self._has_stopped()
        else:
            self._thread.post(self._run_posted)

    def send(self, function: Callable[[], object], *, is_awaited: bool = False) -> None:
        if is_awaited and self.is_current:
            raise LayerkitError("the node's own thread cannot wait for an answer: use `start`")
        handoff = self.handoff
        handoff.entries += None, function, None, None, None
        # `due` may have been set by code that a signal handler interrupted before it could post.
        if is_awaited or not handoff.due:
            handoff.due = True
            self.post(handoff.deliver)

    def close(self) -> None:
        self._thread.stop()

    def join(self) -> None:
        self._thread.join()

    def _run_posted(self) -> None:
        for _ in range(len(self._posted)):
            if self._posted:
                self._posted.popleft()()

    def _has_stopped(self) -> None:
        self._stopped, self._node = True, None
        with self._afterwards:
            self._run_posted()
