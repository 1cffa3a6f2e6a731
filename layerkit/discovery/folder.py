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
        self._has_published = False
        self._leases: list[Lease] = []
        #: Readings are numbered, because one that was waited for can overtake an earlier one.
        self._started = self._newest = 0
        #: The channels that await their first listing, each with the first reading that may serve.
        self._newcomers: dict[Seeker, int] = {}

    def add(self, seeker: Seeker) -> None:
        """Waits a moment for the disk, so that `open` can raise if the folder is unusable. If the
        disk is slower than that, its error becomes a notice."""
        self._seekers[seeker] = None
        self._started += 1
        self._newcomers[seeker] = self._started
        take = functools.partial(self._take, self._started)
        try:
            listing = self._folder.exchange(
                self._lease(), lambda *outcome: late(*outcome), wait=True
            )
        except OSError as error:
            raise ConfigError(self._explain(error)) from None
        if listing is None:
            late = self._expect(take)
            return
        take(listing)
        if len(self._seekers) == 1:
            self._ask_later()

    def remove(self, seeker: Seeker) -> None:
        super().remove(seeker)
        self._newcomers.pop(seeker, None)
        if not self._seekers:
            self._folder.close()

    def _lease(self) -> Lease | None:
        """An observer is nobody's contact, so a node with no other channel writes nothing."""
        members = (each.ctx for each in self._seekers if "observer" not in each.ctx.below)
        channels = frozenset(ctx.channel for ctx in members)
        self._has_published |= bool(channels)
        return Lease(self._scope.address, channels) if self._has_published else None

    def _ask(self) -> None:
        self._started += 1
        take = functools.partial(self._take, self._started)
        self._folder.exchange(self._lease(), self._expect(take))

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
        if reading < self._newest:
            return
        leases = sorted(listing.leases, key=lambda lease: lease.address)
        has_changed, self._leases, self._newest = leases != self._leases, leases, reading
        self._pause.longest = min(max(FOLDER_PAUSE, len(leases) / PACE), LEASE / 4)
        for seeker in list(self._seekers):
            if self._newcomers.get(seeker, 0) > reading:
                continue
            if self._newcomers.pop(seeker, None) or has_changed:
                self._show(seeker)

    def _show(self, seeker: Seeker) -> None:
        name = seeker.ctx.channel
        seeker.show(self, tuple(each.address for each in self._leases if name in each.channels))

    def _failed(self, error: BaseException) -> None:
        self._report("contact_source_failed", LocalFault(self._explain(error)))

    def _explain(self, error: BaseException) -> str:
        return f"join: cannot use {self._name}: {getattr(error, 'strerror', None) or error}"
