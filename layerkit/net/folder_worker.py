"""Keeps a discovery folder's disk off the node's loop, since a network disk can hang."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from layerkit.kernel.runtime import Lease, Listing

from . import green
from .disk import Closings
from .folders import DiskFolder
from .loops import Loop
from .pool import WorkerPool

#: Seconds for which closing a node waits for its file to be removed.
CLOSE_PATIENCE = 1.0


class FolderWorker:
    """The `Folder` of a node on real sockets. One thread at a time does its work, in order."""

    def __init__(self, folder: DiskFolder, loop: Loop, closings: Closings) -> None:
        self._folder, self._loop, self._closings = folder, loop, closings
        self._worker = WorkerPool(loop, 1, idle=0)

    def exchange(
        self,
        lease: Lease | None,
        done: Callable[[Any, BaseException | None], object],
        *,
        wait: bool = False,
    ) -> Listing | None:
        early: list[Listing | OSError] = []
        finished, was_returned = green.native_lock(), False

        def work() -> Listing:
            try:
                if lease is not None:
                    self._folder.publish(lease)
                early.append(listing := self._folder.read())
                return listing
            except OSError as error:
                early.append(error)
                raise
            finally:
                finished.release()

        finished.acquire()
        self._worker.run(work, lambda *outcome: was_returned or done(*outcome))
        if not wait or not finished.acquire(timeout=self._loop.patience) or not early:
            return None
        was_returned = True
        if isinstance(early[0], OSError):
            raise early[0]
        return early[0]

    def close(self) -> None:
        def finished(*_: object) -> None:
            timer.cancel()
            self._closings.gone(self)

        self._closings.closing(self)
        timer = self._loop.call_later(CLOSE_PATIENCE, finished)
        self._worker.run(self._folder.close, finished)
