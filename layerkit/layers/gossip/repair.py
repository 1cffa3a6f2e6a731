"""Anti-entropy for gossip: keeps recent rumors, sends digests of them, and serves requests."""

from __future__ import annotations

import itertools
from typing import Any

import attrs

from layerkit.events import (
    Blocked,
    Flush,
    PauseReading,
    Receiving,
    ResumeReading,
    ViewChange,
    Writable,
)
from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.layers.common.listing import MAX_LISTED, MAX_RANGES, from_listing, to_listing
from layerkit.properties import REPAIRED, UNICAST
from layerkit.toolkit import DuplicateFilter, History, Ranges
from layerkit.toolkit.duplicates import Origin
from layerkit.toolkit.ranges import MAX_NUMBER
from layerkit.toolkit.timers import every_staggered

from .events import (
    DeliveryReport,
    DigestAck,
    Duplicated,
    Greeted,
    Have,
    Push,
    Rumor,
    Served,
    Want,
    rumor_for,
)
from .fetcher import MAX_ASKED, Fetcher
from .gaps import GapFinder

#: Seconds for which an obsolete message is still given to a peer that was just told of it.
OBSOLETE_GRACE = 2.0
#: Members that get a digest as they appear, and whose answers a closing channel waits for.
MAX_AT_ONCE = 16
#: Listings in which one sender's last values are offered. It is as many as a fetcher takes.
MAX_PAGES = 32
#: Seconds between digests while a channel closes.
CLOSING_PERIOD = 0.1
#: What each message of a batch is taken to cost besides its bytes.
BATCHED_OVERHEAD = 48


@attrs.define
class _Member:
    heard: float
    #: The history's cursor up to which it has everything; how many of our messages that covers.
    cursor: int = 0
    confirmed: int = 0
    #: The same two numbers for the digest that it has yet to answer, and when that was sent.
    awaited: tuple[int, int] = (0, 0)
    told: float = -CLOSING_PERIOD
    blocked: bool = False


