"""One peer of a `fifo` session: the handshake, both streams, and each channel's part in them."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.events import Disconnect, LinkDown, LinkUp, Writable
from layerkit.kernel import Context, Malformed, Sendable
from layerkit.kernel.notices import Mismatch, Undelivered, Unreachable
from layerkit.layers.common.join_barrier import JoinBarrier
from layerkit.layers.common.reliable_link import ReliableLink
from layerkit.toolkit import Alarm, Backoff, Ranges, Watermark
from layerkit.wire.batches import pass_up, unpack_each

from .events import Ack, Close, ControlData, FifoData, FifoOpen
from .inbound import MAX_RANGES, Inbound
from .outbound import Outbound, Segment

#: Seconds before a hello is repeated, and the most that doubling makes of them.
FIRST_HELLO, LAST_HELLO = 0.1, 1.0
#: `Close` is not acknowledged, so it is sent this many times.
CLOSE_COPIES = 3


@attrs.define
class Binding:
    """One channel's use of the link."""

    since: float
    #: Whether the peer has this channel, and whether it knows that we have.
    is_open: bool = False
    confirmed: bool = False
    #: Whether `Connect` asked for it, so that it is retried without end; whether `Disconnect`
    #: gave it up; and whether the layers above have been told that the peer is unreachable.
    pinned: bool = False
    released: bool = False
    told: bool = False
    #: Whether this end wants the link. If not, it answers a stranger, but repeats nothing.
    sought: bool = True


@attrs.define
class LinkTable:
    """What the links of one session share: its settings, and the tables that list them."""

    #: The session's own context, whose timers outlast any one channel.
    ctx: Context
    settings: ReliableLink
    #: Called with a name that may no longer stand for the peer that it led to.
    unalias: Callable[[str], object]
    #: Each link under each of its names; and for each channel, the links on which it is open.
    links: dict[str, FifoLink] = attrs.Factory(dict)
    peers: dict[Context, dict[str, FifoLink]] = attrs.Factory(dict)
    barriers: dict[Context, JoinBarrier] = attrs.Factory(dict)
    paused: set[Context] = attrs.Factory(set)

    def forget(self, link: FifoLink) -> None:
        for name in link.names:
            self.links.pop(name, None)


