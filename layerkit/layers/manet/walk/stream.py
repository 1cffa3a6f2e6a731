"""A steady publisher's stream: walks find the subscribers, and then it sends to them itself."""

from __future__ import annotations

import bisect
import enum
import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs

from layerkit.kernel import Context
from layerkit.toolkit import Alarm, Backoff

from .bundler import Bundler
from .table import SubscriptionTable
from .wire import MAX_KNOWN, STEADY, TRANSIT, RoutedCopy

#: Seconds between the first two searches, and after which one that has not ended is repeated.
FIRST_GAP, RETRY = 2.0, 3.0
#: Seconds for which a new stream waits for its first search to end, if it may not wait long.
SHORT_DEADLINE = 3.0
#: Searches that must have ended before a stream's subscribers count as found.
ENOUGH_SEARCHES = 2
#: Bytes of publications that are kept for subscribers that are found late, and the bytes that
#: each is reckoned to take besides its body.
HISTORY, OVERHEAD = 512 * 1024, 200
#: Seconds for which newly found subscribers are gathered, so that they share their copies.
GATHER = 1.0


class Mode(enum.Enum):
    """How a stream's publications travel.

    | from | to | when |
    |---|---|---|
    | SEARCHING, WALKING | DIRECT | a search ends |
    | SEARCHING, DIRECT | WALKING | none ends in time, as among nodes that cannot search |
    | DIRECT | SEARCHING | a new stream begins, after a pause |
    """

    #: To the subscribers that are known so far. The others get them as they are found.
    SEARCHING = enum.auto()
    DIRECT = enum.auto()
    #: Each on a walk of its own, like a publication that is in no stream.
    WALKING = enum.auto()


class StreamSettings(NamedTuple):
    """The layer's parameters of the same names."""

    search: float
    refresh: float
    linger: float


@attrs.define
class Publication:
    copy: RoutedCopy
    #: What filters are matched against: the topic and the payload.
    view: tuple[str | None, Any]
    time: float
    sent_to: set[str] = attrs.Factory(set)
    walked: bool = False


