"""Puts a burst together again where it has been broken up."""

from __future__ import annotations

import math
from collections.abc import Callable

from layerkit.kernel import Context
from layerkit.wire.batches import MAX_BYTES, MAX_ROWS

from .timers import Alarm

#: The most seconds between two events of a burst. It is less than any round trip.
GAP = 0.00005


class Gatherer:
    """For a relay that sends many encoded events in one packet. Below a layer that wraps each
    message, it gets no `Batch`, but one wrapper after another.

    A lone event goes to `emit(bodies)` at once. Those that closely follow it go together, at the
    end of the loop's turn at the latest. Call `flush` before sending anything by another way.
    """

    def __init__(self, ctx: Context, emit: Callable[[list[bytes]], object]) -> None:
        self._now, self._emit, self._turn_end = ctx.runtime.now, emit, Alarm(ctx)
        self._bodies: list[bytes] = []
        self._size, self._last = 0, -math.inf

    def add(self, body: bytes) -> None:
        if not self._bodies:
            if self._now() - self._last > GAP:
                self._emit([body])
                self._last = self._now()
                return
            self._turn_end.ensure(0, self.flush)
        self._bodies.append(body)
        self._size += len(body)
        if self._size >= MAX_BYTES or len(self._bodies) >= MAX_ROWS:
            self.flush()

    def flush(self) -> None:
        if bodies := self._bodies:
            self._bodies, self._size = [], 0
            self._emit(bodies)
            self._last = self._now()
