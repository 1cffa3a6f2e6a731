"""The `feed-repair` layer."""

from __future__ import annotations

import itertools
from collections import OrderedDict, deque
from typing import Any

import attrs

from layerkit.kernel import STOP, Context, Duration, Layer, Sendable, Size, Stop, down, param, up
from layerkit.layers.common.events import Blocked, Subscribe, Subscribed, Writable
from layerkit.layers.common.filters import EVERYTHING, NOTHING, Filter, read_filter
from layerkit.layers.common.listing import MAX_LISTED, MAX_RANGES, Listing, from_listing, to_listing
from layerkit.toolkit import DuplicateFilter, History, Ranges
from layerkit.toolkit.duplicates import Origin, new_incarnation
from layerkit.toolkit.history import OVERHEAD
from layerkit.toolkit.timers import every_staggered

from .events import MAX_AGE, Appeared, Found, Kept, Placed, SharedView, Story, age_of, born
from .interest import subject
from .view import View, group_of

#: Stories that are looked at for one offer; peers whose cursors are remembered.
PAGE, MAX_CURSORS = 1024, 256
#: Peers that a node asks when it has a new place or filter.
CATCH_UP = 4
#: Of the stories whose trees began here, how many are tried on a new member's filter. With more
#: than that it is told to ask in any case.
MAX_TRIED = 64
#: Offers in a row that are followed up without getting any further.
MAX_TRIES = 8
#: Seconds before an offer's stories are taken to have come.
SETTLE = 0.25


@attrs.define
class Ask(Sendable):
    """What have you got for my filter, after `cursor` in the log of your `incarnation`, and no
    older than `age`? The filter's `text` is sent only to a peer that did not know it."""

    wire_name = "feed.ask"
    is_control = True
    group: bytes
    incarnation: int
    cursor: int
    age: float
    #: Whether the receiver should ask in turn.
    mutual: bool
    text: str | None = None


@attrs.define
class Offer(Sendable):
    """The answer, up to `cursor`; there may be `more`. With no cursor: say what your filter is."""

    wire_name = "feed.offer"
    is_control = True
    group: bytes
    incarnation: int
    cursor: int | None
    listing: Listing
    more: bool


@attrs.define
class Nudge(Sendable):
    """There is something here for your filter: ask."""

    wire_name = "feed.nudge"
    is_control = True


@attrs.define
class Want(Sendable):
    wire_name = "feed.want"
    is_control = True
    listing: Listing


@attrs.define
class Copy(Sendable):
    wire_name = "feed.copy"
    story: Story
    age: float


@attrs.define
class _Cursor:
    incarnation: int = 0
    position: int = 0
    tries: int = 0


