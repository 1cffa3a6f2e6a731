"""What becomes of open nodes when their process forks or ends."""

from __future__ import annotations

import atexit
import os
import sys
import threading
import weakref
from typing import Protocol


class Resident(Protocol):
    def _at_exit(self) -> None:
        """Flush and close."""

    def _disown(self) -> None:
        """This is a forked child, and the node is its parent's."""


#: The open nodes, oldest first.
_nodes: weakref.WeakKeyDictionary[Resident, None] = weakref.WeakKeyDictionary()
#: The process in which the exit hooks were last set.
_hooked: int | None = None


def enrol(node: Resident) -> None:
    global _hooked
    _nodes[node] = None
    if _hooked != os.getpid():
        _hooked = os.getpid()
        atexit.register(_close_all)
        if (util := sys.modules.get("multiprocessing.util")) is not None:
            _hook_worker()
            # A fork server's worker imports the program first, and then forgets its finalizers.
            util.register_after_fork(_hook_worker, lambda hook: hook())


def forget(node: Resident) -> None:
    _nodes.pop(node, None)


def _open_nodes() -> list[Resident]:
    return [node for reference in _nodes.keyrefs() if (node := reference()) is not None]


def _close_all() -> None:
    for node in reversed(_open_nodes()):
        node._at_exit()


def _hook_worker() -> None:
    """Before Python 3.13, a forked `multiprocessing` worker runs these hooks, not `atexit`'s."""
    sys.modules["multiprocessing.util"].Finalize(None, _close_in_worker, exitpriority=-100)


def _close_in_worker() -> None:
    import multiprocessing

    if multiprocessing.parent_process() is None or multiprocessing.get_start_method() == "spawn":
        return

    def working() -> list[threading.Thread]:
        others = set(threading.enumerate()) - {threading.current_thread(), threading.main_thread()}
        return [each for each in others if not each.daemon]

    def close_last() -> None:
        while threads := working():
            threads[0].join()
        _close_all()

    if working():  # The worker waits for them only after this hook, and they may still send.
        threading.Thread(target=close_last, name="layerkit-exit", daemon=False).start()
    else:
        _close_all()


def _in_child() -> None:
    for node in _open_nodes():
        node._disown()
    _nodes.clear()
    atexit.unregister(_close_all)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
