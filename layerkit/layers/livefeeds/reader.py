"""The last step of `filtered-broadcast`: from the stories that a node has to its application."""

from __future__ import annotations

from collections import OrderedDict, deque
from typing import Any

from layerkit.kernel import Context, Sendable
from layerkit.kernel.notices import Gap
from layerkit.layers.common.filters import NOTHING, Filter
from layerkit.layers.common.history import OVERHEAD
from layerkit.layers.common.ledger import Versions

from .events import Story

#: Earlier filters that are remembered, to tell whether a late story was wanted in its time.
MAX_FILTERS = 16


def subject(event: Sendable) -> tuple[str | None, Any]:
    """What filters look at: an event's topic and payload, if it has them."""
    return getattr(event, "topic", None), getattr(event, "payload", None)


class Reader:
    """While the application does not read, stories wait here, and only the last of each key."""

    def __init__(self, ctx: Context, capacity: int) -> None:
        self._ctx, self._capacity = ctx, capacity
        self.filter = NOTHING
        #: Each filter and when it was set, newest first.
        self._filters: deque[tuple[float, Filter]] = deque(maxlen=MAX_FILTERS)
        self._versions = Versions()
        self._waiting: OrderedDict[tuple[str, int, str | int], Story] = OrderedDict()
        self._paused = False
        self.size = 0

    def subscribe(self, wanted: Filter) -> None:
        self.filter = wanted
        self._filters.appendleft((self._ctx.now, wanted))

    def deliver(self, story: Story, born: float, inner: Sendable) -> None:
        ctx, (sender, life, number, key, body) = self._ctx, story
        forgotten = self.filter if len(self._filters) == MAX_FILTERS else NOTHING
        then = next((each for time, each in self._filters if time <= born), forgotten)
        if then is not self.filter and not then.matches(*subject(inner)):
            ctx.drop(inner, "before_subscription")
        elif key is not None and not self._versions.admit((sender, life), key, number):
            ctx.drop(inner, "obsolete")
        elif not self._paused and not self._waiting:
            inner.source = sender
            ctx.up(inner)
        else:
            slot = sender, life, number if key is None else key
            if slot in self._waiting:
                self._take(slot)
                ctx.drop(None, "obsolete")
            self._waiting[slot] = story
            self.size += len(body) + OVERHEAD
            while self.size > self._capacity and len(self._waiting) > 1:
                ctx.drop(None, "overflow")
                ctx.notify(Gap(self._take(next(iter(self._waiting)))[0], 1))

    def pause(self, paused: bool) -> None:
        self._paused = paused
        self._ctx.soon(self._drain)

    def discard(self) -> None:
        if self._waiting:
            self._ctx.drop(None, "channel_closed", len(self._waiting))

    def _take(self, slot: tuple[str, int, str | int]) -> Story:
        story = self._waiting.pop(slot)
        self.size -= len(story[4]) + OVERHEAD
        return story

    def _drain(self) -> None:
        """One at a time, so that a pause takes effect."""
        if self._waiting and not self._paused:
            story = self._take(next(iter(self._waiting)))
            self._ctx.soon(self._drain)
            inner = self._ctx.decode(story[4])
            inner.source = story[0]
            self._ctx.up(inner)
