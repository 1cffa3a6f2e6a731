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
    #: Whether it is within the limits.
    within: bool
    #: Set while its sender may still take it back, and called once it is within the limits.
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
    A message for everyone keeps its place among all the others, unless it is `relayed`: then it
    takes its own way through the group, and waits for no single peer."""

    def __init__(self, limit: int, limit_bytes: int, relayed: bool) -> None:
        self._limit, self._limit_bytes = limit, limit_bytes
        self.relayed = relayed
        self._queues: dict[str | None, _Queue] = {}
        self.count = 0

    @property
    def size(self) -> int:
        return sum(queue.size for queue in self._queues.values())

    def count_for(self, to: str | None) -> int:
        queue = self._queues.get(to)
        return 0 if queue is None else len(queue.within) + len(queue.beyond)

    def has_room(self, to: str | None) -> bool:
        queue = self._queues.get(to)
        return queue is None or (len(queue.within) < self._limit and queue.size < self._limit_bytes)

    def add(self, message: Message) -> BacklogEntry:
        self.count += 1
        size = OVERHEAD + payload.size(message.payload)
        entry = BacklogEntry(message, size, next(_serials), self.has_room(message.to))
        queue = self._queues.get(message.to) or self._queues.setdefault(message.to, _Queue())
        if entry.within:
            queue.within[entry] = None
            queue.size += entry.size
        else:
            queue.beyond[entry] = None
        return entry

    def first(self, blocked: Collection[str | None]) -> BacklogEntry | None:
        """The oldest entry that can go without overtaking one for the same peer."""
        if None in blocked:
            return None
        heads = sorted((queue.head for queue in self._queues.values()), key=_serial)
        for entry in heads:
            to = entry.message.to
            if to is None and not self.relayed and (blocked or entry is not heads[0]):
                return None
            if to not in blocked:
                return entry
        return None

    def shed(self, to: str | None) -> Message:
        return self.remove(self._queues[to].head)

    def cancel(self, entry: BacklogEntry) -> None:
        """Take back an entry, if it is still here."""
        queue = self._queues.get(entry.message.to) or _Queue()
        if entry in queue.within:
            self.remove(entry)
        elif entry in queue.beyond:
            del queue.beyond[entry]
            self.count -= 1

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
            queue.within[following], following.within = None, True
            queue.size += following.size
            if following.admitted is not None:
                following.admitted()
        if not queue.within:
            del self._queues[to]
        return entry.message


def _serial(entry: BacklogEntry) -> int:
    return entry.serial