@attrs.define
class FeedRepair(Layer):
    """Recovers the messages that `filtered-broadcast` missed, from the histories of like nodes.

    A sub node compares histories with its siblings and its super node. A super node does so with
    one whose filter matches a message that it has. The node at which a message's tree began also
    offers it to each matching member that appears later, such as a dead super node's successor.
    Only numbers are offered, and only those of messages that the asker's filter matches.
    """

    provides = (Ask, Offer, Nudge, Want, Copy, Found)
    requires = (Kept, SharedView)
    needs = ("unicast",)
    shareable = False

    history: Size = param(32 * 2**20, "bytes of messages that are kept", least=1)
    keep: Duration = param(300.0, "for how long at most", least=0.1)
    period: Duration = param(10.0, "between comparisons", least=0.01)
    burst: Size = param(128 * 1024, "bytes sent in answer to one request", least=1)

    _ctx: Context = attrs.field(init=False)
    _view: View = attrs.field(factory=View, init=False)
    _place: Placed = attrs.field(factory=lambda: Placed(None, ()), init=False)
    _filter: Filter = attrs.field(default=NOTHING, init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _opened: float = attrs.field(default=0.0, init=False)
    #: Each story, with its birth.
    _history: History[tuple[Story, float]] = attrs.field(init=False)
    #: The stories in the order of their arrival, of which the last is the history's `cursor`th.
    _log: deque[tuple[Origin, int]] = attrs.field(init=False)
    _rooted: deque[tuple[Origin, int]] = attrs.field(init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _cursors: OrderedDict[str, _Cursor] = attrs.field(factory=OrderedDict, init=False)
    _blocked: set[str | None] = attrs.field(factory=set, init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation, self._opened = ctx, new_incarnation(ctx), ctx.now
        self._history = History(self.history)
        self._log = deque(maxlen=self.history // OVERHEAD + 1)
        self._rooted = deque(maxlen=MAX_TRIED + 1)
        every_staggered(ctx, self.period, self._tick)

    def stats(self) -> dict[str, Any]:
        return {"history": len(self._history), "history_bytes": self._history.size}

    @down(Kept)
    def record(self, event: Kept, ctx: Context) -> None:
        sender, incarnation, number, key, body = story = event.story
        if self._seen.add(origin := (sender, incarnation), number):
            self._history.add(origin, number, (story, event.born), len(body), key, ctx.now)
            self._log.append((origin, number))
            if event.rooted:
                self._rooted.append((origin, number))

    @down(Subscribe)
    def subscribe(self, event: Subscribe, ctx: Context) -> None:
        self._filter = event.filter
        self._cursors.clear()

    @up(SharedView)
    def attach(self, event: SharedView, ctx: Context) -> None:
        self._view = event.view

    @up(Placed)
    def placed(self, event: Placed, ctx: Context) -> None:
        moved, self._place = event.parent != self._place.parent, event
        if moved and event.parent is not None:
            self._ask(event.parent, mutual=bool(self._history))
        elif moved:
            self._cursors.clear()  # It now asks for its sub nodes too, which may be older.

    @up(Subscribed)
    def catch_up(self, event: Subscribed, ctx: Context) -> None:
        if self._place.parent is None and self._history:
            for peer in dict.fromkeys(self._partner() for _ in range(CATCH_UP)):
                self._ask(peer)

    @up(Appeared)
    def appeared(self, event: Appeared, ctx: Context) -> None:
        if not self._rooted or not event.entries:
            return
        kept = (self._history.get(*each) for each in self._rooted)
        subjects = [subject(ctx.decode(each[0][0][4])) for each in kept if each is not None]
        for entry in event.entries:
            wanted = entry.filter or NOTHING
            many = len(self._rooted) > MAX_TRIED and wanted != NOTHING
            if many or any(wanted.matches(*each) for each in subjects):
                ctx.down(Nudge(to=entry.address))

    @up(Blocked, Writable)
    def pressure(self, event: Blocked | Writable, ctx: Context) -> None:
        (self._blocked.add if isinstance(event, Blocked) else self._blocked.discard)(event.peer)

    @up(Nudge)
    def nudged(self, event: Nudge, ctx: Context) -> Stop:
        self._ask(event.source)
        return STOP

    @up(Ask)
    def offer(self, event: Ask, ctx: Context) -> Stop:
        if event.mutual:
            self._ask(event.source)
        wanted = self._filter_of(event)
        end, first = self._history.cursor, self._history.cursor - len(self._log)
        cursor = start = max(event.cursor if event.incarnation == self._incarnation else 0, first)
        if start >= end:
            return STOP
        if wanted is None:
            ctx.down(Offer(event.group, self._incarnation, None, [], False, to=event.source))
            return STOP
        numbers: dict[Origin, Ranges] = {}
        oldest = born(event.age, ctx.now)
        for origin, number in itertools.islice(self._log, start - first, start - first + PAGE):
            cursor += 1
            kept = self._history.get(origin, number)
            if kept is None or kept[0][1] < oldest or self._history.is_obsolete(origin, number):
                continue
            if wanted == EVERYTHING or wanted.matches(*subject(ctx.decode(kept[0][0][4]))):
                (ranges := numbers.setdefault(origin, Ranges())).add(number)
                if len(numbers) == MAX_LISTED or len(ranges.edges) == 2 * MAX_RANGES:
                    break
        listing = to_listing(numbers)
        ctx.down(
            Offer(event.group, self._incarnation, cursor, listing, cursor < end, to=event.source)
        )
        return STOP

    @up(Offer)
    def offered(self, event: Offer, ctx: Context) -> Stop:
        peer = event.source or ""
        if (cursor := self._cursors.get(peer)) is None or event.group != group_of(self._filter):
            return STOP
        offered = from_listing(event.listing).items()
        windows = self._seen.windows
        missing = {origin: numbers - windows.get(origin, Ranges()) for origin, numbers in offered}
        cursor.tries += 1
        again = cursor.tries <= MAX_TRIES
        if event.cursor is None:
            if again:
                self._send_ask(peer, cursor, text=self._filter.text)
        elif listing := to_listing(missing):
            # The cursor moves only once nothing before it is missing.
            ctx.down(Want(listing, to=peer))
            if again:
                ctx.after(SETTLE, lambda: self._send_ask(peer, cursor))
        else:
            further = event.incarnation != cursor.incarnation or event.cursor > cursor.position
            cursor.incarnation, cursor.position = event.incarnation, event.cursor
            if event.more and further:
                self._ask(peer)
        return STOP

    @up(Want)
    def serve(self, event: Want, ctx: Context) -> Stop:
        if event.source in self._blocked:
            ctx.drop(event, "congested")
            return STOP
        room = self.burst
        wanted = ((origin, n) for origin, each in from_listing(event.listing).items() for n in each)
        for origin, number in itertools.islice(wanted, PAGE):
            if room > 0 and (kept := self._history.get(origin, number)) is not None:
                (story, since), room = kept[0], room - kept[1] - 64
                ctx.count("served")
                ctx.down(Copy(story, age_of(since, ctx.now), to=event.source))
        return STOP

    @up(Copy)
    def recovered(self, event: Copy, ctx: Context) -> Stop:
        ctx.count("recovered")
        if (cursor := self._cursors.get(event.source or "")) is not None:
            cursor.tries = min(cursor.tries, MAX_TRIES // 2)
        ctx.up(Found(event.story, born(event.age, ctx.now)))
        return STOP

    def _filter_of(self, ask: Ask) -> Filter | None:
        if ask.text is not None:
            return read_filter(ask.text)
        if ask.group == group_of(self._filter):
            return self._filter
        return next((each.filter for each in self._view.group(ask.group) if each.filter), None)

    def _tick(self) -> None:
        now, history = self._ctx.now, self._history
        history.expire(now - self.keep, now)
        for log in (self._log, self._rooted):
            while log and history.get(*log[0]) is None:
                log.popleft()
        if history:  # So a quiet group costs nothing: those who lack a story are asked to ask.
            self._ask(self._partner(), mutual=True)
            if self._place.parent is not None and self._rooted:
                self._ask(self._like(self._rooted), mutual=True)
        else:
            self._cursors.clear()

    def _partner(self) -> str | None:
        place, random = self._place, self._ctx.random
        if place.parent is not None:
            return random.choice([place.parent, random.choice([place.parent, *place.family])])
        if place.family and random.random() < 0.25:
            return random.choice(place.family)
        return self._like(self._log) or (random.choice(place.family) if place.family else None)

    def _like(self, log: deque[tuple[Origin, int]]) -> str | None:
        """A member whose filter matches one of these stories, or else any."""
        ctx, view, found = self._ctx, self._view, []
        if log and (kept := self._history.get(*ctx.random.choice(log))) is not None:
            found = view.matching(*subject(ctx.decode(kept[0][0][4])), 0, 0)
        found = view.usable(found, ctx.address)
        if not found or ctx.random.random() < 0.1:
            drawn = ctx.random.sample(view.ring, min(len(view.ring), 3))
            found = view.usable(drawn, ctx.address)
        return ctx.random.choice(found).address if found else None

    def _ask(self, peer: str | None, *, mutual: bool = False) -> None:
        if peer is None:
            return
        cursor = self._cursors.setdefault(peer, _Cursor())
        self._cursors.move_to_end(peer)
        if len(self._cursors) > MAX_CURSORS:
            self._cursors.popitem(last=False)
        cursor.tries = 0
        self._send_ask(peer, cursor, mutual=mutual)

    def _send_ask(
        self, peer: str, cursor: _Cursor, *, mutual: bool = False, text: str | None = None
    ) -> None:
        leads = self._place.parent is None and self._place.family
        age = MAX_AGE if leads else self._ctx.now - self._opened + 1
        group = group_of(self._filter)
        self._ctx.down(
            Ask(group, cursor.incarnation, cursor.position, int(age), mutual, text, to=peer)
        )
