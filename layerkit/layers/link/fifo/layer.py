"""The events and parameters of `fifo`."""

from __future__ import annotations

import functools
from typing import Any

import attrs

from layerkit import events
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    ChannelInit,
    Context,
    Sendable,
    Stop,
    down,
    up,
)
from layerkit.kernel.notices import Mismatch, Undelivered
from layerkit.layers.common.aliases import Aliases, Verdict
from layerkit.layers.common.join_barrier import JoinBarrier
from layerkit.layers.common.reliable_link import ReliableLink
from layerkit.properties import (
    BROADCAST,
    FLOW_CONTROL,
    GROUP,
    LOSSY,
    ORDERED,
    PURGES,
    RELIABLE,
    UNICAST,
    UNIQUE,
)
from layerkit.toolkit import encode_rows

from .events import Ack, Close, ControlData, FifoData, FifoOpen, Reset
from .link import FifoLink, LinkTable

#: Checks of each link within one `timeout`.
CHECKS = 20


@attrs.define
class Fifo(ReliableLink):
    """Reliable, ordered, exactly-once links to each peer, over links that promise nothing.

    It acknowledges selectively, times out by the measured round trip, keeps a congestion window,
    and tells the layer above when a peer cannot take more. When a peer dies or restarts, what it
    had not confirmed is reported and the link starts afresh. Channels that share one session, on
    both nodes, get one order. A message with no `to` goes to every linked peer.
    """

    provides = (
        *(FifoOpen, FifoData, ControlData, Ack, Close, Reset),
        *(events.Blocked, events.Writable, events.LinkUp, events.LinkDown, events.Joined),
    )
    gives = (RELIABLE, ORDERED, UNIQUE, FLOW_CONTROL)
    needs = (UNICAST,)
    spoils = (BROADCAST, GROUP, LOSSY, PURGES)
    hides = (Sendable, events.Join)

    _table: LinkTable = attrs.field(init=False)
    _aliases: Aliases = attrs.field(init=False)
    #: For each channel, the names that `Connect` asked for.
    _pins: dict[Context, set[str]] = attrs.field(factory=dict, init=False)

    def on_open(self, ctx: Context) -> None:
        self._table = LinkTable(ctx, self, self._unalias)
        self._aliases = Aliases(ctx, self._unalias)
        ctx.every(self.timeout / CHECKS, self._check)

    @up(ChannelInit)
    def open(self, event: ChannelInit, ctx: Context) -> None:
        def is_linked(name: str) -> bool:
            return name in self._table.links and self._table.links[name].peer in peers

        peers = self._table.peers[ctx] = {}
        self._pins[ctx] = set()
        self._table.barriers[ctx] = JoinBarrier(
            ctx, peers, functools.partial(self._transmit, ctx=ctx), is_linked
        )

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._table.barriers[ctx].close()
        for link in self._distinct():
            if ctx in link.bindings:
                link.leave(ctx, "the channel closed")
        self._table.paused.discard(ctx)
        del self._table.peers[ctx], self._table.barriers[ctx], self._pins[ctx]

    # From above

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        if not self._table.barriers[ctx].holds(event):
            self._transmit(event, ctx)
        elif event.to is not None and (link := self._link(event.to, ctx)) is not None:
            link.binding(ctx)
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop:
        """Fills packets with the rows. Unless every link is open and has room, they go singly."""
        barrier, peers = self._table.barriers[ctx], self._table.peers[ctx]
        if not barrier.reaching or not batch.is_message:
            return SPLIT
        if barrier.absent if batch.to is None else batch.to not in peers:
            return SPLIT
        links = list(peers.values()) if batch.to is None else [peers[batch.to]]
        rows = encode_rows(batch)
        size = sum(map(len, rows))
        if any(each.outbound.queued + size > self.max_buffer for each in links):
            return SPLIT
        for link in links:
            link.send_all(rows, ctx)
        return STOP

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        self._table.barriers[ctx].join(event.contacts)
        for contact in event.contacts:
            self.connect(events.Connect(contact), ctx)
        return STOP

    @down(events.ContactsChanged)
    def replace_contacts(self, event: events.ContactsChanged, ctx: Context) -> Stop:
        self._table.barriers[ctx].replace(
            event.contacts,
            lambda contact: self.connect(events.Connect(contact), ctx),
            lambda contact: self.disconnect(events.Disconnect(contact), ctx),
        )
        return STOP

    @down(events.Connect)
    def connect(self, event: events.Connect, ctx: Context) -> Stop:
        if (link := self._link(event.peer, ctx)) is not None:
            self._pins[ctx].add(event.peer)
            binding = link.binding(ctx)
            binding.pinned, binding.released = True, False
        return STOP

    @down(events.Disconnect)
    def disconnect(self, event: events.Disconnect, ctx: Context) -> Stop:
        link = self._table.links.get(event.peer)
        self._pins[ctx].difference_update(link.names if link else [event.peer])
        if link is not None and (binding := link.bindings.get(ctx)) is not None:
            binding.pinned, binding.released = False, True
            binding.told |= not binding.is_open and not any(link.unconfirmed(ctx))
        return STOP

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> Stop:
        """The layers below go on reading, or acknowledgements would stop too."""
        if isinstance(event, events.PauseReading):
            self._table.paused.add(ctx)
        else:
            self._table.paused.discard(ctx)
            for link in self._distinct():
                if link.inbound.size:
                    link.deliver()
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> Stop:
        self._table.barriers[ctx].flush(event)
        for link in self._distinct():
            event.report(sum(link.unconfirmed(ctx)))
        return STOP

    # From below

    @up(FifoOpen)
    def hello(self, event: FifoOpen, ctx: Context) -> Stop:
        peer = event.source or ""
        self._unalias(peer)  # It is a node's own address, whatever it was taken for.
        known = self._table.links.get(peer)
        named = None
        if event.yours and (known is None or not known.up or event.yours != known.mine):
            others = (
                each for each in self._table.links.values() if each is not known and not each.up
            )
            named = next((each for each in others if each.mine == event.yours), None)
        if named is not None:  # We greeted it under another name.
            self._aliases.judge(named.peer, peer, functools.partial(self._judged, named, peer, ctx))
        elif event.yours and (known is None or event.yours not in (known.mine, known.candidate[0])):
            self._disown(event, event.yours, ctx)
        elif event.mine and (link := self._link(peer, ctx)) is not None:
            link.greeted(event, ctx)
        return STOP

    @up(FifoData, Ack, Close)
    def packet(self, event: FifoData | Ack | Close, ctx: Context) -> Stop:
        link = self._table.links.get(event.source or "")
        if isinstance(event, Close):
            binding = link.bindings.get(ctx) if link and link.mine == event.token else None
            if link is not None and binding is not None and binding.is_open:
                link.unbind(ctx, "it closed the channel", failed=False)
        elif link is None or not link.accepts(event.token, ctx):
            self._disown(event, event.token, ctx)
        elif isinstance(event, FifoData):
            link.arrived(event, ctx)
        else:
            link.acknowledged(event)
        return STOP

    @up(Reset)
    def unknown(self, event: Reset, ctx: Context) -> Stop:
        link = self._table.links.get(event.source or "")
        if link is not None and link.theirs == event.token:
            if link.up:
                link.fail("it restarted, or gave the link up")
            else:
                link.theirs = 0
        return STOP

    @up(Sendable)
    def foreign(self, event: Sendable, ctx: Context) -> Stop:
        ctx.drop(event, "mismatch")
        detail = f"it sent {type(event).__name__} without `fifo`"
        ctx.notify(Mismatch(event.source or "", detail))
        ctx.down(events.StackMismatch(event.source or "", detail))
        return STOP

    @up(events.Suspect)
    def suspect(self, event: events.Suspect, ctx: Context) -> None:
        if (link := self._table.links.get(event.peer)) is not None and link.up:
            link.fail("it is suspected to have failed")

    @up(events.LinkUp, events.LinkDown, events.Blocked, events.Writable)
    def lower_link(self, event: Any, ctx: Context) -> Stop:
        """Links and flow control are this layer's to report."""
        if isinstance(event, events.LinkDown) and event.peer in self._table.links:
            self._table.links[event.peer].reason = event.reason
        return STOP

    def stats(self) -> dict[str, Any]:
        links = [each for each in self._distinct() if each.up]
        return {
            "links": sorted(each.peer for each in links),
            "buffered_bytes": sum(each.outbound.load + each.inbound.size for each in links),
            "round_trips": {each.peer: each.outbound.congestion.round_trip for each in links},
            "windows": {each.peer: int(each.outbound.congestion.window) for each in links},
        }

    def _transmit(self, event: Sendable, ctx: Context) -> None:
        data = ctx.encode(event)
        if event.to is None:
            for each in list(self._table.peers[ctx].values()):
                each.send(event, data, ctx)
            if (barrier := self._table.barriers[ctx]).absent:
                barrier.passed_over(event)
        elif (link := self._link(event.to, ctx)) is not None:
            link.send(event, data, ctx)
        elif event.is_message:
            ctx.notify(Undelivered(event.to, 1, 0, "there are too many links"))

    def _link(self, peer: str, ctx: Context) -> FifoLink | None:
        if peer not in self._table.links:
            if len(self._table.links) >= self.max_links:
                ctx.drop(None, "too_many_links")
                return None
            self._table.links[peer] = FifoLink(self._table, peer)
        return self._table.links[peer]

    def _judged(self, named: FifoLink, peer: str, ctx: Context, verdict: Verdict) -> None:
        """`peer` has answered the `FifoOpen` of the link `named`."""
        if ctx.closed or named.up or self._table.links.get(named.peer) is not named:
            return
        if (link := self._link(peer, ctx)) is None:
            return
        if verdict is Verdict.SAME:
            self._table.forget(named)
            link.absorb(named)
            self._table.links.update(dict.fromkeys(link.names, link))
        elif ctx in named.bindings:
            named.stand_in(link, ctx)

    def _unalias(self, name: str) -> None:
        link = self._table.links.get(name)
        if link is None or link.peer == name:
            return
        self._aliases.forget(name)
        link.remove_alias(name)
        for ctx, pins in self._pins.items():
            if name in pins:
                if ctx in link.bindings and pins.isdisjoint(link.names):
                    link.bindings[ctx].pinned = False
                ctx.after(0, functools.partial(self._reconnect, name, ctx))

    def _reconnect(self, name: str, ctx: Context) -> None:
        if name in self._pins[ctx]:
            self.connect(events.Connect(name), ctx)

    def _distinct(self) -> list[FifoLink]:
        return [link for name, link in self._table.links.items() if name == link.peer]

    def _disown(self, event: Sendable, token: int, ctx: Context) -> None:
        ctx.drop(event, "old_link")
        ctx.down(Reset(token, to=event.source))

    def _check(self) -> None:
        for link in self._distinct():
            link.age(self.timeout / CHECKS)
