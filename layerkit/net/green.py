"""What changes when gevent or eventlet has replaced threads with greenlets.

Under gevent a node's "thread" is a greenlet, and its loop waits through gevent's hub. Work that
blocks outside Python's sockets, such as a disk's, needs a real thread, or it would stop them all.
"""

from __future__ import annotations

import _thread
import sys
import threading
from collections.abc import Callable
from typing import Any

from layerkit.kernel.errors import LoopError


def has_gevent_threads() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))


def has_eventlet_threads() -> bool:
    patcher = sys.modules.get("eventlet.patcher")
    return patcher is not None and bool(patcher.is_monkey_patched("thread"))


def refuse_eventlet() -> None:
    if has_eventlet_threads():
        raise LoopError(
            "layerkit cannot run where eventlet has patched threads: use gevent, or leave threads "
            "unpatched with `eventlet.monkey_patch(thread=False)`"
        )


def native_lock() -> Any:
    """A lock that works between real threads. A greenlet must not yield while it holds one."""
    return _original("allocate_lock")()


def start_native(function: Callable[[], object], name: str) -> None:
    """Run `function` on a real daemon thread."""
    if has_gevent_threads() or has_eventlet_threads():
        _original("start_new_thread")(function, ())
    else:
        threading.Thread(target=function, name=name, daemon=True).start()


def _original(name: str) -> Any:
    if has_eventlet_threads():
        return getattr(sys.modules["eventlet.patcher"].original("_thread"), name)
    monkey = sys.modules.get("gevent.monkey")
    return getattr(_thread, name) if monkey is None else monkey.get_original("_thread", name)
