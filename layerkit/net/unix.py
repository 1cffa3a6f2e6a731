"""Streams at `unix:PATH`."""

from __future__ import annotations

import contextlib
import os
import socket
import stat
from typing import Any


def listen(reactor: Any, name: str, factory: Any) -> Any:
    """Only this user may connect. Raises `OSError`, or Twisted's `CannotListenError`."""
    path = _path(name)
    _remove_if_stale(path)
    return reactor.listenUNIX(path, factory, backlog=1024, mode=0o600)


def connect(reactor: Any, name: str, factory: Any) -> Any:
    """Raises `OSError`."""
    return reactor.connectUNIX(_path(name), factory, timeout=None)


def _path(name: str) -> str:
    scheme, _, path = name.partition(":")
    if scheme != "unix" or not hasattr(socket, "AF_UNIX"):
        raise OSError(f"this system has no sockets for `{scheme}:` addresses")
    return path


def _remove_if_stale(path: str) -> None:
    """A process that was killed leaves its socket's file behind."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        if stat.S_ISSOCK(os.lstat(path).st_mode):
            probe.setblocking(False)
            try:
                probe.connect(path)
            except ConnectionRefusedError:
                os.unlink(path)
