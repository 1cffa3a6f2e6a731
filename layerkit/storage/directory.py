"""A channel's data directory: its sessions' tables, and the syncs that they share."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from layerkit.kernel import Context, Hold
from layerkit.kernel.errors import StoreError
from layerkit.kernel.notices import LocalFault
from layerkit.kernel.runtime import Change, Disk
from layerkit.kernel.store import Key
from layerkit.wire import payload
from layerkit.wire.codec import pack, unpack

from . import keys

T = TypeVar("T")

#: Bytes that may await a sync before `write` raises; and what a change costs besides its bytes.
MAX_UNCONFIRMED, OVERHEAD = 2**29, 100


class _Round:
    """The writes that one sync confirms."""

    def __init__(self) -> None:
        #: Each table's new values, with None for a key that is deleted.
        self.values: dict[str, dict[bytes, bytes | None]] = {}
        self.thens: list[tuple[Context, Callable[[], object]]] = []
        self.size = 0
        #: Makes `close` wait for the sync, and so for the calls of `then`.
        self.hold: Hold | None = None


class DataDirectory:
    """One sync is under way at a time, and all that is written meanwhile shares the next."""

    def __init__(
        self, top: Context, path: str, on_failure: Callable[[StoreError], object], may_wait: bool
    ) -> None:
        """Raises `StoreError`, also if another channel has the directory, unless it `may_wait`."""
        self._top, self._path, self._on_failure = top, path, on_failure
        self._disk = top.runtime.open_disk(path)
        if self._disk is None and not may_wait:
            raise self._in_use()
        self._tables: dict[str, Table] = {}
        #: The round that is being synced, if one is, and then the one that takes new writes.
        self.rounds: list[_Round] = []
        self._is_syncing = False
        self._is_closing = False
        self._failure: StoreError | None = None

    def table(self, owner: Context) -> Table:
        if owner.name not in self._tables:
            self._tables[owner.name] = Table(self, owner)
        return self._tables[owner.name]

    def claim(self) -> bool:
        if self._disk is None and self._failure is None:
            try:
                self._disk = self._top.runtime.open_disk(self._path)
            except StoreError as error:
                self._fail(error)
        return self._disk is not None

    def begin_closing(self) -> None:
        """Later writes are still synced, but `close` does not wait to confirm them: a layer that
        never stops writing would keep the channel open."""
        self._is_closing = True

    def close(self) -> None:
        disk, self._disk = self._disk, None
        self._failure = self._failure or StoreError(f"data: {self._path} has been closed")
        if disk is not None:
            disk.close()

    def read(self, reading: Callable[[Disk], T]) -> T:
        disk = self._usable_disk()
        try:
            return reading(disk)
        except StoreError as error:
            self._fail(error)
            raise

    def write(
        self, owner: Context, changes: list[Change], then: Callable[[], object] | None
    ) -> None:
        disk = self._usable_disk()
        if sum(each.size for each in self.rounds) > MAX_UNCONFIRMED:
            raise StoreError(
                f"data: over {MAX_UNCONFIRMED} bytes await a sync of {self._path}: "
                "wait for `then` before you write more"
            )
        if not self.rounds:
            self._top.after(0, self._sync)
        if len(self.rounds) == self._is_syncing:
            self.rounds.append(_Round())
            if not self._is_closing:
                self.rounds[-1].hold = self._top.hold_close("a write to disk")
        current = self.rounds[-1]
        values = current.values.setdefault(owner.name, {})
        current.size += OVERHEAD
        for _, key, value in changes:
            values[key] = value
            current.size += OVERHEAD + len(key) + len(value or b"")
        if then is not None:
            current.thens.append((owner, then))
        disk.append(changes)

    def _usable_disk(self) -> Disk:
        self._top.check_thread()
        if self._failure is not None:
            raise copy.copy(self._failure)
        if self._disk is None:
            raise self._in_use()
        return self._disk

    def _sync(self) -> None:
        if self._disk is not None and self._failure is None:
            self._is_syncing = True
            self._disk.sync(lambda trouble: self._top.soon(self._synced, trouble))

    def _synced(self, trouble: str | None) -> None:
        if trouble is not None:
            self._fail(StoreError(f"data: cannot write to {self._path}: {trouble}"))
        if self._failure is not None:
            return
        self._is_syncing = False
        synced = self.rounds.pop(0)
        for owner, then in synced.thens:
            owner.soon(then)
        if synced.hold is not None:
            synced.hold.release()
        if self.rounds:
            self._top.soon(self._sync)  # After the calls of `then`, whose writes can share it.

    def _fail(self, error: StoreError) -> None:
        if self._failure is None:
            self._failure = error
            self._top.notify(LocalFault(str(error)))
            self._on_failure(error)

    def _in_use(self) -> StoreError:
        return StoreError(
            f"data: {self._path} is in use: another channel has its lock, in this process or in "
            "another. Close that one, or give each its own directory"
        )


class Table:
    """A `Store`. It lays the writes that are not yet synced over what the disk has."""

    def __init__(self, directory: DataDirectory, owner: Context) -> None:
        self._directory, self._owner, self._name = directory, owner, owner.name

    @property
    def unconfirmed(self) -> int:
        return sum(each.size for each in self._directory.rounds)

    def get(self, key: Key, default: Any = None) -> Any:
        def reading(disk: Disk) -> bytes | None:
            newer = next((each for each in reversed(self._unsynced()) if encoded in each), None)
            return disk.get(self._name, encoded) if newer is None else newer[encoded]

        encoded = keys.encode(key)
        data = self._directory.read(reading)
        return default if data is None else unpack(data)

    def scan(
        self,
        start: Key | None = None,
        stop: Key | None = None,
        *,
        limit: int | None = None,
        reverse: bool = False,
    ) -> list[tuple[Any, Any]]:
        if limit is not None and limit < 0:
            raise ValueError(f"`limit` cannot be {limit}")
        low = keys.FIRST if start is None else keys.encode(start)
        high = keys.LAST if stop is None else keys.encode(stop)
        newer = {k: v for each in self._unsynced() for k, v in each.items() if low <= k < high}
        deleted = sum(value is None for value in newer.values())
        most = None if limit is None else limit + deleted
        stored = self._directory.read(lambda disk: disk.scan(self._name, low, high, most, reverse))
        merged = sorted((dict(stored) | newer).items(), reverse=reverse)
        rows = [(key, data) for key, data in merged if data is not None][:limit]
        return [(keys.decode(key), unpack(data)) for key, data in rows]

    def write(
        self,
        put: Mapping[Any, Any] | None = None,
        delete: Iterable[Key] = (),
        then: Callable[[], object] | None = None,
    ) -> None:
        if isinstance(delete, str):
            raise TypeError(f"`delete` lists keys: write delete=[{delete!r}]")
        if then is not None and not callable(then):
            raise TypeError(f"`then` is a function, not {type(then).__name__}")
        changes: list[Change] = [(self._name, keys.encode(key), None) for key in delete]
        changes += [(self._name, keys.encode(k), _encode(v)) for k, v in (put or {}).items()]
        self._directory.write(self._owner, changes, then)

    def _unsynced(self) -> list[dict[bytes, bytes | None]]:
        return [each.values.get(self._name, {}) for each in self._directory.rounds]


def _encode(value: Any) -> bytes:
    packed = payload.pack_checked(value)
    return pack(payload.snapshot(value)) if packed is None else packed
