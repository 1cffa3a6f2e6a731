"""Simulated folders, which no partition divides. Nothing is written to the disk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from layerkit.kernel.runtime import LEASE, Lease, Listing

from .world import Machine


class SimFolder:
    """One node's use of a folder. A `local:` one is as if all nodes were on one machine, where a
    death is known at once. In a `dir:` one, a crashed node's lease has to run out."""

    def __init__(self, host: Machine, place: str, *, private: bool) -> None:
        self._host, self._private = host, private
        #: Each node's lease, and when it was renewed.
        self._files = host.world.folders.setdefault((place, private), {})
        self._lease: Lease | None = None

    def exchange(
        self,
        lease: Lease | None,
        done: Callable[[Any, BaseException | None], object],
        *,
        wait: bool = False,
    ) -> Listing | None:
        self._lease = lease
        if wait:
            return self._read()
        self._host.call_later(0, lambda: done(self._read(), None))
        return None

    def _read(self) -> Listing:
        if self._lease is not None:
            self._files[self._host] = self._lease, self._host.now()
        oldest = self._host.now() - LEASE
        stale = [
            host
            for host, (_, renewed) in self._files.items()
            if renewed < oldest or (self._private and not host.alive)
        ]
        for host in stale:
            del self._files[host]
        leases = [lease for host, (lease, _) in self._files.items() if host is not self._host]
        return Listing(leases, {"stale": len(stale)} if stale else {})

    def close(self) -> None:
        self._lease = None
        self._files.pop(self._host, None)
