"""Keeps a forked child from holding its parent's sockets.

A child that held them would keep the port taken and the links open after its parent had gone. It
closes only its own descriptors: a `shutdown`, or a change to a selector, would reach the parent.
"""

from __future__ import annotations

import contextlib
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Protocol, TypeVar

#: Seconds for which a fork waits for the nodes' threads to pause.
PATIENCE = 1.0


class Descriptor(Protocol):
    def close(self) -> None: ...


class Worker(Protocol):
    thread: threading.Thread

    def post(self, function: Callable[[], object]) -> None: ...


D = TypeVar("D", bound=Descriptor)

_descriptors: weakref.WeakKeyDictionary[Descriptor, None] = weakref.WeakKeyDictionary()
#: Threads that open sockets. They pause for a fork, so that none is caught between opening a
#: socket and naming it here, or with a lock that the child will need.
workers: dict[Worker, None] = {}
#: For each thread that is forking, what it sets when it has.
_forked: dict[int, threading.Event] = {}


def close_in_child(descriptor: D) -> D:
    """Every socket that a node opens or accepts is named here."""
    _descriptors[descriptor] = None
    return descriptor


def _before() -> None:
    forked = _forked[threading.get_ident()] = threading.Event()
    others = [each for each in workers.copy() if each.thread is not threading.current_thread()]
    paused = threading.Semaphore(0)

    def pause() -> None:
        paused.release()
        forked.wait(2 * PATIENCE)

    for worker in others:
        worker.post(pause)
    deadline = time.monotonic() + PATIENCE
    for _ in others:
        paused.acquire(timeout=max(deadline - time.monotonic(), 0))


def _in_parent() -> None:
    if (forked := _forked.pop(threading.get_ident(), None)) is not None:
        forked.set()


def _in_child() -> None:
    for reference in _descriptors.keyrefs():
        if (descriptor := reference()) is not None:
            with contextlib.suppress(OSError):
                descriptor.close()
    for table in (_descriptors, workers, _forked):
        table.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
