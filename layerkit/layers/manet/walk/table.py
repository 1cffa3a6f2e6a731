"""The subscriptions that a node holds for others."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit import filters
from layerkit.kernel import Context
from layerkit.toolkit import BoundedMap

from ..overlay.views import check_address
from .wire import TRANSIT, Advertisement, short_hash

#: The longest that a subscription is held without a refresh, whatever it asks for.
MAX_LIFETIME = 3600.0


@attrs.define
class _HeldSubscription:
    incarnation: int
    #: Of two advertisements, the one with the higher `rank` counts.
    rank: tuple[int, bool, int]
    filter: filters.Filter | None
    until: float
    #: Since when the subscriber has had this filter.
    since: float
    reads_bundles: bool


def rank(advert: Advertisement) -> tuple[int, bool, int]:
    """The version decides first. Within a version, a filter outranks a withdrawal, since one walk
    may choose a holder that another has dropped. Then a copy with more hops left outranks one with
    fewer, so that it is passed on even if it arrives second."""
    return advert.version, advert.filter is not None, advert.ttl


class SubscriptionTable:
    """A withdrawn subscription stays until it would have expired, to outrank late copies."""

    def __init__(self, ctx: Context, capacity: int) -> None:
        self._ctx = ctx
        self._entries: BoundedMap[str, _HeldSubscription]
        self._entries = BoundedMap(capacity, lambda *_: ctx.drop(None, "table_full"))

    def __len__(self) -> int:
        return len(self._entries)

    def note(self, advert: Advertisement) -> bool:
        """Hold the subscription, and return whether it is news. Raises `Malformed`."""
        known, incarnation = self._entries.get(check_address(advert.subscriber)), advert.incarnation
        if known is not None and known.incarnation == incarnation and known.rank >= rank(advert):
            return False
        wanted = None if advert.filter is None else filters.read_filter(advert.filter)
        if known is not None and known.incarnation != incarnation and wanted is None:
            return False  # A late withdrawal by an earlier incarnation.
        now = self._ctx.now
        until, since = now + min(advert.lifetime, MAX_LIFETIME), now - max(advert.age, 0)
        if known is not None and known.incarnation != incarnation and since < known.since - TRANSIT:
            return False  # A report of an earlier incarnation's subscription.
        if known is not None and known.incarnation == incarnation and known.filter == wanted:
            since = min(since, known.since)
        entry = _HeldSubscription(
            incarnation, rank(advert), wanted, until, since, advert.reads_bundles
        )
        self._entries.refresh(advert.subscriber, entry)
        return True

    def remove(self, subscriber: str) -> None:
        self._entries.pop(subscriber, None)

    def reads_bundles(self, subscriber: str) -> bool:
        return subscriber in self._entries and self._entries[subscriber].reads_bundles

    def holds(self, subscriber: str) -> bool:
        return subscriber in self._entries and self._entries[subscriber].filter is not None

    def wants(self, subscriber: str, topic: str | None, payload: Any) -> bool:
        entry = self._entries.get(subscriber)
        return bool(entry and entry.filter is not None and entry.filter.matches(topic, payload))

    def lasting(self, seconds: float) -> list[str]:
        """The subscribers whose subscriptions will be held for that long."""
        then = self._ctx.now + seconds
        return [
            name for name, each in self._entries.items() if each.until > then and self.holds(name)
        ]

    def lapses(self, seconds: float) -> bool:
        """Whether some subscription that is held now will have expired by then."""
        return len(self.lasting(0)) > len(self.lasting(seconds))

    def digest(self, subscriber: str, salt: int) -> int:
        """Four bytes that differ between two holders if what they hold of the subscriber does."""
        entry = self._entries[subscriber]
        assert entry.filter is not None
        return short_hash(f"{subscriber}/{entry.incarnation}/{entry.filter.text}", salt)

    def report(self, subscriber: str) -> Advertisement:
        """An advertisement that makes another node hold what this one does."""
        entry, now = self._entries[subscriber], self._ctx.now
        assert entry.filter is not None
        identity = subscriber, entry.incarnation, entry.rank[0]
        advert = Advertisement(*identity, entry.filter.text, 0, entry.until - now)
        advert.age, advert.reads_bundles = now - entry.since, entry.reads_bundles
        return advert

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
