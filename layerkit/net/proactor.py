"""Lets Twisted's transports run on Windows' default asyncio loop, which cannot watch sockets."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import queue
import select
import socket
import threading
from collections.abc import Callable
from typing import Any

#: Seconds after which the thread looks whether the loop has been closed without it.
_LOOK = 1.0


class SocketWatcher:
    """Stands in for a loop, and adds `add_reader` and `add_writer` to it.

    A thread waits in `select` and posts the ready sockets to the loop, where all reading and
    writing is done. The thread waits again only after the loop has handled them.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._readers: dict[int, Callable[[], object]] = {}
        self._writers: dict[int, Callable[[], object]] = {}
        #: The readers and writers to wait for next, or None to end the thread.
        self._rounds: queue.SimpleQueue[tuple[list[int], list[int]] | None] = queue.SimpleQueue()
        self._woken, self._waker = socket.socketpair()
        self._is_waiting = self._is_closed = False
        self._thread = threading.Thread(target=self._watch, name="layerkit-select", daemon=True)
        self._thread.start()
        self._next_round()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)

    def add_reader(self, descriptor: int, function: Callable[..., object], *given: Any) -> None:
        self._readers[descriptor] = functools.partial(function, *given)
        self._interrupt()

    def add_writer(self, descriptor: int, function: Callable[..., object], *given: Any) -> None:
        self._writers[descriptor] = functools.partial(function, *given)
        self._interrupt()

    def remove_reader(self, descriptor: int) -> None:
        self._readers.pop(descriptor, None)
        self._interrupt()

    def remove_writer(self, descriptor: int) -> None:
        self._writers.pop(descriptor, None)
        self._interrupt()

    def close(self) -> None:
        self._is_closed = True
        self._rounds.put(None)
        self._interrupt()
        self._thread.join(_LOOK)

    def _interrupt(self) -> None:
        """End the present round, since its lists are out of date."""
        if self._is_waiting:
            self._is_waiting = False
            with contextlib.suppress(OSError):  # The thread has ended.
                self._waker.send(b".")

    def _next_round(self) -> None:
        if not self._is_closed:
            self._is_waiting = True
            self._rounds.put(([*self._readers], [*self._writers]))

    def _dispatch(self, readable: list[int], writable: list[int]) -> None:
        is_current, self._is_waiting = self._is_waiting, False
        try:
            if not is_current:  # A new socket may have the number of one that was ready.
                readable, writable = _select([*self._readers], [*self._writers], 0)
            tables = (self._readers, readable), (self._writers, writable)
            due = [(table, each, table.get(each)) for table, ready in tables for each in ready]
            for table, descriptor, function in due:
                if function is not None and table.get(descriptor) is function:
                    function()
        finally:
            self._next_round()

    def _watch(self) -> None:
        with self._woken, self._waker, contextlib.suppress(RuntimeError):  # The loop has closed.
            while not self._loop.is_closed():
                try:
                    if (wanted := self._rounds.get(timeout=_LOOK)) is None:
                        return
                except queue.Empty:
                    continue
                readable, writable = _select([*wanted[0], self._woken.fileno()], wanted[1], _LOOK)
                if self._woken.fileno() in readable:
                    self._woken.recv(4096)
                self._loop.call_soon_threadsafe(self._dispatch, readable, writable)


def _select(readers: list[int], writers: list[int], timeout: float) -> tuple[list[int], list[int]]:
    try:
        # Windows reports a failed `connect` as an exceptional condition, not as writability.
        readable, writable, failed = select.select(readers, writers, writers, timeout)
    except OSError:  # A socket has been closed since the lists were made, or they are empty.
        return [], []
    return readable, [*{*writable, *failed}]
