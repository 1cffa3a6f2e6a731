"""Numbers a sender's events, so that a receiver takes none twice and no old value after a new."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable

from layerkit.kernel import Context, Message, Sendable
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.ledger import Seen, Versions, new_life

#: Bytes that are kept for an application that is not reading, and what a message takes besides
#: its own.
CAPACITY, OVERHEAD = 512 * 1024, 200

_Held = OrderedDict[Hashable, tuple[Message, int]]


class Stamps:
    """A node that relays cannot stop reading. So while its application does, messages are kept
    here: the last value of each key, and of the others the newest that fit."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self.life = new_life(ctx)
        self._number = -1
        self._seen, self._versions = Seen(), Versions()
        self._paused = False
        self._keyed: _Held = OrderedDict()
        self._unkeyed: _Held = OrderedDict()
        self._shed = 0
        #: Bytes that are kept.
        self.size = 0

    def next(self) -> int:
        self._number += 1
        return self._number

    def is_new(self, origin: str, life: int, number: int) -> bool:
        return self._seen.add((origin, life), number)

    def deliver(self, event: Sendable, size: int, origin: str, life: int, number: int) -> None:
        """Pass up a new event, unless a later value of its key has gone before it."""
        event.source = origin
        if not isinstance(event, Message):
            self._ctx.up(event)
        elif event.key is not None and not self._versions.admit((origin, life), event.key, number):
            self._ctx.drop(event, "obsolete")
        elif not self._paused:
            self._ctx.up(event)
        elif event.key is None:
            self._keep(self._unkeyed, (origin, life, number), event, size + OVERHEAD)
        else:
            self._keep(self._keyed, (origin, event.key), event, size + OVERHEAD)

    def set_paused(self, paused: bool) -> None:
        if paused:
            self._paused = True
            return
        if self._shed:
            notice = Undelivered(self._ctx.address, self._shed, 0, "they were not read in time")
            self._ctx.notify(notice)
        self._paused, self._shed, self.size = False, 0, 0
        for held in (self._unkeyed, self._keyed):
            while held:
                self._ctx.up(held.popitem(last=False)[1][0])

    def _keep(self, held: _Held, subject: Hashable, message: Message, size: int) -> None:
        if subject in held:
            self._discard(held.pop(subject), "obsolete")
        held[subject] = message, size
        self.size += size
        while self.size > CAPACITY:
            self._shed += 1
            self._discard((self._unkeyed or self._keyed).popitem(last=False)[1], "not_read")

    def _discard(self, entry: tuple[Message, int], reason: str) -> None:
        self.size -= entry[1]
        self._ctx.drop(entry[0], reason)
