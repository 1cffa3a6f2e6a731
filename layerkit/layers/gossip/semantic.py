"""Buffers for blocked links, which drop obsolete messages before any others."""

from __future__ import annotations

from collections import deque
from typing import Any

import attrs

from layerkit.events import Blocked, Disconnect, Flush, LinkDown, LinkUp, Writable
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    ChannelInit,
    Context,
    Duration,
    Layer,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered
from layerkit.properties import PURGES, RELIABLE
from layerkit.toolkit import Watermark, encode_rows

from .buffer import ObsolescenceBuffer

#: Control events that may wait for one destination. The oldest make way.
MAX_CONTROL = 256
#: Bytes of direct messages that may wait for one destination, if their sender ignores `Blocked`.
MAX_DIRECT = 64 * 2**20


@attrs.define
class _Destination:
    """Exists from when the link blocks until all that waited for it has gone."""

    mark: Watermark
    data: ObsolescenceBuffer = attrs.Factory(ObsolescenceBuffer)
    control: deque[Sendable] = attrs.Factory(deque)
    #: Messages that nobody could repair, which are therefore never shed.
    direct: deque[tuple[Sendable | Batch, int]] = attrs.Factory(deque)
    direct_bytes: int = 0
    link_blocked: bool = True

    def count(self) -> int:
        return len(self.data) + sum(_rows(event) for event, _ in self.direct)


@attrs.define
class _Channel:
    #: Whether a layer above repairs what is sent to all. It cannot repair what is sent to one.
    under_repair: bool
    waiting: dict[str, _Destination] = attrs.Factory(dict)
    links: dict[str, None] = attrs.Factory(dict)


