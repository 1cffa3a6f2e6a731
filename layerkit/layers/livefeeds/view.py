"""The view: every member with its filter, on a ring of keys that trees cut into ranges."""

from __future__ import annotations

import enum
import hashlib
import itertools
import weakref
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import attrs

from layerkit.filters import EVERYTHING, NOTHING, Filter, read_filter
from layerkit.filters.caching import cached
from layerkit.filters.index import FilterIndex
from layerkit.kernel import Batch, Context, Malformed
from layerkit.toolkit import BoundedMap
from layerkit.toolkit.ranges import MAX_NUMBER
from layerkit.wire import address
from layerkit.wire.codec import pack, unpack_as

#: The size of the ring: members' keys are below this.
RING = 2**48
#: Members in a view; and departures that it remembers.
MAX_MEMBERS = 65536
#: Filters that are remembered after they have left the view, and the longest text of one.
MAX_RETIRED, MAX_RETIRED_TEXT = 4096, 1024
#: Members among which one recent one is chosen.
RECENT_AMONG = 4
#: Filters up to which testing each against a batch is quicker than asking the index for each row.
FEW_FILTERS = 8
#: msgpack's two ways to begin a list of four. An entry that begins the long way says that its
#: member reads short entries. Earlier releases read both alike, and pass entries on unchanged.
_PLAIN, _MARKED = b"\x94", b"\xdc\x00\x04"

_key = attrgetter("key")


class EntryKind(enum.IntEnum):
    """What an entry says of its member. The values cross the wire."""

    GONE = 0
    SUPER = 1
    EXTRA = 2  # A further super node for a filter, promoted by the dimensioner.
    STANDBY = 3


_WITH_FILTER = EntryKind.SUPER, EntryKind.EXTRA


def _hash(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest())


@cached(lambda wanted: len(wanted.text))
def filter_digest(wanted: Filter) -> bytes:
    """A hash that stands for a filter where its text would be too long."""
    return hashlib.blake2b(wanted.text.encode(), digest_size=12).digest()


@attrs.frozen(eq=False)
class MemberEntry:
    """What is known of a member. The higher `version` wins, and at equal versions a departure.

    Only super nodes have a `filter`, since messages are routed to them alone. `data` is the entry
    as it crosses the wire. `short` is the same with the filter's digest in place of its text, for
    a member that `reads_short` entries and has that filter already.
    """

    address: str
    version: int
    kind: EntryKind
    digest: bytes
    filter: Filter | None
    key: int
    checksum: int
    data: bytes
    short: bytes

    @property
    def reads_short(self) -> bool:
        return self.data.startswith(_MARKED)

    def supersedes(self, other: MemberEntry) -> bool:
        mine = self.version, self.kind is EntryKind.GONE, self.checksum
        return mine > (other.version, other.kind is EntryKind.GONE, other.checksum)


#: The entries that are in use, by their data, so that each is read once.
_entries: weakref.WeakValueDictionary[bytes, MemberEntry] = weakref.WeakValueDictionary()


def read_entry(data: bytes) -> MemberEntry:
    """Reads `[address, version, kind, filter]`. A standby gives only its filter's digest."""
    if (entry := _entries.get(data)) is not None:
        return entry
    name, version, kind, what = _unpack(data)
    if not (address.is_address(name) and 0 <= version < MAX_NUMBER and 0 <= kind < len(EntryKind)):
        raise Malformed("not a member's entry")
    if isinstance(what, str) != (kind in _WITH_FILTER) or len(data) > 2**17:
        raise Malformed("an entry's filter does not fit its kind")
    wanted = read_filter(what) if isinstance(what, str) else None
    digest, key = what if wanted is None else filter_digest(wanted), _hash(name.encode())
    short, marked = data, data.startswith(_MARKED)
    if wanted is not None and data == _pack(name, version, kind, wanted.text, marked=marked):
        short = min(data, _pack(name, version, kind, digest, marked=marked), key=len)
    fields = name, version, EntryKind(kind), digest, wanted, key, _hash(data), data, short
    entry = _entries[data] = MemberEntry(*fields)
    return entry


def make_entry(
    name: str, version: int, kind: int, wanted: Filter | None = None, *, reads_short: bool = False
) -> MemberEntry:
    what: str | bytes = b""
    if wanted is not None:
        what = filter_digest(wanted) if kind == EntryKind.STANDBY else wanted.text
    return read_entry(_pack(name, version, int(kind), what, marked=reads_short))


