"""A folder in which nodes find each other: each keeps a file there that gives its address.

A file is written under another name and then renamed, so that none is read half-written. Its owner
shows in two ways that it is alive. It holds a lock on the file, which the kernel drops when the
process dies, so processes on the same machine know of a death at once. And it touches the file at
each reading, which renews its lease, for those on other machines.

On an SMB share a lock is mandatory, so nobody else could read a locked file (see flock(2)). There,
as on Windows, a file is not locked, and only its lease shows that its owner is alive.
"""

from __future__ import annotations

import contextlib
import errno
import functools
import json
import os
import re
import stat
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from io import FileIO
from pathlib import Path
from typing import Any

import attrs

from layerkit.kernel.runtime import LEASE, Lease, Listing
from layerkit.wire import address

from . import forking
from .machine import this_machine

if sys.platform != "win32":
    import fcntl

FORMAT = 1
#: The most files that are read, and the most bytes of each.
MAX_FILES, MAX_BYTES = 4096, 2 * 2**20

#: No file of another name is ever opened or removed.
_OURS = re.compile(r"layerkit-[0-9a-f]{16}\.(json|tmp)")
_READING = os.O_RDONLY | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)


@attrs.define
class _Watched:
    """What is remembered of another node's file."""

    modified: float
    #: When that time was first seen, on this node's clock; and whether it replaced another.
    since: float
    renewed: bool = False
    #: Why it is ignored, once that has been counted.
    ignored: str | None = None


class DiskFolder:
    """One node's use of a folder. Every method may block, so `FolderWorker` calls them."""

    def __init__(self, place: str, *, private: bool) -> None:
        self._place, self._private = place, private
        self._name = f"layerkit-{os.urandom(8).hex()}"
        self._lease: Lease | None = None
        self._file: FileIO | None = None
        self._may_lock = True
        self._watched: dict[str, _Watched] = {}
        self._strangers = 0

    @functools.cached_property
    def _path(self) -> Path:
        return private_root() / self._place if self._private else Path(self._place)

    @property
    def _own(self) -> Path:
        return self._path / f"{self._name}.json"

    def publish(self, lease: Lease) -> None:
        if lease != self._lease:
            self._write(lease)
            self._lease = lease

    def read(self) -> Listing:
        """Also renews this node's lease."""
        if self._private:
            self._prepare()
        disk_time = self._renew()
        try:
            names = os.listdir(self._path)
        except FileNotFoundError:
            names = []
        ours = sorted(filter(_OURS.fullmatch, names))[:MAX_FILES]
        strangers, self._strangers = self._strangers, len(names) - len(ours)
        ignored = Counter(junk=self._strangers - strangers)
        self._watched = {name: self._watched[name] for name in ours if name in self._watched}
        others = (name for name in ours if not name.startswith(self._name))
        leases = [self._examine(name, disk_time, ignored) for name in others]
        return Listing([each for each in leases if each is not None], dict(+ignored))

    def close(self) -> None:
        self._lease = None
        if self._file is not None:
            with contextlib.closing(self._file), contextlib.suppress(OSError):
                _despite_readers(self._own.unlink)

    # This node's file

    def _prepare(self) -> None:
        if not self._private:
            try:
                self._path.mkdir(parents=True, exist_ok=True)
            except FileExistsError:
                raise OSError(errno.ENOTDIR, "it is not a folder") from None
            return
        for folder in (self._path.parent, self._path):
            try:
                folder.mkdir(mode=0o700)
            except FileExistsError:
                _check_private(folder)
            except OSError as error:
                cure = "set TMPDIR to a folder that can be written"
                raise OSError(error.errno, f"{folder}: {error.strerror}: {cure}") from None

    def _write(self, lease: Lease) -> None:
        self._prepare()
        fields = {"format": FORMAT, "address": lease.address, "channels": sorted(lease.channels)}
        fields |= {key: each for key, each in this_machine()._asdict().items() if each is not None}
        fields["pid"] = os.getpid()
        draft = self._own.with_suffix(".tmp")
        file = forking.close_in_child(FileIO(draft, "x"))
        try:
            fields["locked"] = self._may_lock and _try_lock(file.fileno(), exclusive=True)
            data = json.dumps(fields).encode()
            if file.write(data) != len(data):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if not self._private:  # A network disk may hold data back until it is synced.
                os.fsync(file.fileno())
            if fields["locked"] and _is_unreadable(draft):
                self._may_lock = False
                file.close()
                draft.unlink()
                return self._write(lease)
            if not fields["locked"]:  # Windows and SMB may refuse to rename an open file.
                file.close()
            _despite_readers(lambda: os.replace(draft, self._own))
        except BaseException:
            file.close()
            _remove(draft)
            raise
        if self._file is not None:
            self._file.close()
        self._file = file

    def _renew(self) -> float:
        """Returns the time on the disk's own clock, by which every file is stamped."""
        if self._lease is None:
            return time.time()
        try:
            os.utime(self._own)
        except FileNotFoundError:  # It was cleaned away, or this node was taken for dead.
            self._write(self._lease)
        return self._own.stat().st_mtime

    # The other nodes' files

    def _examine(self, name: str, disk_time: float, ignored: Counter[str]) -> Lease | None:
        """A file's lease, if it stands. If not, the file is counted, and in time removed."""
        path, now = self._path / name, time.monotonic()
        try:
            modified = path.lstat().st_mtime
            fields, alive = _open(path, self._private) if name.endswith(".json") else (None, None)
        except FileNotFoundError:
            return None
        watched = self._watched.setdefault(name, _Watched(modified, now))
        if modified != watched.modified:
            watched.modified, watched.since, watched.renewed = modified, now, True
        # Clocks may disagree, so what this node has seen for itself counts for more than a stamp.
        abandoned = now - watched.since > LEASE
        expired = abandoned or (disk_time - modified > LEASE and not watched.renewed)
        if alive is False or (abandoned and not alive):
            _remove(path)
        if fields is None:
            is_being_written = name.endswith(".tmp") and not expired
            reason = None if is_being_written else "junk"
        elif alive is False or expired:
            reason = "stale"
        elif address.is_loopback(fields["address"]) and not this_machine().shares(
            "network", fields, is_private=self._private
        ):
            reason = "loopback"
        else:
            watched.ignored = None
            return Lease(fields["address"], frozenset(fields["channels"]))
        if reason is not None and reason != watched.ignored:
            watched.ignored = reason
            ignored[reason] += 1
        return None


