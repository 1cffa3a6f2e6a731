"""A data directory on a real disk: one SQLite database, and a lock file beside it.

    store.sqlite   `entries(owner, key, value, checksum)`, and `syncs(count)` with one row. Its
                   `application_id` marks it as ours, and its `user_version` is the format.
    lock           Locked by the channel that has the directory. It also holds the count of syncs,
                   written after each one, so a database that has lost its end is noticed.

The node's thread reads through one connection. A worker thread writes through another, a
transaction for each sync.
"""

from __future__ import annotations

import contextlib
import itertools
import logging
import os
import sqlite3
import sys
import zlib
from collections.abc import Callable, Iterator
from io import FileIO
from pathlib import Path
from typing import Any, Protocol

from layerkit.kernel.errors import StoreError
from layerkit.kernel.runtime import Change

from . import forking
from .loops import Loop
from .pool import WorkerPool

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

FORMAT, APPLICATION_ID = 1, int.from_bytes(b"lkit")
DATABASE, LOCK = "store.sqlite", "lock"
#: Seconds for which closing a node waits for its last sync.
CLOSE_PATIENCE = 10.0
#: Bytes to which the write-ahead log is cut back after a checkpoint.
MAX_IDLE_LOG = 16 * 2**20

_SCHEMA = f"""
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    CREATE TABLE entries (
        owner TEXT, key BLOB, checksum INTEGER NOT NULL, value BLOB NOT NULL, UNIQUE (owner, key)
    );
    CREATE TABLE syncs (count INTEGER NOT NULL);
    INSERT INTO syncs VALUES (0);
"""
_LOCK_FLAGS = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
_MARKS = ("application_id", "user_version")
_LOG = logging.getLogger("layerkit")
_CURE = "restore it from a backup, or move it away to start empty"


class Closings(Protocol):
    """The runtime's list of what a closing node waits for."""

    def closing(self, thing: object) -> None: ...

    def gone(self, thing: object) -> None: ...


class SqliteDisk:
    @classmethod
    def open(cls, path: str, loop: Loop, closings: Closings) -> SqliteDisk | None:
        """None if another channel has the lock. A directory that is refused is left as it was."""
        folder = Path(path).expanduser().absolute()
        with _explained(folder), contextlib.ExitStack() as undo:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not (folder / LOCK).exists() and (folder / DATABASE).exists():
                _check(folder, 0)
            lock = undo.enter_context(FileIO(os.open(folder / LOCK, _LOCK_FLAGS, 0o600), "r+"))
            if not _try_lock(forking.close_in_child(lock)):
                return None
            witnessed = lock.read(20)
            syncs = int(witnessed) if witnessed.isdigit() else 0
            if not syncs and not (folder / DATABASE).exists():
                _create(folder)
            disk = cls(folder, lock, _check(folder, syncs), loop, closings)
            undo.pop_all()
            return disk

    def __init__(
        self, folder: Path, lock: FileIO, syncs: int, loop: Loop, closings: Closings
    ) -> None:
        self._folder, self._lock, self._syncs = folder, lock, syncs
        self._loop, self._closings, self._worker = loop, closings, WorkerPool(loop, 1)
        self._writer, self._reader = _connect(folder / DATABASE), _connect(folder / DATABASE)
        self._writer.execute("PRAGMA journal_mode = WAL")
        self._writer.execute(f"PRAGMA journal_size_limit = {MAX_IDLE_LOG}")
        self._changes: list[Change] = []
        self._has_failed = False

    def get(self, table: str, key: bytes) -> bytes | None:
        rows = self._select("key = ?", table, key)
        return rows[0][1] if rows else None

    def scan(
        self, table: str, start: bytes, stop: bytes, limit: int | None, reverse: bool
    ) -> list[tuple[bytes, bytes]]:
        where = f"key >= ? AND key < ? ORDER BY key {'DESC' if reverse else 'ASC'} LIMIT ?"
        return self._select(where, table, start, stop, -1 if limit is None else limit)

    def append(self, changes: list[Change]) -> None:
        self._changes += changes

    def sync(self, done: Callable[[str | None], object]) -> None:
        changes, self._changes = self._changes, []
        self._worker.run(
            lambda: self._commit(changes), lambda _, error: done(_cause(error) if error else None)
        )

    def close(self) -> None:
        def finish() -> None:
            with self._lock, contextlib.closing(self._writer):
                self._commit(changes)

        def finished(_: None, error: BaseException | None) -> None:
            timer.cancel()
            if error is not None:
                _LOG.error("data: the last write to %s failed: %s", self._folder, _cause(error))
            self._closings.gone(self)

        changes, self._changes = self._changes, []
        self._reader.close()
        self._closings.closing(self)
        timer = self._loop.call_later(CLOSE_PATIENCE, lambda: self._closings.gone(self))
        self._worker.run(finish, finished)

    def _select(self, where: str, table: str, *arguments: Any) -> list[tuple[bytes, bytes]]:
        query = f"SELECT key, value, checksum FROM entries WHERE owner = ? AND {where}"
        with _explained(self._folder):
            rows = self._reader.execute(query, (table, *arguments)).fetchall()
        if any(_checksum(table, key, value) != checksum for key, value, checksum in rows):
            raise _damaged(self._folder, "an entry has been altered")
        return [(key, value) for key, value, _ in rows]

    def _commit(self, changes: list[Change]) -> None:
        """On the worker's thread. After one failure nothing is written, since the system may have
        forgotten the pages that it could not write, and would then report success."""
        if self._has_failed or not changes:
            return
        self._has_failed, db = True, self._writer
        db.execute("BEGIN IMMEDIATE")
        for is_deletion, run in itertools.groupby(changes, lambda change: change[2] is None):
            if is_deletion:
                keys = [(table, key) for table, key, _ in run]
                db.executemany("DELETE FROM entries WHERE owner = ? AND key = ?", keys)
            else:
                rows = [(t, key, _checksum(t, key, value), value) for t, key, value in run]
                db.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", rows)
        db.execute("UPDATE syncs SET count = ?", (self._syncs + 1,))
        db.execute("COMMIT")
        self._has_failed, self._syncs = False, self._syncs + 1
        with contextlib.suppress(OSError):  # The count is only ever a lower bound.
            self._lock.seek(0)
            self._lock.write(b"%020d" % self._syncs)


