"""One channel's stream through one unit: from its parents or its producer, to its children and
its consumer."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import attrs

from layerkit.kernel import Context, Malformed, Message
from layerkit.kernel.notices import Gap, Undelivered
from layerkit.layers.common.events import Ended, Joined
from layerkit.toolkit import Ranges
from layerkit.toolkit.ranges import MAX_NUMBER

from . import names
from .events import Delivery, Entered, Finished, Header, Looped
from .feeds import REPORT_BYTES, DeliveryQueue, Feeds
from .history import History, Pool
from .intake import Intake
from .unit import Unit
from .wire import Data, Progress, Span

if TYPE_CHECKING:
    from .stream import Stream

#: Messages that go to the application before it gets to say that it is full.
BURST = 64
#: Seconds after the first consumer during which others also get what was held for it.
WELCOME = 2.0
#: Seconds for which urgent news of progress is gathered.
REPORT_DELAY = 0.002


class Flow:
    def __init__(self, layer: Stream, ctx: Context, entered: Entered, start: int | None) -> None:
        self._layer, self._ctx = layer, ctx
        self.charter, self.root, self._leaf = entered.charter, entered.root, entered.leaf
        self._pool = Unit.of(ctx).part(Pool)
        self.intake = Intake(ctx, self.charter, self.advanced)
        self.feeds = Feeds(ctx, self.charter, layer.blocked, self._review)
        self.history: History | None = None
        #: Where to ask the first parent to begin; None for wherever it stands.
        self.start = start
        self._own = DeliveryQueue(None, ctx.now)
        #: Until when a new child begins at the start; at the root, None until the first comes.
        self._welcome: float | None = None if self.root else 0.0
        #: At the root: the first message that no consumer is known to have, while there is none.
        self._unheard: int | None = 0 if self.root else None
        self._ended: Ended | None = None
        self._reported: Progress | None = None
        self._hurry = self._report_due = self._delivery_due = self._closed = False
        self._missed = 0
        if self.root:
            self._begin(0)

    # The tree's news

    def add_child(self, member: str) -> None:
        history, now = self.history, self._ctx.now
        if self._welcome is None:
            self._admit_to_losses()
            self._welcome = now + WELCOME
        start = None if history is None else history.head
        if history is not None and now < self._welcome:
            start = history.next_held(history.start)
        self._unheard = None
        self.feeds.add(member, start)

    def remove_child(self, member: str, stranded: int) -> None:
        if self.root and stranded and list(self.feeds.readers) == [member]:
            self._unheard = self.feeds.safe
        self.feeds.remove(member, stranded)
        self._review()

    def end(self, ended: Ended) -> None:
        """The channel is destroyed. The application hears of it after the last message."""
        self._ended = ended
        self.advanced()

    def close(self) -> None:
        if self.history is not None:
            self.feeds.final |= self.root
            self.feeds.tell_all()
            self._report()
            self._admit_to_losses()
            self.history.close()
        self.feeds.close()
        self._closed = True

    def abandon(self) -> None:
        """Another channel has taken this one's place."""
        if self.history is not None and self._consuming:
            self.intake.give_up()
            self._deliver()
            self._miss(self.history.head - (self._own.cursor or 0))
            self._report_gap()
        self.root = False
        self.close()

    # The stream

    def produce(self, key: str | None, body: bytes, produced: float) -> None:
        history = self.history
        assert history is not None
        history.append(
            Data(self.charter.incarnation, history.head, key, produced, produced, (), body)
        )
        self.advanced()

    def span(self, member: str, span: Span) -> None:
        if not 0 <= span.start < MAX_NUMBER or not 0 <= span.sent <= span.head < MAX_NUMBER:
            raise Malformed("not a span")
        if self.history is None:
            if self.start is None and span.start < span.head:
                self._welcome = self._ctx.now + WELCOME
            self._begin(span.start)
        self.intake.span(member, span)
        if span.hurry:
            self.hurry()

    def data(self, member: str, data: Data) -> None:
        if self.history is None or self.root or self.feeds.final:
            self._ctx.drop(data, "unasked")
        elif not self.intake.data(member, data) and names.own(self._ctx) in data.path:
            self._ctx.down(Looped(member))

    def advanced(self) -> None:
        if self._closed:
            return
        if self.history is None:
            if not self.intake.sources:
                self._pass_end_on()
            return
        if self._ended is not None and not self.feeds.final:
            self._finish_if_complete(self.history)
        self.feeds.pump_all()
        self._deliver()
        if self._leaf and not self.feeds.readers:
            self.history.forget_before(self._own.cursor or 0)
        self._pool.trim()
        self._review()

    def progress(self, member: str, report: Progress) -> None:
        self.feeds.progress(member, report)
        self._review()

    def hurry(self) -> None:
        if not self._hurry:
            self._hurry = True
            self.feeds.tell_all(hurry=True)
            self._report_soon()

    def tick(self) -> None:
        self.intake.tick()
        self.feeds.tick()
        if self.history is not None:
            self._report()
            self._hurry = False
            self._review()

    @property
    def unsafe(self) -> int:
        """The messages that would be lost to someone if the unit stopped now."""
        if self.history is None or not (self.root or self.feeds.final):
            return 0
        safe = self.feeds.safe if self._unheard is None else self._unheard
        return self.history.head - safe

    def stats(self) -> dict[str, Any]:
        if (history := self.history) is None:
            return {}
        cursors = {key: each.cursor or 0 for key, each in self.feeds.readers.items()}
        return {
            "head": history.head,
            "history": len(history.entries),
            "history_bytes": history.size,
            "buffered_bytes": max(map(history.lag, cursors.values()), default=0),
            "out_of_order": len(self.intake.ahead),
            "lag": {names.unit_of(key): max(history.head - at, 0) for key, at in cursors.items()},
        }

    def _begin(self, start: int) -> None:
        self.history = self.intake.history = History(self._pool, self._layer.buffer, start)
        self._own.cursor = start
        self.feeds.begin(self.history)
        self._ctx.up(Joined())

    def _finish_if_complete(self, history: History) -> None:
        sources = self.intake.sources.values()
        if not sources or any(each.final and each.head <= history.head for each in sources):
            self.intake.give_up()
            self.feeds.final = True
            self.feeds.tell_all()
            self._report()
            self._ctx.down(Finished())

    def _admit_to_losses(self) -> None:
        """Say what the buffer could not hold until there was a consumer."""
        history = self.history
        if history is None or not self.root or self._welcome is not None:
            return
        if lost := history.head - len(history.entries) - history.obsolete.count:
            self._ctx.drop(None, "no_peer", lost)
            self._ctx.notify(Undelivered(None, lost, 0, "there was no consumer"))

    # The consumer

    @property
    def _consuming(self) -> bool:
        return not self.root and self._layer.consuming

    def _deliver(self) -> None:
        history, own = self.history, self._own
        assert history is not None and own.cursor is not None
        if not self._consuming:
            own.cursor = history.head
        for _ in range(0 if self._layer.paused else BURST):
            if own.cursor >= history.head:
                break
            if (entry := history.entries.get(own.cursor)) is None:
                self._skip_lost()
            else:
                self._report_gap()
                own.cursor += 1
                self._hand_up(entry.data)
            own.moved = self._ctx.now
        if self._layer.paused:
            self._skip_lost()
        if own.cursor >= history.head:
            self._report_gap()
            if self.feeds.final:
                self._pass_end_on()
        elif not self._layer.paused and not self._delivery_due:
            self._delivery_due = True
            self._ctx.soon(self._deliver_more)

    def _deliver_more(self) -> None:
        self._delivery_due = False
        self.advanced()

    def _pass_end_on(self) -> None:
        if self._ended is not None:
            self._ctx.up(self._ended)
            self._ended = None

    def _skip_lost(self) -> None:
        history, start = self.history, self._own.cursor
        assert history is not None and start is not None
        if start not in history.entries and start < history.head:
            self._own.cursor = end = history.next_held(start)
            lost = (Ranges([start, end]) - history.obsolete).count
            self._miss(lost)
            if lost < end - start:
                self._ctx.drop(None, "obsolete", end - start - lost)

    def _miss(self, count: int) -> None:
        """It is counted now, and told of as one gap before the next delivery."""
        if count:
            self._missed += count
            self._ctx.drop(None, "gap", count)

    def _report_gap(self) -> None:
        if self._missed:
            self._ctx.notify(Gap(self.charter.producer, self._missed))
            self._missed = 0

    def _hand_up(self, data: Data) -> None:
        try:
            event = self._ctx.decode(data.body)
        except Malformed as error:
            self._ctx.failed(error, data)
            return
        if type(event) is Message:
            path = _urls(data.path)
            times = data.produced, data.sent
            ends = _urls((self.charter.root,))[0], path[-1] if path else ""
            header = Header(*ends, data.number, *times, path, data.filtered, len(data.body))
            headers, event = event.header_stack, Delivery(event.payload, event.topic, event.key)
            event.header_stack, event.header = headers, header
        event.source = self.charter.producer
        self._ctx.up(event)

    # Progress

    def _census(self) -> tuple[int, int, int]:
        return self.feeds.census(self._own if self._consuming else None)

    @property
    def _read(self) -> int:
        return min(self.feeds.read, self._own.cursor or 0)

    def _review(self) -> None:
        history, last = self.history, self._reported
        if history is None or self._closed:
            return
        consumers, behind, stalled = census = self._census()
        if self.root and self._layer.wait_for == "all":
            self._layer.backpressure.signal(2 * history.lag(self._read) > history.limit)
        elif self.root:
            moving = consumers - stalled
            self._layer.backpressure.signal(bool(stalled and not moving) or 2 * behind > moving)
        elif last is None or self._hurry or census != (last.consumers, last.behind, last.stalled):
            self._report_soon()
        elif not self._report_due and history.lag(last.read) >= REPORT_BYTES:
            newly_read = history.lag(last.read) - history.lag(self._read)
            if max(newly_read, history.lag(last.head)) >= REPORT_BYTES:
                self._report_soon()

    def _report_soon(self) -> None:
        if not self._report_due and not self.root:
            self._report_due = True
            self._ctx.after(REPORT_DELAY, self._report)

    def report_anew(self) -> None:
        self._reported = None
        self._review()

    def _report(self) -> None:
        self._report_due = False
        if self.history is not None and not self._closed:
            places = self.history.head, self.feeds.safe, self._read
            report = Progress(self.charter.incarnation, *places, *self._census())
            if report != self._reported:
                self._reported = report
                for member in self.intake.sources:
                    self._ctx.down(attrs.evolve(report, to=member))


@functools.lru_cache(maxsize=4096)
def _urls(members: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(map(names.url, members))