def private_root() -> Path:
    """The folder that holds this user's `local:` folders."""
    if sys.platform == "win32":  # Each user has a temporary folder.
        return Path(tempfile.gettempdir(), "layerkit")
    return Path(os.environ.get("TMPDIR") or "/tmp", f"layerkit-{os.geteuid()}").absolute()


def _check_private(folder: Path) -> None:
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode):
        problem = "is a link or a file, not a folder"
    elif sys.platform != "win32" and status.st_uid != os.geteuid():
        problem = "belongs to another user"
    elif sys.platform != "win32" and status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        problem = "can be written by other users"
    else:
        return
    raise PermissionError(errno.EACCES, f"{folder} {problem}: remove it, or set TMPDIR")


def _open(path: Path, is_private: bool) -> tuple[dict[str, Any] | None, bool | None]:
    """A file's fields, unless it is junk; and whether its owner is alive, if that can be told."""
    try:
        descriptor = os.open(path, _READING)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.ELOOP, errno.ENXIO):
            return None, None
        if error.errno == errno.ESTALE:
            raise FileNotFoundError from None
        raise
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_BYTES:
            return None, None
        fields = _parse(os.read(descriptor, status.st_size))
        if fields is None or not fields.get("locked"):
            return fields, None
        if not this_machine().shares("kernel", fields, is_private=is_private):
            return fields, None
        # An owner that rewrites its file lets go of the old one only once it has been replaced.
        is_free = _try_lock(descriptor, exclusive=False)
        return fields, not (is_free and os.path.samestat(status, path.lstat()))
    except PermissionError:  # An older node has locked it on an SMB share.
        return None, None
    finally:
        os.close(descriptor)


def _is_unreadable(path: Path) -> bool:
    """Whether this node's own lock keeps others from reading the file."""
    try:
        with FileIO(os.open(path, _READING)) as file:
            os.read(file.fileno(), 1)
    except PermissionError:
        return True
    return False


def _despite_readers(change: Callable[[], object]) -> None:
    """Windows and SMB refuse to replace or remove a file while another node is reading it."""
    for pause in (0.002, 0.01, 0.05, 0.1):
        try:
            change()
            return
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EBUSY):
                raise
        time.sleep(pause)
    change()


def _parse(data: bytes) -> dict[str, Any] | None:
    try:
        fields = json.loads(data)
    except (ValueError, RecursionError):
        return None
    match fields:
        case {"address": str(place), "channels": list(names), "kernel": str(), "network": str()}:
            is_sound = address.is_address(place) and all(isinstance(each, str) for each in names)
            return dict(fields) if is_sound else None
    return None


def _try_lock(descriptor: int, *, exclusive: bool) -> bool:
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError:  # It is held, or this disk has no locks.
        return False
    return True


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # Another node was quicker, or it is another user's.
        path.unlink()
