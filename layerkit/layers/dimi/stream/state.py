"""One channel's stream through one unit: from parents or producer, to children and application."""

from __future__ import annotations

import functools
from typing import Any

import attrs

from layerkit.events import Ended, Joined
from layerkit.kernel import Batch, Context, Event, Malformed, Message
from layerkit.kernel.notices import Gap, Undelivered
from layerkit.toolkit import Gatherer, Ranges, Watermark
from layerkit.toolkit.ranges import MAX_NUMBER
from layerkit.wire.batches import build_plain, spans, unpack_each
from layerkit.wire.codec import pack

from .. import events, names, wire
from ..events import Delivery, Entered, Header
from ..unit import Unit
from . import runs
from .buffer import BufferPool, MessageBuffer
from .reorder import MAX_RANGES, ReorderBuffer
from .senders import BufferReader, ChildSenders

#: Messages delivered to the application before it gets a chance to say that its inbox is full.
BURST = 128
#: Seconds after the first child during which further children also get the stream from its start.
REPLAY_TIME = 2.0
#: `Progress` is sent after this many bytes at the latest, and delayed by these seconds to batch it.
REPORT_BYTES, REPORT_DELAY = 64 * 1024, 0.002


@attrs.define
class FlowControl:
    """The settings and the state of flow control, which outlast any one incarnation's stream."""

    buffer_limit: int
    wait_for_all: bool
    #: Whether the application takes messages at all, and whether its inbox is full.
    consuming: bool = True
    paused: bool = False
    #: The members whose links are full, and whether the producer has been told to wait.
    blocked: set[str] = attrs.Factory(set)
    producer: Watermark = attrs.Factory(Watermark)


