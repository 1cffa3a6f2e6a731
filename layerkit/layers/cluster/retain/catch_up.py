"""Decides whom to fetch from, and when a joiner has all the values."""

from __future__ import annotations

from collections.abc import Callable, Collection

from layerkit import Context
from layerkit.toolkit import Alarm, BoundedMap

from .wire import Fetch, Holdings, Position, Summary

#: Members that a joiner asks at one time; offers that are remembered; positions in one `Fetch`.
MAX_ASKED, MAX_OFFERS, MAX_WANTED = 8, 32, 256
#: Seconds before a joiner asks again, and before a silent `Fetch` is given up.
RETRY, FETCH_TIMEOUT = 0.5, 3.0


class CatchUp:
    def __init__(
        self,
        ctx: Context,
        lacking: Callable[[list[Position]], list[Position]],
        others: Callable[[], Collection[str]],
    ) -> None:
        """`lacking(offered)` gives this node's positions in the replicas in which it is behind.
        `others()` gives the other members, those that are best asked first."""
        self._ctx, self._lacking, self._others = ctx, lacking, others
        self._offers: BoundedMap[str, list[Position]] = BoundedMap(MAX_OFFERS)
        self._fetch: Fetch | None = None
        self._deadline, self._retry = Alarm(ctx), Alarm(ctx)
        #: While joining: what to call at the end, whom it waits for, and who has answered.
        self._done: Callable[[], object] | None = None
        self._asked: set[str] = set()
        self._answered: set[str] = set()
        self._vouched = False

    @property
    def joining(self) -> bool:
        return self._done is not None

    def join(self, done: Callable[[], object]) -> None:
        """Call `done` once this node has what a settled member has, or what every member has."""
        self._done = done
        self._retry.repeat(RETRY, self._ask_again)
        self.review()

    def offered(self, event: Holdings) -> None:
        peer = event.source or ""
        self._offers.refresh(peer, event.positions)
        if self.joining:
            self._asked.discard(peer)
            self._answered.add(peer)
            self._vouched |= event.settled
        self.review()

    def progressed(self, peer: str | None) -> None:
        if self._fetch is not None and self._fetch.to == peer:
            self._deadline.set(FETCH_TIMEOUT, lambda: self.fetched(peer))

    def fetched(self, peer: str | None) -> None:
        if (fetch := self._fetch) is None or fetch.to != peer or peer is None:
            return
        self._fetch = None
        self._deadline.cancel()
        if self._lacking(self._offers.get(peer, []))[:MAX_WANTED] == fetch.positions:
            del self._offers[peer]  # Nothing came of it. A joiner begins again.
            self._answered.clear()
            self._vouched = False
        self.review()

    def review(self) -> None:
        for peer, offered in list(self._offers.items()):
            if self._fetch is not None:
                return
            if wanted := self._lacking(offered)[:MAX_WANTED]:
                self._fetch = Fetch(wanted, to=peer)
                self._ctx.down(self._fetch.copy())
                self.progressed(peer)
            else:
                del self._offers[peer]
        if self._done is None or self._fetch is not None:
            return
        others = self._others()
        self._asked.intersection_update(others)
        unheard = [each for each in others if each not in self._answered]
        if not unheard or (self._vouched and not self._asked):
            done, self._done = self._done, None
            self._retry.cancel()
            self._answered.clear()
            done()
        elif not self._asked:
            self._asked = set(unheard[:MAX_ASKED])
            for peer in unheard[:MAX_ASKED]:
                self._ctx.down(Summary(None, to=peer))

    def _ask_again(self) -> None:
        self._asked.clear()
        self.review()
