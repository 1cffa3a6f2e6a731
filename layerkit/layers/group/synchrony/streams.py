"""The multicast of one view: each member's stream of batches, its repair and its window."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from layerkit.kernel import Context, Malformed
from layerkit.toolkit import Backoff

from ..events import Member
from .wire import Data, Resend

#: What an event is taken to cost besides its bytes.
OVERHEAD = 100
#: Seconds before the same batches are asked for again, at first and at most.
FIRST_RETRY, LAST_RETRY = 0.4, 8.0


class Bundle(NamedTuple):
    channel: str
    bodies: list[bytes]
    size: int
    #: In this node's own, how many of the events are the application's messages.
    messages: int = 0
    #: Whether its control events have been delivered ahead of the others.
    is_skimmed: bool = False


class Stream:
    """One member's batches, numbered from one. Those up to `stable` have been forgotten."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.batches: deque[Bundle] = deque()
        self.stable = self.delivered = self.skimmed = self.received = 0
        #: How many of this node's batches the member has delivered.
        self.acked = 0
        #: Bytes of its batches that have been delivered here since it was last told.
        self.untold = 0
        self.retry, self.retry_at = Backoff(FIRST_RETRY, LAST_RETRY), 0.0

    def forget(self, stable: int) -> int:
        """Returns the bytes that are freed."""
        freed = 0
        while self.stable < stable and self.stable < self.delivered:
            freed += self.batches.popleft().size
            self.stable += 1
        return freed


class Streams:
    def __init__(self, ctx: Context, view: int, members: list[Member], own: Member) -> None:
        self._ctx, self.view, self.members = ctx, view, members
        self.place = members.index(own)
        self.all = [Stream(name) for name, _ in members]
        self.own = self.all[self.place]
        self.others = {each.name: each for each in self.all if each is not self.own}
        #: Bytes that this node has sent and some member has yet to deliver.
        self.unstable = 0

    @property
    def received(self) -> list[int]:
        return [each.received for each in self.all]

    @property
    def size(self) -> int:
        return sum(batch.size for stream in self.all for batch in stream.batches)

    def unconfirmed(self, member: Stream | None = None) -> int:
        """This node's messages that one member, or any, is not known to have delivered."""
        skipped = 0 if member is None else max(member.acked - self.own.stable, 0)
        return sum(batch.messages for batch in list(self.own.batches)[skipped:])

    def send(self, batch: Bundle) -> None:
        own = self.own
        own.batches.append(batch)
        own.received += 1
        self.unstable += batch.size
        fields = self.view, self.place, own.received, batch.channel, batch.bodies, own.stable
        for name, stream in self.others.items():
            stream.untold = 0
            self._ctx.down(Data(*fields, stream.delivered, to=name))

    def take(self, data: Data) -> Stream | None:
        """Returns the sender's stream if the batch is its next."""
        if not 0 <= data.sender < len(self.all) or data.sender == self.place:
            raise Malformed("a batch names no sender")
        stream = self.all[data.sender]
        if stream.name == data.source:
            self.heard(stream, data.number - 1, data.stable, data.ack)
        if data.number != stream.received + 1:
            self._ctx.drop(data, "duplicate" if data.number <= stream.received else "out_of_turn")
            return None
        try:
            size = sum(map(bytes.__len__, data.bodies)) + OVERHEAD * len(data.bodies)
        except TypeError:
            raise Malformed("a batch does not hold events") from None
        stream.batches.append(Bundle(data.channel, data.bodies, size))
        stream.received += 1
        if stream.retry_at:
            stream.retry.reset()
            stream.retry_at = self._ctx.now + FIRST_RETRY
        return stream

    def heard(self, stream: Stream, sent: int, stable: int, ack: int) -> None:
        """Links keep order, so a batch that was sent before this news and has not come is lost."""
        stream.forget(stable)
        if ack > stream.acked:
            stream.acked = min(ack, self.own.received)
            self.settle()
        if sent > stream.received:
            self.fetch(self.all.index(stream), stream.name)

    def settle(self) -> None:
        acked = [each.acked for each in self.others.values()]
        self.unstable -= self.own.forget(min(acked, default=self.own.received))

    def fetch(self, sender: int, holder: str) -> None:
        stream = self.all[sender]
        if self._ctx.now >= stream.retry_at:
            stream.retry_at = self._ctx.now + stream.retry.next()
            self._ctx.down(Resend(self.view, sender, stream.received, to=holder))

    def postpone_fetches(self) -> None:
        """A large batch is arriving, which may be the one that was asked for."""
        for stream in self.all:
            if stream.retry_at:
                stream.retry_at = max(stream.retry_at, self._ctx.now + FIRST_RETRY)

    def resend(self, request: Resend) -> None:
        if not 0 <= request.sender < len(self.all) or request.source not in self.others:
            raise Malformed("a request names no sender")
        stream = self.all[request.sender]
        for number, batch in enumerate(stream.batches, stream.stable + 1):
            if number > request.after:
                self._ctx.count("resent")
                fields = self.view, request.sender, number, batch.channel, batch.bodies
                self._ctx.down(Data(*fields, to=request.source))

    def skim(self, stream: Stream, deliver_controls: Callable[[str, Bundle], object]) -> None:
        """Pass each batch that is waiting to `deliver_controls`, unless it has been before."""
        for number in range(max(stream.skimmed, stream.delivered), stream.received):
            batch = stream.batches[number - stream.stable]
            stream.batches[number - stream.stable] = batch._replace(is_skimmed=True)
            deliver_controls(stream.name, batch)
        stream.skimmed = stream.received

    def deliver_next(self, stream: Stream, deliver: Callable[[str, Bundle], object]) -> None:
        batch = stream.batches[stream.delivered - stream.stable]
        stream.delivered += 1
        stream.untold += batch.size
        deliver(stream.name, batch)
        if stream is self.own and not self.others:
            self.settle()
