"""The `courier` layer."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Malformed,
    Message,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.events import Blocked, Flush, LinkDown, SendFailed, Writable
from layerkit.toolkit.ranges import MAX_NUMBER

from .parcels import MAX_RANGES, Incoming, Outgoing, Parcel, Receipt

#: Runs at a time, in each direction.
MAX_RUNS = 8192
#: Seconds for which a receipt waits for more pieces, and the pieces that it waits for at most.
RECEIPT_DELAY, RECEIPT_EVERY = 0.02, 24


@attrs.define
class Courier(Layer):
    """Confirmed datagrams, for protocols that say a little to each of very many peers.

    There is no handshake and nothing to keep alive: a small event costs one packet and its
    receipt, and a large one is cut into pieces under a congestion window. Order is not kept. When
    a peer stays silent, the layers above get `LinkDown`, and each unconfirmed event back in a
    `SendFailed`. Every event must name its peer.
    """

    provides = (Parcel, Receipt, Blocked, Writable, LinkDown, SendFailed)
    gives = ("flow-control",)
    needs = ("unicast",)
    spoils = ("broadcast", "ordered")
    shareable = False

    patience: Duration = param(4.0, "silence after which a peer is given up on", least=0.1)
    piece: Size = param(1200, "bytes of an event in one packet", least=64, most=60000)
    window: Size = param(256 * 1024, "bytes waiting for a peer before `Blocked`", least=1024)
    max_size: Size = param(2**20, "the largest payload", least=1, most=2**24)
    capacity: Size = param(
        64 * 2**20, "bytes kept for all peers, and bytes of unfinished events", least=2**16
    )

    _ctx: Context = attrs.field(init=False)
    _by_peer: dict[str, Outgoing] = attrs.field(factory=dict, init=False)
    #: Receipts are known by their run, since a peer may answer under another name.
    _by_run: dict[int, Outgoing] = attrs.field(factory=dict, init=False)
    _incoming: dict[tuple[str, int], Incoming] = attrs.field(factory=dict, init=False)
    _waiting: int = attrs.field(default=0, init=False)
    _unfinished: int = attrs.field(default=0, init=False)

    def payload_limit(self, below: int) -> int:
        return min(self.max_size, self.capacity // 4)

    def on_open(self, ctx: Context) -> None:
        self._ctx = ctx
        ctx.every(4 * self.patience, self._forget_old_runs)

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        if (peer := event.to) is None:
            return self._refuse(event, "no_peer", "`courier` needs a `to`")
        data, run = ctx.encode(event), self._by_peer.get(peer)
        # One peer may take half, so that it cannot starve the others.
        if self._waiting + (run.size if run else 0) > self.capacity:
            return self._refuse(event, "buffer_full", "the link's buffer is full")
        if run is None:
            if len(self._by_peer) >= MAX_RUNS:
                return self._refuse(event, "too_many_links", "there are too many links")
            while (number := int.from_bytes(ctx.entropy(4))) in self._by_run:
                pass
            run = Outgoing(peer, number, self.piece, ctx.now)
            self._by_peer[peer] = self._by_run[number] = run
        self._waiting -= run.size
        run.put(event, data)
        self._waiting += run.size
        self._pump(run)
        return STOP

    @up(Receipt)
    def confirmed(self, event: Receipt, ctx: Context) -> Stop:
        if (run := self._by_run.get(event.run)) is None:
            return STOP
        before = run.size
        for parcel in run.confirm(event, ctx.now):
            ctx.count("retransmitted")
            ctx.down(parcel)
        self._waiting += run.size - before
        if run.timer is not None:
            run.timer.cancel()
            run.timer = None
        self._pump(run) if run.loads else self._end(run)
        return STOP

    @up(Parcel)
    def arrived(self, event: Parcel, ctx: Context) -> Stop:
        if event.count and not 0 <= event.index < event.count <= MAX_NUMBER > event.number >= 0:
            raise Malformed("a piece does not fit its event")
        key = event.source or "", event.run
        if (run := self._incoming.get(key)) is None:
            if len(self._incoming) >= MAX_RUNS:
                self._forget(next(iter(self._incoming)))
            run = self._incoming[key] = Incoming()
        if event.count > 1 and self._unfinished > self.capacity:
            ctx.drop(event, "no_room")
            return STOP
        run.idle, run.clock, whole = 0, event.clock, None
        if event.count and run.arrived.add(event.number):
            run.arrived.close_gaps(4 * MAX_RANGES)
            self._unfinished -= run.size
            whole = run.put(event)
            self._unfinished += run.size
        elif event.count:
            ctx.drop(event, "duplicate")
        run.owed += 1
        if not event.more or run.owed >= RECEIPT_EVERY:
            self._confirm(key, run)
        elif run.owed == 1:
            ctx.after(RECEIPT_DELAY, lambda: self._confirm(key, run))
        if whole is not None:
            inner = ctx.decode(whole)
            inner.source = event.source
            ctx.up(inner)
        return STOP

    @up(SendFailed)
    def lower_failure(self, event: SendFailed, ctx: Context) -> Stop:
        """One packet's fate says little: the peer's silence decides."""
        return STOP

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        for run in self._by_peer.values():
            event.report(sum(load.event.is_message for load in run.loads))

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        for key, incoming in self._incoming.items():
            self._confirm(key, incoming)
        for run in self._by_peer.values():
            for load in run.loads:
                if load.event.is_message:
                    ctx.drop(load.event, "channel_closed")

    def stats(self) -> dict[str, Any]:
        return {
            "busy_peers": len(self._by_peer),
            "buffered_bytes": self._waiting + self._unfinished,
        }

    def _pump(self, run: Outgoing) -> None:
        ctx = self._ctx
        for parcel in run.due(ctx.now):
            ctx.down(parcel)
        if run.timer is None:
            pause = min(run.timeout, self.patience / 2)
            run.timer = ctx.after(pause, lambda: self._time_out(run, pause))
        self._signal(run, run.size >= self.window // (2 if run.blocked else 1))

    def _time_out(self, run: Outgoing, waited: float) -> None:
        # Silence is counted, not read off the clock, so a node that was frozen blames nobody.
        ctx, run.timer = self._ctx, None
        run.silence += waited
        if run.silence < self.patience:
            ctx.down(run.probe(ctx.now))
            self._pump(run)
            return
        reason = f"silent for {self.patience:g} s"
        self._end(run)
        ctx.up(LinkDown(run.peer, reason))
        for load in run.loads:
            self._refuse(load.event, "unconfirmed", reason)
            ctx.up(SendFailed(load.event, reason))

    def _end(self, run: Outgoing) -> None:
        del self._by_peer[run.peer], self._by_run[run.run]
        self._waiting -= run.size
        self._signal(run, False)

    def _signal(self, run: Outgoing, blocked: bool) -> None:
        if blocked != run.blocked:
            run.blocked = blocked
            self._ctx.up(Blocked(run.peer) if blocked else Writable(run.peer))

    def _refuse(self, event: Sendable, counter: str, reason: str) -> Stop:
        self._ctx.drop(event, counter)
        if isinstance(event, Message):  # A layer that wraps messages answers for them itself.
            unknown = int(counter == "unconfirmed")
            self._ctx.notify(Undelivered(event.to, 1 - unknown, unknown, reason))
        return STOP

    def _confirm(self, key: tuple[str, int], run: Incoming) -> None:
        if run.owed:
            run.owed = 0
            arrived = run.arrived.edges[-2 * MAX_RANGES :]
            self._ctx.down(Receipt(key[1], run.clock, arrived, to=key[0]))

    def _forget_old_runs(self) -> None:
        for key, run in list(self._incoming.items()):
            run.idle += 1
            if run.idle > 1:
                self._forget(key)
        self._incoming = dict(self._incoming)  # A dict keeps the room that it once needed.

    def _forget(self, key: tuple[str, int]) -> None:
        run = self._incoming.pop(key)
        self._unfinished -= run.size
        if run.partial:
            self._ctx.drop(None, "incomplete", len(run.partial))
