"""`feed-repair`: recovers missed publications by comparing histories.

    asker                         peer
      |  <--- RepairHint -------   |    optional: the peer has something for a new member
      |  ---- OfferRequest ---->   |    my filter, and how far I have read your log
      |  <--- RepairOffer ------   |    the numbers after that point that match the filter
      |  ---- RepairRequest --->   |    those of them that I lack
      |  <--- RepairData -------   |    one for each

Each node logs publications in the order of their arrival, and the asker keeps a cursor into each
peer's log. The cursor passes an offer only once nothing in that offer is missing. So a lost request
or answer needs no retransmission: the next comparison offers the same publications again.
"""

from __future__ import annotations

import itertools
from collections import deque
from typing import Any

import attrs

from layerkit.events import Blocked, LinkDown, Subscribe, Subscribed, Writable
from layerkit.filters import EVERYTHING, NOTHING, Filter, read_filter
from layerkit.kernel import STOP, Context, Duration, Layer, Sendable, Size, Stop, down, param, up
from layerkit.layers.common.groups import routing_view
from layerkit.layers.common.listing import MAX_LISTED, MAX_RANGES, Listing, from_listing, to_listing
from layerkit.properties import UNICAST
from layerkit.toolkit import BoundedMap, DuplicateFilter, History, Ranges
from layerkit.toolkit.duplicates import Origin, new_incarnation
from layerkit.toolkit.history import OVERHEAD
from layerkit.toolkit.timers import every_staggered

from . import events
from .gaps import Forgotten, MatchRecord, MissedPublications
from .publication import MAX_AGE, Publication, WirePublication, time_of
from .repair_sender import RepairSender
from .view import MemberView, filter_digest

#: Log entries that are examined for one offer; peers whose cursors are remembered.
PAGE, MAX_CURSORS = 8192, 256
#: Peers that a super node asks when its subscription takes effect.
CATCH_UP = 4
#: Publications with their root here that are tested against a new member's filter. If there are
#: more, the member gets a hint without a test.
MAX_TESTED = 64
#: Offers in a row from one peer that are followed up although they bring no progress.
MAX_TRIES = 8
#: Seconds, or two round trips if that is more, without a requested publication before the peer is
#: asked again.
RECHECK = 0.25


@attrs.define
class OfferRequest(events.FeedControl):
    """Asks for the publications that match the filter `digest` and are at most `age` seconds old.

    The search starts at `cursor` in the receiver's log, if that log is still of this `incarnation`.
    With `mutual` the receiver asks in return. The filter's `text` is sent only on request.
    """

    wire_name = "feed.ask"
    digest: bytes
    incarnation: int
    cursor: int
    age: float
    mutual: bool
    text: str | None = None


@attrs.define
class RepairOffer(events.FeedControl):
    """The matching publications in the sender's log up to `cursor`, beyond which it may have
    `more`. With no cursor, the sender does not know the filter and needs its text. An asker that
    has not read all that has left the log is told what was `forgotten`."""

    wire_name = "feed.offer"
    digest: bytes
    incarnation: int
    cursor: int | None
    listing: Listing
    more: bool
    forgotten: Forgotten | None = None


@attrs.define
class RepairHint(events.FeedControl):
    """The sender has publications for the receiver's filter, and invites an `OfferRequest`."""

    wire_name = "feed.nudge"


@attrs.define
class RepairRequest(events.FeedControl):
    wire_name = "feed.want"
    listing: Listing


@attrs.define
class RepairData(Sendable):
    wire_name = "feed.copy"
    is_rerouted = True
    publication: WirePublication
    age: float


@attrs.define
class _LogCursor:
    incarnation: int = 0
    position: int = 0
    tries: int = 0
    #: When the peer was last asked for an offer, and when it last sent a publication.
    asked_at: float = 0.0
    served_at: float = 0.0
    is_awaited: bool = False


