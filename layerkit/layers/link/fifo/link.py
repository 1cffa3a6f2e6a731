"""One peer of a `fifo` session: the handshake, both streams, and each channel's part in them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs

from layerkit.kernel import Context, Malformed, Sendable, Timer
from layerkit.kernel.notices import Mismatch, Undelivered, Unreachable
from layerkit.layers.common.events import Blocked, Disconnect, LinkDown, LinkUp, Writable
from layerkit.toolkit import Ranges

from .events import Ack, Bye, Data, Hello, UpkeepData
from .inbound import MAX_RANGES, Inbound
from .outbound import Outbound, Packet

if TYPE_CHECKING:
    from .layer import Fifo

#: Seconds before a hello is repeated, and the most that doubling makes of them.
FIRST_HELLO, LAST_HELLO = 0.1, 1.0
#: A goodbye is not acknowledged, so it is said this often.
GOODBYES = 3


@attrs.define
class Seat:
    """One channel's use of the link."""

    since: float
    #: Whether the peer has this channel, and whether it knows that we have.
    is_open: bool = False
    confirmed: bool = False
    #: Whether to keep trying for good, whether the layers above are done with the peer, and
    #: whether they have been told that it is out of reach.
    pinned: bool = False
    released: bool = False
    told: bool = False


class Link:
    def __init__(self, fifo: Fifo, own: Context, peer: str) -> None:
        self._fifo, self._own, self.peer = fifo, own, peer
        #: Every name by which layers above have addressed the peer.
        self.names = [peer]
        self.seats: dict[Context, Seat] = {}
        self.reason = "no answer"
        self._blocked = self._ack_due = False
        self._timer: Timer | None = None
        self._timer_due = 0.0
        self._hello_timer: Timer | None = None
        self._renew(self._draw())

    def _renew(self, token: int) -> None:
        self.mine, self.theirs = token, 0
        #: Our token and the peer's for a link that would replace this one, if the peer is real.
        self.candidate = (0, 0)
        self.up = False
        self.outbound, self.inbound = Outbound(self._fifo.window), Inbound(self._fifo.window)
        self.silence = self._idle = 0.0

    def _draw(self) -> int:
        return int.from_bytes(self._own.entropy(4)) or 1

    # The handshake

    def seat(self, ctx: Context) -> Seat:
        """The channel's seat. A new one starts saying hello."""
        if ctx not in self.seats:
            self.seats[ctx] = Seat(ctx.now)
            self._hello(ctx, asks=True)
            self._greet_later(FIRST_HELLO)
        return self.seats[ctx]

    def greeted(self, hello: Hello, ctx: Context) -> None:
        if self.up and hello.mine != self.theirs and (hello.yours, hello.mine) != self.candidate:
            # It may have restarted, or this may be an old packet. Only its answer can tell.
            if hello.mine != self.candidate[1]:
                self.candidate = self._draw(), hello.mine
            if hello.asks:
                ctx.down(Hello(*self.candidate, False, True, to=self.peer))
            return
        if not self.up:
            self.theirs = hello.mine
        seat = self.seats.setdefault(ctx, Seat(ctx.now))
        if self.accepts(hello.yours, ctx):
            seat = self.seats[ctx]
            if hello.is_open:
                self._confirm(ctx, seat)
            self.acknowledge(ctx)
        if hello.asks:
            self._hello(ctx, asks=not seat.confirmed)
        self._greet_later(FIRST_HELLO)

    def accepts(self, token: int, ctx: Context) -> bool:
        """Whether a packet is for this link. One that is proves the peer and the channel."""
        if token and token == self.candidate[0]:
            mine, theirs = self.candidate
            self.fail("it restarted", keep=True)
            self.mine, self.theirs = mine, theirs
        if token != self.mine or not self.theirs:
            return False
        self.up, self.silence = True, 0
        seat = self.seats.get(ctx) or self.seats.setdefault(ctx, Seat(ctx.now))
        if not seat.is_open:
            seat.is_open, seat.told = True, False
            ctx.up(LinkUp(self.peer))
            self._fifo.opened(ctx, self)
            ctx.soon(self.pump)
        return True

    def _confirm(self, ctx: Context, seat: Seat) -> None:
        if not seat.confirmed:
            seat.confirmed = True
            self._fifo.barrier(ctx).confirm(self.names)

    def _hello(self, ctx: Context, *, asks: bool) -> None:
        is_open = self.seats[ctx].is_open
        ctx.down(Hello(self.mine, self.theirs, is_open, asks, to=self.peer))

    def _greet_later(self, pause: float) -> None:
        def greet() -> None:
            self._hello_timer = None
            for ctx, seat in self.seats.items():
                if not seat.confirmed:
                    self._hello(ctx, asks=True)
                    self._greet_later(min(2 * pause, LAST_HELLO))

        if self._hello_timer is None and not all(each.confirmed for each in self.seats.values()):
            self._hello_timer = self._own.after(pause, greet)

    def absorb(self, other: Link) -> None:
        """Take over what waited in `other`, which has turned out to lead to the same node."""
        other._set_blocked(False)
        self.names += other.names
        for ctx, seat in other.seats.items():
            self.seat(ctx).pinned |= seat.pinned
            if self.seats[ctx].confirmed:
                self._fifo.barrier(ctx).confirm(other.names)
        self.outbound.queue += other.outbound.queue
        self.outbound.queued += other.outbound.queued
        other.seats = {}
        self._set_blocked(False)
        self.pump()

    # The streams

    def send(self, event: Sendable, data: bytes, ctx: Context) -> None:
        is_message = event.is_message
        self.seat(ctx).released = False
        if self.outbound.queued > self._fifo.max_buffer:
            ctx.drop(event, "buffer_full")
            if is_message:
                ctx.notify(Undelivered(self.peer, 1, 0, "the link's buffer is full"))
            return
        self.outbound.put(ctx, data, is_message)
        self._idle = 0
        self.pump()

    def pump(self, extra: int = 0) -> None:
        outbound, now = self.outbound, self._own.now
        for packet in outbound.due(now, extra) if self.up else ():
            if packet.tries > 1:
                self._own.count("retransmitted")
            kind = Data if packet.messages and packet.tries == 1 else UpkeepData
            carrier = packet.ctx if packet.events else self._carrier()
            carrier.down(
                kind(self.theirs, packet.number, packet.stamp, packet.events, to=self.peer)
            )
        deadline = outbound.deadline
        if deadline is None and self.up and outbound.shut_out:
            deadline = now + max(outbound.congestion.timeout, FIRST_HELLO)
        if deadline is not None and (self._timer is None or deadline < self._timer_due):
            if self._timer is not None:
                self._timer.cancel()
            self._timer, self._timer_due = (
                self._own.after(deadline - now + 1e-6, self._expire),
                deadline,
            )
        self._set_blocked(outbound.load >= self._fifo.window // (2 if self._blocked else 1))

    def arrived(self, data: Data, ctx: Context) -> None:
        self._confirm(ctx, self.seats[ctx])
        if (reason := self.inbound.put(ctx, data.number, data.stamp, data.events)) is not None:
            ctx.drop(data, reason)
        self._idle = 0
        self.deliver()

    def deliver(self, *, regardless: bool = False) -> None:
        while (ctx := self.inbound.next_channel) is not None:
            if ctx in self._fifo.paused and not regardless:
                break
            for data in self.inbound.take():
                try:
                    event = ctx.decode(data)
                except Malformed as error:
                    ctx.drop(None, "malformed")
                    ctx.notify(Mismatch(self.peer, str(error)))
                else:
                    event.source = self.peer
                    ctx.up(event)
        if self.up and not self._ack_due:
            self._ack_due = True
            self._own.after(0, self._acknowledge_due)

    def acknowledge(self, ctx: Context) -> None:
        if (inbound := self.inbound).stamp:
            ctx.down(Ack(self.theirs, inbound.arrived, inbound.taken, inbound.stamp, to=self.peer))

    def acknowledged(self, ack: Ack) -> None:
        arrived = Ranges.from_wire(ack.arrived, MAX_RANGES)
        self.outbound.acknowledge(arrived, ack.taken, ack.stamp, self._own.now)
        self.pump()

    def unconfirmed(self, ctx: Context) -> tuple[int, int]:
        """The channel's messages that have not left, and those that are not acknowledged."""
        parts = self.outbound.queue, self.outbound.unacknowledged
        unsent, unknown = (sum(p.messages for p in part if p.ctx is ctx) for part in parts)
        return unsent, unknown

    def _acknowledge_due(self) -> None:
        self._ack_due = False
        if self.up:
            self.acknowledge(self._carrier())

    def _expire(self) -> None:
        self._timer = None
        if self.up:
            if self.outbound.shut_out:
                self._hello(self._carrier(), asks=True)
            self.outbound.expire(self._own.now)
            self.pump()

    def _carrier(self) -> Context:
        """A channel that both ends have, for what belongs to the whole link."""
        return max(self.seats, key=lambda ctx: self.seats[ctx].is_open)

    def _set_blocked(self, blocked: bool) -> None:
        if blocked != self._blocked:
            self._blocked = blocked
            for ctx in self._own.session.contexts:
                for name in self.names:
                    ctx.up(Blocked(name) if blocked else Writable(name))

    # Its end

    def age(self, seconds: float) -> None:
        """Let time pass. Silence is counted, so a node that was frozen blames nobody."""
        fifo = self._fifo
        self.silence += seconds
        self._idle += seconds
        if self.up and self.silence > fifo.timeout:
            self.fail(f"silent for {fifo.timeout:g} s")
            return
        if self.up and self.silence >= fifo.timeout / 4:
            self._hello(self._carrier(), asks=True)
        quiet = not self.outbound.load and not self.inbound.size
        for ctx, seat in list(self.seats.items()):
            unwanted = seat.released or 0 < fifo.idle_timeout < self._idle
            if not seat.is_open and ctx.now - seat.since > fifo.patience:
                absent = f"it has no channel named `{ctx.channel}`"
                self.vacate(ctx, absent if self.up else self.reason, failed=True)
            elif seat.is_open and quiet and unwanted and not seat.pinned:
                self.leave(ctx, "idle")

    def leave(self, ctx: Context, reason: str) -> None:
        if self.seats[ctx].is_open:
            self.pump(extra=8)
            self.acknowledge(ctx)
            for _ in range(GOODBYES):
                ctx.down(Bye(self.theirs, to=self.peer))
        self.seats[ctx].pinned = False
        self.vacate(ctx, reason, failed=False)

    def fail(self, reason: str, *, keep: bool = False) -> None:
        self.deliver(regardless=True)
        for ctx in list(self.seats):
            self._report(ctx, reason, failed=True)
        self._restart(keep=keep)

    def vacate(self, ctx: Context, reason: str, *, failed: bool) -> None:
        """One channel's part ends. Its packets go empty, so the others' numbers have no holes."""
        self.deliver(regardless=True)
        self._report(ctx, reason, failed=failed)
        if not self.seats or (self.up and not any(each.is_open for each in self.seats.values())):
            self._restart(keep=False)
        else:
            self._greet_later(FIRST_HELLO)

    def _report(self, ctx: Context, reason: str, *, failed: bool) -> None:
        seat, (unsent, unknown) = self.seats.pop(ctx), self.unconfirmed(ctx)
        self._empty(ctx)
        if seat.pinned:
            self.seats[ctx] = Seat(ctx.now, pinned=True, told=failed)
        if seat.is_open or not seat.told:
            if failed and (seat.is_open or seat.pinned or unsent):
                ctx.notify(Unreachable(self.peer, reason))
            for name in self.names:
                ctx.up(LinkDown(name, reason, failed))
        for counter, count in (("unsent", unsent), ("unknown_fate", unknown)):
            if count:
                ctx.drop(None, counter, count)
        if unsent or unknown:
            ctx.notify(Undelivered(self.peer, unsent, unknown, reason))
        self._fifo.closed(ctx, self)
        if not seat.pinned:
            ctx.down(Disconnect(self.peer))

    def _empty(self, ctx: Context) -> None:
        outbound = self.outbound
        for packet in outbound.unacknowledged:
            if packet.ctx is ctx:
                packet.events, packet.messages = [], 0
        kept: list[Packet] = [each for each in outbound.queue if each.ctx is not ctx]
        outbound.queue.clear()
        outbound.queue += kept
        outbound.queued = sum(each.size for each in kept)
        self._set_blocked(self._blocked and outbound.load >= self._fifo.window // 2)

    def _restart(self, *, keep: bool) -> None:
        if self.inbound.size:
            self._own.drop(None, "incomplete_stream")
        for ctx in list(self.seats):
            if any(self.unconfirmed(ctx)):
                self._report(ctx, "the link closed", failed=False)
        self._renew(self._draw())
        self._set_blocked(False)
        self._greet_later(FIRST_HELLO)
        if not self.seats and not keep:
            self._fifo.forget(self)
