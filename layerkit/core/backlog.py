"""Messages that the application has sent and the stack cannot take yet."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Container, Iterator

import attrs

from layerkit.kernel import Message
from layerkit.wire import payload

from .inbox import OVERHEAD


@attrs.define(eq=False)
class Entry:
    message: Message
    size: int
    serial: int
    #: Called once the entry is within the limits or has left, if its sender waits for that.
    admitted: Callable[[], object] | None = None


@attrs.define
class _Queue:
    """The entries for one destination: those within the limits, then those beyond."""

    within: OrderedDict[Entry, None] = attrs.Factory(OrderedDict)
    beyond: OrderedDict[Entry, None] = attrs.Factory(OrderedDict)
    size: int = 0

    @property
    def head(self) -> Entry:
        return next(iter(self.within))


class Backlog:
    """The limits hold for each destination, so one blocked peer does not hold up another.
    A message for everyone keeps its place among all the others."""

    def __init__(self, limit: int, limit_bytes: int) -> None:
        self._limit, self._limit_bytes = limit, limit_bytes
        self._queues: dict[str | None, _Queue] = {}
        self._serial = 0
        self.count = 0

    @property
    def size(self) -> int:
        return sum(queue.size for queue in self._queues.values())

    def has_room(self, to: str | None) -> bool:
        queue = self._queues.get(to)
        return queue is None or (len(queue.within) < self._limit and queue.size < self._limit_bytes)

    def add(self, message: Message) -> Entry | None:
        """Queue a message. Returns its entry if that is beyond the limits."""
        self._serial += 1
        self.count += 1
        entry = Entry(message, OVERHEAD + payload.size(message.payload), self._serial)
        room = self.has_room(message.to)
        queue = self._queues.get(message.to) or self._queues.setdefault(message.to, _Queue())
        if not room:
            queue.beyond[entry] = None
            return entry
        queue.within[entry] = None
        queue.size += entry.size
        return None

    def take(self, blocked: Container[str | None], any_blocked: bool) -> Message | None:
        """The oldest message that can go without overtaking one for the same peer."""
        if None in blocked:
            return None
        heads = sorted((queue.head for queue in self._queues.values()), key=_serial)
        for entry in heads:
            to = entry.message.to
            if to is None and (any_blocked or entry is not heads[0]):
                return None
            if to not in blocked:
                return self._remove(entry)
        return None

    def shed(self, to: str | None) -> Message:
        return self._remove(self._queues[to].head)

    def cancel(self, entry: Entry) -> bool:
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

    def _remove(self, entry: Entry) -> Message:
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


def _serial(entry: Entry) -> int:
    return entry.serial
