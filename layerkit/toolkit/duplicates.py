"""What a receiver remembers so that it delivers nothing twice, and no old value after a new."""

from __future__ import annotations

from collections import OrderedDict

from layerkit.kernel import Context, Malformed, Sendable

from .ranges import MAX_NUMBER, Ranges

#: One life of one sender: its address, and the number that it drew when its channel opened.
Origin = tuple[str, int]

#: Senders that are remembered; gaps in each one's numbers; keys of all of them together.
MAX_ORIGINS, MAX_GAPS, MAX_KEYS = 16384, 4096, 100_000


def new_incarnation(ctx: Context) -> int:
    """A number that tells this opening of a channel from earlier ones at the same address."""
    return int.from_bytes(ctx.entropy(4))


def key_of(event: Sendable) -> str | None:
    """The key of a message, or of any event that has one."""
    key = getattr(event, "key", None)
    return key if isinstance(key, str) else None


class DuplicateFilter:
    """A window of sequence numbers for each sender. What has left the window counts as seen."""

    __slots__ = ("_last", "_last_window", "_limit", "_max_gaps", "windows")

    def __init__(self, max_origins: int = MAX_ORIGINS, max_gaps: int = MAX_GAPS) -> None:
        self._limit, self._max_gaps = max_origins, max_gaps
        #: The sender that was last asked about, whose next number is the usual case.
        self._last, self._last_window = ("", -1), Ranges()
        self.windows: OrderedDict[Origin, Ranges] = OrderedDict()

    def of(self, origin: Origin) -> Ranges:
        """The sender's window. The one that has been quiet for longest makes way for a new one."""
        windows = self.windows
        try:
            windows.move_to_end(origin)
        except KeyError:
            if len(windows) >= self._limit:
                windows.popitem(last=False)
            windows[origin] = Ranges()
        self._last, self._last_window = origin, windows[origin]
        return self._last_window

    def add(self, origin: Origin, number: int) -> bool:
        """Returns whether it is new. Raises `Malformed` for a number that cannot be."""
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


class Versions:
    """The number of the last message that was delivered for each sender and key."""

    __slots__ = ("_floors", "_latest", "_limit")

    def __init__(self, max_keys: int = MAX_KEYS) -> None:
        self._limit = max_keys
        self._latest: OrderedDict[tuple[Origin, str], int] = OrderedDict()
        #: For each sender, the highest number among its keys that have been forgotten.
        self._floors: OrderedDict[Origin, int] = OrderedDict()

    def __len__(self) -> int:
        return len(self._latest)

    def admit(self, origin: Origin, key: str, number: int) -> bool:
        """Whether no later value of the key can have been delivered. If so, this one now is."""
        latest = self._latest.get((origin, key))
        if number <= (self._floors.get(origin, -1) if latest is None else latest):
            return False
        self._latest[origin, key] = number
        self._latest.move_to_end((origin, key))
        if len(self._latest) > self._limit:
            (forgotten, _), floor = self._latest.popitem(last=False)
            self._floors[forgotten] = max(floor, self._floors.pop(forgotten, -1))
            if len(self._floors) > MAX_ORIGINS:
                self._floors.popitem(last=False)
        return True
