"""This member's part of the one history, and its own messages that are not yet in it."""

from __future__ import annotations

from collections import deque

from layerkit.events import Skipped, View
from layerkit.kernel import Context, Sendable
from layerkit.kernel.notices import Undelivered
from layerkit.layers.group.replication import Belated, Subsumed

from ..events import Member
from .wire import Baseline, TailEntry

#: Senders whose last numbers are remembered; own messages that wait, if `Blocked` is ignored.
MAX_SENDERS, MAX_UNCONFIRMED = 4096, 2**18


class Log:
    def __init__(self, ctx: Context, own: Member) -> None:
        self._ctx, self._own = ctx, own
        #: The epoch of this member's last attempt, and that of the last message.
        self.epoch = self.last_epoch = 0
        self.delivered = 0
        self.tail: deque[tuple[Member, int, Sendable]] = deque()
        #: The last primary view, which is that of the tail.
        self.view = View()
        #: Each sender's last number that has been delivered.
        self._numbers: dict[Member, int] = {}
        self._sent = 0
        self.unconfirmed: deque[tuple[int, Sendable]] = deque()

    @property
    def end(self) -> tuple[int, int]:
        return self.epoch, self.delivered + len(self.tail)

    def remember(self, event: Sendable) -> int | None:
        """Keep one of this member's messages until it is delivered, and return its number."""
        if len(self.unconfirmed) >= MAX_UNCONFIRMED:
            self._ctx.drop(event, "buffer_full")
            self._ctx.notify(Undelivered(None, 1, 0, "a layer kept sending outside the primary"))
            return None
        self._sent += 1
        self.unconfirmed.append((self._sent, event.copy()))
        return self._sent

    def remember_all(self, messages: list[Sendable]) -> range | None:
        """`remember` for several. Returns their numbers, or None if there is no room for all."""
        if len(self.unconfirmed) + len(messages) > MAX_UNCONFIRMED:
            return None
        numbers = range(self._sent + 1, self._sent + 1 + len(messages))
        self._sent += len(messages)
        self.unconfirmed += zip(numbers, [each.copy() for each in messages], strict=True)
        return numbers

    def is_new(self, sender: Member, number: int) -> bool:
        return number > self._numbers.get(sender, 0)

    def admit(self, sender: Member, number: int, event: Sendable) -> bool:
        """Count a message as delivered, unless it has been before."""
        if not self.is_new(sender, number):
            self._ctx.drop(event, "duplicate")
            return False
        self.advance(sender, number, 1)
        return True

    def advance(self, sender: Member, last: int, count: int) -> None:
        """Count so many new messages as delivered, of which the last has this number."""
        self._numbers[sender] = last
        self.delivered += count
        if (unconfirmed := self.unconfirmed) and sender == self._own:
            while unconfirmed and unconfirmed[0][0] <= last:
                unconfirmed.popleft()

    def deliver_tail(self, length: int) -> None:
        """Deliver until so many messages have been."""
        while self.tail and self.delivered < length:
            if self.admit(*(entry := self.tail.popleft())):
                self._ctx.up(entry[2])

    def begin(self, view: View, members: list[Member]) -> None:
        """A primary has formed. Those who have been in none for longest are forgotten first."""
        self.view = view
        for member in members:
            self._numbers[member] = self._numbers.pop(member, 0)
        while len(self._numbers) > MAX_SENDERS:
            del self._numbers[next(iter(self._numbers))]

    def share(self, epoch: int) -> None:
        ctx, view = self._ctx, self.view
        for sender, number, event in self.tail:
            ctx.down(TailEntry(epoch, sender, number, ctx.encode(event)))
        ends = self.end, self.last_epoch, self.delivered
        about = view.epoch, dict(view.members), view.leader
        ctx.down(Baseline(epoch, *ends, list(self._numbers.items()), about))

    def adopt(self, baseline: Baseline, tail: list[TailEntry]) -> None:
        ctx, numbers = self._ctx, dict(baseline.numbers)
        if self.view.primary:
            for sender, number in numbers.items():
                if (missed := number - self._numbers.get(sender, 0)) > 0:
                    ctx.up(Skipped(sender[0], missed, "lost"))
        while self.unconfirmed and self.unconfirmed[0][0] <= numbers.get(self._own, 0):
            ctx.up(Subsumed(self.unconfirmed.popleft()[1]))
        self._numbers, self.epoch = numbers, baseline.end[0]
        self.last_epoch, self.delivered = baseline.last_epoch, baseline.delivered
        self.tail = deque((each.sender, each.number, ctx.decode(each.body)) for each in tail)
        for sender, _, event in self.tail:
            event.source = sender[0]
        if self.tail:
            epoch, members, leader = baseline.view
            self.view = View(members, epoch=epoch, primary=True, leader=leader)
            ctx.up(Belated(self.view))
