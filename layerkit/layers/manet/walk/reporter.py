"""A holder's part in streams: it tells steady publishers of the subscriptions that it holds."""

from __future__ import annotations

from layerkit.kernel import Context
from layerkit.toolkit import BoundedMap

from .table import SubscriptionTable
from .wire import MAX_KNOWN, WalkStep

#: Publishers whose searches are remembered, and for how long, in the longest gaps between them.
MAX_SEARCHERS, MEMORY = 64, 2.5


class Reporter:
    """Subscriptions and searches meet in either order: a search is told of what is held, and a new
    subscription is reported to the publishers whose searches have passed."""

    def __init__(self, ctx: Context, table: SubscriptionTable, longest_gap: float) -> None:
        self._ctx, self._table, self._memory = ctx, table, MEMORY * longest_gap
        self._searchers: BoundedMap[str, float] = BoundedMap(MAX_SEARCHERS)

    def searched(self, walk: WalkStep) -> None:
        assert walk.known is not None
        self._searchers.refresh(walk.origin, self._ctx.now)
        known = list(walk.known)
        for subscriber in self._table.lasting(0):
            name = self._table.digest(subscriber, walk.incarnation + walk.number)
            if subscriber != walk.origin and name not in known:
                known.append(name)
                self._report(subscriber, walk.origin)
        walk.known = tuple(known[-MAX_KNOWN:])

    def subscribed(self, subscriber: str) -> None:
        for publisher, searched_at in self._searchers.items():
            if self._ctx.now - searched_at < self._memory and publisher != subscriber:
                self._report(subscriber, publisher)

    def _report(self, subscriber: str, publisher: str) -> None:
        self._ctx.count("reported")
        self._ctx.down(self._table.report(subscriber).copy_to(publisher))
