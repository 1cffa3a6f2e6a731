"""Sends each child the stream at its own pace. A child costs a cursor into the history, and no
queue of its own."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Context
from layerkit.toolkit import Ranges

from . import names
from .history import History
from .unit import Unit
from .wire import Charter, Data, Progress, Skip, Span

#: Bytes that go to one reader before the layers below get to say whether they are full.
BURST = 64 * 1024
#: The lag in bytes at which a reader is behind, unless a quarter of the buffer is less.
BEHIND = 1024 * 1024
#: Bytes after which a child reports its progress, and that it may always have unreported.
REPORT_BYTES, UNREPORTED = 64 * 1024, 192 * 1024
#: Seconds without progress after which a reader that is behind has stalled.
STALL = 1.5
#: Seconds for which the units below a lost child are waited for, as if it were still there.
STRANDED = 2.0
#: Units that are not children and are being sent what they asked for, and the seconds they get.
MAX_GUESTS, GUEST_TIME = 64, 30.0


@attrs.define(eq=False)
class DeliveryQueue:
    #: The next number to send. Until it has asked, where it would begin; None if not known yet.
    cursor: int | None
    moved: float
    asked: bool = False
    start: int = 0
    #: Numbers that it has asked for again, which go first.
    again: Ranges = attrs.Factory(Ranges)
    report: Progress | None = None
    behind: bool = False
    told: tuple[int, int, bool] | None = None
    #: For one that is not a child, when it is forgotten.
    until: float | None = None

    @property
    def safe(self) -> int:
        if self.report is not None:
            return self.report.safe
        return self.start if self.asked else self.cursor or 0


class Backlogs:
    """For each unit whose link is full, the priorities of the channels that wait for it."""

    def __init__(self) -> None:
        self.waiting: dict[str, dict[Feeds, int]] = {}


class Feeds:
    def __init__(
        self, ctx: Context, charter: Charter, blocked: set[str], changed: Callable[[], object]
    ) -> None:
        self._ctx, self._charter, self._blocked, self._changed = ctx, charter, blocked, changed
        self._me = names.own(ctx)
        self._backlogs = Unit.of(ctx).part(Backlogs).waiting
        self.history: History | None = None
        self.readers: dict[str, DeliveryQueue] = {}
        self._guests: dict[str, DeliveryQueue] = {}
        self._stranded: list[DeliveryQueue] = []
        self.final = self._hurry = False
        self._path: tuple[tuple[str, ...], tuple[str, ...]] = (), (self._me,)

    def add(self, member: str, start: int | None) -> None:
        self.readers[member] = DeliveryQueue(start, self._ctx.now)

    def remove(self, member: str, stranded: int) -> None:
        if (reader := self.readers.pop(member, None)) is None:
            return
        self._wait_for(member, waiting=False)
        if stranded and self.history is not None and reader.cursor is not None:
            self._drop("child_lost", max(self.history.head - reader.cursor, 0))
        if stranded and reader.report is not None:
            reader.until = self._ctx.now + STRANDED
            reader.cursor, reader.moved = reader.report.safe, reader.until
            reader.report.consumers = stranded
            self._stranded = [*self._stranded[-MAX_GUESTS:], reader]

    def close(self) -> None:
        for member in self.readers:
            self._wait_for(member, waiting=False)
        self.readers.clear()
        self._guests.clear()

    def begin(self, history: History) -> None:
        """The unit knows where its stream starts, and so do the children that waited for that."""
        self.history = history
        for member, reader in self.readers.items():
            if reader.cursor is None:
                reader.cursor = history.start
            if reader.asked:
                self.fetch(member, None)

    def fetch(self, member: str, start: int | None) -> None:
        if (reader := self.readers.get(member)) is None:
            return
        reader.asked, reader.moved = True, self._ctx.now
        if start is not None:
            reader.cursor, reader.again, reader.report = start, Ranges(), None
        if self.history is not None and reader.cursor is not None:
            reader.start = reader.cursor
            self._tell(member, reader)
            self.pump(member)

    def refetch(self, member: str, ranges: Ranges) -> None:
        reader = self.readers.get(member) or self._guests.get(member)
        if self.history is None or (reader is None and len(self._guests) >= MAX_GUESTS):
            self._ctx.drop(None, "refetch_refused")
            return
        if reader is None:
            now = self._ctx.now
            reader = self._guests[member] = DeliveryQueue(
                None, now, asked=True, until=now + GUEST_TIME
            )
        sent = self.history.head if reader.cursor is None else min(reader.cursor, self.history.head)
        reader.again.update(ranges & Ranges([0, sent] if sent else []))
        del reader.again.edges[8192:]
        self.pump(member)

    def progress(self, member: str, report: Progress) -> None:
        if (reader := self.readers.get(member)) is not None:
            if reader.report is None or report.head > reader.report.head:
                reader.moved = self._ctx.now
            reader.report = report

    def pump_all(self) -> None:
        for member in self.readers:
            self.pump(member)

    def pump(self, member: str) -> None:
        reader, history = self.readers.get(member) or self._guests.get(member), self.history
        if reader is None or history is None or not reader.asked:
            return
        if member in self._blocked:
            if reader.until is None and reader.cursor is not None:
                self._wait_for(member, waiting=reader.cursor < history.head)
            return
        if self._backlogs and reader.until is None and self._must_yield(member):
            self._wait_for(member, waiting=True)
            return
        budget = BURST
        while budget > 0:
            if reader.again:
                start, end = reader.again.edges[:2]
                reached, size = self._send(member, start, end, again=reader.until is None)
                reader.again.remove_span(start, reached)
            elif reader.cursor is not None and reader.cursor < history.head:
                reader.cursor, size = self._send(member, reader.cursor, history.head, again=False)
            else:
                if self._backlogs:
                    self._wait_for(member, waiting=False)
                return
            budget -= size
        self._ctx.soon(self.resume, member)

    def resume(self, member: str) -> None:
        self.pump(member)
        self._changed()

    def tell_all(self, *, hurry: bool = False) -> None:
        """Send `Span` to each child that may not know how the stream stands."""
        history = self.history
        for member, reader in self.readers.items() if history is not None else ():
            assert history is not None
            if reader.asked and member not in self._blocked:
                confirmed = reader.report.head if reader.report else reader.start
                state = confirmed, history.head, self.final
                if state != reader.told or confirmed < history.head or hurry > self._hurry:
                    self._tell(member, reader, hurry=hurry)
                    reader.told = state
        self._hurry = hurry

    def tick(self) -> None:
        now = self._ctx.now
        self._stranded = [each for each in self._stranded if now < (each.until or 0)]
        self._guests = {key: each for key, each in self._guests.items() if now < (each.until or 0)}
        self.tell_all()

    @property
    def safe(self) -> int:
        """Every unit from this one down has all that is before this number."""
        assert self.history is not None
        readers = (*self.readers.values(), *self._stranded)
        return min([self.history.head, *(reader.safe for reader in readers)])

    @property
    def read(self) -> int:
        """`safe`, for the applications below."""
        readers = (*self.readers.values(), *self._stranded)
        return min([self.safe, *(each.report.read for each in readers if each.report)])

    def census(self, own: DeliveryQueue | None) -> tuple[int, int, int]:
        """The consumers from here down, those that are behind but moving, and those that have
        stalled. `own` stands for the unit's application."""
        history, now = self.history, self._ctx.now
        assert history is not None
        limit = min(BEHIND, history.limit // 4)
        consumers = behind = stalled = 0
        for reader in (*self.readers.values(), *self._stranded, *([own] if own else ())):
            report = reader.report
            lag = 0 if reader.cursor is None else history.lag(reader.cursor)
            if report is not None:
                lag = max(lag, history.lag(report.head) - UNREPORTED)
            if not reader.behind and reader.until is None:
                reader.moved = now
            reader.behind = lag > (limit // 2 if reader.behind else limit)
            count = report.consumers if report else 1
            consumers += count
            if reader.behind and now - reader.moved >= STALL:
                stalled += count
            elif reader.behind:
                behind += count
            elif report is not None and reader.until is None:
                behind += report.behind
                stalled += report.stalled
        return consumers, behind, stalled

    def _tell(self, member: str, reader: DeliveryQueue, *, hurry: bool = False) -> None:
        assert self.history is not None and reader.cursor is not None
        head = self.history.head
        places = reader.start, min(reader.cursor, head), head
        self._ctx.down(Span(self._charter.incarnation, *places, self.final, hurry, to=member))

    def _send(self, member: str, start: int, end: int, *, again: bool) -> tuple[int, int]:
        """Send the first of these numbers, or say why not. Returns the next, and the bytes."""
        history, ctx, incarnation = self.history, self._ctx, self._charter.incarnation
        assert history is not None
        if (entry := history.entries.get(start)) is None:
            never = start < history.start
            end = min(end, history.start if never else history.next_held(start))
            obsolete = history.obsolete & Ranges([start, end])
            if not never:
                self._drop("obsolete", obsolete.count)
                self._drop("left_buffer", end - start - obsolete.count)
            ctx.down(Skip(incarnation, start, end, obsolete.edges, never, to=member))
            return end, 100
        data = entry.data
        if again and history.is_superseded(data):
            # A buffer below has purged it, and would do so again.
            reached = start + 1
            while reached < end and (held := history.entries.get(reached)) is not None:
                if not history.is_superseded(held.data):
                    break
                reached += 1
            self._drop("obsolete", reached - start)
            ctx.down(Skip(incarnation, start, reached, [start, reached], to=member))
            return reached, 100
        if data.path != self._path[0]:
            self._path = data.path, (*data.path, self._me)
        times = data.produced, ctx.wall_time
        copy = Data(incarnation, start, data.key, *times, self._path[1], data.body, to=member)
        if data.key is not None:
            copy.obsolescence = (self._charter.producer, incarnation, data.key), start
        ctx.count("resent" if again else "forwarded")
        ctx.down(copy)
        return start + 1, entry.size

    def _drop(self, reason: str, count: int) -> None:
        if count:
            self._ctx.drop(None, reason, count)

    def _must_yield(self, member: str) -> bool:
        waiting = self._backlogs.get(names.unit_of(member), {})
        return any(priority < self._charter.priority for priority in waiting.values())

    def _wait_for(self, member: str, *, waiting: bool) -> None:
        unit = names.unit_of(member)
        if waiting:
            self._backlogs.setdefault(unit, {})[self] = self._charter.priority
        elif self._backlogs.get(unit, {}).pop(self, None) is not None:
            for other in self._backlogs[unit]:
                other._ctx.soon(other.pump_all)
            if not self._backlogs[unit]:
                del self._backlogs[unit]
