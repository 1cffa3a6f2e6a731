"""Recent messages, kept so that peers who missed them can ask."""

from __future__ import annotations

import math
import operator
from bisect import bisect_left, bisect_right, insort
from collections import OrderedDict, deque
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from .bounded import BoundedMap
from .duplicates import Origin
from .ranges import Ranges

T = TypeVar("T")

#: What an entry is taken to cost besides its message.
OVERHEAD = 400
#: With `keep_last_values`: senders that are remembered after all their messages have gone.
MAX_EMPTIED = 4096


class _Stream(Generic[T]):
    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        #: Each message with its size, key and time. They are plain tuples, and so should the
        #: messages be, because the garbage collector stops visiting those.
        self.entries: dict[int, tuple[T, int, str | None, float]] = {}
        #: The first number of each entry that is a batch, in order, and the number after its last.
        self.batches: list[int] = []
        self.ends: dict[int, int] = {}
        #: Each row's key, for the batches that have keys.
        self.keys: dict[int, list[str]] = {}
        self.latest: dict[str, int] = {}
        self.known = Ranges()
        #: The cursor of its last change, and the number after its highest.
        self.changed = self.newest = 0
        #: Messages below this number may have been forgotten, and when the last of them came.
        self.floor, self.floor_time = 0, -math.inf
        #: The numbers of last values that have outlasted the messages around them.
        self.lasting = Ranges()

    def entry_of(self, number: int) -> int:
        """The number of the entry that holds this message: its own, or its batch's first."""
        if not (index := bisect_right(self.batches, number)):
            return number
        start = self.batches[index - 1]
        return start if number < self.ends[start] else number

    def mark_lasting(self, start: int) -> None:
        """Count the messages that an entry still holds among the `lasting`, and no others of it."""
        self.lasting.add_span(start, self.ends.get(start, start + 1))
        item: Any = self.entries[start][0]
        if start in self.keys and None in item:
            for number, body in enumerate(item[1:], start):
                if body is None:
                    self.lasting.remove_span(number, number + 1)


