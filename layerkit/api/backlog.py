"""Messages that the application has sent and the stack cannot take yet."""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator

import attrs

from layerkit.kernel import Message
from layerkit.wire import payload

from .inbox import OVERHEAD

#: Numbers entries across backlogs, so that the older of two channels' can be told.
_serials = itertools.count()


@attrs.define(eq=False)
class BacklogEntry:
    message: Message
    size: int
    serial: int
    #: Called once the entry is within the limits or has left, if its sender waits for that.
    admitted: Callable[[], object] | None = None


@attrs.define
class _Queue:
    """The entries for one destination: those within the limits, then those beyond."""

    within: OrderedDict[BacklogEntry, None] = attrs.Factory(OrderedDict)
    beyond: OrderedDict[BacklogEntry, None] = attrs.Factory(OrderedDict)
    size: int = 0

    @property
    def head(self) -> BacklogEntry:
        return next(iter(self.within))


class Backlog:
    """The limits hold for each destination, so one blocked peer does not hold up another.
    A message for everyone keeps its place among all the others."""

    def __init__(self, limit: int, limit_bytes: int) -> None:
        self._limit, self._limit_bytes = limit, limit_bytes
        self._queues: dict[str | None, _Queue] = {}
        self.count = 0

    @property
    def size(self) -> int:
        return sum(queue.size for queue in self._queues.values())

    def has_room(self, to: str | None) -> bool:
        queue = self._queues.get(to)
        return queue is None or (len(queue.within) < self._limit and queue.size < self._limit_bytes)

    def add(self, message: Message) -> BacklogEntry | None:
        """Queue a message. Returns its entry if that is beyond the limits."""
        self.count += 1
        entry = BacklogEntry(message, OVERHEAD + payload.size(message.payload), next(_serials))
        room = self.has_room(message.to)
        queue = self._queues.get(message.to) or self._queues.setdefault(message.to, _Queue())
        if not room:
            queue.beyond[entry] = None
            return entry
        queue.within[entry] = None
        queue.size += entry.size
        return None

    def first(self, blocked: Collection[str | None]) -> BacklogEntry | None:
        """The oldest entry that can go without overtaking one for the same peer."""
        if None in blocked:
            return None
        heads = sorted((queue.head for queue in self._queues.values()), key=_serial)
        for entry in heads:
            to = entry.message.to
            if to is None and (blocked or entry is not heads[0]):
                return None
            if to not in blocked:
                return entry
        return None

    def shed(self, to: str | None) -> Message:
        return self.remove(self._queues[to].head)

    def cancel(self, entry: BacklogEntry) -> bool:
        """Take back an entry that is still beyond the limits."""
        queue = self._queues.get(entry.message.to)
        if queue is None or entry not in queue.beyond:
            return False
        del queue.beyond[entry]
        self.count -= 1
        return True

    def clear(self) -> Iterator[Message]:
        queues, self._queues, self.count = self._queues, {}, 0
        for queue in queues.values():
            yield from (entry.message for entry in (*queue.within, *queue.beyond))

    def remove(self, entry: BacklogEntry) -> Message:
        """Take out an entry that is within the limits."""
        to = entry.message.to
        queue = self._queues[to]
        del queue.within[entry]
        queue.size -= entry.size
        self.count -= 1
        while queue.beyond and self.has_room(to):
            following, _ = queue.beyond.popitem(last=False)
            queue.within[following] = None
            queue.size += following.size
            if following.admitted is not None:
                following.admitted()
        if not queue.within:
            del self._queues[to]
        return entry.message


def _serial(entry: BacklogEntry) -> int:
    return entry.serial
