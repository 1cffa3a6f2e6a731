"""Threads for work that may block."""

from __future__ import annotations

import functools
import threading
from _queue import Empty, SimpleQueue  # gevent replaces those of `queue`.
from collections.abc import Callable
from typing import Any

from . import green
from .loops import Loop

Done = Callable[[Any, BaseException | None], object]

#: Seconds for which a thread waits for more work before it ends.
IDLE = 1.0
_NAME = "layerkit-worker"


class WorkerPool:
    """Starts threads as they are needed, and calls back on the loop. Only the loop may use it.

    Unlike those of `concurrent.futures`, its threads are daemons and end when idle. So the process
    can exit while some work hangs, and a pool needs no closing. They are real threads under
    gevent too.
    """

    def __init__(self, loop: Loop, size: int, idle: float = IDLE) -> None:
        self._loop, self._size, self._patience = loop, size, idle
        self._queue: SimpleQueue[tuple[Callable[[], Any], Done]] = SimpleQueue()
        self._lock = green.native_lock()
        self._threads = self._unfinished = 0

    def run(self, function: Callable[[], Any], done: Done) -> None:
        """Call `done` with what `function()` returned and None, or None and what it raised."""
        with self._lock:
            if self._threads <= self._unfinished and self._threads < self._size:
                try:
                    green.start_native(self._serve, _NAME)
                    self._threads += 1
                except RuntimeError as error:  # There are too many, or the process is ending.
                    if not self._threads:
                        self._loop.call_later(0, functools.partial(done, None, error))
                        return
            self._unfinished += 1
            self._queue.put((function, done))

    def _serve(self) -> None:
        while (task := self._take()) is not None:
            finish = _attempt(*task)
            with self._lock:
                self._unfinished -= 1
            self._loop.call_from_thread(finish)
            del task, finish

    def _take(self) -> tuple[Callable[[], Any], Done] | None:
        while True:
            try:
                return self._queue.get(timeout=self._patience)
            except Empty:
                with self._lock:
                    if self._queue.empty():
                        self._threads -= 1
                        return None


def run_apart(loop: Loop, function: Callable[[], Any], done: Done) -> None:
    """Like `WorkerPool.run`, on a new thread. Under gevent that is a greenlet, so `function` can
    use the application's sockets, which belong to one real thread."""

    def work() -> None:
        loop.call_from_thread(_attempt(function, done))

    try:
        threading.Thread(target=work, name=_NAME, daemon=True).start()
    except RuntimeError as error:
        loop.call_later(0, functools.partial(done, None, error))


def _attempt(function: Callable[[], Any], done: Done) -> Callable[[], object]:
    try:
        return functools.partial(done, function(), None)
    except BaseException as error:
        return functools.partial(done, None, error)
