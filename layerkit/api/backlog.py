"""What the application has sent and the stack cannot take yet: messages, calls and answers."""

from __future__ import annotations

import enum
import itertools
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator
from typing import Any

import attrs

from .inbox import OVERHEAD

#: Numbers entries across backlogs, so that the older of two channels' can be told.
_serials = itertools.count()
#: The destination of the calls that carry no message. No address looks like it.
LOCAL = "\0"


class Kind(enum.Enum):
    """What an entry is, which decides what it waits for besides a blocked destination."""

    #: Also waits while the whole stack is blocked.
    MESSAGE = enum.auto()
    #: Also waits for the earlier messages to everyone.
    CALL = enum.auto()
    #: The answer to a peer's call. It goes although the whole stack is blocked.
    ANSWER = enum.auto()


@attrs.define(eq=False)
class BacklogEntry:
    #: The event to send down or, for an answer, the function that gives it.
    item: Any
    kind: Kind
    to: str | None
    size: int
    #: How many messages it counts as.
    rows: int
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
    #: The bytes and the rows of the entries within the limits.
    size: int = 0
    rows: int = 0

    @property
    def head(self) -> BacklogEntry:
        return next(iter(self.within))


class Backlog:
    """There is a queue with its own limits for each destination, so one blocked peer does not hold
    up another.

    A message for everyone keeps its place among the messages for single peers, unless the stack
    has `relayed` it: then it travels through the group, and waits for no single peer. A call that
    carries no message keeps its place among all messages and calls.
    """

    def __init__(self, limit: int, limit_bytes: int, relayed: bool) -> None:
        self.limit, self._limit_bytes = limit, limit_bytes
        self.relayed = relayed
        self._queues: dict[str | None, _Queue] = {}
        self.count = 0

    @property
    def size(self) -> int:
        return sum(queue.size for queue in self._queues.values())

    def count_for(self, to: str | None) -> int:
        queue = self._queues.get(to)
        return 0 if queue is None else queue.rows + sum(entry.rows for entry in queue.beyond)

    def has_room(self, to: str | None) -> bool:
        queue = self._queues.get(to)
        return queue is None or (queue.rows < self.limit and queue.size < self._limit_bytes)

    def room(self, to: str | None) -> tuple[int, int]:
        """The messages and the bytes that are left within the limits."""
        if (queue := self._queues.get(to)) is None:
            return self.limit, self._limit_bytes
        return self.limit - queue.rows, self._limit_bytes - queue.size

    def add(self, item: Any, kind: Kind, to: str | None, size: int, rows: int = 1) -> BacklogEntry:
        self.count += rows
        size += OVERHEAD * rows
        entry = BacklogEntry(item, kind, to, size, rows, next(_serials), self.has_room(to))
        queue = self._queues.get(to) or self._queues.setdefault(to, _Queue())
        if entry.within:
            queue.within[entry] = None
            queue.size, queue.rows = queue.size + size, queue.rows + rows
        else:
            queue.beyond[entry] = None
        return entry

    def first(self, blocked: Collection[str | None]) -> BacklogEntry | None:
        """The oldest entry that can go now without overtaking one that it must follow."""
        heads = sorted((queue.head for queue in self._queues.values()), key=_serial)
        may_go = set(Kind) - {Kind.MESSAGE} if None in blocked else set(Kind)
        for entry in heads:
            is_oldest = entry is heads[0]
            if entry.to == LOCAL:
                if is_oldest:
                    return entry
                may_go &= {Kind.ANSWER}
            elif entry.to is None:
                is_free = None not in blocked and (self.relayed or (is_oldest and not blocked))
                if is_free and entry.kind in may_go:
                    return entry
                if not self.relayed:
                    return None
                may_go.discard(Kind.CALL)
            elif entry.to not in blocked and entry.kind in may_go:
                return entry
        return None

    def oldest(self, to: str | None) -> BacklogEntry:
        return self._queues[to].head

    def cancel(self, entry: BacklogEntry) -> None:
        """Take back an entry, if it is still here."""
        queue = self._queues.get(entry.to) or _Queue()
        if entry in queue.within:
            self.remove(entry)
        elif entry in queue.beyond:
            del queue.beyond[entry]
            self.count -= entry.rows

    def clear(self) -> Iterator[BacklogEntry]:
        queues, self._queues, self.count = self._queues, {}, 0
        for queue in queues.values():
            yield from (*queue.within, *queue.beyond)

    def remove(self, entry: BacklogEntry) -> None:
        """Take out an entry that is within the limits."""
        queue = self._queues[entry.to]
        del queue.within[entry]
        queue.size, queue.rows = queue.size - entry.size, queue.rows - entry.rows
        self.count -= entry.rows
        while queue.beyond and self.has_room(entry.to):
            following, _ = queue.beyond.popitem(last=False)
            queue.within[following], following.within = None, True
            queue.size, queue.rows = queue.size + following.size, queue.rows + following.rows
            if following.admitted is not None:
                following.admitted()
        if not queue.within:
            del self._queues[entry.to]


def _serial(entry: BacklogEntry) -> int:
    return entry.serial
