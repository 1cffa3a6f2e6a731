"""What a receiver remembers so that it delivers nothing twice, and no old value after a new."""

from __future__ import annotations

import itertools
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


class Versions:
    """The number of the last message that was delivered for each sender and key."""

    def __init__(self, max_keys: int = MAX_KEYS) -> None:
        self._latest: BoundedMap[tuple[Origin, str], int] = BoundedMap(max_keys, self._forget)
        #: For each sender, the highest number among its keys that have been forgotten.
        self._floors: BoundedMap[Origin, int] = BoundedMap(MAX_ORIGINS)

    def __len__(self) -> int:
        return len(self._latest)

    def admit(self, origin: Origin, key: str, number: int) -> bool:
        """Whether this value may be delivered, because no later one of its key has been. If so,
        it is recorded as the latest."""
        latest = self._latest.get((origin, key))
        if number <= (self._floors.get(origin, -1) if latest is None else latest):
            return False
        self._latest.refresh((origin, key), number)
        return True

    def admit_all(self, origin: Origin, keys: list[Any], first: int) -> list[bool] | None:
        """`admit` for values numbered from `first` on, of which some may have None for a key.
        Returns None if all may be delivered."""
        entries = list(zip(itertools.repeat(origin), keys))
        newest = max(map(self._latest.get, entries, itertools.repeat(self._floors.get(origin, -1))))
        if newest < first and None not in keys:
            self._latest.refresh_all(entries, itertools.count(first))
            return None
        verdicts = [
            key is None or self.admit(origin, key, number) for number, key in enumerate(keys, first)
        ]
        return None if all(verdicts) else verdicts

    def _forget(self, entry: tuple[Origin, str], number: int) -> None:
        origin, _ = entry
        self._floors.refresh(origin, max(number, self._floors.get(origin, -1)))
