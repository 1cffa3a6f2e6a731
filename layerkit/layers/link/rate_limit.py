"""Traffic shaping with a token bucket."""

from __future__ import annotations

from collections import deque
from typing import Any

import attrs

from layerkit.events import Blocked, Flush, Writable
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Rate,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered
from layerkit.toolkit import Watermark, encode_rows

#: Seconds of traffic that may be queued before the sender is told to wait.
SLACK = 0.1


@attrs.define
class RateLimit(Layer):
    """Holds what is sent to a rate, by a token bucket, and makes the sender wait.

    Control events use up the rate but are never held. A message for every peer counts once.
    Channels that share the session share the rate.
    """

    provides = (Blocked, Writable)
    hides = ()
    holds_back = True

    rate: Rate = param(10e6, "the highest rate of encoded events", least=1, live=True)
    messages: float | None = param(
        None, "the most events a second, as a further limit", least=1e-3, live=True
    )
    burst: Duration = param(
        0.05, "the bucket's depth, as seconds of `rate` that may go at once", least=0, live=True
    )
    capacity: Size = param(
        64 * 2**20, "the most bytes queued if layers above ignore `Blocked`", least=1, live=True
    )

    _own: Context = attrs.field(init=False)
    #: Each event's channel, size and the seconds that it costs.
    _queue: deque[tuple[Sendable, Context, int, float]] = attrs.field(factory=deque, init=False)
    _size: int = attrs.field(default=0, init=False)
    _owed: float = attrs.field(default=0.0, init=False)
    #: The time up to which the rate has been used.
    _spent: float = attrs.field(default=float("-inf"), init=False)
    _mark: Watermark = attrs.field(factory=lambda: Watermark(SLACK), init=False)
    _blocked_below: set[Context] = attrs.field(factory=set, init=False)

    def batch_rows(self) -> int:
        """As many as `SLACK` holds, if each fills a packet."""
        return max(1, int(SLACK / self._cost(1500, 1)))

    def on_open(self, ctx: Context) -> None:
        self._own = ctx

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        cost = self._cost(size := len(ctx.encode(event)), 1)
        if event.is_control or (not self._queue and self._spent <= ctx.now):
            self._spend(cost)
            return None
        if self._size > self.capacity:
            ctx.drop(event, "buffer_full")
            ctx.notify(Undelivered(event.to, 1, 0, "the rate limit's buffer is full"))
            return STOP
        if not self._queue:
            self._own.after(self._spent - ctx.now, self._release)
        self._queue.append((event, ctx, size, cost))
        self._size += size
        self._owed += cost
        self._signal()
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        """A batch passes whole if the bucket has room for it. Else its rows wait one by one."""
        cost = self._cost(sum(map(len, encode_rows(batch))), len(batch))
        if self._queue or max(self._spent, ctx.now - self.burst) + cost > ctx.now:
            return SPLIT
        self._spend(cost)
        return None

    @up(Blocked, Writable)
    def pressure(self, event: Blocked | Writable, ctx: Context) -> Stop | None:
        if event.peer is not None:
            return None
        self._blocked_below.discard(ctx)
        if isinstance(event, Blocked):
            self._blocked_below.add(ctx)
        return STOP if self._mark.blocked else None

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        event.held_above += sum(
            owner is ctx and held.is_message for held, owner, _, _ in self._queue
        )

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._blocked_below.discard(ctx)
        for held, owner, _, _ in self._queue:
            if owner is ctx and len(ctx.sharing) == 1:  # Else it is counted on release.
                ctx.drop(held, "channel_closed")

    def stats(self) -> dict[str, Any]:
        return {"buffered": len(self._queue), "buffered_bytes": self._size}

    def _cost(self, size: int, events: int) -> float:
        return max(8 * size / self.rate, events / self.messages if self.messages else 0)

    def _spend(self, cost: float) -> None:
        self._spent = max(self._spent, self._own.now - self.burst) + cost

    def _release(self) -> None:
        now = self._own.now
        while self._queue and self._spent <= now + 1e-9:
            event, ctx, size, cost = self._queue.popleft()
            self._size -= size
            self._owed = self._owed - cost if self._queue else 0
            self._spend(cost)
            ctx.down(event)
        if self._queue:
            self._own.after(self._spent - now, self._release)
        self._signal()

    def _signal(self) -> None:
        if self._mark.update(self._owed):
            for ctx in self._own.sharing:
                if ctx not in self._blocked_below:
                    ctx.up(self._mark.event(None))
