"""Collects joins and departures into batches, and relays batches down their trees."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

from layerkit.kernel import Context
from layerkit.toolkit import Alarm
from layerkit.toolkit.duplicates import new_incarnation

from ..events import PromotionSlots
from ..view import RING, MemberEntry, MemberView, split
from .batch_log import BatchLog
from .wire import ViewBatch


class Sequencer:
    """Every member has one, and batches whatever it is sent: views may differ on which member is
    the sequencer of a slice."""

    def __init__(self, ctx: Context, size: int, emit: Callable[[ViewBatch], object]) -> None:
        self._ctx, self._size, self._emit = ctx, size, emit
        self._pending: dict[str, MemberEntry] = {}
        self._alarm = Alarm(ctx)
        self._incarnation = self._number = 0
        self._sent_at = self._due = -math.inf

    def add(
        self, new: Iterable[MemberEntry], log: BatchLog, delay: float, gap: float | None
    ) -> None:
        """They go out after `delay`, or at once if they fill the batch. With a `gap` they are
        urgent, and wait only until that long after the last batch."""
        now = self._ctx.now
        for entry in new:
            known = self._pending.get(entry.address)
            if known is None or entry.supersedes(known):
                self._pending[entry.address] = entry
        due = now + delay if gap is None else self._sent_at + gap
        if (gap is not None and due <= now) or len(self._pending) >= self._size:
            self.flush(log)
        elif not self._alarm.is_set or due < self._due:
            self._due = due
            self._alarm.set(due - now, lambda: self.flush(log))

    def flush(self, log: BatchLog) -> None:
        """Send what is pending as a batch. If the group may have forgotten this node's earlier
        batches, the numbers start again under a new incarnation, so that they show no gap."""
        ctx = self._ctx
        self._alarm.cancel()
        entries, self._pending = [each.data for each in self._pending.values()], {}
        if not entries:
            return
        if not log.knows((ctx.address, self._incarnation), ctx.now):
            self._incarnation, self._number = new_incarnation(ctx), 0
        offset, number = ctx.random.randrange(RING), self._number
        self._number, self._sent_at = number + 1, ctx.now
        ctx.count("batches")
        self._emit(ViewBatch(ctx.address, self._incarnation, number, entries, 0, (offset, offset)))


def relay(
    batch: ViewBatch,
    packed: ViewBatch,
    view: MemberView,
    fanout: int,
    slots: PromotionSlots | None,
    ctx: Context,
) -> Iterator[ViewBatch]:
    """Use one of the batch's slots, and share the rest and its range among `fanout` members. Those
    that read it get the `packed` form of the batch."""
    if batch.span is None:
        return
    left, (low, high) = max(batch.slots, 0), batch.span
    if left and slots is not None and slots.use():
        left -= 1
    parts = list(split(view.reachable(view.between(low, high), ctx.address), high, fanout))
    if left and not parts:
        ctx.drop(None, "unused_slot", min(left, len(view.ring)))
    for number, (child, end, _) in enumerate(parts):
        onward = (packed if child.reads_short else batch).copy_to(child.address)
        onward.span = child.key, end
        onward.slots = left // len(parts) + (number < left % len(parts))
        yield onward
