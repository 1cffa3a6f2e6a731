"""Simulated disks, which outlive the nodes that use them and can be made to misbehave."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from random import Random

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import StoreError
from layerkit.kernel.runtime import Change

#: Seconds that a sync takes by default.
LATENCY = 0.002


class SimDisk:
    """What `data=` names in a simulation, and `Simulation.disk` returns."""

    def __init__(self, name: str, random: Random) -> None:
        self.name, self._random = name, random
        #: Seconds that a sync takes.
        self.latency = LATENCY
        #: How many syncs it has done, and the bytes of the keys and values that it holds.
        self.syncs = self.size = 0
        self._capacity: int | None = None
        self._is_failing = self._is_corrupt = False
        #: Each table's values, and its keys in order.
        self._tables: dict[str, tuple[dict[bytes, bytes], list[bytes]]] = {}
        self._user: OpenDisk | None = None

    def slow(self, seconds: float | None) -> None:
        """Make each sync from now on take so long. None restores it."""
        if seconds is not None and not 0 <= seconds < float("inf"):
            raise ConfigError(f"a sync cannot take {seconds} seconds")
        self.latency = LATENCY if seconds is None else seconds

    def fill(self, room: int = 0) -> None:
        """Leave room for only so many more bytes. A sync that needs more fails."""
        self._capacity = self.size + room

    def fail(self) -> None:
        """Make every sync and every opening fail, as with an I/O error."""
        self._is_failing = True

    def corrupt(self) -> None:
        """Damage what it holds. Reading from it fails, and so does opening it, until `wipe`."""
        self._is_corrupt = True

    def wipe(self) -> None:
        """Replace it with an empty one. A channel that has it open fails at its next use."""
        self._tables, self.size, self._is_corrupt = {}, 0, False
        if self._user is not None:
            self._user.is_wiped, self._user = True, None

    def repair(self) -> None:
        """Undo `slow`, `fill` and `fail`."""
        self.latency, self._capacity, self._is_failing = LATENCY, None, False

    def _open(self, call_later: Callable[[float, Callable[[], object]], object]) -> OpenDisk | None:
        if self._user is not None:
            return None
        if self._is_failing:
            raise StoreError(f"data: cannot use {self.name}: disk I/O error")
        self._table("")
        self._user = OpenDisk(self, call_later)
        return self._user

    def _table(self, name: str) -> tuple[dict[bytes, bytes], list[bytes]]:
        if self._is_corrupt:
            raise StoreError(
                f"data: {self.name} is damaged (an entry has been altered): restore it from a "
                "backup, or move it away to start empty"
            )
        return self._tables.setdefault(name, ({}, []))

    def _trouble(self, writes: list[list[Change]]) -> str | None:
        """Why these writes cannot be made durable, if they cannot."""
        if self._is_failing or self._is_corrupt:
            return "disk I/O error" if self._is_failing else "the directory is damaged"
        if self._capacity is None:
            return None
        needed = sum(len(key) + len(value) for each in writes for _, key, value in each if value)
        return "the disk is full" if needed and self.size + needed > self._capacity else None

    def _apply(self, writes: list[list[Change]]) -> None:
        for name, key, value in (change for each in writes for change in each):
            values, keys = self._table(name)
            if key in values:
                self.size -= len(key) + len(values.pop(key))
                del keys[bisect.bisect_left(keys, key)]
            if value is not None:
                self.size += len(key) + len(value)
                values[key] = value
                bisect.insort(keys, key)


class OpenDisk:
    """One channel's use of a disk, from `open` until it closes or crashes."""

    def __init__(
        self, disk: SimDisk, call_later: Callable[[float, Callable[[], object]], object]
    ) -> None:
        self._disk, self._call_later = disk, call_later
        self.is_open, self.is_wiped = True, False
        #: The writes that are not yet durable, oldest first.
        self._unsynced: list[list[Change]] = []

    def get(self, table: str, key: bytes) -> bytes | None:
        return self._table(table)[0].get(key)

    def scan(
        self, table: str, start: bytes, stop: bytes, limit: int | None, reverse: bool
    ) -> list[tuple[bytes, bytes]]:
        values, keys = self._table(table)
        places = range(bisect.bisect_left(keys, start), bisect.bisect_left(keys, stop))
        return [(keys[at], values[keys[at]]) for at in places[:: -1 if reverse else 1][:limit]]

    def append(self, changes: list[Change]) -> None:
        self._unsynced.append(changes)

    def sync(self, done: Callable[[str | None], object]) -> None:
        def finish() -> None:
            if self.is_open:
                self._disk.syncs += 1
                done(self._persist(count))

        count = len(self._unsynced)
        self._call_later(self._disk.latency, finish)

    def close(self) -> None:
        self._end(len(self._unsynced))

    def crash(self) -> None:
        """A seeded prefix of the unconfirmed writes has reached the disk."""
        self._end(self._disk._random.randint(0, len(self._unsynced)))

    def _table(self, name: str) -> tuple[dict[bytes, bytes], list[bytes]]:
        if self.is_wiped:
            raise StoreError(f"data: {self._disk.name} was removed while it was in use")
        return self._disk._table(name)

    def _persist(self, count: int) -> str | None:
        writes = self._unsynced[:count]
        trouble = "it was removed while in use" if self.is_wiped else self._disk._trouble(writes)
        if trouble is None:
            self._disk._apply(writes)
        del self._unsynced[: count if trouble is None else None]
        return trouble

    def _end(self, count: int) -> None:
        if self.is_open:
            self.is_open = False
            self._persist(count)
            if self._disk._user is self:
                self._disk._user = None
