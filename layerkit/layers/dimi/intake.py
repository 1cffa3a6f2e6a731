"""Puts what comes from a unit's parents in order, and gets back what is missing."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Context, Malformed
from layerkit.toolkit import Ranges
from layerkit.toolkit.ranges import MAX_NUMBER

from .events import CaughtUp
from .history import MAX_OBSOLETE, OVERHEAD, History
from .wire import Charter, Data, Fetch, Refetch, Skip, Span

#: Ranges in one request.
MAX_RANGES = 256
#: Ticks with no advance after which what is missing is asked for again, and after which the
#: root is no longer waited for.
ASK_AGAIN, ROOT_TICKS = 2, 8


@attrs.define
class Source:
    """What is known of one parent's stream."""

    #: Just past the last number that it has sent, and its head at its first `Span`.
    sent: int = 0
    first_head: int | None = None
    head: int = 0
    final: bool = False
    #: The numbers that it cannot send, and whether another unit may have them.
    lacks: Ranges = attrs.Factory(Ranges)
    never_had: bool = False
    caught_up: bool = False


class Intake:
    def __init__(self, ctx: Context, charter: Charter, advanced: Callable[[], object]) -> None:
        self._ctx, self._charter, self._advanced = ctx, charter, advanced
        self.history: History | None = None
        self.sources: dict[str, Source] = {}
        #: The highest head that any parent has had.
        self.highest = 0
        #: Messages that came before their turn, and numbers that are known to be no loss.
        self.ahead: dict[int, Data] = {}
        self._ahead_size = 0
        self._obsolete = Ranges()
        #: The root, while it is being asked for what no parent ever had.
        self._last_resort: Source | None = None
        self._idle = self._idle_at = 0

    def add(self, member: str, start: int | None) -> None:
        """`start` is where to begin if the unit has not begun."""
        start = start if self.history is None else self.history.head
        self.sources[member] = Source(sent=start or 0)
        self._ctx.down(Fetch(self._charter.incarnation, start, to=member))

    def remove(self, member: str) -> None:
        if self.sources.pop(member, None) is not None:
            self._advance()

    def span(self, member: str, span: Span) -> None:
        if (source := self.sources.get(member)) is None or self.history is None:
            return
        if source.first_head is None:
            source.first_head, source.sent = span.head, max(source.sent, span.start)
            if span.start > self.history.head:
                self._ctx.down(Fetch(self._charter.incarnation, self.history.head, to=member))
        source.head, source.final = max(span.sent, span.head), span.final
        self.highest = max(self.highest, span.head)
        if span.head == self.history.head:
            self._meet(member, source)
        self._advance()

    def data(self, member: str, data: Data) -> bool:
        """Returns whether it is new."""
        history, source, number = self.history, self.sources.get(member), data.number
        assert history is not None
        if not 0 <= number < MAX_NUMBER:
            raise Malformed("a sequence number is out of range")
        fresh = number >= history.head and number not in self.ahead
        if number == history.head:
            history.append(data)
            self._advance()
        elif not fresh:
            self._ctx.drop(data, "duplicate")
        elif self.ahead and self._ahead_size > history.limit // 2:
            self._ctx.drop(data, "too_far_ahead")
        else:
            self.ahead[number] = data
            self._ahead_size += len(data.body) + OVERHEAD
        if source is not None:
            if number > source.sent and number > history.head:
                self._ask(member, max(source.sent, history.head), number)
            source.sent = max(source.sent, number + 1)
            if not source.caught_up and number < history.head:
                self._meet(member, source)
        return fresh

    def skip(self, member: str, skip: Skip) -> None:
        source = self.sources.get(member)
        if source is None and member == self._charter.root:
            source = self._last_resort
        if not 0 <= skip.start < skip.end <= MAX_NUMBER:
            raise Malformed("not a range")
        if source is not None and self.history is not None:
            self._obsolete.update(Ranges.from_wire(skip.obsolete, MAX_OBSOLETE))
            source.lacks.add_span(skip.start, skip.end)
            source.never_had |= skip.never
            if skip.start <= source.sent:
                source.sent = max(source.sent, skip.end)
            for ranges in (self._obsolete, source.lacks):
                ranges.remove_span(0, self.history.head)
                del ranges.edges[16 * MAX_OBSOLETE :]
            self._advance()

    def tick(self) -> None:
        if self.history is None:
            return
        head = self.history.head
        self._idle = self._idle + 1 if head == self._idle_at else 0
        self._idle_at = head
        if self._last_resort is not None and self._idle >= ROOT_TICKS:
            self._last_resort.lacks.add_span(0, MAX_NUMBER)
            self._advance()
        # Asking grows rarer, since an answer may only be slow.
        elif self._idle >= ASK_AGAIN and self._idle & (self._idle - 1) == 0:
            for member, source in self.sources.items():
                self._ask(member, head, max(source.sent, source.head))

    def give_up(self) -> None:
        """No more will come: take what is here, and count the rest as lost."""
        history = self.history
        assert history is not None
        end = max(self.highest, max(self.ahead, default=-1) + 1)
        while self._take_in_order(history) < end:
            history.pass_over(min(self.ahead, default=end), obsolete=False)

    def _meet(self, member: str, source: Source) -> None:
        assert self.history is not None
        if source.first_head is not None and self.history.head >= source.first_head:
            if not source.caught_up:
                self._ctx.up(CaughtUp(member))
            source.caught_up = True

    def _ask(self, member: str, start: int, end: int) -> None:
        if start >= end:
            return
        missing = Ranges([start, end]) - self._obsolete
        for number in range(start, end) if end - start < len(self.ahead) else self.ahead:
            if number in self.ahead:
                missing.remove_span(number, number + 1)
        if missing:
            self._ctx.count("refetches")
            self._ctx.down(
                Refetch(self._charter.incarnation, missing.edges[: 2 * MAX_RANGES], to=member)
            )

    def _advance(self) -> None:
        if (history := self.history) is None:
            return
        while (end := self._lost_until(self._take_in_order(history))) is not None:
            history.pass_over(end, obsolete=False)
        self._advanced()

    def _take_in_order(self, history: History) -> int:
        while self.ahead or self._obsolete:
            if (data := self.ahead.pop(history.head, None)) is not None:
                self._ahead_size -= len(data.body) + OVERHEAD
                history.append(data)
            elif (end := _run_end(self._obsolete, history.head)) is not None:
                history.pass_over(self._before_ahead(history.head, end), obsolete=True)
                self._obsolete.remove_span(0, history.head)
            else:
                break
        return history.head

    def _before_ahead(self, start: int, end: int) -> int:
        if end - start < len(self.ahead):
            return next((number for number in range(start, end) if number in self.ahead), end)
        return min(end, min(self.ahead, default=end))

    def _lost_until(self, head: int) -> int | None:
        """The end of the run from `head` that nobody can send, if there is one."""
        ends = [_run_end(source.lacks, head) for source in self.sources.values()]
        if not ends or None in ends:
            self._last_resort = None
            return None
        end = min(each for each in ends if each is not None)
        root = self._charter.root
        if root not in self.sources and any(each.never_had for each in self.sources.values()):
            if self._last_resort is None:
                self._last_resort, self._idle = Source(), 0
                self._ask(root, head, end)
            if (also := _run_end(self._last_resort.lacks, head)) is None:
                return None
            end = min(end, also)
        if self._obsolete.edges and self._obsolete.edges[0] > head:
            end = min(end, self._obsolete.edges[0])
        return self._before_ahead(head, end)


def _run_end(ranges: Ranges, number: int) -> int | None:
    if not ranges.edges or number not in ranges:
        return None
    return next(end for _, end in ranges.spans() if end > number)
