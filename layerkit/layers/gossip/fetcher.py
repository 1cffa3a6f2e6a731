"""Decides what to ask of whom, so that each missing message is asked of one peer at a time."""

from __future__ import annotations

import math
from collections import deque

import attrs

from layerkit.kernel import Context
from layerkit.layers.common.listing import MAX_LISTED, MAX_RANGES, to_listing
from layerkit.toolkit import Alarm, BoundedMap, DuplicateFilter, Ranges
from layerkit.toolkit.duplicates import Origin
from layerkit.toolkit.ranges import MAX_NUMBER

from .events import DigestAck, Want

#: Peers whose offers are remembered, senders in each one's, and messages in one `Want`.
MAX_PEERS, MAX_OFFERED, MAX_ASKED = 256, 1024, 2048
#: Seconds between looks at what is still missing.
LOOK = 0.05
#: Seconds for which a sender that pushes here is expected to bring its next messages itself.
PUSH_GRACE = 0.25
#: Seconds that a request adds to this node's age, for the time that it spends under way.
FIRST_SLACK = 0.25
#: The least and the most seconds for which a tree is given to bring what has been announced.
MIN_TREE_GRACE, MAX_TREE_GRACE = 0.05, 1.0
#: Seconds without a duplicate in which that time halves, and offers that may be waiting it out.
GRACE_HALF_LIFE, MAX_DEFERRED = 5.0, 1024
#: Seconds by which an offer may be taken early, so that those which came together share a timer.
TIMER_SLACK = 0.001


@attrs.define
class _Source:
    """A peer that has offered something that is missing here."""

    offers: dict[Origin, Ranges] = attrs.Factory(dict)
    #: Whether its last offer was an announcement, and the cursor of a digest to be answered.
    fresh: bool = False
    cursor: int = 0
    #: The request that it is working on, and when it was last heard from.
    asked: dict[Origin, Ranges] = attrs.Factory(dict)
    serial: int = 0
    heard: float = 0.0
    #: An answer that comes by then cannot have mistaken a message for one from before our start.
    trusted_until: float = 0.0


