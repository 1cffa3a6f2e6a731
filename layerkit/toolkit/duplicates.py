"""What a receiver remembers so that it delivers nothing twice, and no old value after a new."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from layerkit.kernel import Context, Malformed

from .bounded import BoundedMap
from .ranges import MAX_NUMBER, Ranges

#: One incarnation of one sender: its address, and the number that it drew when its channel opened.
Origin = tuple[str, int]

#: Senders that are remembered; gaps in each one's numbers; keys of all of them together.
MAX_ORIGINS, MAX_GAPS, MAX_KEYS = 16384, 4096, 100_000


def new_incarnation(ctx: Context) -> int:
    """A number that tells this opening of a channel from earlier ones at the same address."""
    return int.from_bytes(ctx.entropy(4))


class DuplicateFilter:
    """Tells a new message from a repeated one, by its sender and sequence number.

    A sender is any `(address, incarnation)`. Of each one's numbers at most `max_gaps` gaps are
    remembered; older gaps count as seen. Of more than `max_origins` senders, the one that has
    been quiet for longest is forgotten, and a very late copy of its messages would pass as new.
    """

    def __init__(self, max_origins: int = MAX_ORIGINS, max_gaps: int = MAX_GAPS) -> None:
        self._max_gaps = max_gaps
        #: The sender that was last asked about, whose next number is the usual case.
        self._last, self._last_window = ("", -1), Ranges()
        self.windows: BoundedMap[Origin, Ranges] = BoundedMap(max_origins)

    def of(self, origin: Origin) -> Ranges:
        """The numbers seen from this sender. Adding to them marks more as seen."""
        windows = self.windows
        try:
            windows.move_to_end(origin)
        except KeyError:
            windows[origin] = Ranges()
        self._last, self._last_window = origin, windows[origin]
        return self._last_window

    def add(self, origin: Origin, number: int) -> bool:
        """Mark a number as seen, and say whether it was new. Raises `Malformed` if it is
        negative or absurdly large."""
        if not 0 <= number < MAX_NUMBER:
            raise Malformed("a sequence number is out of range")
        if origin == self._last:
            window = self._last_window
            if window.edges and window.edges[-1] == number:
                window.edges[-1] += 1
                return True
        window = self.of(origin)
        if not window.add(number):
            return False
        if len(window.edges) > 2 * self._max_gaps:
            window.close_gaps(self._max_gaps // 2)
        return True

    def add_span(self, origin: Origin, start: int, end: int) -> bool:
        """`add` for the numbers from `start` up to `end`. Unless all are new, none is marked."""
        if not 0 <= start < end <= MAX_NUMBER:
            raise Malformed("a sequence number is out of range")
        window = self.of(origin)
        if window.edges and window.edges[-1] == start:
            window.edges[-1] = end
            return True
        if Ranges((start, end)) & window:
            return False
        window.add_span(start, end)
        if len(window.edges) > 2 * self._max_gaps:
            window.close_gaps(self._max_gaps // 2)
        return True


class _Sender:
    __slots__ = ("floor", "latest", "newest")

    def __init__(self) -> None:
        #: Only texts and numbers, so the garbage collector never visits it.
        self.latest: dict[str, int] = {}
        #: The highest number among the keys that have been forgotten, and among all.
        self.floor = self.newest = -1


class Versions:
    """The number of the last message that was delivered for each sender and key.

    Beyond `max_keys` in all, the senders with the most keys lose the older half of them.
    """

    def __init__(self, max_keys: int = MAX_KEYS) -> None:
        self._max_keys, self._count = max_keys, 0
        self._senders: BoundedMap[Hashable, _Sender] = BoundedMap(MAX_ORIGINS, self._evicted)

    def __len__(self) -> int:
        return self._count

    def get(self, origin: Hashable, key: str) -> int:
        """The key's last number, or -1 if it has none or has been forgotten."""
        return -1 if (sender := self._senders.get(origin)) is None else sender.latest.get(key, -1)

    def newest(self, origin: Hashable) -> int:
        """The highest number of any of the sender's keys, or -1."""
        return -1 if (sender := self._senders.get(origin)) is None else sender.newest

    def record(self, origin: Hashable, keys: Sequence[Any], numbers: Sequence[int]) -> None:
        """Make these the last numbers of their keys. They must be in rising order."""
        sender = self._sender(origin)
        before = len(sender.latest)
        sender.latest.update(zip(keys, numbers, strict=True))
        sender.newest = max(sender.newest, numbers[-1])
        self._count += len(sender.latest) - before
        while self._count > self._max_keys:
            self._shrink()

    def admit(self, origin: Hashable, key: str, number: int) -> bool:
        """Whether this value may be delivered, because no later one of its key can have been. If
        so, it is recorded as the last."""
        sender = self._sender(origin)
        if number <= sender.latest.get(key, sender.floor):
            return False
        self._count += key not in sender.latest
        sender.latest[key], sender.newest = number, max(number, sender.newest)
        if self._count > self._max_keys:
            self._shrink()
        return True

    def admit_all(self, origin: Hashable, keys: list[Any], first: int) -> list[bool] | None:
        """`admit` for values numbered from `first` on, of which some may have None for a key.
        Returns None if all may be delivered."""
        if self.newest(origin) < first and None not in keys:
            self.record(origin, keys, range(first, first + len(keys)))
            return None
        verdicts = [
            key is None or self.admit(origin, key, number) for number, key in enumerate(keys, first)
        ]
        return None if all(verdicts) else verdicts

    def forget(self, origin: Hashable) -> None:
        if (sender := self._senders.pop(origin, None)) is not None:
            self._evicted(origin, sender)

    def _sender(self, origin: Hashable) -> _Sender:
        try:
            self._senders.move_to_end(origin)
        except KeyError:
            self._senders[origin] = _Sender()
        return self._senders[origin]

    def _evicted(self, _: Hashable, sender: _Sender) -> None:
        self._count -= len(sender.latest)

    def _shrink(self) -> None:
        """Senders with half the mean or more have half the keys, so this frees a quarter."""
        senders = [each for each in self._senders.values() if each.latest]
        half_mean = self._count / len(senders) / 2
        for sender in senders:
            if (before := len(sender.latest)) >= half_mean:
                median = sorted(sender.latest.values())[(before - 1) // 2]
                sender.latest = {key: n for key, n in sender.latest.items() if n > median}
                sender.floor = max(sender.floor, median)
                self._count -= before - len(sender.latest)