class FifoLink:
    """One peer: the exchange of tokens, a stream each way, and each channel's binding to them.

    It is `up` once a packet has come that bears this end's token. When the peer falls silent or
    restarts, what was not acknowledged is reported, and the link starts again with new tokens.
    """

    def __init__(self, table: LinkTable, peer: str) -> None:
        self._table, self._own, self.peer = table, table.ctx, peer
        #: Every name by which layers above have addressed the peer.
        self.names = [peer]
        self.bindings: dict[Context, Binding] = {}
        self.reason = "no answer"
        self._mark = Watermark(table.settings.window - 1, table.settings.window // 2 - 1)
        self._ack_timer, self._hello_timer = Alarm(self._own), Alarm(self._own)
        self._retransmit_timer, self._retransmit_at = Alarm(self._own), 0.0
        self._renew(self._draw())

    def _renew(self, token: int) -> None:
        self.mine, self.theirs = token, 0
        #: Our token and the peer's for a link that replaces this one once the peer echoes ours.
        self.candidate = (0, 0)
        self.up = False
        self.outbound, self.inbound = (
            Outbound(self._table.settings.window),
            Inbound(self._table.settings.window),
        )
        self.silence = self._idle = 0.0

    def _draw(self) -> int:
        return int.from_bytes(self._own.entropy(4)) or 1

    # The handshake

    def binding(self, ctx: Context) -> Binding:
        """The channel's binding. A new one starts the handshake."""
        if ctx not in self.bindings or not (self.bindings[ctx].sought or self.up):
            self.bindings[ctx] = Binding(ctx.now)
            self._hello(ctx, asks=True)
            self._greet_later()
        return self.bindings[ctx]

    def greeted(self, hello: FifoOpen, ctx: Context) -> None:
        if self.up and hello.mine != self.theirs and (hello.yours, hello.mine) != self.candidate:
            # It may have restarted, or this may be an old packet. Only its answer can tell.
            if hello.mine != self.candidate[1]:
                self.candidate = self._draw(), hello.mine
            if hello.asks:
                ctx.down(FifoOpen(*self.candidate, False, True, to=self.peer))
            return
        if not self.up:
            self.theirs = hello.mine
        binding = self.bindings.setdefault(ctx, Binding(ctx.now, sought=False))
        if self.accepts(hello.yours, ctx):
            binding = self.bindings[ctx]
            if hello.is_open:
                self._confirm(ctx, binding)
            self.acknowledge(ctx)
        if hello.asks:
            self._hello(ctx, asks=not binding.confirmed)
        self._greet_later()

    def accepts(self, token: int, ctx: Context) -> bool:
        """Whether a packet bears this link's token. If so, the peer has this channel open."""
        if token and token == self.candidate[0]:
            mine, theirs = self.candidate
            self.fail("it restarted", keep=True)
            self.mine, self.theirs = mine, theirs
        if token != self.mine or not self.theirs:
            return False
        self.up, self.silence = True, 0
        binding = self.bindings.get(ctx) or self.bindings.setdefault(ctx, Binding(ctx.now))
        if not binding.is_open:
            binding.is_open, binding.told = True, False
            ctx.up(LinkUp(self.peer))
            self._table.peers[ctx][self.peer] = self
            self._table.barriers[ctx].tried(())
            ctx.soon(self.pump)
        return True

    def _confirm(self, ctx: Context, binding: Binding) -> None:
        if not binding.confirmed:
            binding.confirmed = True
            self._table.barriers[ctx].confirm(self.names)

    def _hello(self, ctx: Context, *, asks: bool) -> None:
        is_open = self.bindings[ctx].is_open
        ctx.down(FifoOpen(self.mine, self.theirs, is_open, asks, to=self.peer))

    def _greet_later(self) -> None:
        """Repeat `FifoOpen`, with back-off, until the peer has confirmed every channel."""
        backoff = Backoff(FIRST_HELLO, LAST_HELLO)

        def repeat() -> None:
            unconfirmed = [ctx for ctx, each in self.bindings.items() if not each.confirmed]
            for ctx in unconfirmed:
                if self.up or self.bindings[ctx].sought:
                    self._hello(ctx, asks=True)
            if unconfirmed:
                self._hello_timer.set(backoff.next(), repeat)

        if not all(each.confirmed for each in self.bindings.values()):
            self._hello_timer.ensure(backoff.next(), repeat)

    def absorb(self, other: FifoLink) -> None:
        """Take over what waited in `other`, which has turned out to lead to the same node."""
        other._set_blocked(False)
        self.names += other.names
        for ctx, binding in other.bindings.items():
            self.binding(ctx).pinned |= binding.pinned
            if self.bindings[ctx].confirmed:
                self._table.barriers[ctx].confirm(other.names)
        self.outbound.queue += other.outbound.queue
        self.outbound.queued += other.outbound.queued
        other.bindings = {}
        self._set_blocked(False)
        self.pump()

    def stand_in(self, other: FifoLink, ctx: Context) -> None:
        """`other` answers for this contact, but may be another node. It gets what waits here for
        joining, and none of the application's messages."""
        other.binding(ctx)
        self.bindings[ctx].told = not any(self.unconfirmed(ctx))
        self._table.barriers[ctx].tried(self.names)
        outbound = self.outbound
        waiting = list(outbound.queue)
        outbound.queue.clear()
        for segment in waiting:
            target = self if segment.messages or segment.ctx is not ctx else other
            outbound.queued -= segment.size
            target.outbound.queue.append(segment)
            target.outbound.queued += segment.size
        other.pump()

    def remove_alias(self, name: str) -> None:
        self.names.remove(name)
        del self._table.links[name]
        if self._mark.blocked:
            for ctx in self._own.sharing:
                ctx.up(Writable(name))

    # The streams

    def send(self, event: Sendable, data: bytes, ctx: Context) -> None:
        self.binding(ctx).released = False
        if self.outbound.queued > self._table.settings.max_buffer:
            ctx.drop(event, "buffer_full")
            if event.is_message:
                ctx.notify(Undelivered(self.peer, 1, 0, "the link's buffer is full"))
            return
        self.outbound.put(ctx, event, data)
        self._idle = 0
        self.pump()

    def send_all(self, messages: list[bytes], ctx: Context) -> None:
        """`send` for encoded messages, for which the buffer has room."""
        self.binding(ctx).released = False
        self.outbound.put_all(ctx, messages)
        self._idle = 0
        self.pump()

    def pump(self, extra: int = 0) -> None:
        outbound, now = self.outbound, self._own.now
        if self.up:
            for packet in outbound.due(now, extra):
                self._transmit(packet)
        deadline = outbound.deadline
        if deadline is None and self.up and outbound.window_closed:
            deadline = now + max(outbound.congestion.timeout, FIRST_HELLO)
        timer = self._retransmit_timer
        if deadline is not None and (not timer.is_set or deadline < self._retransmit_at):
            self._retransmit_at = deadline
            timer.set(deadline - now + 1e-6, self._expire)
        if self._mark.update(outbound.load):
            self._announce_mark()

    def _transmit(self, packet: Segment) -> None:
        if packet.tries > 1:
            self._own.count("retransmitted")
        kind = FifoData if packet.messages and packet.tries == 1 else ControlData
        carrier = packet.ctx if packet.events else self._carrier()
        carrier.down(kind(self.theirs, packet.number, packet.stamp, packet.events, to=self.peer))

    def arrived(self, data: FifoData, ctx: Context) -> None:
        self._confirm(ctx, self.bindings[ctx])
        if (reason := self.inbound.put(ctx, data.number, data.stamp, data.events)) is not None:
            ctx.drop(data, reason)
        self._idle = 0
        self.deliver()

    def deliver(self, *, regardless: bool = False) -> None:
        while (ctx := self.inbound.next_channel) is not None:
            if ctx in self._table.paused and not regardless:
                break
            if rows := self.inbound.take():
                self._pass_up(rows, ctx)
        if self.up:
            self._ack_timer.ensure(0, self._acknowledge_due)

    def _pass_up(self, rows: list[bytes], ctx: Context) -> None:
        def refuse(error: Malformed) -> None:
            ctx.drop(None, "malformed")
            ctx.notify(Mismatch(self.peer, str(error)))

        pass_up(ctx, unpack_each(rows), self.peer, sum(map(len, rows)), refuse)

    def acknowledge(self, ctx: Context) -> None:
        if (inbound := self.inbound).stamp:
            ctx.down(Ack(self.theirs, inbound.arrived, inbound.taken, inbound.stamp, to=self.peer))

    def acknowledged(self, ack: Ack) -> None:
        arrived = Ranges.from_wire(ack.arrived, MAX_RANGES)
        self.outbound.acknowledge(arrived, ack.taken, ack.stamp, self._own.now)
        self.pump()

    def unconfirmed(self, ctx: Context) -> tuple[int, int]:
        """The channel's messages that have not left, and those that may not have arrived."""
        queued = [each for each in self.outbound.queue if each.ctx is ctx]
        sent = [each for each in self.outbound.unconfirmed if each.ctx is ctx]
        unsent, unknown = (sum(each.messages for each in part) for part in (queued, sent))
        if not unsent and not unknown:
            # A message counts by its last fragment, which a layer above may have sent first.
            unknown = int(any(each.has_fragment for each in queued + sent))
        return unsent, unknown

    def _acknowledge_due(self) -> None:
        if self.up:
            self.acknowledge(self._carrier())

    def _expire(self) -> None:
        if self.up:
            if self.outbound.window_closed:
                self._hello(self._carrier(), asks=True)
            self.outbound.expire(self._own.now)
            self.pump()

    def _carrier(self) -> Context:
        """A channel that both ends have, for what belongs to the whole link."""
        return max(self.bindings, key=lambda ctx: self.bindings[ctx].is_open)

    def _set_blocked(self, blocked: bool) -> None:
        if self._mark.set(blocked):
            self._announce_mark()

    def _announce_mark(self) -> None:
        for ctx in self._own.sharing:
            for name in self.names:
                ctx.up(self._mark.event(name))

    # Closing and failure

    def age(self, seconds: float) -> None:
        """Let time pass. Silence is counted in checks, not read off the clock, so that a node
        that was itself frozen does not blame its peers."""
        settings = self._table.settings
        self.silence += seconds
        self._idle += seconds
        if self.up and self.silence > settings.timeout:
            self.fail(f"silent for {settings.timeout:g} s")
            return
        if self.up and self.silence >= settings.timeout / 4:
            self._hello(self._carrier(), asks=True)
        quiet = not self.outbound.load and not self.inbound.size
        for ctx, binding in list(self.bindings.items()):
            unwanted = binding.released or 0 < settings.idle_timeout < self._idle
            if not binding.is_open and ctx.now - binding.since > settings.patience:
                absent = f"it has no channel named `{ctx.channel}`"
                self.unbind(ctx, absent if self.up else self.reason, failed=True)
            elif binding.is_open and quiet and unwanted and not binding.pinned:
                self.leave(ctx, "idle")

    def leave(self, ctx: Context, reason: str) -> None:
        if self.bindings[ctx].is_open:
            self.pump(extra=8)
            self.acknowledge(ctx)
            for _ in range(CLOSE_COPIES):
                ctx.down(Close(self.theirs, to=self.peer))
        self.bindings[ctx].pinned = False
        self.unbind(ctx, reason, failed=False)

    def fail(self, reason: str, *, keep: bool = False) -> None:
        self.deliver(regardless=True)
        for ctx in list(self.bindings):
            self._report(ctx, reason, failed=True)
        self._restart(keep=keep)

    def unbind(self, ctx: Context, reason: str, *, failed: bool) -> None:
        """End one channel's binding. Its unacknowledged segments are sent again empty, so that
        the stream which other channels share has no holes."""
        self.deliver(regardless=True)
        self._report(ctx, reason, failed=failed)
        if not self.bindings or (
            self.up and not any(each.is_open for each in self.bindings.values())
        ):
            self._restart(keep=False)
        else:
            self._greet_later()

    def _report(self, ctx: Context, reason: str, *, failed: bool) -> None:
        binding, (unsent, unknown) = self.bindings.pop(ctx), self.unconfirmed(ctx)
        self._empty(ctx)
        if binding.pinned:
            self.bindings[ctx] = Binding(ctx.now, pinned=True, told=failed)
        if binding.is_open or not binding.told:
            if failed and (binding.is_open or binding.pinned or unsent):
                ctx.notify(Unreachable(self.peer, reason))
            for name in self.names:
                ctx.up(LinkDown(name, reason, failed))
        for counter, count in (("unsent", unsent), ("unknown_fate", unknown)):
            if count:
                ctx.drop(None, counter, count)
        if unsent or unknown:
            ctx.notify(Undelivered(self.peer, unsent, unknown, reason))
        self._table.peers[ctx].pop(self.peer, None)
        ctx.soon(self._table.barriers[ctx].tried, self.names)
        if not binding.pinned:
            ctx.down(Disconnect(self.peer))

    def _empty(self, ctx: Context) -> None:
        outbound = self.outbound
        for packet in outbound.unconfirmed:
            if packet.ctx is ctx:
                packet.events, packet.messages, packet.has_fragment = [], 0, False
        kept: list[Segment] = [each for each in outbound.queue if each.ctx is not ctx]
        outbound.queue.clear()
        outbound.queue += kept
        outbound.queued = sum(each.size for each in kept)
        self._set_blocked(self._mark.blocked and outbound.load > self._mark.low)

    def _restart(self, *, keep: bool) -> None:
        if self.inbound.size:
            self._own.drop(None, "incomplete_stream")
        for ctx in list(self.bindings):
            if any(self.unconfirmed(ctx)):
                self._report(ctx, "the link closed", failed=False)
        self._renew(self._draw())
        self._set_blocked(False)
        self._greet_later()
        if not self.bindings and not keep:
            self._table.forget(self)
        elif not keep:
            for name in self.names[1:]:
                self._own.soon(self._table.unalias, name)
