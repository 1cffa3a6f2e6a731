"""Threads for work that may block."""

from __future__ import annotations

import functools
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from .loops import Loop

Done = Callable[[Any, BaseException | None], object]

#: Seconds for which a thread waits for more work before it ends.
IDLE = 1.0


class WorkerPool:
    """Starts threads as they are needed, and calls back on the loop.

    Unlike those of `concurrent.futures`, its threads are daemons and end when idle. So the process
    can exit while some work hangs, and a pool needs no closing.
    """

    def __init__(self, loop: Loop, size: int, idle: float = IDLE) -> None:
        self._loop, self._size, self._patience = loop, size, idle
        self._queue: deque[tuple[Callable[[], Any], Done]] = deque()
        self._changed = threading.Condition()
        self._threads = self._idle = 0

    def run(self, function: Callable[[], Any], done: Done) -> None:
        """Call `done` with what `function()` returned and None, or None and what it raised."""
        with self._changed:
            self._queue.append((function, done))
            self._changed.notify()
            if len(self._queue) <= self._idle or self._threads >= self._size:
                return
            try:
                threading.Thread(target=self._serve, name="layerkit-worker", daemon=True).start()
                self._threads += 1
            except RuntimeError as error:  # There are too many threads, or the process is ending.
                if not self._threads:
                    self._loop.call_later(0, functools.partial(self._queue.pop()[1], None, error))

    def _serve(self) -> None:
        while (task := self._take()) is not None:
            function, done = task
            try:
                finish = functools.partial(done, function(), None)
            except BaseException as error:
                finish = functools.partial(done, None, error)
            self._loop.call_from_thread(finish)
            del task, function, done, finish

    def _take(self) -> tuple[Callable[[], Any], Done] | None:
        with self._changed:
            self._idle += 1
            has_work = self._changed.wait_for(lambda: self._queue, self._patience)
            self._idle -= 1
            if has_work:
                return self._queue.popleft()
            self._threads -= 1
            return None
