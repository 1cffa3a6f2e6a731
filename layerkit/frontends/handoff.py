"""Carries sends and calls from the application's threads to the node's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from layerkit.wire.batches import MAX_BYTES, MAX_ROWS

#: The items of one send: its `ChannelCore`, and then its draft. A function that is to run in
#: its turn among the sends has None for the first, and is the second.
_ITEMS = 5
#: The items that are tried as one run of messages.
_RUN = MAX_ROWS * _ITEMS


class Handoff:
    """There is one for each node, so that its channels' messages keep the order of the calls.

    It has no lock. A sender takes room, extends `entries` in one step, and then has `deliver`
    run unless that is `due` already. The node removes only what it has seen.
    """

    #: Bytes that may be on their way, and what a message is taken to cost besides its payload.
    CAPACITY, OVERHEAD = 2**20, 512

    def __init__(self) -> None:
        #: One flat list. With an object for each send, garbage collection took a third of a
        #: sender's time.
        self.entries: list[Any] = []
        self.room = self.CAPACITY
        self.due = False
        #: To be called when there is room again.
        self.waiting: set[Callable[[], object]] = set()
        #: Sends that came after their channel's end. Each is fetched by its sender.
        self._late: list[tuple[Any, ...]] = []

    def deliver(self) -> None:
        """Runs where the node does."""
        self.due = False
        entries = self.entries[:]
        del self.entries[: len(entries)]
        self.room = self.CAPACITY
        for start in range(0, len(entries), _RUN):
            run = entries[start : start + _RUN]
            if len(run) > 8 * _ITEMS and _submit_together(run):
                continue
            for core, body, to, topic, key in zip(*[iter(run)] * _ITEMS, strict=True):
                if core is None:
                    body()
                elif core.left is None:
                    core.app.outbox.submit(body, to, topic, key)
                else:
                    self._late.append((core, body, to, topic, key))
        while self.waiting:
            self.waiting.pop()()

    def was_late(self, *send: Any) -> bool:
        """Whether a send that raced with `close` lost. Runs where the node does."""
        self.deliver()
        if late := send in self._late:
            self._late.remove(send)
        return late


def _submit_together(run: list[Any]) -> bool:
    """Send them as one batch, if they are small and have one channel and one destination."""
    cores, bodies, destinations, topics, keys = (run[n::_ITEMS] for n in range(_ITEMS))
    core, to = cores[0], destinations[0]
    if core is None or not cores.count(core) == destinations.count(to) == len(cores):
        return False
    if core.left is not None or {*map(type, bodies)} != {bytes}:
        return False
    if sum(map(len, bodies)) > 2 * MAX_BYTES or not core.app.outbox.takes(len(bodies)):
        return False
    core.app.outbox.submit_all(bodies, to, topics, keys)
    return True
