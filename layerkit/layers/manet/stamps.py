"""Numbers a sender's events, so that a receiver takes none twice and no old value after a new."""

from __future__ import annotations

from layerkit.kernel import Context, Message, Sendable
from layerkit.layers.common.ledger import Seen, new_life
from layerkit.layers.common.reader import Reader

#: Bytes that are kept for an application that is not reading.
CAPACITY = 512 * 1024


class Stamps:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self.life = new_life(ctx)
        self.reader = Reader(ctx, CAPACITY)
        self._number = -1
        self._seen = Seen()

    def next(self) -> int:
        self._number += 1
        return self._number

    def is_new(self, origin: str, life: int, number: int) -> bool:
        return self._seen.add((origin, life), number)

    def deliver(self, event: Sendable, size: int, origin: str, life: int, number: int) -> None:
        """Pass up a new event. Only messages wait for the application: the rest may be for a
        layer above to relay."""
        if isinstance(event, Message):
            self.reader.deliver(event, size, (origin, life), number)
        else:
            event.source = origin
            self._ctx.up(event)
