"""A node's search for the super node of its filter."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from layerkit.kernel import Context
from layerkit.toolkit import Alarm

from .family import Lead, Seek

#: Seconds for which one node's answer is waited for; nodes that one round asks.
PATIENCE, MAX_ASKED = 2.0, 32
#: Seconds between rounds at first, and the most that doubling makes of them.
FIRST_PAUSE, LAST_PAUSE = 0.1, 2.0
#: Rounds without an answer, after which a node that has been in the group carries on alone.
ROUNDS = 2


class Search:
    """Asks one node at a time. Once one with a view has answered and its leads have come to
    nothing, it calls `give_up` with the nodes from which the view can be had."""

    def __init__(self, ctx: Context, give_up: Callable[[list[str]], object]) -> None:
        self._ctx, self._give_up, self._alarm = ctx, give_up, Alarm(ctx)
        self.group: bytes | None = None
        self._first: list[str] = []
        self._queue: list[str] = []
        self._asked: list[str] = []
        self._guides: list[str] = []
        self._rounds, self._insists = 0, False

    def begin(self, group: bytes, first: Iterable[str], *, has_view: bool, insists: bool) -> None:
        """One that `insists` never carries on alone."""
        self.group, self._first, self._insists = group, list(dict.fromkeys(first)), insists
        self._guides, self._rounds = [self._ctx.address] if has_view else [], 0
        self._round()

    def end(self) -> None:
        self.group = None
        self._alarm.cancel()

    def led(self, lead: Lead) -> None:
        if lead.group != self.group:
            return
        if lead.has_view and not self._guides:
            self._guides, self._queue = [lead.source or "", *lead.entrances[:MAX_ASKED]], []
        self._queue = [*lead.candidates, *self._queue][:MAX_ASKED]
        self._next()

    def _round(self) -> None:
        self._queue, self._asked = list(self._first), [self._ctx.address]
        self._next()

    def _next(self) -> None:
        assert self.group is not None
        self._queue = [each for each in self._queue if each not in self._asked]
        if self._queue and len(self._asked) <= MAX_ASKED:
            self._asked.append(peer := self._queue.pop(0))
            self._ctx.down(Seek(self.group, [], to=peer))
            self._alarm.set(PATIENCE, self._next)
        elif self._guides or (self._rounds >= ROUNDS and not self._insists):
            self.end()
            self._give_up(self._guides or self._first)
        else:
            self._rounds += 1
            self._alarm.set(min(FIRST_PAUSE * 2 ** min(self._rounds, 8), LAST_PAUSE), self._round)
