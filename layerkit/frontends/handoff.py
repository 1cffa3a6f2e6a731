"""Carries sends from the application's threads to the node's."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any


class Handoff:
    """There is one for each node, so that its channels' messages keep the order of the calls."""

    #: Bytes that may be on their way, and what a message is taken to cost besides its payload.
    CAPACITY, OVERHEAD = 2**20, 512

    def __init__(self, emptied: Callable[[], object]) -> None:
        self.lock = threading.RLock()
        #: Each send's `App` and then its draft, all in a row. An object for each send would keep
        #: the garbage collector busy, which took a third of a sender's time.
        self.entries: list[Any] = []
        self.room = self.CAPACITY
        self._emptied = emptied

    def deliver(self) -> None:
        """Runs on the node's thread."""
        with self.lock:
            entries, self.entries = self.entries, []
            was_full, self.room = self.room <= 0, self.CAPACITY
        for app, body, to, topic, key in zip(*[iter(entries)] * 5, strict=True):
            app.submit(body, to, topic, key)
        if was_full:
            self._emptied()
