"""Layers that make a link worse, for trying the layers above on real sockets."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import Literal

import attrs

from layerkit.events import Flush
from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.layers.common.fragment import Fragment
from layerkit.properties import LOSSY, ORDERED, RELIABLE, REPAIRED, UNIQUE

Onward = Callable[[Sendable], None]


@attrs.define
class _Fault(Layer):
    hides = ()
    holds_back = True

    direction: Literal["down", "up", "both"] = param(
        "down", "which events are affected: those going down, up or both"
    )

    @down(Sendable)
    def going_down(self, event: Sendable, ctx: Context) -> Stop | None:
        return None if self.direction == "up" else self.afflict(event, ctx, ctx.down)

    @up(Sendable)
    def going_up(self, event: Sendable, ctx: Context) -> Stop | None:
        return None if self.direction == "down" else self.afflict(event, ctx, ctx.up)

    def afflict(self, event: Sendable, ctx: Context, onward: Onward) -> Stop | None:
        raise NotImplementedError


@attrs.define
class Drop(_Fault):
    """Loses events at random."""

    gives = (LOSSY,)
    spoils = (RELIABLE, REPAIRED)

    probability: float = param(0.1, "the chance that an event is lost", least=0, most=1, live=True)

    def afflict(self, event: Sendable, ctx: Context, onward: Onward) -> Stop | None:
        if ctx.random.random() < self.probability:
            ctx.drop(event, "on_purpose")
            return STOP


@attrs.define
class Duplicate(_Fault):
    """Repeats events at random."""

    spoils = (UNIQUE,)

    probability: float = param(
        0.1, "the chance that an event is repeated", least=0, most=1, live=True
    )

    def afflict(self, event: Sendable, ctx: Context, onward: Onward) -> None:
        if ctx.random.random() < self.probability:
            ctx.count("duplicated")
            onward(event.copy())


@attrs.define
class _Holding(_Fault):
    capacity: Size = param(
        64 * 2**20, "the most bytes held; beyond it the oldest are released early", least=1
    )

    _held: list[tuple[float, int, int, Sendable, Context, Onward]] = attrs.field(
        factory=list, init=False
    )
    _serials: Iterator[int] = attrs.field(factory=itertools.count, init=False)
    _size: int = attrs.field(default=0, init=False)

    def hold(self, until: float, event: Sendable, ctx: Context, onward: Onward) -> Stop:
        size = len(ctx.encode(event)) + 200
        heapq.heappush(self._held, (until, next(self._serials), size, event, ctx, onward))
        self._size += size
        ctx.count("held")
        ctx.after(until - ctx.now, lambda: self._release(until))
        self._release(ctx.now - 1)
        return STOP

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        mine = [held for _, _, _, held, _, onward in self._held if onward == ctx.down]
        # A message counts by its last fragment, which may have overtaken one that is held.
        messages = sum(held.is_message for held in mine)
        event.held_above += messages or any(isinstance(held, Fragment) for held in mine)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._release(float("inf"))

    def _release(self, due: float) -> None:
        while self._held and (self._held[0][0] <= due or self._size > self.capacity):
            _, _, size, event, _, onward = heapq.heappop(self._held)
            self._size -= size
            onward(event)


@attrs.define
class Delay(_Holding):
    """Holds every event for a while. They stay in order."""

    delay: Duration = param(0.05, "how long every event is held", least=0, live=True)
    jitter: Duration = param(
        0.0, "the most that is added to `delay`, drawn uniformly", least=0, live=True
    )

    _last: float = attrs.field(default=0.0, init=False)

    def afflict(self, event: Sendable, ctx: Context, onward: Onward) -> Stop:
        self._last = max(self._last, ctx.now + self.delay + ctx.random.random() * self.jitter)
        return self.hold(self._last, event, ctx, onward)


@attrs.define
class Reorder(_Holding):
    """Holds back events at random, so that later ones overtake them."""

    spoils = (ORDERED,)

    probability: float = param(
        0.1, "the chance that an event is held back", least=0, most=1, live=True
    )
    delay: Duration = param(0.02, "the longest that an event is held back", least=0, live=True)

    def afflict(self, event: Sendable, ctx: Context, onward: Onward) -> Stop | None:
        if ctx.random.random() < self.probability:
            return self.hold(ctx.now + ctx.random.random() * self.delay, event, ctx, onward)
