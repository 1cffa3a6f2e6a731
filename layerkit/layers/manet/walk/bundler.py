"""Sends a stream's publications to their subscribers, several in a packet when they come fast."""

from __future__ import annotations

import math
from collections.abc import Callable

from layerkit.kernel import Context
from layerkit.toolkit import Alarm

from ..events import RouteQuery
from .wire import Bundle, RoutedCopy

#: The bytes of bodies that fill a bundle, which is to fit one frame.
FULL = 900


class Bundler:
    """After a quiet spell a publication leaves at once. Those that follow soon wait, and leave
    together: on a radio a frame costs far more than its bytes.

    The gap between packets is a quarter of `linger`, and grows to all of it as links break. So a
    stream sends fewer packets when movement makes each dearer, or when the medium is congested.
    """

    def __init__(self, ctx: Context, linger: float, reads_bundles: Callable[[str], bool]) -> None:
        self._ctx, self._linger, self._reads_bundles = ctx, linger, reads_bundles
        #: What waits, by the subscribers that it is for.
        self._waiting: dict[tuple[str, ...], list[RoutedCopy]] = {}
        self._size, self._sent_at = 0, -math.inf
        self._alarm, self._routes = Alarm(ctx), RouteQuery()

    def add(self, copy: RoutedCopy, subscribers: list[str]) -> None:
        if not subscribers:
            return
        if self._size + len(copy.body) > FULL:
            self.flush()
        self._waiting.setdefault(tuple(subscribers), []).append(copy)
        self._size += len(copy.body)
        gap = self._linger * (1 + 3 * self._routes.strain) / 4
        wait = self._sent_at + gap - self._ctx.now
        if wait > 0 and self._size < FULL:
            self._alarm.ensure(wait, self.flush)
        else:
            self.flush()

    def flush(self) -> None:
        """Equal copies go down in a row, which lets `dsr` send them as one."""
        ctx, waiting = self._ctx, self._waiting
        self._waiting, self._size, self._sent_at = {}, 0, ctx.now
        self._alarm.cancel()
        ctx.down(self._routes)
        for subscribers, copies in waiting.items():
            ctx.count("streamed", len(subscribers) * len(copies))
            bundled = [
                each for each in subscribers if len(copies) > 1 and self._reads_bundles(each)
            ]
            bundle = Bundle(copies[0].incarnation, tuple((c.number, c.body) for c in copies))
            for subscriber in bundled:
                ctx.down(bundle.copy_to(subscriber))
            for copy in copies:
                for subscriber in subscribers:
                    if subscriber not in bundled:
                        ctx.down(copy.copy_to(subscriber))