class Stream:
    """Now and then a publication takes a walk that is also a *search*: the holders on it report
    their subscriptions to the publisher, which then holds them too. The gaps between searches
    double up to `search`, unless a subscription would lapse meanwhile. All other publications go
    straight to the subscribers in the table, as copies that `dsr` sends down one tree.

    Publications are kept for two such gaps. A subscriber that is found late gets those that were
    published since it subscribed, so a search that misses it costs time and no message.

    `walk(publication, searching)` starts a walk.
    """

    def __init__(
        self,
        ctx: Context,
        table: SubscriptionTable,
        settings: StreamSettings,
        walk: Callable[[Publication, bool], None],
    ) -> None:
        self._ctx, self._table, self._walk = ctx, table, walk
        self._longest_gap, self._refresh = settings.search, settings.refresh
        self._bundler = Bundler(ctx, settings.linger, table.reads_bundles)
        self.mode = Mode.SEARCHING
        self._published_at = self._searched_at = self._search_at = -math.inf
        self._gaps = Backoff(min(FIRST_GAP, settings.search), settings.search)
        self._searches_ended = 0
        self._history: deque[Publication] = deque()
        self.size = 0
        #: Subscribers that may be owed earlier publications, and since when.
        self._found: dict[str, float] = {}
        self._next_search, self._deadline, self._gathering = Alarm(ctx), Alarm(ctx), Alarm(ctx)
        self._short_deadline = Alarm(ctx)

    def publish(self, publication: Publication) -> None:
        now = self._ctx.now
        is_steady, self._published_at = now - self._published_at <= STEADY, now
        if not is_steady:
            self._begin_again()
        if not is_steady or len(self._table) > MAX_KNOWN:
            self._walk(publication, False)
            return
        lapses = now - self._searched_at >= self._refresh and self._table.lapses(self._refresh)
        is_due = lapses or now >= self._search_at
        is_kept = self.mode is not Mode.WALKING and self._keep(publication)
        if is_kept:
            self._send(publication, self._table.matching(*publication.view))
        if is_due:
            self._search(publication)
        elif not is_kept:
            self._walk(publication, False)

    @property
    def unsettled(self) -> int:
        """Publications that may be owed to subscribers that have yet to be found."""
        if self._searches_ended >= ENOUGH_SEARCHES:
            return 0
        return sum(not each.walked for each in self._history)

    def flush(self) -> None:
        """The channel is closing."""
        self._catch_up()
        self._bundler.flush()
        if self.unsettled:
            self.hurry()

    def hurry(self) -> None:
        """Take to walking soon, unless a search ends. Congestion may hold searches up for long, and
        walks would make that worse: so this is for a close, and for nodes that cannot search."""
        if self.mode is Mode.SEARCHING:
            self._short_deadline.ensure(SHORT_DEADLINE, self._take_to_walking)

    def search_ended(self) -> None:
        self.mode = Mode.DIRECT
        self._searches_ended += 1
        self._deadline.cancel()
        self._short_deadline.cancel()
        self._search_in(self._gaps.next())

    def found(self, subscriber: str, age: float) -> None:
        """The table has a subscription that is so many seconds old."""
        if self._history:
            since = self._ctx.now - age - TRANSIT
            self._found[subscriber] = min(since, self._found.get(subscriber, since))
            self._gathering.ensure(GATHER, self._catch_up)

    def failed(self, subscriber: str, number: int) -> None:
        """A copy did not get through. The subscriber is still owed it, if it is found again."""
        at = bisect.bisect_left(self._history, number, key=lambda each: each.copy.number)
        if at < len(self._history) and self._history[at].copy.number == number:
            self._history[at].sent_to.discard(subscriber)

    def withdrawn(self) -> None:
        """A subscriber may only have chosen another holder in this node's place, so search soon."""
        self._gaps.reset()
        self._search_at = min(self._search_at, self._ctx.now + self._gaps.next())

    def expire(self) -> None:
        oldest = self._ctx.now - 2 * self._longest_gap
        while self._history and self._history[0].time < oldest:
            self._forget_oldest()

    def _begin_again(self) -> None:
        if self._searches_ended >= ENOUGH_SEARCHES:
            for each in self._history:
                each.walked = True  # Its stream's searches have done for it what a walk would.
        self._gaps.reset()
        self._search_at, self._searches_ended = -math.inf, 0
        if self.mode is Mode.DIRECT:
            self.mode = Mode.SEARCHING

    def _keep(self, publication: Publication) -> bool:
        """Add it to the history, unless that would push out what may still be owed."""
        size = OVERHEAD + len(publication.copy.body)
        if self.size + size > HISTORY and self._searches_ended < ENOUGH_SEARCHES:
            return False
        self._history.append(publication)
        self.size += size
        while self.size > HISTORY:
            self._forget_oldest()
        return True

    def _forget_oldest(self) -> None:
        self.size -= OVERHEAD + len(self._history.popleft().copy.body)

    def _send(self, publication: Publication, subscribers: list[str]) -> None:
        publication.sent_to.update(subscribers)
        self._bundler.add(publication.copy, subscribers)

    def _catch_up(self) -> None:
        found, self._found = self._found, {}
        for each in self._history:
            late = [s for s, since in found.items() if since <= each.time and s not in each.sent_to]
            if late and (owed := [s for s in late if self._table.wants(s, *each.view)]):
                self._send(each, owed)

    def _search(self, publication: Publication) -> None:
        self._ctx.count("searches")
        self._searched_at = self._ctx.now
        self._walk(publication, True)
        if self.mode is Mode.WALKING:
            self._search_in(self._gaps.next())
        else:
            self._search_in(RETRY)
            self._deadline.ensure(self._longest_gap, self._take_to_walking)

    def _search_in(self, seconds: float) -> None:
        """A search waits for a publication to carry it. The first few do not: if need be, the
        latest publication walks again."""
        self._search_at = self._ctx.now + seconds
        self._next_search.cancel()
        if self._searches_ended < ENOUGH_SEARCHES:
            self._next_search.set(seconds, self._search_again)

    def _search_again(self) -> None:
        if self.unsettled:
            self._search(self._history[-1])

    def _take_to_walking(self) -> None:
        self.mode = Mode.WALKING
        if self._searches_ended < ENOUGH_SEARCHES:
            for each in self._history:
                if not each.walked:
                    self._walk(each, False)
