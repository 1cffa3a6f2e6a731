"""Gathers joins and departures into batches, and passes batches down their trees."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from layerkit.kernel import Context
from layerkit.toolkit import Alarm
from layerkit.toolkit.duplicates import new_incarnation

from .batches import Batch, Log
from .events import Dimensioning
from .view import RING, Entry, View, split

#: Seconds that a batch gathers for each member, since it costs each of them a message.
DELAY_PER_MEMBER = 0.01


class Sequencer:
    """Any member sequences what it is sent, since views may differ on whose turn it is."""

    def __init__(self, ctx: Context, size: int, delay: float, emit: Callable[[Batch], object]):
        self._ctx, self._size, self._delay, self._emit = ctx, size, delay, emit
        self._pending: dict[str, Entry] = {}
        self._alarm = Alarm(ctx)
        self._incarnation = self._number = 0

    def delay(self, view: View) -> float:
        return min(self._delay, DELAY_PER_MEMBER * len(view.ring))

    def add(self, entries: Iterable[Entry], view: View, log: Log, *, urgent: bool) -> None:
        for entry in entries:
            known = self._pending.get(entry.address)
            if known is None or entry.beats(known):
                self._pending[entry.address] = entry
        if urgent or len(self._pending) >= self._size:
            self.flush(log)
        elif not self._alarm.is_set:
            self._alarm.set(self.delay(view), lambda: self.flush(log))

    def flush(self, log: Log) -> None:
        ctx = self._ctx
        self._alarm.cancel()
        entries, self._pending = self._pending.values(), {}
        if not entries:
            return
        if not log.knows((ctx.address, self._incarnation), ctx.now):
            self._incarnation, self._number = new_incarnation(ctx), 0
        offset, data = ctx.random.randrange(RING), [each.data for each in entries]
        self._number += 1
        ctx.count("batches")
        self._emit(
            Batch(ctx.address, self._incarnation, self._number - 1, data, 0, (offset, offset))
        )


def relay(batch: Batch, view: View, fanout: int, slots: Dimensioning | None, ctx: Context) -> None:
    """Use one of the batch's slots, and share the rest and its range among `fanout` members."""
    if batch.span is None:
        return
    left = max(batch.slots, 0)
    if left and slots is not None and slots.use():
        left -= 1
    parts = list(split(view.usable(view.between(*batch.span), ctx.address), batch.span[1], fanout))
    if left and not parts:
        ctx.drop(None, "unused_slot", min(left, len(view.ring)))
    for number, (head, end, _) in enumerate(parts):
        onward = batch.copy_to(head.address)
        onward.span = head.key, end
        onward.slots = left // len(parts) + (number < left % len(parts))
        ctx.down(onward)
