"""Sends the stream to each child at that child's pace, and keeps track of how far each has got."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Context, Malformed
from layerkit.toolkit import BoundedMap, Ranges
from layerkit.toolkit.ranges import MAX_NUMBER

from .. import names
from ..unit import Unit
from ..wire import ChannelDescriptor, Data, Progress, Skip, Span, buffered_size
from . import runs
from .buffer import MessageBuffer

#: Bytes sent to one reader before the layers below get a chance to say that the link is full, and
#: what a `Skip` counts for.
BURST, SKIP_SIZE = 64 * 1024, 100
#: The lag in bytes at which a reader is behind. It is at most a quarter of the buffer.
BEHIND = 1024 * 1024
#: The bytes that a child may have received and not yet reported without counting as lag.
UNREPORTED = 192 * 1024
#: Seconds without progress after which a reader that is behind has stalled.
STALL = 1.5
#: Bytes a second at which a large message is allowed to travel.
SLOWEST = 100_000
#: Seconds for which the subtree of a lost child still counts, while it finds other parents.
ORPHAN_TIME = 2.0
#: The most guests and lost children that are remembered, and the seconds that a guest is served.
MAX_GUESTS, GUEST_TIME = 64, 30.0
#: The most ranges that may await retransmission to one reader.
MAX_RESEND = 4096
#: The most ranges of abandoned messages that are remembered and reported.
MAX_ABANDONED = 8


@attrs.define(eq=False)
class BufferReader:
    """The position in the buffer of a child, a guest, or the local application."""

    #: The next number to send. None for a guest, and until the start of the stream is known.
    cursor: int | None
    advanced_at: float
    #: Whether it has asked for the stream, and from which number.
    asked: bool = False
    start: int = 0
    #: The bytes of the largest run that it is sent whole.
    run_limit: int = 0
    #: The numbers that it has asked for again, which are sent first.
    resend: Ranges = attrs.Factory(Ranges)
    report: Progress | None = None
    behind: bool = False
    #: The state at its last `Span`: its acknowledged head, our head, and whether that was final.
    announced: tuple[int, int, bool] | None = None
    #: When a guest or a lost child is forgotten.
    expires: float | None = None

    @property
    def safe(self) -> int:
        if self.report is not None:
            return self.report.safe
        return self.start if self.asked else self.cursor or 0


class LinkWaiters(dict[str, dict[Callable[[], None], int]]):
    """For each peer unit, the channels that wait for the link to it: {wake-up call: priority}."""


class ChildSenders:
    """A cursor into the buffer for each child, in place of a queue.

    A cursor advances while the child's link is writable and no channel of higher priority waits
    for that link. A guest is a unit that is not a child, and is sent only what it asks for with
    `Refetch`: that is how the root supplies what a unit's parents never had.

    `blocked` is the set of members whose links are full. `changed` is called after `resume`,
    which moves a cursor when a link has room again or a burst is to be continued.
    """

    def __init__(
        self,
        ctx: Context,
        descriptor: ChannelDescriptor,
        buffer: MessageBuffer,
        blocked: set[str],
        changed: Callable[[], object],
    ) -> None:
        self._ctx, self._descriptor, self._buffer = ctx, descriptor, buffer
        self._blocked, self._changed, self._me = blocked, changed, names.own(ctx)
        self._waiters = Unit.of(ctx).part(LinkWaiters)
        self.readers: dict[str, BufferReader] = {}
        self._guests: BoundedMap[str, BufferReader] = BoundedMap(MAX_GUESTS)
        self._lost: list[BufferReader] = []
        #: For each failed child that may yet return: until when, and what it had not confirmed.
        self._failed: dict[str, tuple[float, Ranges]] = {}
        #: The messages that a unit of this subtree had not confirmed when it failed.
        self.abandoned = Ranges()
        #: How many messages have been added to those since the root last told its application.
        self.newly_abandoned = 0
        #: True once the buffer's head is the end of the stream.
        self.final = False
        #: The last message's path as it came and as it goes on, so that messages share one tuple.
        self._path_in: tuple[str, ...] = ()
        self._path_out: tuple[str, ...] = (self._me,)

    def add(self, member: str, cursor: int | None) -> None:
        self._failed.pop(member, None)
        self.readers[member] = BufferReader(cursor, self._ctx.now)

    def remove(self, member: str, orphans: int, *, failed: bool) -> None:
        if (reader := self.readers.pop(member, None)) is None:
            return
        if failed and self._buffer.begun and reader.safe < self._buffer.head:
            unconfirmed = Ranges([reader.safe, self._buffer.head])
            self._failed[member] = self._ctx.now + ORPHAN_TIME, unconfirmed
        self._wait_for_link(member, waiting=False)
        if orphans and self._buffer.begun and reader.cursor is not None:
            self._drop("child_lost", self._buffer.head - reader.cursor)
        if orphans and reader.report is not None:
            reader.expires = reader.advanced_at = self._ctx.now + ORPHAN_TIME
            reader.cursor, reader.report.consumers = reader.report.safe, orphans
            self._lost = [*self._lost[-MAX_GUESTS:], reader]

    def close(self) -> None:
        for member in self.readers:
            self._wait_for_link(member, waiting=False)
        self.readers.clear()
        self._guests.clear()

    def begin(self) -> None:
        """Start the children that were waiting for this unit to learn where the stream starts."""
        for member, reader in self.readers.items():
            if reader.cursor is None:
                reader.cursor = self._buffer.start
            if reader.asked:
                self.fetch(member, None, reader.run_limit)

    def fetch(self, member: str, start: int | None, run_limit: int) -> None:
        if not 0 <= (start or 0) < MAX_NUMBER:
            raise Malformed("a sequence number is out of range")
        if (reader := self.readers.get(member)) is None:
            return
        reader.asked, reader.advanced_at = True, self._ctx.now
        reader.run_limit = min(run_limit, runs.link_limit(self._ctx))
        if start is not None:
            reader.cursor, reader.resend, reader.report = start, Ranges(), None
        if self._buffer.begun and reader.cursor is not None:
            reader.start = reader.cursor
            self._announce(member, reader)
            self.pump(member)

    def refetch(self, member: str, ranges: Ranges) -> None:
        reader, now = self.readers.get(member) or self._guests.get(member), self._ctx.now
        if not self._buffer.begun or (reader is None and len(self._guests) >= MAX_GUESTS):
            self._ctx.drop(None, "refetch_refused")
            return
        if reader is None:
            reader = BufferReader(None, now, asked=True, expires=now + GUEST_TIME)
            self._guests[member] = reader
        sent = self._buffer.head if reader.cursor is None else min(reader.cursor, self._buffer.head)
        reader.resend.update(ranges & Ranges([0, sent] if sent else []))
        del reader.resend.edges[2 * MAX_RESEND :]
        self.pump(member)

    def progress(self, member: str, report: Progress) -> None:
        if min(report.consumers, report.behind, report.stalled, report.safe, report.read) < 0:
            raise Malformed("a count is negative")
        if (reader := self.readers.get(member)) is not None:
            if reader.report is None or report.head > reader.report.head:
                reader.advanced_at = self._ctx.now
            reader.report = report
            if report.abandoned:
                self._abandon(Ranges.from_wire(report.abandoned, MAX_ABANDONED))

    def pump_all(self) -> None:
        for member in self.readers:
            self.pump(member)

    def pump(self, member: str) -> None:
        """Send one burst to a child or guest, retransmissions first, if its link allows."""
        reader, head = self.readers.get(member) or self._guests.get(member), self._buffer.head
        if reader is None or not self._buffer.begun or not reader.asked:
            return
        is_child = reader.expires is None
        if member in self._blocked:
            if is_child and reader.cursor is not None:
                self._wait_for_link(member, waiting=reader.cursor < head)
            return
        if self._waiters and is_child and self._must_yield(member):
            self._wait_for_link(member, waiting=True)
            return
        budget = BURST
        while budget > 0:
            if reader.resend:
                start, end = reader.resend.edges[:2]
                reached, size = self._send(member, start, end, 0, again=is_child)
                reader.resend.remove_span(start, reached)
            elif reader.cursor is not None and reader.cursor < head:
                reader.cursor, size = self._send(member, reader.cursor, head, reader.run_limit)
            else:
                if self._waiters:
                    self._wait_for_link(member, waiting=False)
                return
            budget -= size
        self._ctx.soon(self.resume, member)

    def resume(self, member: str) -> None:
        self.pump(member)
        self._changed()

    def announce_all(self, *, flushing: bool = False) -> None:
        """Send `Span` to each child that may not know how far the stream goes."""
        head = self._buffer.head
        for member, reader in self.readers.items():
            if self._buffer.begun and reader.asked and member not in self._blocked:
                acknowledged = reader.report.head if reader.report else reader.start
                state = acknowledged, head, self.final
                if state != reader.announced or acknowledged < head or flushing:
                    self._announce(member, reader, flushing=flushing)
                    reader.announced = state

    def tick(self) -> None:
        now = self._ctx.now
        self._lost = [each for each in self._lost if now < (each.expires or 0)]
        for member in [member for member, (until, _) in self._failed.items() if now >= until]:
            self._abandon(self._failed.pop(member)[1])
        self._guests.retain(lambda guest: now < (guest.expires or 0))
        self.announce_all()

    @property
    def safe(self) -> int:
        """The number before which this unit, and every unit below it, has every message."""
        readers = (*self.readers.values(), *self._lost)
        safe = min([self._buffer.head, *(reader.safe for reader in readers)])
        return (
            min([safe, *(each.edges[0] for _, each in self._failed.values())])
            if self._failed
            else safe
        )

    @property
    def read(self) -> int:
        """The number before which every application below this unit has had every message."""
        readers = (*self.readers.values(), *self._lost)
        return min([self.safe, *(each.report.read for each in readers if each.report)])

    def count_consumers(self, local: list[BufferReader]) -> tuple[int, int, int]:
        """The subtree's consumers: all of them, those behind but advancing, and those stalled.

        If a child is behind, so is its whole subtree. A reader stays behind until its lag has
        fallen to half of the threshold. `local` holds the unit's own application, if it consumes.
        """
        buffer, now = self._buffer, self._ctx.now
        threshold = min(BEHIND, buffer.limit // 4)
        consumers = behind = stalled = 0
        for reader in (*self.readers.values(), *self._lost, *local):
            report = reader.report
            lag = 0 if reader.cursor is None else buffer.lag(reader.cursor)
            if report is not None:
                lag = max(lag, buffer.lag(report.head) - UNREPORTED)
            if not reader.behind and reader.expires is None:
                reader.advanced_at = now
            reader.behind = lag > (threshold // 2 if reader.behind else threshold)
            count = report.consumers if report else 1
            consumers += count
            if reader.behind and now - reader.advanced_at >= STALL + self._allowance(reader):
                stalled += count
            elif reader.behind:
                behind += count
            elif report is not None and reader.expires is None:
                behind += report.behind
                stalled += report.stalled
        return consumers, behind, stalled

    def _abandon(self, numbers: Ranges) -> None:
        if len(edges := self.abandoned.edges) >= 2 * MAX_ABANDONED:
            numbers = numbers - Ranges([0, edges[1]])  # It may have been counted and forgotten.
        self.newly_abandoned += (numbers - self.abandoned).count
        self.abandoned.update(numbers)
        del self.abandoned.edges[: -2 * MAX_ABANDONED]

    def _allowance(self, reader: BufferReader) -> float:
        """Seconds that the next message of a child may take to arrive, if it is a large one."""
        entry = reader.report and self._buffer.entries.get(reader.report.head)
        return entry.size / SLOWEST if entry and entry.size > BEHIND else 0.0

    def _announce(self, member: str, reader: BufferReader, *, flushing: bool = False) -> None:
        numbers = reader.start, min(reader.cursor or 0, self._buffer.head), self._buffer.head
        span = Span(self._descriptor.incarnation, *numbers, self.final, flushing, to=member)
        self._ctx.down(span)

    def _send(
        self, member: str, start: int, end: int, run_limit: int, *, again: bool = False
    ) -> tuple[int, int]:
        """Send message `start`, or a run or `Skip` from it. Returns the next number, and bytes."""
        buffer, ctx, incarnation = self._buffer, self._ctx, self._descriptor.incarnation
        if (entry := buffer.entries.get(start)) is None:
            never_had = start < buffer.start
            end = min(end, buffer.start if never_had else buffer.next_held(start))
            obsolete = buffer.obsolete & Ranges([start, end])
            if not never_had:
                self._drop("obsolete", obsolete.count)
                self._drop("left_buffer", end - start - obsolete.count)
            ctx.down(Skip(incarnation, start, end, obsolete.edges, never_had, to=member))
            return end, SKIP_SIZE
        if again and buffer.is_superseded(start):
            # A lower layer purged it as obsolete, and would do so again.
            end = next((each for each in range(start, end) if not buffer.is_superseded(each)), end)
            self._drop("obsolete", end - start)
            ctx.down(Skip(incarnation, start, end, [start, end], to=member))
            return end, SKIP_SIZE
        data = entry.data
        if data.count > 1 and (start != data.number or len(data.body) > run_limit):
            data = runs.part_of(data, start)
        if data.path != self._path_in:
            self._path_in, self._path_out = data.path, (*data.path, self._me)
        times = data.produced, ctx.wall_time
        copy = Data(incarnation, start, data.key, *times, self._path_out, data.body, to=member)
        copy.count = data.count
        if data.key is not None:
            copy.obsolescence = (self._descriptor.producer, incarnation, data.key), start
        ctx.count("resent" if again else "forwarded", data.count)
        ctx.down(copy)
        return start + data.count, buffered_size(data)

    def _drop(self, reason: str, count: int) -> None:
        if count > 0:
            self._ctx.drop(None, reason, count)

    def _must_yield(self, member: str) -> bool:
        waiting = self._waiters.get(names.unit_of(member), {})
        return any(priority < self._descriptor.priority for priority in waiting.values())

    def _wait_for_link(self, member: str, *, waiting: bool) -> None:
        """Join or leave the channels that wait for a link. Leaving wakes the others."""
        unit = names.unit_of(member)
        if waiting:
            self._waiters.setdefault(unit, {})[self._wake] = self._descriptor.priority
        elif self._waiters.get(unit, {}).pop(self._wake, None) is not None:
            for wake in self._waiters[unit]:
                wake()
            if not self._waiters[unit]:
                del self._waiters[unit]

    def _wake(self) -> None:
        self._ctx.soon(self.pump_all)
