"""Contacts from a folder: `local:NAME` and `dir:PATH`."""

from __future__ import annotations

import functools
from typing import Any

from layerkit.kernel import ConfigError, Context
from layerkit.kernel.notices import LocalFault, Unreachable
from layerkit.kernel.runtime import LEASE, Folder, Lease, Listing

from .sources import PACE, Seeker, SharedSource

#: The longest pause between two readings of a small folder, in seconds.
FOLDER_PAUSE = 1.0


class FolderSource(SharedSource):
    """Each node keeps a file in the folder, with its address and its channels.

    A channel writes before it first reads. So of any two that open at once, at least one sees the
    other, and no two are both ready alone.
    """

    def __init__(self, ctx: Context, key: str, name: Any) -> None:
        super().__init__(ctx, key, name, FOLDER_PAUSE)
        self._folder: Folder = ctx.runtime.folder(name.place, private=name.private)
        self._published: Lease | None = None
        self._leases: list[Lease] = []
        #: Counts the readings made on the loop, each of which outdates one that is under way.
        self._readings = 0

    def add(self, seeker: Seeker) -> None:
        self._seekers[seeker] = None
        self._readings += 1
        try:
            self._publish()
            listing = self._folder.read()
        except OSError as error:
            raise ConfigError(self._explain(error)) from None
        self._take(self._readings, listing)
        self._show(seeker)
        if len(self._seekers) == 1:
            self._ask_later()

    def remove(self, seeker: Seeker) -> None:
        super().remove(seeker)
        if not self._seekers:
            self._folder.close()

    def _publish(self) -> None:
        """An observer is nobody's contact, so a node with no other channel writes nothing."""
        members = (each.ctx for each in self._seekers if "observer" not in each.ctx.below)
        lease = Lease(self._scope.address, frozenset(ctx.channel for ctx in members))
        if lease != self._published and (lease.channels or self._published):
            self._folder.publish(lease)
            self._published = lease

    def _ask(self) -> None:
        try:
            self._publish()  # A channel may have closed, or the node have moved.
        except OSError as error:
            self._failed(error)
        self._call(self._folder.read, functools.partial(self._take, self._readings))

    def _take(self, reading: int, listing: Listing) -> None:
        for reason, count in listing.ignored.items():
            for seeker in self._seekers:
                seeker.ctx.drop(None, f"{reason}_contact_file", count)
        if listing.ignored.get("loopback"):
            reason = (
                "a node on another machine listens on loopback, where this one cannot reach it: "
                "give it a `listen` address"
            )
            for seeker in self._seekers:
                seeker.ctx.notify(Unreachable(self._name, reason))
        leases = sorted(listing.leases, key=lambda lease: lease.address)
        if reading == self._readings and leases != self._leases:
            self._leases = leases
            self._pause.longest = min(max(FOLDER_PAUSE, len(leases) / PACE), LEASE / 4)
            for seeker in list(self._seekers):
                self._show(seeker)

    def _show(self, seeker: Seeker) -> None:
        name = seeker.ctx.channel
        seeker.show(self, tuple(each.address for each in self._leases if name in each.channels))

    def _failed(self, error: BaseException) -> None:
        self._report("contact_source_failed", LocalFault(self._explain(error)))

    def _explain(self, error: BaseException) -> str:
        return f"join: cannot use {self._name}: {getattr(error, 'strerror', None) or error}"
