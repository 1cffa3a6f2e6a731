"""Keeps Python's garbage collector from running many times within one large read.

A full read holds over a thousand small messages. The collector runs after every 700 new objects, so
it would take them for long-lived, and soon go through the whole heap because of them. That was half
of a receiver's time. Its threshold is raised for the one call, and it is never switched off.
"""

from __future__ import annotations

import gc
from collections.abc import Callable

#: Bytes from which on a read is large, and the new objects that one may make between collections.
LARGE_READ, THRESHOLD = 4096, 20_000


def handle_large_read(handle: Callable[[bytes], object], data: bytes) -> None:
    usual = gc.get_threshold()[0]
    if not 0 < usual < THRESHOLD:
        handle(data)
        return
    gc.set_threshold(THRESHOLD)
    try:
        handle(data)
    finally:
        if gc.get_threshold()[0] == THRESHOLD:  # Else the application has set its own meanwhile.
            gc.set_threshold(usual)
