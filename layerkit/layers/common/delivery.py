"""Delivery to a slow application, in a node that must go on reading because it relays."""

from __future__ import annotations

from collections import Counter, OrderedDict

from layerkit.kernel import Batch, Context, Message, Sendable
from layerkit.kernel.events import key_of
from layerkit.kernel.notices import Gap
from layerkit.toolkit.duplicates import Origin, Versions

#: What a waiting message is taken to cost besides its bytes.
OVERHEAD = 400
#: Senders whose losses are gathered, to be reported together once the application reads again.
MAX_MISSED = 64
#: A batch waits, and is given up, as a whole if the queue has room for this many like it.
MIN_BATCHES = 32

_Slot = tuple[Origin, str | int]


class DeliveryQueue:
    """Passes messages up, and never an older value of a key after a newer one.

    While the application is not reading, messages wait here: the last value of each key, and of
    the others the newest that fit. What does not fit is reported as a `Gap`.
    """

    def __init__(self, ctx: Context, capacity: int) -> None:
        self._ctx, self._capacity = ctx, capacity
        self._versions = Versions()
        self._waiting: OrderedDict[_Slot, tuple[Sendable | Batch, int]] = OrderedDict()
        self._unkeyed: OrderedDict[_Slot, None] = OrderedDict()
        self._missed: Counter[str] = Counter()
        self._paused = False
        self.size = 0

    def deliver(self, event: Sendable, size: int, origin: Origin, number: int) -> None:
        """`event` must not have been delivered before."""
        event.source, key = origin[0], key_of(event)
        if key is not None and not self._versions.admit(origin, key, number):
            self._ctx.drop(event, "obsolete")
        elif self._paused or self._waiting:
            self._keep((origin, number if key is None else key), event, size + OVERHEAD)
        else:
            self._ctx.up(event)

    def deliver_all(self, messages: list[Message], size: int, origin: Origin, first: int) -> None:
        """`deliver` for messages of `size` bytes in all, which are numbered from `first` on, have
        their `source` and have no keys."""
        cost = size + OVERHEAD * len(messages)
        if not self._paused and not self._waiting:
            self._ctx.up(Batch.of(messages, size))
        elif cost * MIN_BATCHES <= self._capacity:
            self._keep((origin, first), Batch.of(messages, size), cost)
        else:
            for number, message in enumerate(messages, first):
                self.deliver(message, size // len(messages), origin, number)

    def pause(self, paused: bool) -> None:
        self._paused = paused
        if not paused:
            self._report()
            self._ctx.soon(self._drain)

    def close(self) -> None:
        self._report()
        while self._waiting:
            self._ctx.drop(self._take(next(iter(self._waiting))), "channel_closed")

    def _keep(self, slot: _Slot, event: Sendable | Batch, size: int) -> None:
        if slot in self._waiting:
            self._ctx.drop(self._take(slot), "obsolete")
        elif isinstance(slot[1], int):
            self._unkeyed[slot] = None
        self._waiting[slot] = event, size
        self.size += size
        while self.size > self._capacity and len(self._waiting) > 1:
            oldest = next(iter(self._unkeyed or self._waiting))
            self._ctx.drop(lost := self._take(oldest), "not_read")
            self._missed[oldest[0][0]] += len(lost) if isinstance(lost, Batch) else 1
        if len(self._missed) > MAX_MISSED or not self._paused:
            self._report()

    def _take(self, slot: _Slot) -> Sendable | Batch:
        event, size = self._waiting.pop(slot)
        self._unkeyed.pop(slot, None)
        self.size -= size
        return event

    def _drain(self) -> None:
        """One at a time, so that a pause takes effect."""
        if self._waiting and not self._paused:
            self._ctx.up(self._take(next(iter(self._waiting))))
            self._ctx.soon(self._drain)

    def _report(self) -> None:
        for source, count in self._missed.items():
            self._ctx.notify(Gap(source, count))
        self._missed.clear()
