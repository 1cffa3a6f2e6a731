"""The log, and the layout of a data directory.

    "identity"              [format, directory id, group id or None]
    "vote"                  [current term, the directory voted for in it or None]
    ("log", index)          [term, time, kind, data], for each index after the snapshot's
    "snapshot"              [slot, header]: see `SnapshotHeader`
    ("chunk", slot, n)      the snapshot's bytes. A new snapshot goes to the other of two slots.
    "partial"               [slot, chunks], while a snapshot is being written
    "backup"                true in a backup, which must not vote

A process that has no directory keeps the same log with no store.
"""

from __future__ import annotations

import bisect
import enum
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from layerkit import Context, Malformed
from layerkit.toolkit import checked, pack, unpack

FORMAT = 1
#: Bytes that an entry is taken to cost besides its data.
OVERHEAD = 100


class Kind(enum.IntEnum):
    #: What a new leader appends first, so that it can commit the entries of earlier terms.
    NO_OP = 0
    COMMANDS = 1
    CONFIGURATION = 2


class Entry(NamedTuple):
    term: int
    #: The leader's wall clock, or the previous entry's time if that is later.
    time: float
    kind: int
    data: bytes


@attrs.frozen
class Configuration:
    """Which directories vote. It takes effect as soon as it is in the log (4.1)."""

    voters: tuple[str, ...] = ()
    #: How many should. With fewer there is a vacancy.
    size: int = 0
    #: The last directories that were removed, which must not fill a vacancy.
    removed: tuple[str, ...] = ()

    def is_majority(self, directories: Collection[str | None]) -> bool:
        return 2 * sum(each in directories for each in self.voters) > len(self.voters)

    def agreed(self, values: Mapping[str | None, int]) -> int:
        """The highest value that a majority of the voters have reached."""
        reached = sorted([values.get(each, 0) for each in self.voters])
        return reached[(len(reached) - 1) // 2]

    def encode(self) -> bytes:
        return pack([self.voters, self.size, self.removed])

    @classmethod
    def decode(cls, data: bytes) -> Configuration:
        configuration: Configuration = checked(cls, unpack(data))
        if not configuration.voters:
            raise Malformed("a configuration has no voters")
        return configuration


@attrs.frozen
class SnapshotHeader:
    """The last entry that a snapshot covers, the configuration there, and the snapshot's size."""

    index: int = 0
    term: int = 0
    time: float = 0.0
    configuration: Configuration = Configuration()
    size: int = 0
    chunks: int = 0

    def encode(self) -> bytes:
        return pack(attrs.astuple(self))

    @classmethod
    def decode(cls, data: bytes) -> SnapshotHeader:
        return checked(cls, unpack(data))  # type: ignore[no-any-return]


class Log:
    """The entries after `base`, in memory. The disk has those after the snapshot. Memory keeps some
    older ones too, so that a replica which is a little behind needs no snapshot."""

    def __init__(
        self, ctx: Context, is_on_disk: bool = False, snapshot: SnapshotHeader | None = None
    ) -> None:
        self._ctx, self.is_on_disk = ctx, is_on_disk
        self.snapshot = snapshot or SnapshotHeader()
        #: Called when `synced` has risen.
        self.on_synced: Callable[[], object] = bool
        #: Rises when entries are discarded, so that the sync of an older write confirms nothing.
        self._generation = 0
        self._start_after(self.snapshot)
        #: The log up to this index would survive a power cut.
        self.synced = 0

    def _start_after(self, header: SnapshotHeader) -> None:
        self.base = self.last_index = header.index
        #: The entry at `base`, of which only the term and time are kept, and those after it.
        self._entries = [Entry(header.term, header.time, Kind.NO_OP, b"")]
        #: For each of them, the bytes of the log up to and including it.
        self._ends = [0]
        #: Each configuration with its index, from the one in force at the snapshot.
        self.configurations = [(header.index, header.configuration)]

    # Reading

    @property
    def last(self) -> Entry:
        return self._entries[-1]

    @property
    def configuration(self) -> Configuration:
        return self.configurations[-1][1]

    def term_at(self, index: int) -> int | None:
        is_held = self.base <= index <= self.last_index
        return self._entries[index - self.base].term if is_held else None

    def last_index_up_to(self, term: int) -> int:
        """The last index whose term is at most `term`, or `base` if there is none."""
        found = bisect.bisect_right(self._entries, term, key=lambda entry: entry.term)
        return self.base + max(found - 1, 0)

    def size(self, after: int, through: int) -> int:
        """The bytes of the entries after one index, up to and including another."""
        return self._ends[through - self.base] - self._ends[after - self.base]

    def entries(self, after: int, through: int, max_size: int) -> list[Entry]:
        """As many of those entries as fit in `max_size` bytes, but at least one."""
        start = after - self.base
        fitting = bisect.bisect_right(self._ends, self._ends[start] + max_size, start)
        return self._entries[start + 1 : min(max(fitting, start + 2), through - self.base + 1)]

    def header_at(self, index: int) -> SnapshotHeader:
        entry = self._entries[index - self.base]
        configuration = next(each for at, each in reversed(self.configurations) if at <= index)
        return SnapshotHeader(index, entry.term, entry.time, configuration)

    # Writing

    def remember(self, entries: Iterable[Entry]) -> None:
        """Add entries in memory only."""
        for entry in entries:
            if entry.kind == Kind.CONFIGURATION:
                self.configurations.append((self.last_index + 1, Configuration.decode(entry.data)))
            self.last_index += 1
            self._entries.append(entry)
            self._ends.append(self._ends[-1] + OVERHEAD + len(entry.data))

    def append(self, after: int, entries: Sequence[Entry]) -> None:
        """Put these entries after the index `after`, in place of any that are there."""
        for entry in entries:  # Raise `Malformed` before anything has changed.
            if entry.kind == Kind.CONFIGURATION:
                Configuration.decode(entry.data)
        discarded = [("log", index) for index in range(after + 1, self.last_index + 1)]
        if discarded:
            del self._entries[after - self.base + 1 :], self._ends[after - self.base + 1 :]
            self.configurations = [each for each in self.configurations if each[0] <= after]
            self.last_index, self.synced = after, min(self.synced, after)
            self._generation += 1
        self.remember(entries)
        numbered = enumerate(entries, after + 1) if self.is_on_disk else ()
        rows = {("log", at): [e.term, e.time, int(e.kind), e.data] for at, e in numbered}
        self.write(rows, discarded)

    def compact(
        self, header: SnapshotHeader, put: Mapping[Any, Any], delete: list[Any], keep: int
    ) -> None:
        """Make `header` the snapshot, in one write with `put` and `delete`. Memory keeps about
        `keep` bytes of the entries that it covers."""
        is_prefix = self.term_at(header.index) == header.term
        through = header.index if is_prefix else self.last_index
        if self.is_on_disk:
            delete += [("log", index) for index in range(self.snapshot.index + 1, through + 1)]
        if is_prefix:
            covered = self._ends[header.index - self.base]
            cut = bisect.bisect_left(self._ends, covered - keep)
            del self._entries[:cut], self._ends[:cut]
            self.base += cut
            later = [each for each in self.configurations if each[0] > header.index]
            self.configurations = [(header.index, header.configuration), *later]
        else:
            self._start_after(header)
            self._generation, self.synced = self._generation + 1, 0
        self.snapshot = header
        self.write(put, delete)

    def write(
        self,
        put: Mapping[Any, Any],
        delete: Iterable[Any] = (),
        then: Callable[[], object] | None = None,
    ) -> None:
        """Call `then()` when this write and all earlier ones are safe."""

        def confirmed() -> None:
            if generation == self._generation and index > self.synced:
                self.synced = index
                self.on_synced()
            if then is not None:
                then()

        generation, index = self._generation, self.last_index
        if self.is_on_disk:
            self._ctx.store.write(put, delete, confirmed)
        else:
            self._ctx.soon(confirmed)
