"""A node's search for the super node of its filter."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from layerkit.kernel import Context
from layerkit.toolkit import Alarm, Backoff

from ..founder import FounderElection
from .wire import Referral, SubNodeRequest

#: Seconds for which one node's answer is awaited; nodes that are asked in one round.
ANSWER_TIMEOUT, MAX_ASKED = 2.0, 32
#: Seconds between rounds: at first, and at most.
FIRST_PAUSE, LONGEST_PAUSE = 0.2, 2.0
#: Further rounds after which a node that has been in the group carries on without an answer.
RETRIES = 2


class SuperNodeSearch:
    """Asks one node at a time, and follows its referrals. A `KeepAlive` means success, upon which
    the owner calls `end`.

    Once a node that has the view has answered, and none of its candidates has accepted, the filter
    has no super node with room. Then `not_found` is called, with the nodes that can send the view.
    It is called with none if all that answer are waiting too, and this node is to start the group.
    """

    def __init__(self, ctx: Context, not_found: Callable[[list[str]], object]) -> None:
        self._ctx, self._not_found, self._alarm = ctx, not_found, Alarm(ctx)
        self._backoff = Backoff(FIRST_PAUSE, LONGEST_PAUSE)
        self._digest: bytes | None = None
        self._first: list[str] = []
        self._queue: list[str] = []
        self._asked: list[str] = []
        #: Those that have answered in this round, some of which were asked by another name.
        self._answered: set[str] = set()
        self._view_sources: list[str] = []
        self._retries, self._for_ever = 0, False
        self.election = FounderElection(ctx)

    def begin(self, digest: bytes, first: Iterable[str], *, has_view: bool, for_ever: bool) -> None:
        """Each round starts with `first`. With `for_ever`, rounds go on until a node answers."""
        self._digest, self._first, self._for_ever = digest, list(dict.fromkeys(first)), for_ever
        self._view_sources, self._retries = [self._ctx.address] if has_view else [], 0
        self._backoff.reset()
        self._round()

    def end(self) -> None:
        self._digest = None
        self._alarm.cancel()

    def follow(self, referral: Referral) -> None:
        if referral.digest != self._digest:
            return
        if referral.has_view and not self._view_sources:
            self._view_sources = [referral.source or "", *referral.view_sources[:MAX_ASKED]]
            self._queue = []
        self.election.note(referral.source or "", referral.waiting_for)
        waiting = [] if self._view_sources else referral.waiting_for or []
        self._answered.add(referral.source or "")
        queue = dict.fromkeys([*referral.candidates, *self._queue, *waiting])
        self._queue = list(queue)[:MAX_ASKED]
        self._ask_next()

    def _round(self) -> None:
        self._queue, self._asked = list(self._first), [self._ctx.address]
        self._answered = set()
        self._ask_next()

    def _ask_next(self) -> None:
        assert self._digest is not None
        self._queue = [e for e in self._queue if e not in self._asked and e not in self._answered]
        if self._queue and len(self._asked) <= MAX_ASKED:
            self._asked.append(peer := self._queue.pop(0))
            self._ctx.down(SubNodeRequest(self._digest, [], to=peer))
            self._alarm.set(ANSWER_TIMEOUT, self._ask_next)
        elif self._view_sources or (self._retries >= RETRIES and not self._for_ever):
            self.end()
            self._not_found(self._view_sources or self._first)
        elif self._for_ever and self.election.end_round():
            self.end()
            self._not_found([])
        else:
            self._retries += 1
            self._alarm.set(self._backoff.next(), self._round)