class StreamState:
    """The stream of one incarnation of a channel.

    After anything that may move the buffer's head, `advance` sends to the children, delivers to the
    application, trims the buffer and reviews progress. At the root, that review decides whether the
    producer must wait. Elsewhere it decides whether to send `Progress` before the next tick.

    `start` is the number to ask the first parent for. None means wherever that parent is.
    """

    def __init__(
        self, ctx: Context, control: FlowControl, entered: Entered, start: int | None
    ) -> None:
        self._ctx, self._control, self._start = ctx, control, start
        self.descriptor, self.root, self._leaf = entered.descriptor, entered.root, entered.leaf
        self._pool = Unit.of(ctx).part(BufferPool)
        buffer = self.buffer = MessageBuffer(self._pool, control.buffer_limit, None)
        self.reorder = ReorderBuffer(ctx, self.descriptor, buffer, self.advance)
        self.senders = ChildSenders(ctx, self.descriptor, buffer, control.blocked, self._review)
        self.gatherer = Gatherer(ctx, self.produce_all)
        self._run_limits = runs.limits(ctx, control.buffer_limit)
        self._application = BufferReader(None, ctx.now)
        #: Until when a new child gets the stream from its start. None before the root's first one.
        self._replay_until: float | None = None if self.root else 0.0
        #: At a root that has no child: the first message that no consumer is known to have.
        self._first_unsent: int | None = 0 if self.root else None
        #: The end of the channel, which is held back until the application has had every message.
        self._ended: Ended | None = None
        self._reported: wire.Progress | None = None
        self._flushing = self._report_due = self._delivery_due = self._closed = False
        self._missed = 0
        if self.root:
            self._begin(0)

    # Changes in the tree

    def neighbour_changed(self, event: Event) -> None:
        match event:
            case events.ParentAdded():
                self.reorder.add_parent(event.member, self._start)
                self._reported = None
                self._review()
            case events.ParentLost():
                self.reorder.remove_parent(event.member)
                self.advance()
            case events.ChildAdded():
                self._add_child(event.member)
            case events.ChildLost():
                was_last = self.root and list(self.senders.readers) == [event.member]
                if was_last and event.orphans:  # `close` counts these until a consumer comes.
                    self._first_unsent = self.senders.safe
                self.senders.remove(
                    event.member, event.orphans, failed=event.failed and not was_last
                )
                self._review()

    def end(self, ended: Ended) -> None:
        """The channel is destroyed. The application hears of it after the last message."""
        self.gatherer.flush()
        self._ended = ended
        self.advance()

    def close(self) -> None:
        self.gatherer.flush()
        if self.buffer.begun:
            self.senders.final |= self.root
            self.senders.announce_all()
            self._report()
            self._report_overflow()
            self.buffer.close()
        self.senders.close()
        self._closed = True

    def abandon(self) -> None:
        """Close, because another incarnation has taken over. What is undelivered becomes a gap."""
        self.gatherer.flush()
        if self.buffer.begun and self._consuming:
            self.reorder.give_up()
            self._deliver()
            self._miss(self.buffer.head - self._delivered)
            self._report_gap()
        self.root = False
        self.close()

    # The stream

    def produce(self, key: str | None, body: bytes, produced: float, count: int = 1) -> None:
        self.gatherer.flush()
        incarnation, number = self.descriptor.incarnation, self.buffer.head
        times = produced, produced
        self.buffer.append(wire.Data(incarnation, number, key, *times, (), body, count=count))
        self.advance()

    def produce_all(self, bodies: list[bytes]) -> None:
        """Add messages that have no keys, in runs."""
        for run in (bodies[span] for span in spans(bodies, *self._run_limits)):
            self.produce(None, pack(run) if len(run) > 1 else run[0], self._ctx.wall_time, len(run))

    def receive(self, member: str, event: Event) -> None:
        """Take one of the stream's wire events. Raises `Malformed`."""
        match event:
            case wire.Data() if not self.buffer.begun or self.root or self.senders.final:
                self._ctx.drop(event, "unasked")
            case wire.Data():
                if not self.reorder.data(member, event) and names.own(self._ctx) in event.path:
                    self._ctx.down(events.CycleDetected(member))
            case wire.Progress():
                self.senders.progress(member, event)
                self._review()
            case wire.Span():
                self._span(member, event)
            case wire.Skip():
                self.reorder.skip(member, event)
            case wire.Fetch():
                self.senders.fetch(member, event.start, event.run_limit)
            case wire.Refetch():
                self.senders.refetch(member, Ranges.from_wire(event.ranges, MAX_RANGES))

    def advance(self) -> None:
        if self._closed:
            return
        if not self.buffer.begun:
            if not self.reorder.parents:
                self._deliver_end()
            return
        if self._ended is not None and not self.senders.final:
            self._finish_if_complete()
        self.senders.pump_all()
        self._deliver()
        if self._leaf and not self.senders.readers:
            self.buffer.forget_before(self._delivered)
        self._pool.trim()
        self._review()

    def flush(self) -> None:
        """Have the subtree report progress at once, until the next tick."""
        if not self._flushing:
            self._flushing = True
            self.senders.announce_all(flushing=True)
            self._report_soon()

    def tick(self) -> None:
        self.reorder.tick()
        self.senders.tick()
        if self.buffer.begun:
            self._report()
            self._flushing = False
            self._review()

    @property
    def unsafe(self) -> int:
        """How many messages some consumer would never get if this unit stopped now."""
        if not self.root and not self.senders.final:
            return 0
        safe = self.senders.safe if self._first_unsent is None else self._first_unsent
        return self.buffer.head - safe

    def stats(self) -> dict[str, Any]:
        buffer = self.buffer
        cursors = {key: each.cursor or 0 for key, each in self.senders.readers.items()}
        return {
            "head": buffer.head,
            "history": len(buffer.entries),
            "history_bytes": buffer.size,
            "buffered_bytes": max(map(buffer.lag, cursors.values()), default=0),
            "out_of_order": len(self.reorder.early),
            "lag": {names.unit_of(key): max(buffer.head - at, 0) for key, at in cursors.items()},
        }

    def _begin(self, start: int) -> None:
        self.buffer.begin(start)
        self._application.cursor = start
        self.senders.begin()
        self._ctx.up(Joined())

    def _add_child(self, member: str) -> None:
        buffer, now = self.buffer, self._ctx.now
        if self._replay_until is None:
            self._report_overflow()
            self._replay_until = now + REPLAY_TIME
        start = buffer.next_held(buffer.start) if now < self._replay_until else buffer.head
        self._first_unsent = None
        self.senders.add(member, start if buffer.begun else None)

    def _span(self, member: str, span: wire.Span) -> None:
        if not 0 <= span.start < MAX_NUMBER or not 0 <= span.sent <= span.head < MAX_NUMBER:
            raise Malformed("not a span")
        if not self.buffer.begun:
            if self._start is None and span.start < span.head:  # The parent is replaying.
                self._replay_until = self._ctx.now + REPLAY_TIME
            self._begin(span.start)
        self.reorder.span(member, span)
        if span.flushing:
            self.flush()

    def _finish_if_complete(self) -> None:
        """End the stream if its last message is here, or if there is no parent left to send it."""
        parents = self.reorder.parents.values()
        if not parents or any(each.final and each.head <= self.buffer.head for each in parents):
            self.reorder.give_up()
            self.senders.final = True
            self.senders.announce_all()
            self._report()
            self._ctx.down(events.StreamFinished())

    def _report_overflow(self) -> None:
        """At the root, report the messages that were evicted before there was any consumer."""
        lost = self.buffer.head - len(self.buffer.entries) - self.buffer.obsolete.count
        if lost and self.root and self._replay_until is None:
            self._ctx.drop(None, "no_peer", lost)
            self._ctx.notify(Undelivered(None, lost, 0, "there was no consumer"))

    # The application

    @property
    def _consuming(self) -> bool:
        return not self.root and self._control.consuming

    @property
    def _delivered(self) -> int:
        """The number of the next message for the application."""
        return self._application.cursor or 0

    def _deliver(self) -> None:
        buffer, reader, paused = self.buffer, self._application, self._control.paused
        if not self._consuming:
            reader.cursor = buffer.head
        limit = self._delivered + BURST
        for _ in range(0 if paused else BURST):
            if (number := self._delivered) >= buffer.head:
                break
            if (entry := buffer.entries.get(number)) is None:
                self._skip_lost()
            else:
                self._report_gap()
                reader.cursor = number + self._hand_up_from(entry.data, number)
            reader.advanced_at = self._ctx.now
            if self._delivered >= limit:
                break
        if paused:
            self._skip_lost()
        if self._delivered >= buffer.head:
            self._report_gap()
            if self.senders.final:
                self._deliver_end()
        elif not paused and not self._delivery_due:
            self._delivery_due = True
            self._ctx.soon(self._deliver_more)

    def _deliver_more(self) -> None:
        self._delivery_due = False
        self.advance()

    def _deliver_end(self) -> None:
        if self._ended is not None:
            self._ctx.up(self._ended)
            self._ended = None

    def _skip_lost(self) -> None:
        """Move the application past the numbers that the buffer does not hold."""
        buffer, start = self.buffer, self._delivered
        if start not in buffer.entries and start < buffer.head:
            self._application.cursor = end = buffer.next_held(start)
            lost = (Ranges([start, end]) - buffer.obsolete).count
            self._miss(lost)
            if lost < end - start:
                self._ctx.drop(None, "obsolete", end - start - lost)

    def _miss(self, count: int) -> None:
        """Count lost messages now. One `Gap` notice reports them all before the next delivery."""
        if count:
            self._missed += count
            self._ctx.drop(None, "gap", count)

    def _report_gap(self) -> None:
        if self._missed:
            self._ctx.notify(Gap(self.descriptor.producer, self._missed))
            self._missed = 0

    def _hand_up_from(self, data: wire.Data, first: int) -> int:
        """Deliver a message, or up to a burst of a run's from `first` on. Returns how many."""
        if data.count == 1:
            self._hand_up(data)
            return 1
        bodies = runs.bodies_of(data)[first - data.number :][:BURST]
        messages = build_plain(unpack_each(bodies), self.descriptor.producer, Delivery)
        if messages is None:
            for number in range(first, first + len(bodies)):
                self._hand_up(runs.part_of(data, number))
        else:
            events.add_headers(messages, self._header(data, first, 0), map(len, bodies))
            self._ctx.up(Batch.of(messages, sum(map(len, bodies))))
        return len(bodies)

    def _header(self, data: wire.Data, number: int, size: int) -> Header:
        path, produced, sent, filtered = _urls(data.path), data.produced, data.sent, data.filtered
        root, origin = _urls((self.descriptor.root,))[0], path[-1] if path else ""
        return Header(root, origin, number, produced, sent, path, filtered, size)

    def _hand_up(self, data: wire.Data) -> None:
        try:
            event = self._ctx.decode(data.body)
        except Malformed as error:
            self._ctx.failed(error, data)
            return
        if type(event) is Message:
            header = self._header(data, data.number, len(data.body))
            sent, event = event, Delivery(event.payload, event.topic, event.key, header)
            event.header_stack, event.message_envelope = sent.header_stack, sent.message_envelope
        event.source = self.descriptor.producer
        self._ctx.up(event)

    # Progress

    def _count_consumers(self) -> tuple[int, int, int]:
        return self.senders.count_consumers([self._application] if self._consuming else [])

    @property
    def _read(self) -> int:
        return min(self.senders.read, self._delivered)

    def _review(self) -> None:
        buffer, last = self.buffer, self._reported
        if not buffer.begun or self._closed:
            return
        consumers, behind, stalled = counts = self._count_consumers()
        if self.root:
            if count := self.senders.newly_abandoned:
                self.senders.newly_abandoned = 0
                reason = "a consumer failed or was cut off before it confirmed them"
                self._ctx.notify(Undelivered(None, 0, count, reason))
            if self._control.wait_for_all:
                wait = 2 * buffer.lag(self._read) > buffer.limit
            else:
                advancing = consumers - stalled
                wait = bool(stalled and not advancing) or 2 * behind > advancing
            if self._control.producer.set(wait):
                self._ctx.up(self._control.producer.event(None))
        elif not last or self._flushing or counts != (last.consumers, last.behind, last.stalled):
            self._report_soon()
        elif not self._report_due and buffer.lag(last.read) >= REPORT_BYTES:
            newly_read = buffer.lag(last.read) - buffer.lag(self._read)
            if max(newly_read, buffer.lag(last.head)) >= REPORT_BYTES:
                self._report_soon()

    def _report_soon(self) -> None:
        if not self._report_due and not self.root:
            self._report_due = True
            self._ctx.after(REPORT_DELAY, self._report)

    def _report(self) -> None:
        """Send `Progress` to every parent, if it has changed."""
        self._report_due = False
        if self.buffer.begun and not self._closed:
            numbers = self.buffer.head, self.senders.safe, self._read
            report = wire.Progress(self.descriptor.incarnation, *numbers, *self._count_consumers())
            report.abandoned = self.senders.abandoned.edges[:] or None
            if report != self._reported:
                self._reported = report
                for member in self.reorder.parents:
                    self._ctx.down(attrs.evolve(report, to=member))


@functools.lru_cache(maxsize=4096)
def _urls(members: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(map(names.url, members))
