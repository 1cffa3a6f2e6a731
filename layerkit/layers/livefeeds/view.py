"""The table of members that `full-view` keeps, and the ranges in which it is split."""

from __future__ import annotations

import functools
import hashlib
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any

import attrs

from layerkit.kernel import Malformed
from layerkit.layers.common.filters import Filter, read_filter
from layerkit.layers.common.filters.index import FilterIndex
from layerkit.toolkit.ranges import MAX_NUMBER
from layerkit.wire import address
from layerkit.wire.codec import pack, unpack_as

#: Members' keys are below this, and are read as a ring.
RING = 2**48
#: Members in a view; and departures that it remembers.
MAX_MEMBERS = 65536
#: What an entry says: the member has gone; it stands for its filter; it does so beside another,
#: on the dimensioner's account; it is ready to replace the one that does.
GONE, SUPER, EXTRA, STANDBY = range(4)

_key = attrgetter("key")


def _hash(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest())


@functools.lru_cache(maxsize=4096)
def group_of(wanted: Filter) -> bytes:
    """A short name for a filter."""
    return hashlib.blake2b(wanted.text.encode(), digest_size=12).digest()


@attrs.frozen(eq=False)
class Entry:
    """What is known of a member. The higher `version` wins, and at equal versions a departure."""

    address: str
    version: int
    kind: int
    group: bytes
    #: None unless messages are routed to it.
    filter: Filter | None
    key: int
    checksum: int
    data: bytes

    def beats(self, other: Entry) -> bool:
        mine = self.version, self.kind == GONE, self.checksum
        return mine > (other.version, other.kind == GONE, other.checksum)


@functools.lru_cache(maxsize=8192)
def read_entry(data: bytes) -> Entry:
    """`[address, version, kind, filter]`, where a standby has only its filter's short name."""
    name, version, kind, what = unpack_as(tuple[str, int, int, str | bytes], data)
    if not address.is_address(name) or not 0 <= version < MAX_NUMBER or not GONE <= kind <= STANDBY:
        raise Malformed("not a member's entry")
    if isinstance(what, str) != (kind in (SUPER, EXTRA)) or len(data) > 2**17:
        raise Malformed("an entry's filter does not fit its kind")
    wanted = read_filter(what) if isinstance(what, str) else None
    group = what if wanted is None else group_of(wanted)
    return Entry(name, version, kind, group, wanted, _hash(name.encode()), _hash(data), data)


def make_entry(name: str, version: int, kind: int, wanted: Filter | None = None) -> Entry:
    what = b"" if wanted is None else group_of(wanted) if kind == STANDBY else wanted.text
    return read_entry(pack([name, version, kind, what]))


class View:
    """Applying the same entries in any order gives the same view. Layers above read it."""

    def __init__(self) -> None:
        #: Whether a layer routes by filters, so that this node's must be announced.
        self.routed = False
        self.clear()

    def clear(self) -> None:
        #: Whether this node has the whole view.
        self.complete = False
        self.members: dict[str, Entry] = {}
        #: The members in the order of their keys.
        self.ring: list[Entry] = []
        #: Departures, and when each was learnt of.
        self.gone: dict[str, tuple[Entry, float]] = {}
        #: Members that this node cannot reach, whose departure is yet to be announced.
        self.unreachable: dict[str, None] = {}
        self.checksum = self.size = 0
        self._groups: dict[bytes, tuple[Entry, ...]] = {}
        self._index: FilterIndex | None = None

    def latest(self, name: str) -> Entry | None:
        return self.members.get(name) or (self.gone[name][0] if name in self.gone else None)

    def is_news(self, entry: Entry) -> bool:
        return (known := self.latest(entry.address)) is None or entry.beats(known)

    def apply(self, entry: Entry, now: float) -> None:
        """Take an entry that `is_news`."""
        name = entry.address
        if (old := self.members.pop(name, None)) is not None:
            self._remove(old)
        self.gone.pop(name, None)
        if entry.kind == GONE:
            self.gone[name] = entry, now
            if len(self.gone) > MAX_MEMBERS:
                del self.gone[next(iter(self.gone))]
            return
        self.members[name] = entry
        if self.ring and self.ring[-1].key > entry.key:
            insort(self.ring, entry, key=_key)
        else:
            self.ring.append(entry)
        self.checksum ^= entry.checksum
        self.size += len(entry.data)
        self._groups[entry.group] = (*self._groups.get(entry.group, ()), entry)
        if self._index is not None and entry.filter is not None:
            self._index.add(entry.filter)

    def forget_departures(self, before: float) -> None:
        self.gone = {name: each for name, each in self.gone.items() if each[1] >= before}

    def group(self, group: bytes) -> list[Entry]:
        """The members with this filter that can be reached: super nodes first, by key."""
        found = (e for e in self._groups.get(group, ()) if e.address not in self.unreachable)
        return sorted(found, key=attrgetter("kind", "key"))

    def matching(self, topic: str | None, payload: Any, low: int, high: int) -> list[Entry]:
        """The members `between` two keys whose filters match."""
        if self._index is None:
            self._index = FilterIndex()
            for entry in self.ring:
                if entry.filter is not None:
                    self._index.add(entry.filter)
        span, found = (high - low) % RING or RING, []
        for wanted in self._index.candidates(topic, payload):
            inside = [
                each
                for each in self._groups[group_of(wanted)]
                if each.filter is not None and 0 < (each.key - low) % RING < span
            ]
            if inside and wanted.matches(topic, payload):
                found += inside
        return sorted(found, key=lambda each: (each.key - low) % RING)

    def between(self, low: int, high: int) -> list[Entry]:
        """The members after `low` and before `high`. Equal keys mean once round the ring."""
        start, end = bisect_right(self.ring, low, key=_key), bisect_left(self.ring, high, key=_key)
        return self.ring[start:end] if low < high else self.ring[start:] + self.ring[:end]

    def usable(self, entries: Sequence[Entry], own: str) -> list[Entry]:
        return [e for e in entries if e.address != own and e.address not in self.unreachable]

    def sequencer(self, key: int, slices: int, but: str | None) -> str | None:
        """The first member of the key's slice, or failing that the next on the ring."""
        first = bisect_left(self.ring, key * slices // RING * RING // slices, key=_key)
        for step in range(len(self.ring)):
            name = self.ring[(first + step) % len(self.ring)].address
            if name != but and name not in self.unreachable:
                return name
        return None

    def _remove(self, old: Entry) -> None:
        del self.ring[self.ring.index(old, bisect_left(self.ring, old.key, key=_key))]
        self.unreachable.pop(old.address, None)
        self.checksum ^= old.checksum
        self.size -= len(old.data)
        rest = tuple(each for each in self._groups.pop(old.group) if each is not old)
        if rest:
            self._groups[old.group] = rest
        if self._index is not None and old.filter and not any(each.filter for each in rest):
            self._index.remove(old.filter)


def split(entries: Sequence[Entry], high: int, fanout: int) -> Iterator[tuple[Entry, int, int]]:
    """Cut a range's members into equal parts: each part's first member, the key at which the part
    ends, and how many others it has. The parts leave no gap for a member that is unknown here."""
    parts = min(fanout, len(entries))
    for part in range(parts):
        start, end = part * len(entries) // parts, (part + 1) * len(entries) // parts
        yield entries[start], entries[end].key if end < len(entries) else high, end - start - 1