class History(Generic[T]):
    """Recent messages by sender and number, within `capacity` bytes.

    A message is obsolete once a higher number with the same sender and key has been added. When
    the history is full, obsolete messages are evicted first, then the oldest; the newest always
    stays. Each addition advances `cursor`, so a peer need only hear of the senders that changed.

    With `keep_last_values`, the last value of each key outlasts other messages and `expire`, for as
    long as such values take at most half of the capacity. The history then also remembers up to
    which number it has `forgotten` each sender's messages.
    """

    def __init__(self, capacity: int, *, keep_last_values: bool = False) -> None:
        self._capacity, self._keeps_last = capacity, keep_last_values
        #: Last values that have outlasted their turn, oldest first, and their bytes.
        self._lasting: dict[tuple[Origin, int], None] = OrderedDict()
        self._lasting_size = 0
        self._emptied: BoundedMap[Origin, None] = BoundedMap(MAX_EMPTIED, self._forget_sender)
        #: In the order of their last change.
        self._streams: OrderedDict[Origin, _Stream[T]] = OrderedDict()
        #: The order of arrival, in which what has gone early is skipped.
        self._owners: deque[_Stream[T]] = deque()
        self._numbers: deque[int] = deque()
        #: Each entry that holds an obsolete message, and when that became so.
        self._obsolete: OrderedDict[tuple[Origin, int], float] = OrderedDict()
        #: Entries, and the messages that batches hold beyond one each.
        self._count = self._batched = 0
        self.size = self.cursor = 0

    def __len__(self) -> int:
        return self._count + self._batched

    def add(
        self, origin: Origin, number: int, item: T, size: int, key: str | None, now: float
    ) -> None:
        """Keep a message that has not been added before."""
        stream = self._changed(origin)
        stream.entries[number] = item, size, key, now
        if number >= stream.newest:
            stream.newest = number + 1
        if (edges := stream.known.edges) and edges[-1] == number:
            edges[-1] += 1
        else:
            stream.known.add(number)
        self._owners.append(stream)
        self._numbers.append(number)
        self._count += 1
        self.size += size + OVERHEAD
        if key is not None and (other := stream.latest.setdefault(key, number)) != number:
            stream.latest[key] = max(number, other)
            self._obsolete[stream.origin, stream.entry_of(min(number, other))] = now
        if self.size > self._capacity:
            self._make_room()

    def _make_room(self) -> None:
        while self.size > self._capacity and self._count > 1:
            if self._obsolete:
                self._remove_obsolete()
            elif self._count - len(self._lasting) > 1:
                self._retire_oldest()
            else:
                self._remove_oldest_lasting()

    def add_batch(
        self, origin: Origin, start: int, end: int, item: T, size: int, now: float
    ) -> None:
        """Keep the messages from `start` up to `end`, which have no keys, as one entry."""
        stream = self._changed(origin)
        insort(stream.batches, start)
        stream.ends[start], stream.newest = end, max(end, stream.newest)
        self._batched += end - start - 1
        self.add(origin, start, item, size, None, now)
        if start in stream.known:  # Making room may have given up all that is this old.
            stream.known.add_span(start, end)

    def add_keyed(
        self: History[Any],
        origin: Origin,
        start: int,
        label: Any,
        bodies: list[bytes],
        keys: list[Any],
        now: float,
    ) -> None:
        """`add` for messages numbered from `start` on, each kept as `(label, body)`. If they all
        have keys and are the sender's newest, they share an entry, which is many times faster."""
        stream, end = self._changed(origin), start + len(bodies)
        if None in keys or start < stream.newest:
            for number, body, key in zip(range(start, end), bodies, keys, strict=True):
                self.add(origin, number, (label, body), len(body), key, now)
            return
        latest, size = stream.latest, sum(map(len, bodies)) + OVERHEAD * (len(bodies) - 1)
        stream.batches.append(start)
        stream.ends[start], stream.keys[start], stream.newest = end, keys, end
        replaced = [] if latest.keys().isdisjoint(keys) else [*map(latest.get, keys)]
        expected = len(latest) + (replaced.count(None) if replaced else len(keys))
        latest.update(zip(keys, range(start, end), strict=True))
        if len(latest) < expected or (replaced and len(set(keys)) < len(keys)):
            replaced.append(start)
        first = last = -1
        for number in sorted(each for each in replaced if each is not None):
            if not first <= number < last:
                last = stream.ends.get(first := stream.entry_of(number), number)
                self._obsolete[origin, first] = now
        self._batched += len(bodies) - 1
        stream.known.add_span(start, end)
        self.add(origin, start, (label, *bodies), size, None, now)

    def first_of_batch(self, origin: Origin, number: int) -> int:
        """The number under which `get` finds this message: its own, or its batch's first."""
        stream = self._streams.get(origin)
        return number if stream is None or (n := stream.entry_of(number)) in stream.keys else n

    def known(self, origin: Origin) -> Ranges:
        """The sender's numbers that are kept, or are known to be obsolete."""
        return self._streams[origin].known if origin in self._streams else Ranges()

    def settle(self, origin: Origin, numbers: Ranges) -> None:
        """Note numbers that a peer has said are obsolete, so as to tell others the same."""
        self.known(origin).update(numbers)

    def get(self, origin: Origin, number: int) -> tuple[T, int, str | None, float] | None:
        """A message, with its size, its key and when it was added."""
        if (stream := self._streams.get(origin)) is None:
            return None
        if not stream.keys or (start := stream.entry_of(number)) not in stream.keys:
            return stream.entries.get(number)
        entry: Any = stream.entries[start]
        label, body = entry[0][0], entry[0][1 + number - start]
        row: Any = label, body
        key = stream.keys[start][number - start]
        return None if body is None else (row, len(body), key, entry[3])

    def is_obsolete(self, origin: Origin, number: int) -> bool:
        stream = self._streams.get(origin)
        if (
            stream is None
            or not stream.keys
            or (start := stream.entry_of(number)) not in stream.keys
        ):
            return (origin, number) in self._obsolete
        return stream.latest.get(stream.keys[start][number - start]) != number

    def expire(self, before: float, obsolete_before: float) -> None:
        """Forget what arrived before one time, and what became obsolete before another."""
        while self._obsolete and next(iter(self._obsolete.values())) < obsolete_before:
            self._remove_obsolete()
        while self._owners:
            entry = self._owners[0].entries.get(self._numbers[0])
            if entry is not None and entry[3] >= before:
                break
            self._retire_oldest()

    def forgotten(self, origin: Origin) -> tuple[int, float]:
        """The number below which messages are no longer `known`, and when the last one came."""
        stream = self._streams.get(origin)
        return (0, -math.inf) if stream is None else (stream.floor, stream.floor_time)

    def note_forgotten(self, origin: Origin, floor: int, time: float) -> None:
        """Note what a peer has `forgotten` of a sender, if nothing later is known here."""
        if floor > self.forgotten(origin)[0] and floor >= max(self.known(origin).edges, default=0):
            stream = self._changed(origin)
            stream.floor, stream.floor_time = floor, time
            self._emptied.refresh(origin, None)

    def last_values(self, origin: Origin) -> Ranges:
        """The sender's numbers that are kept, as last values, although they are not `known`."""
        return self._streams[origin].lasting if origin in self._streams else Ranges()

    def changed_since(self, cursor: int) -> Iterator[tuple[Origin, int]]:
        """Each sender that has changed since then, with the cursor of its last change, oldest
        change first."""
        recent = []
        for origin, stream in reversed(self._streams.items()):
            if stream.changed <= cursor:
                break
            recent.append((origin, stream.changed))
        return reversed(recent)

    def _changed(self, origin: Origin) -> _Stream[T]:
        if (stream := self._streams.get(origin)) is None:
            stream = self._streams[origin] = _Stream(origin)
        elif stream.changed != self.cursor:
            self._streams.move_to_end(origin)
        stream.changed = self.cursor = self.cursor + 1
        return stream

    def _retire_oldest(self) -> None:
        stream, number = self._owners.popleft(), self._numbers.popleft()
        if number in stream.keys and (stream.origin, number) in self._obsolete:
            self._sweep(stream, number)
        if (entry := stream.entries.get(number)) is None:
            return
        _, size, key, time = entry
        if (stream.origin, number) not in self._obsolete:
            end = stream.ends.get(number, number + 1)
            stream.floor, stream.floor_time = max(stream.floor, end), time
            if (edges := stream.known.edges) and edges[0] == number and edges[1] > end:
                edges[0] = end
            else:
                stream.known.remove_span(0, end)
        is_last = number in stream.keys or (key is not None and stream.latest.get(key) == number)
        if not is_last or not self._keeps_last:
            self._remove(stream, number)
            return
        stream.mark_lasting(number)
        self._lasting[stream.origin, number] = None
        self._lasting_size += size + OVERHEAD
        while 2 * self._lasting_size > self._capacity:
            self._remove_oldest_lasting()

    def _remove_oldest_lasting(self) -> None:
        origin, number = next(iter(self._lasting))
        self._remove(self._streams[origin], number)

    def _forget_sender(self, origin: Origin, _: None) -> None:
        if not self._streams[origin].entries:
            del self._streams[origin]

    def _remove_obsolete(self) -> None:
        origin, number = next(iter(self._obsolete))
        stream = self._streams[origin]
        self._sweep(stream, number) if number in stream.keys else self._remove(stream, number)
        if len(self._numbers) > 2 * self._count + 64:
            order = zip(self._owners, self._numbers, strict=True)
            kept = [(stream, each) for stream, each in order if each in stream.entries]
            self._owners = deque(stream for stream, _ in kept)
            self._numbers = deque(each for _, each in kept)

    def _sweep(self, stream: _Stream[Any], start: int) -> None:
        """Take the obsolete rows out of a batch with keys. None stands in their place."""
        keys, numbers = stream.keys[start], range(start, stream.ends[start])
        if not any(is_live := list(map(operator.eq, map(stream.latest.get, keys), numbers))):
            self._remove(stream, start)
            return
        (label, *before), old_size, _, time = stream.entries[start]
        rows = [body if live else None for body, live in zip(before, is_live, strict=True)]
        size = sum(map(len, filter(None, rows))) + OVERHEAD * (sum(is_live) - 1)
        stream.entries[start] = (label, *rows), size, None, time
        self.size -= old_size - size
        self._batched -= rows.count(None) - before.count(None)
        del self._obsolete[stream.origin, start]
        if (stream.origin, start) in self._lasting:
            self._lasting_size -= old_size - size
            stream.mark_lasting(start)

    def _remove(self, stream: _Stream[Any], number: int) -> None:
        item, size, key, _ = stream.entries.pop(number)
        end = stream.ends.get(number, number + 1)
        if (keys := stream.keys.pop(number, None)) is not None:
            self._batched += item[1:].count(None)
            if None in item or (stream.origin, number) in self._obsolete:
                keys = [k for n, k in enumerate(keys, number) if stream.latest.get(k) == n]
            deque(map(stream.latest.pop, keys), maxlen=0)
        self._count -= 1
        self.size -= size + OVERHEAD
        if number in stream.ends:
            self._batched -= stream.ends.pop(number) - number - 1
            del stream.batches[bisect_left(stream.batches, number)]
        if self._obsolete:
            self._obsolete.pop((stream.origin, number), None)
        if key is not None and stream.latest.get(key) == number:
            del stream.latest[key]
        if self._lasting and (stream.origin, number) in self._lasting:
            stream.lasting.remove_span(number, end)
            del self._lasting[stream.origin, number]
            self._lasting_size -= size + OVERHEAD
        if not stream.entries and self._keeps_last:
            self._emptied.refresh(stream.origin, None)
        elif not stream.entries:
            del self._streams[stream.origin]