def copy_database(source: Path, target: Path) -> None:
    """Make the new directory `target` a copy of `source` at one moment. A channel may be writing
    to `source` meanwhile. Raises `StoreError`."""
    if not (source / DATABASE).is_file():
        raise StoreError(f"data: {source} is no data directory: it has no {DATABASE}")
    with _explained(target):
        target.mkdir(mode=0o700)
    with _explained(source):
        reader = sqlite3.connect(f"{(source / DATABASE).absolute().as_uri()}?mode=ro", uri=True)
        with contextlib.closing(reader), contextlib.closing(_connect(target / DATABASE)) as copy:
            reader.backup(copy)


def _try_lock(file: FileIO) -> bool:
    try:
        if sys.platform == "win32":
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if isinstance(error, BlockingIOError | PermissionError) or sys.platform == "win32":
            return False  # Wine sets no `errno`, and Windows has only one way to fail here.
        raise
    return True


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync alone does not reach the disk.
    return connection


def _create(folder: Path) -> None:
    """The database is made under another name, so that a crash never leaves half of one."""
    new = folder / f"{DATABASE}.new"
    for leftover in (new, folder / f"{new.name}-journal", folder / f"{DATABASE}-wal"):
        leftover.unlink(missing_ok=True)
    with contextlib.closing(_connect(new)) as connection:
        connection.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
    new.replace(folder / DATABASE)
    for each in () if sys.platform == "win32" else (folder, folder.parent):
        with contextlib.suppress(PermissionError):  # The parent may not be readable.
            descriptor = os.open(each, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _check(folder: Path, least_syncs: int) -> int:
    """Read the whole database without changing it, and return its count of syncs."""
    path = folder / DATABASE
    if not path.exists():
        raise _damaged(folder, f"{DATABASE} is missing")
    mode = "mode=ro" if (folder / f"{DATABASE}-wal").exists() else "immutable=1"
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as db:
        ((owner,),), ((version,),) = (db.execute(f"PRAGMA {each}") for each in _MARKS)
        if not path.stat().st_size:
            raise _damaged(folder, f"{DATABASE} is empty")
        if owner != APPLICATION_ID:
            raise StoreError(
                f"data: {path} is another program's database: choose another directory"
            )
        if version > FORMAT:
            raise StoreError(
                f"data: {folder} has format {version}, and this version of layerkit reads format "
                f"{FORMAT}: upgrade layerkit"
            )
        if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise _damaged(folder, " ".join(verdict.split()))
        for *entry, checksum in db.execute("SELECT owner, key, value, checksum FROM entries"):
            if list(map(type, entry)) != [str, bytes, bytes] or _checksum(*entry) != checksum:
                raise _damaged(folder, "an entry has been altered")
        (syncs,) = db.execute("SELECT count FROM syncs").fetchone() or (None,)
    if type(syncs) is not int or syncs < least_syncs:
        raise _damaged(folder, "its latest writes are missing")
    return syncs


def _checksum(table: str, key: bytes, value: Any) -> int:
    return zlib.crc32(value, zlib.crc32(key, zlib.crc32(table.encode())))


def _damaged(folder: Path, how: str) -> StoreError:
    return StoreError(f"data: {folder} is damaged ({how}): {_CURE}")


def _cause(error: BaseException) -> str:
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return "the disk is full"
    return getattr(error, "strerror", None) or str(error)


@contextlib.contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error, UnicodeDecodeError) as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
        is_damage = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
        if is_damage and not isinstance(error, OSError):
            raise _damaged(folder, _cause(error)) from None
        raise StoreError(f"data: cannot use {folder}: {_cause(error)}") from None
