"""Tell members the numbers of new messages, so that they can fetch those that they lack."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable

from layerkit.kernel import Context
from layerkit.layers.common.listing import MAX_LISTED, MAX_RANGES
from layerkit.toolkit import Ranges
from layerkit.toolkit.duplicates import Origin

from .events import Have

#: The members to which each message is announced lazily.
REPEATS = 3

#: Returns the members that are to be told now.
Audience = Callable[[], list[str]]


class PromptAnnouncer:
    """Gathers numbers for `delay`, and then tells its whole audience."""

    def __init__(self, ctx: Context, delay: float, audience: Audience) -> None:
        self._ctx, self._delay, self._audience = ctx, delay, audience
        #: The numbers, and the member that each sender's came from, if all came from one.
        self._news: dict[Origin, tuple[Ranges, str | None]] = {}
        self._all_pushed = True

    def add(
        self, origin: Origin, start: int, end: int, source: str | None, *, pushed: bool = False
    ) -> None:
        """`pushed` says that a tree is expected to bring them to the audience as well."""
        if (news := self._news.get(origin)) is None:
            if not self._news:
                self._ctx.after(self._delay, self._announce)
            news = self._news[origin] = Ranges(), source
        elif news[1] != source:
            self._news[origin] = news[0], None
        news[0].add_span(start, end)
        self._all_pushed &= pushed
        if len(self._news) >= MAX_LISTED or len(news[0].edges) >= 2 * MAX_RANGES:
            self._announce()

    def _announce(self) -> None:
        news, pushed, self._news, self._all_pushed = self._news, self._all_pushed, {}, True
        entries = [
            ((*origin, numbers.edges), (source, origin[0]))
            for origin, (numbers, source) in news.items()
        ]
        for target in self._audience():
            if listing := [entry for entry, informed in entries if target not in informed]:
                self._ctx.down(Have(listing, pushed=pushed, to=target))


class LazyAnnouncer:
    """Each `period` one member, in turn, is told what came in the last `REPEATS` periods.

    So the packets depend on the time that passes, and not on the number of messages.
    """

    def __init__(self, ctx: Context, period: float, audience: Audience) -> None:
        self._ctx, self._period, self._audience = ctx, period, audience
        #: For each period, newest first: the span of each sender's numbers that came in it.
        self._periods: deque[dict[Origin, tuple[int, int]]] = deque()
        self._turn = ctx.random.randrange(2**16)

    def add(self, origin: Origin, start: int, end: int) -> None:
        if not self._periods:
            self._periods.append({})
            self._ctx.after(self._period, self._announce)
        news = self._periods[0]
        if (span := news.get(origin)) is not None:
            news[origin] = min(span[0], start), max(span[1], end)
        elif len(news) < MAX_LISTED:  # Digests tell of the others.
            news[origin] = start, end

    def _announce(self) -> None:
        periods, audience = self._periods, self._audience()
        if audience:
            self._turn += 1
            self._tell(audience[self._turn % len(audience)])
        while periods and len(periods) >= min(REPEATS, len(audience)):
            periods.pop()
        if any(periods):
            periods.appendleft({})
            self._ctx.after(self._period, self._announce)
        else:
            periods.clear()

    def _tell(self, member: str) -> None:
        """A span may have holes, for which the member is told to look elsewhere if it asks."""
        spans: dict[Origin, tuple[int, int]] = {}
        for news in self._periods:
            for origin, span in news.items():
                known = spans.setdefault(origin, span)
                if known is not span:
                    spans[origin] = min(known[0], span[0]), max(known[1], span[1])
        entries = itertools.islice(spans.items(), MAX_LISTED)
        if listing := [(*origin, span) for origin, span in entries if origin[0] != member]:
            self._ctx.down(Have(listing, pushed=True, to=member))