@attrs.define
class Semantic(Layer):
    """Buffers what a link cannot take yet, and decides what to lose when it must.

    A destination is congested when its buffer is half full, or its oldest message has waited for
    `delay`. Then its obsolete messages go: those with a later one queued from the same first
    sender under the same key. If the buffer still overflows, messages go at random. Without
    congestion nothing is dropped. Buffers share one copy of each payload, and control events go
    ahead of data. It says `Blocked` for a destination that purging leaves half full. Below
    `repair`, a message that the application sent to one node is never shed.
    """

    provides = (Blocked, Writable)
    gives = (PURGES,)
    hides = ()
    holds_back = True
    spoils = (RELIABLE,)

    capacity: Size = param(2**20, "the most bytes buffered for each destination", least=1)
    purge: bool = param(True, "whether obsolete messages are dropped first", live=True)
    delay: Duration = param(
        0.5,
        "how long a message may wait before its destination counts as congested",
        least=0,
        live=True,
    )

    _channels: dict[Context, _Channel] = attrs.field(factory=dict, init=False)

    @up(ChannelInit)
    def open(self, event: ChannelInit, ctx: Context) -> None:
        self._channels[ctx] = _Channel(any("repaired" in layer.gives for layer in ctx.layers_above))

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        channel = self._channels[ctx]
        if not channel.waiting:
            return None
        if event.to is not None:
            if event.to not in channel.waiting:
                return None
            self._hold(event, event.to, ctx)
            return STOP
        for peer in channel.links:
            if peer in channel.waiting:
                self._hold(event.copy_to(peer), peer, ctx)
            else:
                ctx.down(event.copy_to(peer))
        return STOP if channel.links else None

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        """Rows that have to wait, and may be shed, are kept one by one."""
        channel = self._channels[ctx]
        if not channel.waiting or (batch.to is not None and batch.to not in channel.waiting):
            return None
        is_direct = batch.source is not None and channel.under_repair and not batch.kind.is_control
        if batch.to is None or not is_direct:
            return SPLIT
        self._hold_direct(batch, sum(map(len, encode_rows(batch))), batch.to, ctx)
        return STOP

    @up(Blocked)
    def blocked(self, event: Blocked, ctx: Context) -> Stop | None:
        if event.peer is None or ctx not in self._channels:
            return None
        new = _Destination(Watermark(self.capacity / 2))
        self._channels[ctx].waiting.setdefault(event.peer, new).link_blocked = True
        return STOP

    @up(Writable)
    def writable(self, event: Writable, ctx: Context) -> Stop | None:
        if event.peer is None or ctx not in self._channels:
            return None
        if (destination := self._channels[ctx].waiting.get(event.peer)) is not None:
            destination.link_blocked = False
            self._drain(event.peer, ctx)
        return STOP

    @up(LinkUp)
    def link_up(self, event: LinkUp, ctx: Context) -> None:
        self._channels[ctx].links[event.peer] = None

    @up(LinkDown)
    def link_down(self, event: LinkDown, ctx: Context) -> None:
        if ctx in self._channels:
            self._channels[ctx].links.pop(event.peer, None)
            self._abandon(event.peer, ctx, "link_down", keep_control=False)

    @down(Disconnect)
    def disconnect(self, event: Disconnect, ctx: Context) -> None:
        self._abandon(event.peer, ctx, "disconnected", keep_control=True)

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        waiting = self._channels[ctx].waiting.values()
        event.held_above += max((each.count() for each in waiting), default=0)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        for peer in self._channels[ctx].waiting:
            self._abandon(peer, ctx, "channel_closed", keep_control=True)
        del self._channels[ctx]

    def stats(self) -> dict[str, Any]:
        waiting = [each for channel in self._channels.values() for each in channel.waiting.values()]
        return {
            "buffers": len(waiting),
            "buffered": sum(each.count() for each in waiting),
            "buffered_bytes": sum(each.data.size + each.direct_bytes for each in waiting),
        }

    def _hold(self, event: Sendable, peer: str, ctx: Context) -> None:
        destination = self._channels[ctx].waiting[peer]
        if event.is_control:
            if len(destination.control) >= MAX_CONTROL:
                ctx.drop(destination.control.popleft(), "overflow")
            destination.control.append(event)
            return
        buffer, size = destination.data, len(ctx.encode(event))
        # Of what a broadcast layer sends, only the application's own messages name a first sender.
        if event.source is not None and self._channels[ctx].under_repair:
            self._hold_direct(event, size, peer, ctx)
            return
        buffer.put(event, size, ctx.now)
        self._purge(buffer, ctx)
        while buffer.size > self.capacity and len(buffer) > 1:
            ctx.drop(buffer.take_any(ctx.random.randrange), "overflow")
        self._signal(destination, peer, ctx)

    def _hold_direct(self, event: Sendable | Batch, size: int, peer: str, ctx: Context) -> None:
        destination = self._channels[ctx].waiting[peer]
        if destination.direct_bytes < MAX_DIRECT:
            destination.direct.append((event, size))
            destination.direct_bytes += size
        else:
            _give_up([event], peer, "overflow", ctx)
        self._signal(destination, peer, ctx)

    def _purge(self, buffer: ObsolescenceBuffer, ctx: Context) -> None:
        if self.purge and (2 * buffer.size > self.capacity or ctx.now - buffer.since >= self.delay):
            while (obsolete := buffer.take_obsolete()) is not None:
                ctx.drop(obsolete, "obsolete")

    def _drain(self, peer: str, ctx: Context) -> None:
        """One message at a time, so that the backlog stays here once the link is full."""
        waiting = self._channels[ctx].waiting
        destination = waiting.get(peer)
        if destination is None or destination.link_blocked:
            return
        if destination.control:
            ctx.down(destination.control.popleft())
        elif destination.direct:
            event, size = destination.direct.popleft()
            destination.direct_bytes -= size
            ctx.down(event)
        elif destination.data:
            self._purge(destination.data, ctx)
            ctx.down(destination.data.take())
        else:
            del waiting[peer]
        self._signal(destination, peer, ctx)
        ctx.soon(self._drain, peer, ctx)

    def _signal(self, destination: _Destination, peer: str, ctx: Context) -> None:
        if destination.mark.update(destination.data.size + destination.direct_bytes):
            ctx.up(destination.mark.event(peer))

    def _abandon(self, peer: str, ctx: Context, reason: str, *, keep_control: bool) -> None:
        if (destination := self._channels[ctx].waiting.get(peer)) is None:
            return
        while destination.data:
            ctx.drop(destination.data.take(), reason)
        direct, destination.direct_bytes = [event for event, _ in destination.direct], 0
        destination.direct.clear()
        if reason == "disconnected":  # The peer is no longer a neighbour, but is still there.
            for event in direct:
                ctx.down(event)
        else:
            _give_up(direct, peer, reason, ctx)
        while destination.control:
            if keep_control:
                ctx.down(destination.control.popleft())
            else:
                ctx.drop(destination.control.popleft(), reason)
        self._signal(destination, peer, ctx)


def _rows(event: Sendable | Batch) -> int:
    return len(event) if isinstance(event, Batch) else 1


def _give_up(events: list[Sendable | Batch], peer: str, reason: str, ctx: Context) -> None:
    for event in events:
        ctx.drop(event, reason)
    if count := sum(_rows(event) for event in events if event.is_message):
        ctx.notify(Undelivered(peer, count, 0, "its link could not take them"))