@attrs.define
class FeedRepair(Layer):
    """Recovers the messages that `filtered-broadcast` missed, from the histories of other nodes.

    A sub node compares histories with its super node and that node's other sub nodes. A super node
    does so with a member whose filter matches a message that it has. The root of a message's tree
    also offers it to each matching member that appears later, such as a dead super node's
    successor. An offer lists only sequence numbers, of messages that the asker's filter matches.
    What a subscriber has missed and no history has any more is reported as a gap.
    """

    provides = (
        *(OfferRequest, RepairOffer, RepairHint, RepairRequest, RepairData),
        events.PublicationArrived,
    )
    requires = (events.PublicationAccepted, events.SharedView)
    gives = ("feed-repaired",)
    needs = (UNICAST,)
    hides = ()
    shareable = False

    history: Size = param(32 * 2**20, "bytes of recent messages that are kept for repair", least=1)
    keep: Duration = param(300.0, "the longest that a message is kept for repair", least=0.1)
    period: Duration = param(10.0, "time between comparisons of histories with a peer", least=0.01)
    burst: Size = param(32 * 2**20, "bytes of messages sent in answer to one request", least=1)

    _ctx: Context = attrs.field(init=False)
    _view: MemberView = attrs.field(factory=MemberView, init=False)
    _placement: events.Placement = attrs.field(factory=events.Placement, init=False)
    _filter: Filter = attrs.field(default=NOTHING, init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _opened: float = attrs.field(default=0.0, init=False)
    #: Publications as plain tuples, which the garbage collector stops visiting.
    _history: History[tuple[Any, ...]] = attrs.field(init=False)
    #: Publications in the order of arrival: all, of which there have been `_logged`; and those
    #: whose tree has its root here.
    _log: deque[tuple[Origin, int]] = attrs.field(init=False)
    _rooted: deque[tuple[Origin, int]] = attrs.field(init=False)
    _logged: int = attrs.field(default=0, init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _cursors: BoundedMap[str, _LogCursor] = attrs.field(init=False)
    _matches: MatchRecord = attrs.field(factory=MatchRecord, init=False)
    _missed: MissedPublications = attrs.field(init=False)
    _is_subscribing: bool = attrs.field(default=False, init=False)
    _sender: RepairSender = attrs.field(init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation, self._opened = ctx, new_incarnation(ctx), ctx.now
        self._history, self._cursors = History(self.history), BoundedMap(MAX_CURSORS)
        self._log = deque(maxlen=self.history // OVERHEAD + 1)
        self._rooted = deque(maxlen=MAX_TESTED + 1)
        self._missed = MissedPublications(ctx, self._seen)
        self._sender = RepairSender(ctx, self.burst, self._send_copy)
        every_staggered(ctx, self.period, self._tick)

    def stats(self) -> dict[str, Any]:
        return {"history": len(self._history), "history_bytes": self._history.size}

    @down(events.PublicationAccepted)
    def record(self, event: events.PublicationAccepted, ctx: Context) -> None:
        new = event.publication
        origin, numbers, size = new.origin, new.numbers, len(new.body)
        if not new.is_run:
            if not self._seen.add(origin, new.number):
                return
            self._history.add(origin, new.number, tuple(new), size, new.key, ctx.now)
        elif self._seen.add_span(origin, numbers.start, numbers.stop):
            size += OVERHEAD * (len(numbers) - 1)  # The log has an entry for each.
            self._history.add_batch(origin, numbers.start, numbers.stop, tuple(new), size, ctx.now)
        else:
            for each in new.singles():
                self.record(attrs.evolve(event, publication=each), ctx)
            return
        entries = list(zip(itertools.repeat(origin), numbers))
        self._log += entries
        self._logged += len(entries)
        own = [filter_digest(self._filter)] if event.matches else []
        self._matches.add([*own, *event.digests], origin, numbers, new.sent_at)
        if event.matches and not self._is_subscribing:
            self._missed.matched(origin, new.number, new.sent_at)
        if event.is_root:
            self._rooted += entries

    @down(Subscribe)
    def subscribe(self, event: Subscribe, ctx: Context) -> None:
        self._is_subscribing |= event.filter != self._filter
        self._filter = event.filter
        self._cursors.clear()

    @up(events.SharedView)
    def attach(self, event: events.SharedView, ctx: Context) -> None:
        self._view = event.view

    @up(events.Placement)
    def placed(self, event: events.Placement, ctx: Context) -> None:
        moved, self._placement = event.super_node != self._placement.super_node, event
        if moved and event.super_node is not None:
            self._ask(event.super_node, mutual=bool(self._history))
        elif moved:
            # A super node asks on behalf of sub nodes that may have joined before it did.
            self._cursors.clear()

    @up(Subscribed)
    def catch_up(self, event: Subscribed, ctx: Context) -> None:
        if self._is_subscribing:
            self._is_subscribing = False
            self._missed.filter_took_effect()
        if self._placement.super_node is None and self._history:
            for peer in dict.fromkeys(self._partner() for _ in range(CATCH_UP)):
                self._ask(peer)

    @up(events.MembersAppeared)
    def hint(self, event: events.MembersAppeared, ctx: Context) -> None:
        if not event.entries or not (self._rooted or self._matches.filters):
            return
        kept = filter(None, (self._find(*each) for each in self._rooted))
        contents = [routing_view(ctx.decode(each.body)) for each in kept]
        for entry in event.entries:
            wanted = entry.filter or NOTHING
            too_many = len(self._rooted) > MAX_TESTED and wanted != NOTHING
            wants = too_many or any(wanted.matches(*each) for each in contents)
            if wants or self._forgotten(entry.digest):
                ctx.down(RepairHint(to=entry.address))

    @up(Blocked, Writable)
    def pressure(self, event: Blocked | Writable, ctx: Context) -> None:
        self._sender.set_blocked(event.peer, isinstance(event, Blocked))

    @up(LinkDown)
    def link_down(self, event: LinkDown, ctx: Context) -> None:
        self._sender.abandon(event.peer)

    @up(RepairHint)
    def hinted(self, event: RepairHint, ctx: Context) -> Stop:
        self._ask(event.source)
        return STOP

    @up(OfferRequest)
    def offer(self, event: OfferRequest, ctx: Context) -> Stop:
        digest, asker = event.digest, event.source
        if event.mutual:
            self._ask(asker)
        wanted = self._filter_of(event)
        end, first = self._logged, self._logged - len(self._log)
        cursor = start = max(event.cursor if event.incarnation == self._incarnation else 0, first)
        has_read = event.incarnation == self._incarnation and event.cursor >= first
        forgotten = None if has_read else self._forgotten(digest) or None
        if start >= end and not forgotten:
            return STOP
        if wanted is None:
            ctx.down(RepairOffer(digest, self._incarnation, None, [], False, to=asker))
            return STOP
        numbers: dict[Origin, Ranges] = {}
        oldest = time_of(event.age, ctx.now)
        for origin, number in itertools.islice(self._log, start - first, start - first + PAGE):
            cursor += 1
            kept = self._find(origin, number)
            if kept is None or kept.sent_at < oldest or self._history.is_obsolete(origin, number):
                continue
            if wanted == EVERYTHING or wanted.matches(*routing_view(ctx.decode(kept.body))):
                (ranges := numbers.setdefault(origin, Ranges())).add(number)
                if len(numbers) == MAX_LISTED or len(ranges.edges) == 2 * MAX_RANGES:
                    break
        listing = to_listing(numbers)
        offer = digest, self._incarnation, cursor, listing, cursor < end, forgotten
        ctx.down(RepairOffer(*offer, to=asker))
        return STOP

    @up(RepairOffer)
    def offered(self, event: RepairOffer, ctx: Context) -> Stop:
        peer = event.source or ""
        cursor = self._cursors.get(peer)
        if cursor is None or event.digest != filter_digest(self._filter):
            return STOP
        if event.forgotten and not self._is_subscribing:
            self._missed.hear(event.forgotten)
        offered, windows = from_listing(event.listing).items(), self._seen.windows
        missing = {origin: numbers - windows.get(origin, Ranges()) for origin, numbers in offered}
        cursor.tries += 1
        again = cursor.tries <= MAX_TRIES
        if event.cursor is None:
            if again:
                self._request_offer(peer, cursor, text=self._filter.text)
        elif listing := to_listing(missing):
            # The cursor moves only once nothing before it is missing.
            if not cursor.is_awaited:
                ctx.down(RepairRequest(listing, to=peer))
            if again and not cursor.is_awaited:
                self._recheck(
                    peer, cursor, min(max(RECHECK, 2 * (ctx.now - cursor.asked_at)), self.period)
                )
        else:
            further = event.incarnation != cursor.incarnation or event.cursor > cursor.position
            cursor.incarnation, cursor.position = event.incarnation, event.cursor
            if event.more and further:
                self._ask(peer)
        return STOP

    @up(RepairRequest)
    def serve(self, event: RepairRequest, ctx: Context) -> Stop:
        wanted = ((origin, n) for origin, each in from_listing(event.listing).items() for n in each)
        self._sender.serve(event.source or "", itertools.islice(wanted, PAGE))
        return STOP

    @up(RepairData)
    def recovered(self, event: RepairData, ctx: Context) -> Stop:
        ctx.count("recovered")
        if (cursor := self._cursors.get(event.source or "")) is not None:
            cursor.tries = min(cursor.tries, MAX_TRIES // 2)
            cursor.served_at = ctx.now
        publication = Publication.from_wire(event.publication, event.age, ctx.now)
        ctx.up(events.PublicationArrived(publication))
        return STOP

    def _recheck(self, peer: str, cursor: _LogCursor, patience: float) -> None:
        """Ask for the next offer once what was requested has stopped coming."""

        def look() -> None:
            if self._ctx.now - cursor.served_at < patience:
                self._ctx.after(patience / 2, look)
            else:
                cursor.is_awaited = False
                self._request_offer(peer, cursor)

        cursor.is_awaited = True
        self._ctx.after(patience, look)

    def _send_copy(self, peer: str, origin: Origin, number: int) -> int:
        if (kept := self._find(origin, number)) is None:
            return 0
        self._ctx.count("served")
        self._ctx.down(RepairData(*kept.to_wire(self._ctx.now), to=peer))
        return len(kept.body) + 64

    def _forgotten(self, digest: bytes) -> Forgotten:
        return self._matches.forgotten(digest, self._history.known, self._ctx.now)

    def _find(self, origin: Origin, number: int) -> Publication | None:
        entry = self._history.get(origin, self._history.first_of_batch(origin, number))
        return None if entry is None else Publication(*entry[0]).single(number)

    def _filter_of(self, request: OfferRequest) -> Filter | None:
        if request.text is not None:
            return read_filter(request.text)
        if request.digest == filter_digest(self._filter):
            return self._filter
        return next((e.filter for e in self._view.with_filter(request.digest) if e.filter), None)

    def _tick(self) -> None:
        """Only a node that has publications starts a comparison, so a quiet group sends nothing.
        The comparison is mutual, so a node that has none is still repaired."""
        now, history = self._ctx.now, self._history
        history.expire(now - self.keep, now)
        for log in (self._log, self._rooted):
            while log and history.get(log[0][0], history.first_of_batch(*log[0])) is None:
                log.popleft()
        if history:
            self._ask(self._partner(), mutual=True)
            if self._placement.super_node is not None and self._rooted:
                self._ask(self._interested_member(self._rooted), mutual=True)
        else:
            self._cursors.clear()

    def _partner(self) -> str | None:
        """A sub node picks its super node at least half of the time. A super node picks one of its
        sub nodes a quarter of the time, and otherwise another member."""
        super_node, subs = self._placement.super_node, self._placement.sub_nodes
        random = self._ctx.random
        if super_node is not None:
            return random.choice([super_node, random.choice([super_node, *subs])])
        if subs and random.random() < 0.25:
            return random.choice(subs)
        return self._interested_member(self._log) or (random.choice(subs) if subs else None)

    def _interested_member(self, log: deque[tuple[Origin, int]]) -> str | None:
        """A member whose filter matches a random publication of `log`. If there is none, and one
        time in ten anyway, any member."""
        ctx, view, found = self._ctx, self._view, []
        if log and (kept := self._find(*ctx.random.choice(log))) is not None:
            matching = view.matching(*routing_view(ctx.decode(kept.body)), 0, 0)
            found = [each.address for each in view.reachable(matching, ctx.address)]
        if not found or ctx.random.random() < 0.1:
            found = view.sample(3, ctx)
        return ctx.random.choice(found) if found else None

    def _ask(self, peer: str | None, *, mutual: bool = False) -> None:
        if peer is not None:
            cursor = self._cursors.get(peer) or _LogCursor()
            self._cursors.refresh(peer, cursor)
            cursor.tries = 0
            self._request_offer(peer, cursor, mutual=mutual)

    def _request_offer(
        self, peer: str, cursor: _LogCursor, *, mutual: bool = False, text: str | None = None
    ) -> None:
        cursor.asked_at = self._ctx.now
        has_subs = self._placement.super_node is None and self._placement.sub_nodes
        age = int(MAX_AGE if has_subs else self._ctx.now - self._opened + 1)
        wanted = filter_digest(self._filter), cursor.incarnation, cursor.position, age
        self._ctx.down(OfferRequest(*wanted, mutual, text, to=peer))
