"""The messages that wait for one destination, indexed so that each kind of drop is O(1)."""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Callable, Hashable

from layerkit.kernel import Sendable

from .events import Push

#: About the bytes of an encoded push besides its rumor and its key.
PUSH_FRAMING = 48


class _Entry:
    __slots__ = ("event", "mark", "size", "slot", "subjects", "time")

    def __init__(self, event: Sendable, size: int, time: float, slot: int) -> None:
        self.event, self.size, self.time, self.slot = event, size, time, slot
        self.mark = event.obsolescence
        #: For a push with several keys, the subject of each.
        self.subjects: set[Hashable] | None = None


class ObsolescenceBuffer:
    """A queue in which a message is obsolete once a later version of its subject is queued.

    A push with several keys stays whole, which is many times cheaper, until two queued messages
    have one subject and either is in such a push. Then all are split into their rumors.
    """

    def __init__(self) -> None:
        self._queue: OrderedDict[_Entry, None] = OrderedDict()
        #: The same entries in no order, for drawing one at random.
        self._slots: list[_Entry] = []
        self._latest: dict[Hashable, _Entry] = {}
        self._obsolete: OrderedDict[_Entry, None] = OrderedDict()
        #: The subjects in whole pushes.
        self._in_whole: set[Hashable] = set()
        self.size = 0

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def since(self) -> float:
        """When the oldest message was put in. There must be one."""
        return next(iter(self._queue)).time

    def put(self, event: Sendable, size: int, time: float) -> None:
        if isinstance(event, Push) and event.keys is not None:
            self._put_keyed(event, [key for key in event.keys if key is not None], size, time)
            return
        if self._in_whole and event.obsolescence and event.obsolescence[0] in self._in_whole:
            self._split_all()
        entry = self._append(event, size, time)
        if entry.mark is None:
            return
        subject, version = entry.mark
        rival = self._latest.setdefault(subject, entry)
        if rival is not entry:
            assert rival.mark is not None
            if rival.mark[1] < version:
                self._latest[subject], entry = entry, rival
            self._obsolete[entry] = None

    def take(self) -> Sendable:
        """Remove the oldest message."""
        return self._remove(next(iter(self._queue)))

    def take_obsolete(self) -> Sendable | None:
        return self._remove(next(iter(self._obsolete))) if self._obsolete else None

    def take_any(self, draw: Callable[[int], int]) -> Sendable:
        """Remove the message that `draw(count)` picks."""
        return self._remove(self._slots[draw(len(self._slots))])

    def _append(self, event: Sendable, size: int, time: float) -> _Entry:
        entry = _Entry(event, size, time, len(self._slots))
        self._queue[entry] = None
        self._slots.append(entry)
        self.size += size
        return entry

    def _put_keyed(self, push: Push, keys: list[str], size: int, time: float) -> None:
        subjects: set[Hashable] = set(zip(itertools.repeat((push.sender, push.incarnation)), keys))
        if not self._in_whole.isdisjoint(subjects):
            self._split_all()
        elif len(subjects) == len(keys) and self._latest.keys().isdisjoint(subjects):
            self._append(push, size, time).subjects = subjects
            self._in_whole |= subjects
            return
        self._put_singles(push, time)

    def _put_singles(self, push: Push, time: float) -> None:
        for single in push.singles():
            self.put(single, len(single.bodies[0]) + len(single.key or "") + PUSH_FRAMING, time)

    def _split_all(self) -> None:
        """Take out all from the first whole push on, and put it back in the same order."""
        tail: list[_Entry] = []
        while self._in_whole:
            tail.append(next(reversed(self._queue)))
            self._remove(tail[-1])
        for entry in reversed(tail):
            if isinstance(entry.event, Push) and entry.subjects is not None:
                self._put_singles(entry.event, entry.time)
            else:
                self.put(entry.event, entry.size, entry.time)

    def _remove(self, entry: _Entry) -> Sendable:
        del self._queue[entry]
        last = self._slots.pop()
        if last is not entry:
            self._slots[entry.slot], last.slot = last, entry.slot
        self.size -= entry.size
        if entry.subjects is not None:
            self._in_whole -= entry.subjects
        elif entry in self._obsolete:
            del self._obsolete[entry]
        elif entry.mark is not None:
            del self._latest[entry.mark[0]]
        return entry.event
