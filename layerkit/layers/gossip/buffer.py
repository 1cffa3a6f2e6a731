"""The messages that wait for one destination, indexed so that each kind of drop is O(1)."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable

from layerkit.kernel import Sendable


class _Entry:
    __slots__ = ("event", "mark", "size", "slot", "time")

    def __init__(self, event: Sendable, size: int, time: float, slot: int) -> None:
        self.event, self.size, self.time, self.slot = event, size, time, slot
        self.mark = event.obsolescence


class ObsolescenceBuffer:
    """A queue in which a message is obsolete once a later version of its subject is queued."""

    def __init__(self) -> None:
        self._queue: OrderedDict[_Entry, None] = OrderedDict()
        #: The same entries in no order, for drawing one at random.
        self._slots: list[_Entry] = []
        self._latest: dict[Hashable, _Entry] = {}
        self._obsolete: OrderedDict[_Entry, None] = OrderedDict()
        self.size = 0

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def since(self) -> float:
        """When the oldest message was put in. There must be one."""
        return next(iter(self._queue)).time

    def put(self, event: Sendable, size: int, time: float) -> None:
        entry = _Entry(event, size, time, len(self._slots))
        self._queue[entry] = None
        self._slots.append(entry)
        self.size += size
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

    def _remove(self, entry: _Entry) -> Sendable:
        del self._queue[entry]
        last = self._slots.pop()
        if last is not entry:
            self._slots[entry.slot], last.slot = last, entry.slot
        self.size -= entry.size
        if entry in self._obsolete:
            del self._obsolete[entry]
        elif entry.mark is not None:
            del self._latest[entry.mark[0]]
        return entry.event