@attrs.define
class Repair(Layer):
    """Recovers the messages that `gossip` missed, from the histories of other members.

    Members take turns to get a digest of what has changed here, and ask for what they lack.
    Obsolete messages are not brought back, nor those from before the asker started. A message
    that no member offers for `patience` is reported as a gap. The last value of each key stays in
    the history beyond `keep`, while such values take at most half of it.
    """

    provides = (Have, Want, Served, DigestAck, DeliveryReport)
    requires = (Rumor, ViewChange)
    gives = (REPAIRED,)
    needs = (UNICAST,)
    hides = ()
    shareable = False

    history: Size = param(
        32 * 2**20, "the most bytes of recent messages that are kept to serve others", least=1
    )
    keep: Duration = param(
        300.0, "the longest that a message is kept in the history", least=0.1, live=True
    )
    period: Duration = param(
        1.0, "the time between digests, each of which goes to one member", least=0.01
    )
    burst: Size = param(
        128 * 1024, "the most bytes sent in answer to one request", least=1, live=True
    )
    timeout: Duration = param(
        2.0, "how long a request may go unanswered before another member is asked", least=0.01
    )
    patience: Duration = param(
        60.0,
        "how long a missing message that nobody offers is awaited before it is a `Gap`",
        least=1,
    )

    _ctx: Context = attrs.field(init=False)
    #: The hops so far, and then the body of the message or of each in the batch.
    _history: History[tuple[Any, ...]] = attrs.field(init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _fetcher: Fetcher = attrs.field(init=False)
    _members: dict[str, _Member] = attrs.field(factory=dict, init=False)
    _gaps: GapFinder = attrs.field(init=False)
    #: This node's incarnation, its messages so far, and how many of them someone else has.
    _incarnation: int = attrs.field(default=0, init=False)
    _own: int = attrs.field(default=0, init=False)
    _safe: int = attrs.field(default=0, init=False)
    #: Whether pushes have come here, which a digest may then overtake.
    _in_tree: bool = attrs.field(default=False, init=False)
    _closing: bool = attrs.field(default=False, init=False)

    def link_properties(self, below: frozenset[str]) -> frozenset[str]:
        """Above `gossip` it sees no rumors, so it repairs nothing."""
        return below if "epidemic" in below else Layer.link_properties(self, below)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._history = ctx, History(self.history, keep_last_values=True)
        self._gaps = GapFinder(ctx, self._seen)
        self._fetcher = Fetcher(ctx, self._seen, self.timeout)
        every_staggered(ctx, self.period, self._tick)
        ctx.every(self.patience, self._give_up_gaps)

    @down(Rumor)
    def record_own(self, event: Rumor, ctx: Context) -> None:
        if event.number >= self._own and event.sender == ctx.address:
            self._incarnation, self._own = event.incarnation, event.number + 1
            origin, body, now = (event.sender, event.incarnation), event.body, ctx.runtime.now()
            self._history.add(origin, event.number, (0, body), len(body), event.key, now)

    @up(Rumor)
    def record(self, event: Rumor, ctx: Context) -> Stop | None:
        origin = event.sender, event.incarnation
        if event.sender == ctx.address or not self._seen.add(origin, event.number):
            self._fetcher.duplicated()
            ctx.drop(event, "duplicate")
            return STOP
        now, body = ctx.runtime.now(), event.body
        self._fetcher.arrived(event.source or "", event.sender, event.number, now)
        self._history.add(origin, event.number, (event.hops, body), len(body), event.key, now)

    @down(Push)
    def record_own_push(self, event: Push, ctx: Context) -> None:
        if event.number >= self._own and event.sender == ctx.address:
            self._incarnation, self._own = event.incarnation, event.number + len(event.bodies)
            self._keep(event, 0, event.size(), ctx.runtime.now())

    @up(Push)
    def record_push(self, event: Push, ctx: Context) -> Stop | None:
        origin, peer, size = (event.sender, event.incarnation), event.source or "", event.size()
        end, now, self._in_tree = event.number + len(event.bodies), ctx.runtime.now(), True
        if event.sender == ctx.address:
            return ctx.drop(event, "duplicate")
        if self._seen.add_span(origin, event.number, end):
            self._fetcher.arrived(peer, event.sender, end - 1, now)
            self._keep(event, event.hops, size, now)
            return None
        self._fetcher.duplicated()
        if event.borrowed is None:
            ctx.up(Duplicated(origin, peer))
        new = Ranges((event.number, end)) - self._seen.of(origin)
        for start, stop in new.spans():
            span = slice(start - event.number, stop - event.number)
            keys = None if event.keys is None else event.keys[span]
            part = attrs.evolve(event, number=start, bodies=event.bodies[span], keys=keys)
            self.record_push(part, ctx)
            ctx.up(part)
        return ctx.drop(event, "duplicate", len(event.bodies) - new.count)

    @up(Have)
    def offered(self, event: Have, ctx: Context) -> Stop:
        peer, offers = event.source or "", from_listing(event.listing)
        if event.greeting:
            ctx.up(Greeted(peer, event.greeting, event.reads_keys))
        elif event.pushed or (event.cursor and self._in_tree):
            self._fetcher.defer(peer, offers, event.cursor)
        else:
            self._fetcher.offered(peer, offers, event.cursor, fresh=not event.cursor)
        if not event.forgotten:
            return STOP
        missing = {}
        for sender, incarnation, floor, age in event.forgotten[:MAX_LISTED]:
            if sender != ctx.address and 0 < floor <= MAX_NUMBER:
                origin, time = (sender, incarnation), ctx.now - max(age, 0)
                missing[origin] = self._gaps.forgotten(origin, floor, time)
                if missing[origin]:  # Members that were cut off with this one must hear of it too.
                    self._history.note_forgotten(origin, floor, time)
        if listing := to_listing(missing):
            ctx.down(Want(listing, 0, 0, False, last_values=True, to=event.source))
        return STOP

    @up(Receiving)
    def receiving(self, event: Receiving, ctx: Context) -> None:
        self._fetcher.receiving(event.peer)
        if (member := self._members.get(event.peer)) is not None:
            member.heard = ctx.now

    @up(Want)
    def serve(self, event: Want, ctx: Context) -> Stop:
        peer = event.source or ""
        if event.last_values:
            return self._offer_last_values(from_listing(event.listing), peer)
        if (member := self._members.get(peer)) is not None:
            member.heard = ctx.now
            if member.blocked:
                ctx.drop(event, "congested")
                return STOP
        obsolete: dict[Origin, Ranges] = {}
        early: dict[Origin, Ranges] = {}
        not_kept: dict[Origin, Ranges] = {}
        room, looks, born = self.burst, MAX_ASKED, ctx.now - event.age
        for origin, wanted in from_listing(event.listing).items():
            known = self._history.known(origin)
            if not known.covers(wanted):
                not_kept[origin] = wanted - known - self._history.last_values(origin)
                wanted -= not_kept[origin]
            for number in itertools.islice(wanted, looks):
                looks -= 1
                first = self._history.first_of_batch(origin, number)
                kept = self._history.get(origin, first)
                if kept is None or (not event.fresh and self._history.is_obsolete(origin, number)):
                    obsolete.setdefault(origin, Ranges()).add(number)
                    continue
                item, _, key, time = kept
                hops, body = item[0], item[1 + number - first]
                if time < born:
                    early.setdefault(origin, Ranges()).add(number)
                elif room > 0:
                    room -= len(body) + 64
                    ctx.count("served")
                    ctx.down(rumor_for(peer, origin, number, min(hops + 1, MAX_NUMBER), key, body))
        listings = [to_listing(each) if each else [] for each in (obsolete, early, not_kept)]
        ctx.down(Served(event.serial, *listings, to=peer))
        return STOP

    @up(Served)
    def served(self, event: Served, ctx: Context) -> Stop:
        peer = event.source or ""
        if asked := self._fetcher.request(peer, event.serial):
            early = event.early if event.early and self._fetcher.trusts_early(peer) else []
            for listing in (event.obsolete, early):
                for origin, numbers in from_listing(listing).items():
                    numbers &= asked.get(origin, Ranges())
                    if listing is early and numbers:  # All before them are too early as well.
                        numbers = Ranges((0, numbers.edges[-1]))
                    self._seen.of(origin).update(numbers)
                    if listing is event.obsolete:
                        self._history.settle(origin, numbers)
                        ctx.drop(None, "obsolete", numbers.count)
            self._fetcher.served(peer, from_listing(event.not_kept))
        return STOP

    @up(DigestAck)
    def confirmed(self, event: DigestAck, ctx: Context) -> Stop:
        peer = event.source or ""
        if (member := self._members.get(peer)) is None or event.cursor > member.awaited[0]:
            return STOP
        member.heard, member.cursor = ctx.now, max(member.cursor, event.cursor)
        if event.cursor == member.awaited[0]:
            member.confirmed = max(member.confirmed, member.awaited[1])
            self._safe = max(self._safe, member.confirmed)
        return STOP

    @up(DeliveryReport)
    def delivery_report(self, event: DeliveryReport, ctx: Context) -> Stop:
        if event.incarnation == self._incarnation:
            self._safe = max(self._safe, min(event.end, self._own))
        return STOP

    @up(ViewChange)
    def view_changed(self, event: ViewChange, ctx: Context) -> None:
        for peer in event.removed:
            self._members.pop(peer, None)
            self._fetcher.forget(peer)
        self._members.update({peer: _Member(ctx.now) for peer in event.added})
        for peer in event.added[:MAX_AT_ONCE]:
            self._send_digest(peer)

    @up(Blocked, Writable)
    def pressure(self, event: Blocked | Writable, ctx: Context) -> None:
        if event.peer is not None and (member := self._members.get(event.peer)) is not None:
            member.blocked = isinstance(event, Blocked)
            member.heard = ctx.now

    @down(PauseReading, ResumeReading)
    def pause_or_resume(self, event: PauseReading | ResumeReading, ctx: Context) -> None:
        self._fetcher.paused = isinstance(event, PauseReading)

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> Stop:
        """Our messages are safe once every member has them. A member that has gone quiet is not
        waited for if another has them, since that one can repair it."""
        confirmed = self._safe
        for peer, member in itertools.islice(self._members.items(), MAX_AT_ONCE):
            if not self._closing:
                member.heard = ctx.now
            if member.confirmed < self._own:
                if not self._closing or ctx.now - member.told >= CLOSING_PERIOD:
                    self._send_digest(peer)
                if ctx.now - member.heard < self.timeout:
                    confirmed = min(confirmed, member.confirmed)
        self._closing = True
        event.report(self._own - confirmed)
        return STOP

    @down(ChannelClose)
    def say_what_arrived(self, event: ChannelClose, ctx: Context) -> None:
        for (sender, incarnation), window in self._seen.windows.items():
            if sender in self._members and window:
                ctx.down(DeliveryReport(incarnation, window.edges[1], to=sender))

    def stats(self) -> dict[str, Any]:
        return {
            "history": len(self._history),
            "history_bytes": self._history.size,
            "fetching_from": len(self._fetcher.sources),
        }

    def _keep(self, push: Push, hops: int, size: int, now: float) -> None:
        origin, item, count = (
            (push.sender, push.incarnation),
            (hops, *push.bodies),
            len(push.bodies),
        )
        if push.keys is not None:
            self._history.add_keyed(origin, push.number, hops, push.bodies, push.keys, now)
        elif count == 1:
            self._history.add(origin, push.number, item, size, push.key, now)
        else:
            size += count * BATCHED_OVERHEAD
            self._history.add_batch(origin, push.number, push.number + count, item, size, now)

    def _offer_last_values(self, wanted: dict[Origin, Ranges], peer: str) -> Stop:
        for origin, numbers in wanted.items():
            edges = (numbers & self._history.last_values(origin)).edges
            for start in range(0, min(len(edges), MAX_PAGES * 2 * MAX_RANGES), 2 * MAX_RANGES):
                self._ctx.down(Have([(*origin, edges[start : start + 2 * MAX_RANGES])], to=peer))
        return STOP

    def _tick(self) -> None:
        if not self._history.cursor:
            return
        now, cursor = self._ctx.now, self._history.cursor
        self._history.expire(now - self.keep, now - OBSOLETE_GRACE)
        behind = (
            p for p, each in self._members.items() if each.cursor < cursor and not each.blocked
        )
        if (peer := next(behind, None)) is not None:
            self._members[peer] = self._members.pop(peer)  # To the back of the queue.
            self._send_digest(peer)

    def _send_digest(self, peer: str) -> None:
        member, history = self._members[peer], self._history
        page = list(itertools.islice(history.changed_since(member.cursor), MAX_LISTED))
        if not page:
            member.cursor, member.confirmed = history.cursor, self._own
            return
        cursor = page[-1][1]
        whole = all(len(history.known(origin).edges) <= 2 * MAX_RANGES for origin, _ in page)
        own = (self._ctx.address, self._incarnation)
        later = any(origin == own for origin, _ in history.changed_since(cursor))
        member.awaited = cursor, self._own if whole and not later else 0
        member.told = self._ctx.now
        listing = to_listing({origin: history.known(origin) for origin, _ in page})
        floors = ((origin, *history.forgotten(origin)) for origin, _ in page)
        forgotten = [
            (*origin, floor, member.told - time) for origin, floor, time in floors if floor
        ]
        self._ctx.down(Have(listing, cursor, forgotten or None, to=peer))

    def _give_up_gaps(self) -> None:
        if not self._fetcher.paused:
            self._gaps.review(
                {origin for s in self._fetcher.sources.values() for origin in s.offers}
            )
