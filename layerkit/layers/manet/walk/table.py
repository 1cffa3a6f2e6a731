"""The subscriptions that a node holds for others."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import Context
from layerkit.layers.common import filters

from ..views import check
from .events import Interest

#: The longest that a subscription is held without a refresh, whatever it asks for.
MAX_LIFETIME = 3600.0


@attrs.define
class _Entry:
    incarnation: int
    #: Of two announcements, the higher one counts: see `rank`.
    rank: tuple[int, bool, int]
    filter: filters.Filter | None
    until: float


def rank(interest: Interest) -> tuple[int, bool, int]:
    """Within a version, being chosen by one walk outranks being dropped by another, and a copy
    that has further to go is passed on even if it comes second."""
    return interest.version, interest.filter is not None, interest.ttl


class SubscriptionTable:
    """A withdrawn subscription stays until it would have expired, to outrank late copies."""

    def __init__(self, ctx: Context, capacity: int) -> None:
        self._ctx, self._capacity = ctx, capacity
        self._entries: dict[str, _Entry] = {}

    def note(self, interest: Interest) -> bool:
        """Returns whether it is news. Raises `Malformed`."""
        known = self._entries.get(check(interest.subscriber))
        if (
            known is not None
            and known.incarnation == interest.incarnation
            and known.rank >= rank(interest)
        ):
            return False
        wanted = None if interest.filter is None else filters.read_filter(interest.filter)
        if known is not None and known.incarnation != interest.incarnation and wanted is None:
            return False  # A late farewell from an earlier life.
        if self._entries.pop(interest.subscriber, None) is None and len(self) >= self._capacity:
            del self._entries[next(iter(self._entries))]
            self._ctx.drop(None, "table_full")
        until = self._ctx.now + min(interest.lifetime, MAX_LIFETIME)
        self._entries[interest.subscriber] = _Entry(
            interest.incarnation, rank(interest), wanted, until
        )
        return True

    def __len__(self) -> int:
        return len(self._entries)

    def remove(self, subscriber: str) -> None:
        self._entries.pop(subscriber, None)

    def expire(self) -> None:
        now = self._ctx.now
        for subscriber in [name for name, each in self._entries.items() if each.until <= now]:
            self._ctx.count("expired", self._entries.pop(subscriber).filter is not None)

    def matching(self, topic: str | None, payload: Any) -> list[str]:
        now = self._ctx.now
        return [
            subscriber
            for subscriber, each in self._entries.items()
            if each.until > now and each.filter is not None and each.filter.matches(topic, payload)
        ]

    def filters(self) -> dict[str, str]:
        entries = self._entries.items()
        return {name: each.filter.text for name, each in entries if each.filter is not None}