class Fetcher:
    """Remembers what each peer has offered, and keeps one request open with each.

    A message that has been asked of one peer is not asked of another until that request is
    answered or times out. One that its sender is about to push here is not asked for at all.
    """

    def __init__(self, ctx: Context, seen: DuplicateFilter, timeout: float) -> None:
        self._ctx, self._seen, self._timeout = ctx, seen, timeout
        self._born, self._slack = ctx.now, FIRST_SLACK
        self.sources: dict[str, _Source] = {}
        #: For each sender that pushes here: when it last did, and that message's number.
        self._pushed: BoundedMap[str, tuple[float, int]] = BoundedMap(MAX_PEERS)
        self._serial = 0
        self._timer = Alarm(ctx)
        self.paused = False
        #: Offers that wait for a tree: when each came, from whom, and a digest's cursor.
        self._deferred: deque[tuple[float, str, dict[Origin, Ranges], int]] = deque()
        self._deferral = Alarm(ctx)
        #: The grace as it was last raised, and when.
        self._raised = MIN_TREE_GRACE, -MAX_TREE_GRACE

    def defer(self, peer: str, offers: dict[Origin, Ranges], cursor: int) -> None:
        """`offered`, once a tree has had its time to bring the messages."""
        missing = self._missing(offers)
        if missing and len(self._deferred) < MAX_DEFERRED:
            self._deferred.append((self._ctx.now, peer, missing, cursor))
            self._deferral.ensure(self._tree_grace(), self._take_deferred)
        elif missing or cursor:
            self.offered(peer, missing, cursor, fresh=False)

    def duplicated(self) -> None:
        """A message came twice, so it was asked for too soon."""
        grace, now = self._tree_grace(), self._ctx.now
        if now - self._raised[1] >= grace:
            self._raised = min(2 * grace, MAX_TREE_GRACE), now

    def offered(self, peer: str, offers: dict[Origin, Ranges], cursor: int, *, fresh: bool) -> None:
        missing = self._missing(offers)
        source = known = self.sources.get(peer)
        if source is None:
            if not missing:
                if cursor:
                    self._ctx.down(DigestAck(cursor, to=peer))
                return
            if len(self.sources) >= MAX_PEERS:
                self._ctx.drop(None, "too_many_offers")
                return
            source = self.sources[peer] = _Source()
        source.fresh, source.cursor = fresh, cursor or source.cursor
        for origin, numbers in missing.items():
            held = source.offers.get(origin)
            if len(source.offers) >= MAX_OFFERED or (held and len(held.edges) > 64 * MAX_RANGES):
                self._ctx.drop(None, "too_many_offers")
                source.cursor = 0
            elif held is None:
                source.offers[origin] = numbers
            else:
                held.update(numbers)
        if not source.asked:
            self._ask(peer, source, sifted=not known)

    def arrived(self, peer: str, sender: str, number: int, now: float) -> None:
        """A message has come from `peer`, whether or not it was asked for."""
        source = self.sources.get(peer)
        if source is not None:
            source.heard = now
        if peer == sender and (source is None or not source.asked):
            self._pushed[peer] = now, number

    def receiving(self, peer: str) -> None:
        """Part of a large event has come from `peer`. It may be the answer, or a push."""
        if (source := self.sources.get(peer)) is not None:
            source.heard = self._ctx.now
        if source is None or not source.asked:
            _, pushed = self._pushed.get(peer, (0, -1))
            self._pushed[peer] = self._ctx.now + self._timeout, pushed

    def request(self, peer: str, serial: int) -> dict[Origin, Ranges]:
        """What was asked of `peer` under this serial, if it is still awaited."""
        source = self.sources.get(peer)
        return source.asked if source is not None and source.serial == serial else {}

    def trusts_early(self, peer: str) -> bool:
        """Whether to believe the peer about which messages came before this node started.

        It judged by the age in the request, which had `_slack` added for the time under way. If
        the answer took longer than that, it may be wrong, and the next request allows for more.
        """
        late = self._ctx.now - self.sources[peer].trusted_until
        if late > 0:
            self._slack += 2 * late
        return late <= 0

    def served(self, peer: str, not_kept: dict[Origin, Ranges]) -> None:
        source = self.sources[peer]
        source.asked = {}
        for origin in source.offers.keys() & not_kept.keys():
            source.offers[origin] -= not_kept[origin]
        self._ask(peer, source)

    def forget(self, peer: str) -> None:
        self.sources.pop(peer, None)
        self._pushed.pop(peer, None)
        self._deferred = deque(each for each in self._deferred if each[1] != peer)

    def _tree_grace(self) -> float:
        grace, time = self._raised
        return max(MIN_TREE_GRACE, grace * math.pow(0.5, (self._ctx.now - time) / GRACE_HALF_LIFE))

    def _take_deferred(self) -> None:
        due = self._ctx.now - self._tree_grace()
        while self._deferred and self._deferred[0][0] <= due + TIMER_SLACK:
            _, peer, offers, cursor = self._deferred.popleft()
            self.offered(peer, offers, cursor, fresh=False)
        if self._deferred:
            self._deferral.set(self._deferred[0][0] - due, self._take_deferred)

    def _missing(self, offers: dict[Origin, Ranges]) -> dict[Origin, Ranges]:
        missing = {}
        for origin, numbers in offers.items():
            if (window := self._seen.windows.get(origin)) is not None:
                if window.covers(numbers):
                    continue
                numbers -= window
            if numbers.edges and origin[0] != self._ctx.address:
                missing[origin] = numbers
        return missing

    def _ask(self, peer: str, source: _Source, *, sifted: bool = False) -> None:
        """Send the next request, if one is due. `sifted` says that all its offers are missing."""
        if not source.asked:
            if not sifted:
                source.offers = self._missing(source.offers)
            if not source.offers:
                del self.sources[peer]
                if source.cursor:
                    self._ctx.down(DigestAck(source.cursor, to=peer))
                return
            if not self.paused and (wanted := self._choose(source)):
                self._serial += 1
                source.asked, source.serial, source.heard = wanted, self._serial, self._ctx.now
                source.trusted_until = self._ctx.now + self._slack
                age = source.trusted_until - self._born
                self._ctx.down(Want(to_listing(wanted), self._serial, age, source.fresh, to=peer))
                self._ctx.count("requests")
        self._timer.ensure(self._timeout if self.paused else LOOK, self._look)

    def _choose(self, source: _Source) -> dict[Origin, Ranges]:
        wanted: dict[Origin, Ranges] = {}
        room = MAX_ASKED
        for origin, numbers in source.offers.items():
            for other in self.sources.values():
                if origin in other.asked:
                    asked = other.asked[origin]
                    numbers = Ranges() if asked.covers(numbers) else numbers - asked
            if not numbers.edges:
                continue
            time, pushed = self._pushed.get(origin[0], (-PUSH_GRACE, 0))
            if self._ctx.now - time < PUSH_GRACE:
                numbers = numbers - Ranges((pushed + 1, MAX_NUMBER))
            if numbers:
                wanted[origin] = Ranges(numbers.first(room).edges[: 2 * MAX_RANGES])
                room -= wanted[origin].count
            if room <= 0 or len(wanted) == MAX_LISTED:
                break
        return wanted

    def _look(self) -> None:
        for peer, source in list(self.sources.items()):
            if self.paused:
                source.heard = self._ctx.now
            if source.asked and self._ctx.now - source.heard > self._timeout:
                # Let the others have a turn. Its next digest brings its offers back.
                self._ctx.count("timeouts")
                del self.sources[peer]
        for peer, source in list(self.sources.items()):
            self._ask(peer, source)