def _pack(name: str, version: int, kind: int, what: str | bytes, *, marked: bool) -> bytes:
    return (_MARKED if marked else _PLAIN) + pack([name, version, kind, what])[len(_PLAIN) :]


@cached(len)
def _unpack(data: bytes) -> tuple[str, int, int, Any]:
    fields: tuple[str, int, int, Any] = unpack_as(tuple[str, int, int, str | bytes], data)
    return fields


class MemberView:
    """The members that this node knows, by address, by key and by filter.

    Applying the same entries in any order gives the same view, and the same `checksum`. Only
    `full-view` changes the members; the layers above read them. The index of filters is built on
    first use, so a stack that does not route by filter never pays for it.
    """

    def __init__(self) -> None:
        #: Set by a layer that routes by filter, so that this node's filter is announced.
        self.routes_by_filter = False
        #: Filters that are no longer in the view, by digest. A successor will name them again.
        self._retired: BoundedMap[bytes, Filter] = BoundedMap(MAX_RETIRED)
        self.ring: list[MemberEntry] = []
        self.clear()

    def clear(self) -> None:
        for entry in self.ring:
            self._retire(entry)
        #: Whether this node has the whole view.
        self.complete = False
        self.members: dict[str, MemberEntry] = {}
        #: The members in the order of their keys.
        self.ring = []
        #: Departures, each with its time. They stop an older entry from bringing a member back.
        self.gone: BoundedMap[str, tuple[MemberEntry, float]] = BoundedMap(MAX_MEMBERS)
        #: Members that this node cannot reach, whose departure is yet to be announced.
        self.unreachable: dict[str, None] = {}
        self.checksum = 0
        self._by_digest: dict[bytes, tuple[MemberEntry, ...]] = {}
        self._index: FilterIndex | None = None

    def latest(self, name: str) -> MemberEntry | None:
        return self.members.get(name) or (self.gone[name][0] if name in self.gone else None)

    def is_news(self, entry: MemberEntry) -> bool:
        return (known := self.latest(entry.address)) is None or entry.supersedes(known)

    def apply(self, entry: MemberEntry, now: float) -> None:
        """Take an entry that `is_news`."""
        name = entry.address
        if (old := self.members.pop(name, None)) is not None:
            self._remove(old)
        self.gone.pop(name, None)
        if entry.kind is EntryKind.GONE:
            self.gone[name] = entry, now
            return
        self.members[name] = entry
        if self.ring and self.ring[-1].key > entry.key:
            insort(self.ring, entry, key=_key)
        else:
            self.ring.append(entry)
        self.checksum ^= entry.checksum
        self._by_digest[entry.digest] = (*self._by_digest.get(entry.digest, ()), entry)
        if self._index is not None and entry.filter is not None:
            self._index.add(entry.filter)

    def filter_of(self, digest: bytes) -> Filter | None:
        for entry in self._by_digest.get(digest, ()):
            if entry.filter is not None:
                return entry.filter
        return self._retired.get(digest)

    def known_filters(self) -> list[bytes]:
        """The digests for which `filter_of` has an answer."""
        present = (each.digest for each in self.ring if each.filter is not None)
        return list(dict.fromkeys((*self._retired, *present)))

    def read_entries(self, entries: Iterable[bytes]) -> list[MemberEntry] | None:
        """Read whole or short entries. None if one names an unknown filter. Raises `Malformed`."""
        found = []
        for data in entries:
            if (entry := _entries.get(data)) is None:
                name, version, kind, what = _unpack(data)
                if kind in _WITH_FILTER and isinstance(what, bytes):
                    if (wanted := self.filter_of(what)) is None:
                        return None
                    entry = make_entry(
                        name, version, kind, wanted, reads_short=data[0] != _PLAIN[0]
                    )
            found.append(entry or read_entry(data))
        return found

    def with_filter(self, digest: bytes) -> list[MemberEntry]:
        """The reachable members that have this filter: super nodes first, and then by key."""
        found = (e for e in self._by_digest.get(digest, ()) if e.address not in self.unreachable)
        return sorted(found, key=attrgetter("kind", "key"))

    def matching(self, topic: str | None, payload: Any, low: int, high: int) -> list[MemberEntry]:
        """The members `between` two keys whose filters match, in the order of the ring."""
        if self._index is None:
            self._index = FilterIndex()
            for entry in self.ring:
                if entry.filter is not None:
                    self._index.add(entry.filter)
        span, found = (high - low) % RING or RING, []
        for wanted in self._index.candidates(topic, payload):
            inside = [
                each
                for each in self._by_digest[filter_digest(wanted)]
                if each.filter is not None and 0 < (each.key - low) % RING < span
            ]
            if inside and wanted.matches(topic, payload):
                found += inside
        return sorted(found, key=lambda each: (each.key - low) % RING)

    def alike(self, batch: Batch, own: Filter) -> list[int]:
        """The lengths of the stretches of rows that match the same filters: the members', and
        `own`. Payloads are looked at only if some filter depends on them."""
        columns: list[Iterable[object]] = []
        filters = [own]
        if len(self._by_digest) <= FEW_FILTERS:
            filters += filter(None, map(self.filter_of, self._by_digest))
        else:
            ends = itertools.repeat(0), itertools.repeat(0)
            columns.append(map(self.matching, batch.topics, batch.payloads, *ends))
        for wanted in set(filters) - {EVERYTHING, NOTHING}:
            columns.append(map(wanted.matches, batch.topics, batch.payloads))
        stretches = itertools.groupby(zip(*columns, strict=True))
        return [len(list(rows)) for _, rows in stretches] or [len(batch)]

    def between(self, low: int, high: int) -> list[MemberEntry]:
        """The members after `low` and before `high`. Equal keys mean once round the ring."""
        start, end = bisect_right(self.ring, low, key=_key), bisect_left(self.ring, high, key=_key)
        return self.ring[start:end] if low < high else self.ring[start:] + self.ring[:end]

    def reachable(self, entries: Sequence[MemberEntry], own: str) -> list[MemberEntry]:
        """Those of `entries` to which the node at `own` can send."""
        return [e for e in entries if e.address != own and e.address not in self.unreachable]

    def sample(self, count: int, ctx: Context) -> list[str]:
        """Draw `count` members at random, and return the addresses of the `reachable` ones."""
        drawn = ctx.random.sample(self.ring, min(len(self.ring), count))
        return [each.address for each in self.reachable(drawn, ctx.address)]

    def sample_recent(self, count: int, ctx: Context) -> list[str]:
        """Like `sample`, but mostly of members that entered lately. They take more of the work, so
        that a node pays early in its stay. An entry's version tells when its member entered."""
        drawn = ctx.random.sample(self.ring, min(len(self.ring), RECENT_AMONG * count))
        recent = sorted(self.reachable(drawn, ctx.address), key=attrgetter("version"), reverse=True)
        return [each.address for each in recent[:count]]

    def is_recent(self, name: str, ctx: Context) -> bool:
        """Whether this member entered after each of a few others, drawn at random."""
        if name not in self.members:
            return False
        others = ctx.random.choices(self.ring, k=RECENT_AMONG - 1)
        return all(each.version < self.members[name].version for each in others)

    def sequencer(self, key: int, slices: int, without: str | None = None) -> str | None:
        """The first reachable member from the start of the key's slice, going round the ring."""
        first = bisect_left(self.ring, key * slices // RING * RING // slices, key=_key)
        for step in range(len(self.ring)):
            name = self.ring[(first + step) % len(self.ring)].address
            if name != without and name not in self.unreachable:
                return name
        return None

    def _retire(self, entry: MemberEntry) -> None:
        if entry.filter is not None and len(entry.filter.text) <= MAX_RETIRED_TEXT:
            self._retired.refresh(entry.digest, entry.filter)

    def _remove(self, old: MemberEntry) -> None:
        del self.ring[self.ring.index(old, bisect_left(self.ring, old.key, key=_key))]
        self.unreachable.pop(old.address, None)
        self._retire(old)
        self.checksum ^= old.checksum
        rest = tuple(each for each in self._by_digest.pop(old.digest) if each is not old)
        if rest:
            self._by_digest[old.digest] = rest
        if self._index is not None and old.filter and not any(each.filter for each in rest):
            self._index.remove(old.filter)


def split(
    entries: Sequence[MemberEntry], high: int, fanout: int
) -> Iterator[tuple[MemberEntry, int, int]]:
    """Cut the members of a range that ends at `high` into at most `fanout` equal parts.

    Yields each part's first member, the key at which the part ends, and its number of other
    members. Each part ends where the next begins, so members unknown here are covered too.
    """
    parts = min(fanout, len(entries))
    for part in range(parts):
        start, end = part * len(entries) // parts, (part + 1) * len(entries) // parts
        yield entries[start], entries[end].key if end < len(entries) else high, end - start - 1
