"""Puts the messages from a unit's parents in order, and asks again for those that are missing."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Context, Malformed
from layerkit.toolkit import Ranges
from layerkit.toolkit.ranges import MAX_NUMBER

from ..events import CaughtUp
from ..wire import ChannelDescriptor, Data, Fetch, Refetch, Skip, Span, buffered_size
from . import runs
from .buffer import MAX_OBSOLETE, MessageBuffer

#: The most ranges in one `Refetch`.
MAX_RANGES = 256
#: Ticks without progress after which a request is repeated, and after which the root is given up.
RETRY_TICKS, ROOT_TICKS = 2, 8


@attrs.define
class ParentStream:
    """What is known of the stream at one parent."""

    #: The number after the last one that it has sent.
    sent: int = 0
    #: Its head in its first `Span` and in its latest, and whether the stream ends there.
    first_head: int | None = None
    head: int = 0
    final: bool = False
    #: The numbers that it cannot send, and whether it joined too late to have had some of them.
    lacks: Ranges = attrs.Factory(Ranges)
    never_had: bool = False
    caught_up: bool = False
    #: Where it was asked to begin, and for how many ticks it has not answered that.
    asked_from: int | None = None
    unanswered: int = 0


class ReorderBuffer:
    """Merges the streams of all the parents into the message buffer, once each and in order.

    A message that arrives early waits here, and the hole before it is requested from its sender.
    A missing message is given up only when every parent has said that it cannot send it. If one of
    them never had it, the root is asked first. `advanced` is called when the head may have moved.
    """

    def __init__(
        self,
        ctx: Context,
        descriptor: ChannelDescriptor,
        buffer: MessageBuffer,
        advanced: Callable[[], object],
    ) -> None:
        self._ctx, self._descriptor = ctx, descriptor
        self._buffer, self._advanced = buffer, advanced
        self.parents: dict[str, ParentStream] = {}
        #: The messages that arrived early, and the numbers ahead that are known to be obsolete.
        self.early: dict[int, Data] = {}
        self._obsolete = Ranges()
        #: The root, while it is being asked for what a parent never had.
        self._root: ParentStream | None = None
        self._early_size = self._highest_head = self._idle_ticks = self._head_at_tick = 0

    def add_parent(self, member: str, start: int | None) -> None:
        """Ask a new parent for the stream: from the head, or from `start` if it has not begun."""
        start = self._buffer.head if self._buffer.begun else start
        self.parents[member] = ParentStream(sent=start or 0, asked_from=start)
        self._fetch(member, start)

    def remove_parent(self, member: str) -> None:
        if self.parents.pop(member, None) is not None and self._buffer.begun:
            self._advance()

    def span(self, member: str, span: Span) -> None:
        if (parent := self.parents.get(member)) is None:
            return
        if parent.first_head is None:
            parent.first_head, parent.sent = span.head, max(parent.sent, span.start)
            if span.start > self._buffer.head:
                self._fetch(member, self._buffer.head)
        parent.head, parent.final = span.head, span.final
        self._highest_head = max(self._highest_head, span.head)
        if span.head == self._buffer.head:
            self._check_caught_up(member, parent)
        self._advance()

    def data(self, member: str, data: Data) -> bool:
        """Take a message or a run. Returns whether any of it is new."""
        buffer, parent, number = self._buffer, self.parents.get(member), data.number
        if not 0 <= number < MAX_NUMBER:
            raise Malformed("a sequence number is out of range")
        end = number + (1 if data.count == 1 else len(runs.bodies_of(data)))
        if data.count > 1 and (number != buffer.head or self.early or self._obsolete):
            parts = (runs.part_of(data, each) for each in range(number, end))
            return sum(self.data(member, part) for part in parts) > 0
        is_new = number >= buffer.head and number not in self.early
        if number == buffer.head:
            buffer.append(data)
            self._advance()
        elif not is_new:
            self._ctx.drop(data, "duplicate")
        elif self.early and self._early_size > buffer.limit // 2:
            self._ctx.drop(data, "too_far_ahead")
        else:
            self.early[number] = data
            self._early_size += buffered_size(data)
        if parent is not None:
            self._request(member, max(parent.sent, buffer.head), number)
            parent.sent = max(parent.sent, end)
            if number < buffer.head:
                self._check_caught_up(member, parent)
        return is_new

    def skip(self, member: str, skip: Skip) -> None:
        parent = self.parents.get(member, self._root if member == self._descriptor.root else None)
        if not 0 <= skip.start < skip.end <= MAX_NUMBER:
            raise Malformed("not a range")
        if parent is not None and self._buffer.begun:
            self._obsolete.update(Ranges.from_wire(skip.obsolete, MAX_OBSOLETE))
            parent.lacks.add_span(skip.start, skip.end)
            parent.never_had |= skip.never_had
            if skip.start <= parent.sent:
                parent.sent = max(parent.sent, skip.end)
            for ranges in (self._obsolete, parent.lacks):
                ranges.remove_span(0, self._buffer.head)
                del ranges.edges[16 * MAX_OBSOLETE :]
            self._advance()

    def tick(self) -> None:
        for member, parent in self.parents.items():
            if parent.first_head is None:  # The request may have been lost.
                parent.unanswered += 1
                if parent.unanswered > RETRY_TICKS and parent.unanswered.bit_count() == 1:
                    start = self._buffer.head if self._buffer.begun else parent.asked_from
                    self._fetch(member, start)
        if not self._buffer.begun:
            return
        head = self._buffer.head
        self._idle_ticks = self._idle_ticks + 1 if head == self._head_at_tick else 0
        self._head_at_tick = head
        if self._root is not None and self._idle_ticks >= ROOT_TICKS:
            self._root.lacks.add_span(0, MAX_NUMBER)
            self._advance()
        # Retry after 2, 4, 8... ticks, since the answer may only be slow.
        elif self._idle_ticks >= RETRY_TICKS and self._idle_ticks.bit_count() == 1:
            for member, parent in self.parents.items():
                self._request(member, head, max(parent.sent, parent.head))

    def give_up(self) -> None:
        """No more will come: take the messages that are here, and skip the rest as lost."""
        end = max(self._highest_head, max(self.early, default=-1) + 1)
        while self._take_in_order() < end:
            self._buffer.skip_to(min(self.early, default=end), obsolete=False)

    def _fetch(self, member: str, start: int | None) -> None:
        incarnation, limit = self._descriptor.incarnation, runs.link_limit(self._ctx)
        self._ctx.down(Fetch(incarnation, start, limit, to=member))

    def _check_caught_up(self, member: str, parent: ParentStream) -> None:
        known = parent.first_head
        if not parent.caught_up and known is not None and self._buffer.head >= known:
            parent.caught_up = True
            self._ctx.up(CaughtUp(member))

    def _request(self, member: str, start: int, end: int) -> None:
        """Ask for the numbers in [start, end) that are neither here nor obsolete, if any."""
        if start >= end:
            return
        missing = Ranges([start, end]) - self._obsolete
        shorter = range(start, end) if end - start < len(self.early) else self.early
        for number in self.early.keys() & shorter:
            missing.remove_span(number, number + 1)
        if missing:
            self._ctx.count("refetches")
            ranges = missing.edges[: 2 * MAX_RANGES]
            self._ctx.down(Refetch(self._descriptor.incarnation, ranges, to=member))

    def _advance(self) -> None:
        while (end := self._lost_until(self._take_in_order())) is not None:
            self._buffer.skip_to(end, obsolete=False)
        self._advanced()

    def _take_in_order(self) -> int:
        """Move the head past early messages and obsolete numbers, up to a hole. Returns it."""
        buffer = self._buffer
        while self.early or self._obsolete:
            if (data := self.early.pop(buffer.head, None)) is not None:
                self._early_size -= buffered_size(data)
                buffer.append(data)
            elif (end := _run_end(self._obsolete, buffer.head)) is not None:
                buffer.skip_to(self._first_early(buffer.head, end), obsolete=True)
                self._obsolete.remove_span(0, buffer.head)
            else:
                break
        return buffer.head

    def _first_early(self, start: int, end: int) -> int:
        """The lowest early number in [start, end), or else `end`. `start` is the head."""
        if end - start < len(self.early):
            return next((number for number in range(start, end) if number in self.early), end)
        return min(end, min(self.early, default=end))

    def _lost_until(self, head: int) -> int | None:
        """The end of the run of numbers from `head` that nobody can send, if there is one."""
        ends = [_run_end(parent.lacks, head) for parent in self.parents.values()]
        if not ends or None in ends:
            self._root = None
            return None
        end = min(each for each in ends if each is not None)
        root = self._descriptor.root
        if root not in self.parents and any(each.never_had for each in self.parents.values()):
            if self._root is None:
                self._root, self._idle_ticks = ParentStream(), 0
                self._request(root, head, end)
            if (root_end := _run_end(self._root.lacks, head)) is None:
                return None
            end = min(end, root_end)
        if self._obsolete.edges and self._obsolete.edges[0] > head:
            end = min(end, self._obsolete.edges[0])
        return self._first_early(head, end)


def _run_end(ranges: Ranges, number: int) -> int | None:
    """The end of the range that holds `number`, if one does."""
    if not ranges.edges or number not in ranges:
        return None
    return next(end for _, end in ranges.spans() if end > number)
