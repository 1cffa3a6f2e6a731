"""Runs the transfers of `courier`: their timers, delayed acks, memory limits and failures."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.events import (
    Blocked,
    Flush,
    LinkDown,
    LinkUp,
    MessagesFor,
    SendFailed,
    ViewChange,
    Writable,
)
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Malformed,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered
from layerkit.properties import (
    BROADCAST,
    FLOW_CONTROL,
    GROUP,
    LOSSY,
    ORDERED,
    PURGES,
    UNICAST,
    UNIQUE,
)
from layerkit.toolkit import BoundedMap
from layerkit.toolkit.ranges import MAX_NUMBER

from .segments import MAX_SACK_RANGES, CourierAck, CourierSegment, TransferReceiver, TransferSender

#: Transfers at a time, in each direction.
MAX_TRANSFERS = 8192
#: A delayed ack is sent after this many seconds, or once it covers this many segments.
ACK_DELAY, ACK_EVERY = 0.02, 24


@attrs.define
class Courier(Layer):
    """Acknowledged datagrams, for protocols that send a little to each of very many peers.

    There is no handshake and no keep-alive: a small event costs one packet and its ack, and a
    large one is sent in segments under a congestion window. Order is not kept. When a peer stops
    acknowledging, the layers above get `LinkDown`, and each unacknowledged event back in a
    `SendFailed`. An event with no `to` goes to each peer that the layers below have named.
    """

    provides = (CourierSegment, CourierAck, Blocked, Writable, LinkDown, SendFailed)
    gives = (FLOW_CONTROL, UNIQUE)
    needs = (UNICAST,)
    spoils = (BROADCAST, ORDERED, GROUP, LOSSY, PURGES)
    hides = (Sendable,)
    shareable = False

    patience: Duration = param(4.0, "time without an ack before a peer is reported down", least=0.1)
    piece: Size = param(1200, "segment size: bytes of an event in a packet", least=64, most=60000)
    window: Size = param(256 * 1024, "bytes buffered for one peer before `Blocked`", least=1024)
    max_size: Size = param(2**20, "the largest payload", least=1, most=2**24)
    capacity: Size = param(
        64 * 2**20, "bytes buffered for sending to all peers, and again for reassembly", least=2**16
    )

    _ctx: Context = attrs.field(init=False)
    _by_peer: dict[str, TransferSender] = attrs.field(factory=dict, init=False)
    #: Acks are matched by the transfer's id, since a peer may answer from another address.
    _by_id: dict[int, TransferSender] = attrs.field(factory=dict, init=False)
    _receivers: BoundedMap[tuple[str, int], TransferReceiver] = attrs.field(init=False)
    _peers: dict[str, None] = attrs.field(factory=dict, init=False)
    _send_bytes: int = attrs.field(default=0, init=False)
    _reassembly_bytes: int = attrs.field(default=0, init=False)

    def payload_limit(self, below: int) -> int:
        return min(self.max_size, self.capacity // 4)

    def on_open(self, ctx: Context) -> None:
        self._ctx = ctx
        self._receivers = BoundedMap(MAX_TRANSFERS, lambda _, oldest: self._discard(oldest))
        ctx.every(4 * self.patience, self._expire_receivers)

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        if (peer := event.to) is None:
            for each in self._peers:
                self.send(event.copy_to(each), ctx)
            return STOP if self._peers else self._refuse(event, "no_peer", "`courier` needs a `to`")
        data, sender = ctx.encode(event), self._by_peer.get(peer)
        # This peer's bytes count twice, so it gets half at most and cannot starve the others.
        if self._send_bytes + (sender.size if sender else 0) > self.capacity:
            return self._refuse(event, "buffer_full", "the link's buffer is full")
        if sender is None:
            if len(self._by_peer) >= MAX_TRANSFERS:
                return self._refuse(event, "too_many_links", "there are too many links")
            while (transfer := int.from_bytes(ctx.entropy(4))) in self._by_id:
                pass
            sender = TransferSender(ctx, peer, transfer, self.piece, self.window)
            self._by_peer[peer] = self._by_id[transfer] = sender
        self._send_bytes -= sender.size
        if not event.is_control:
            ctx.down(MessagesFor(peer))
        sender.put(event, data)
        self._send_bytes += sender.size
        self._transmit(sender)
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop:
        """Each row travels by itself, but the buffer has room for a batch beyond `Blocked`."""
        return SPLIT

    @up(CourierAck)
    def receive_ack(self, event: CourierAck, ctx: Context) -> Stop:
        if (sender := self._by_id.get(event.transfer)) is None:
            return STOP
        before = sender.size
        for segment in sender.acknowledge(event, ctx.now):
            ctx.count("retransmitted")
            ctx.down(segment)
        self._send_bytes += sender.size - before
        sender.alarm.cancel()
        if sender.events:
            self._transmit(sender)
        else:
            self._end(sender)
        return STOP

    @up(CourierSegment)
    def receive_segment(self, event: CourierSegment, ctx: Context) -> Stop:
        fits = 0 <= event.index < event.count <= MAX_NUMBER and 0 <= event.sequence < MAX_NUMBER
        if event.count and not fits:
            raise Malformed("a piece does not fit its event")
        key = event.source or "", event.transfer
        if (receiver := self._receivers.get(key)) is None:
            receiver = self._receivers[key] = TransferReceiver()
        if event.count > 1 and self._reassembly_bytes > self.capacity:
            return ctx.drop(event, "no_room")
        receiver.idle, receiver.echo, whole = False, event.timestamp, None
        if event.count and receiver.arrived.add(event.sequence):
            receiver.arrived.close_gaps(4 * MAX_SACK_RANGES)
            self._reassembly_bytes -= receiver.size
            whole = receiver.put(event)
            self._reassembly_bytes += receiver.size
        elif event.count:
            ctx.drop(event, "duplicate")
        receiver.unacked += 1
        if not event.more or receiver.unacked >= ACK_EVERY:
            self._send_ack(*key, receiver)
        elif receiver.unacked == 1:
            ctx.after(ACK_DELAY, lambda: self._send_ack(*key, receiver))
        if whole is not None:
            ctx.up(event.unwrap(ctx.decode(whole)))
        return STOP

    @up(ViewChange, LinkUp, LinkDown)
    def note_peers(self, event: ViewChange | LinkUp | LinkDown, ctx: Context) -> None:
        if not isinstance(event, ViewChange):
            event = ViewChange((event.peer,) * isinstance(event, LinkUp), (event.peer,))
        for peer in event.removed:
            self._peers.pop(peer, None)
        self._peers.update(dict.fromkeys(event.added))

    @up(SendFailed)
    def ignore_failure(self, event: SendFailed, ctx: Context) -> Stop:
        """A packet that the transport could not send is retransmitted, like any lost one."""
        return STOP

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        for sender in self._by_peer.values():
            event.report(sender.unconfirmed)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        for key, receiver in self._receivers.items():
            self._send_ack(*key, receiver)
        for sender in self._by_peer.values():
            for each in sender.events:
                if each.event.is_message:
                    ctx.drop(each.event, "channel_closed", each.event.carried_messages)

    def stats(self) -> dict[str, Any]:
        buffered = self._send_bytes + self._reassembly_bytes
        return {"busy_peers": len(self._by_peer), "buffered_bytes": buffered}

    def _transmit(self, sender: TransferSender) -> None:
        for segment in sender.new_segments(self._ctx.now):
            self._ctx.down(segment)
        timeout = min(sender.rto, self.patience / 2)
        sender.alarm.ensure(timeout, lambda: self._time_out(sender, timeout))
        if sender.watermark.update(sender.size):
            self._ctx.up(sender.watermark.event(sender.peer))

    def _time_out(self, sender: TransferSender, waited: float) -> None:
        # Timeouts are added up, not read off the clock: a node that was frozen blames no peer.
        sender.silence += waited
        if sender.silence < self.patience:
            self._ctx.down(sender.probe(self._ctx.now))
            self._transmit(sender)
            return
        reason = f"silent for {self.patience:g} s"
        self._end(sender)
        self._ctx.up(LinkDown(sender.peer, reason))
        for each in sender.events:
            self._refuse(each.event, "unconfirmed", reason)
            self._ctx.up(SendFailed(each.event, reason))

    def _end(self, sender: TransferSender) -> None:
        del self._by_peer[sender.peer], self._by_id[sender.id]
        self._send_bytes -= sender.size
        if sender.watermark.blocked:
            self._ctx.up(Writable(sender.peer))

    def _refuse(self, event: Sendable, counter: str, reason: str) -> Stop:
        count = event.carried_messages
        self._ctx.drop(event, counter, count or 1)
        # A layer whose events are `is_rerouted` acts on `SendFailed`, and reports what it loses.
        if event.is_message and not (counter == "unconfirmed" and hasattr(event, "is_rerouted")):
            unknown = count if counter == "unconfirmed" else 0
            self._ctx.notify(Undelivered(event.to, count - unknown, unknown, reason))
        return STOP

    def _send_ack(self, peer: str, transfer: int, receiver: TransferReceiver) -> None:
        if receiver.unacked:
            receiver.unacked = 0
            sack = receiver.arrived.edges[-2 * MAX_SACK_RANGES :]
            self._ctx.down(CourierAck(transfer, receiver.echo, sack, to=peer))

    def _expire_receivers(self) -> None:
        """Forget the transfers that have had no segment since the previous call."""
        for key, receiver in list(self._receivers.items()):
            if receiver.idle:
                self._discard(self._receivers.pop(key))
            receiver.idle = True
        self._receivers = self._receivers.copy()  # A dict keeps the memory of its largest size.

    def _discard(self, receiver: TransferReceiver) -> None:
        self._reassembly_bytes -= receiver.size
        if receiver.partial:
            self._ctx.drop(None, "incomplete", len(receiver.partial))
