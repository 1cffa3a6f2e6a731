"""Numbers a sender's events, so that a receiver takes none twice and no old value after a new."""

from __future__ import annotations

from layerkit.kernel import Context, Message, Sendable
from layerkit.layers.common.delivery import DeliveryQueue
from layerkit.toolkit import DuplicateFilter
from layerkit.toolkit.duplicates import new_incarnation

#: Bytes that are kept for an application that is not reading.
CAPACITY = 512 * 1024


class Stamps:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self.incarnation = new_incarnation(ctx)
        self.reader = DeliveryQueue(ctx, CAPACITY)
        self._number = -1
        self._seen = DuplicateFilter()

    def next(self) -> int:
        self._number += 1
        return self._number

    def is_new(self, origin: str, incarnation: int, number: int) -> bool:
        return self._seen.add((origin, incarnation), number)

    def deliver(
        self, event: Sendable, size: int, origin: str, incarnation: int, number: int
    ) -> None:
        """Pass up a new event. Only messages wait for the application: the rest may be for a
        layer above to relay."""
        if isinstance(event, Message):
            self.reader.deliver(event, size, (origin, incarnation), number)
        else:
            event.source = origin
            self._ctx.up(event)
