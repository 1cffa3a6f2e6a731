"""The parameters of `mobility`, and its handlers, which pass each event to the base or the node."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit import events as common
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    ChannelClosed,
    ChannelInit,
    ConfigError,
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

from .. import events, names, wire
from ..unit import Unit
from .cell import Cell, HomeAgent, ServedChannel
from .producer import MobileProducer
from .roaming import Attachment, MobileConsumer


@attrs.define(eq=False)
class MobilityLayer(Layer):
    """Cells of a base and its nodes, which may disconnect for a while and move to other bases.

    A base joins channels for its nodes, and buffers their streams while they are away. A node that
    moves reads from both bases until the new one has caught up. A producer at a node keeps its
    messages until the base at which it created the channel has them, wherever it has moved. In a
    unit that is neither a base nor a node, the layer does nothing.
    """

    provides = (common.Joined, wire.Enter)
    requires = (common.Join, events.Drafted, events.CaughtUp)
    hides = ()
    shareable = False

    serve: bool = param(False, "be a base, which serves mobile nodes")
    base: str | None = param(None, "be a mobile node, whose first base has this address")
    buffer: Size = param(16 * 2**20, "bytes a node's producers keep while offline", least=1)
    overflow: Literal["block", "discard", "exception", "throw-exception"] = param(
        "block", "what `send` does when a disconnected node has filled `buffer`"
    )
    absence: Duration = param(600.0, "time that a base waits for an absent node", least=0.1)
    persist: bool | None = param(None, "`tree.persist`, for a consumer at a mobile node")
    bases: tuple[str, ...] = param((), "be a mobile node that moves among these bases by itself")

    _unit: Unit = attrs.field(init=False)
    _cell: Cell = attrs.field(init=False)
    _served: ServedChannel = attrs.field(init=False)
    _attachment: Attachment = attrs.field(init=False)
    _consumer: MobileConsumer | None = attrs.field(default=None, init=False)
    _producer: MobileProducer | None = attrs.field(default=None, init=False)
    _home_agent: HomeAgent | None = attrs.field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        if self.serve and (self.base is not None or self.bases):
            raise ValueError("a unit is a base (`serve`) or a node (`base`), not both")
        self.base = self.base and names.read_unit(self.base)
        if self.bases:
            first = (self.base,) if self.base else ()
            self.bases = tuple(dict.fromkeys((*first, *map(names.read_unit, self.bases))))
            self.base = self.bases[0]

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        self._unit = Unit.attach(ctx)
        self._cell, self._attachment = self._unit.part(Cell), self._unit.part(Attachment)
        self._served = self._cell.channels.setdefault(ctx.channel, ServedChannel())
        if ctx.channel == names.CELL:
            self._cell.ctx = ctx
        if self.serve:
            self._cell.is_base = True
            self._unit.keep_cell(ctx)
        ctx.down(events.AllowAbsence(self.absence))

    @down(ChannelClose)
    def stop(self, event: ChannelClose, ctx: Context) -> None:
        if self._producer is not None:
            self._producer.close()
        if self._consumer is not None:
            self._consumer.stop()
        if ctx.channel == names.CELL:
            self._cell.ctx, self._cell.is_base = None, False
        self._cell.channels.pop(ctx.channel, None)
        self._unit.detach(ctx)

    # The application

    @down(common.Join)
    def join(self, event: common.Join, ctx: Context) -> Stop | None:
        contacts = tuple(names.read_contact(each, ctx.channel) for each in event.contacts)
        if self.base is None or ctx.channel in self._unit.proxies:
            self._served.contacts = contacts
            return None
        if contacts:
            persists = names.persists(self.persist, event.contacts)
            self._consumer = MobileConsumer(ctx, self._attachment, contacts, persists=persists)
            self._attachment.add(self._consumer, self.base)
            self._attachment.choose_among(self.bases)
        else:
            ctx.up(common.Joining((self.base,)))
            ctx.down(events.DraftDescriptor())
        return STOP

    @up(events.Drafted)
    def drafted(self, event: events.Drafted, ctx: Context) -> Stop:
        attachment, descriptor = self._attachment, event.descriptor
        self._producer = MobileProducer(ctx, attachment, descriptor, self.buffer, self.overflow)
        attachment.add(self._producer, self.base or "")
        attachment.choose_among(self.bases)
        return STOP

    @down(events.Suspend, events.Resume, events.Move)
    def roam(self, event: events.Suspend | events.Resume | events.Move, ctx: Context) -> Stop:
        if self.base is None:
            raise ConfigError("only a node disconnects and moves: set `mobility.base`")
        if isinstance(event, events.Suspend):
            self._attachment.suspend()
        elif isinstance(event, events.Resume):
            self._attachment.resume(event.base and names.read_unit(event.base))
        else:
            self._attachment.move(names.read_unit(event.base))
        return STOP

    @down(events.Describe)
    def describe(self, event: events.Describe, ctx: Context) -> Stop | None:
        if (channel := self._consumer or self._producer) is not None:
            event.url = channel.url
            return STOP

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if self._producer is not None and event.to is None:
            self._producer.send(event)
            return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        return None if self._producer is None else SPLIT

    @down(events.DestroyChannel, events.Retire, common.Flush)
    def end_production(self, event: Any, ctx: Context) -> Stop | None:
        if self._producer is None:
            return None
        if isinstance(event, common.Flush):
            event.report(len(self._producer.held))
        elif isinstance(event, events.Retire):
            raise ConfigError("a producer cannot leave its channel: destroy it, or close it")
        else:
            self._producer.destroy()
        return STOP

    # The layers below

    @up(events.Entered)
    def entered(self, event: events.Entered, ctx: Context) -> None:
        self._served.descriptor = event.descriptor
        if self._consumer is not None:
            self._consumer.priority = event.descriptor.priority
        if event.root and ctx.channel in self._unit.proxies:
            if self._home_agent is not None:
                self._home_agent.close()
            self._home_agent = HomeAgent(ctx, event.descriptor, self.absence)

    @up(common.Joined, common.Ended, events.LeftTree)
    def membership_changed(self, event: Any, ctx: Context) -> None:
        served, proxy = self._served, ctx.channel in self._unit.proxies
        if isinstance(event, common.Joined):
            served.joined = True
        elif isinstance(event, common.Ended):
            served.error = event.error
        else:
            served.descriptor, served.joined = None, False
            served.error = served.error or ChannelClosed("nobody was interested")
        if self._consumer is not None and not isinstance(event, common.Joined):
            self._consumer.stop()
        self._cell.review(ctx.channel)
        if proxy and served.error is not None and not served.joined:
            self._unit.close_proxy(ctx.channel)

    @up(events.ParentAdded, events.ParentLost, events.CaughtUp)
    def parent_changed(self, event: Any, ctx: Context) -> None:
        if self._consumer is not None:
            self._consumer.parent_changed(event)

    @up(common.LinkDown)
    def link_down(self, event: common.LinkDown, ctx: Context) -> None:
        if (channel := self._consumer or self._producer) is not None:
            if event.failed:
                self._attachment.unreachable(names.unit_of(event.peer))
            channel.link_down(event.peer, event.reason, absent=event.absent)
        elif event.absent and ctx.channel == names.CELL:
            self._cell.root_absent(event.peer)

    @up(common.Blocked, common.Writable)
    def back_pressure(self, event: common.Blocked | common.Writable, ctx: Context) -> None:
        if self._home_agent is not None and event.peer is None:
            self._home_agent.set_blocked(isinstance(event, common.Blocked))

    # Other units

    @up(wire.Enter, wire.Open, wire.Admitted, wire.Denied, wire.Upload, wire.Poll, wire.Taken)
    def receive(self, event: Sendable, ctx: Context) -> Stop:
        sender, channel = event.source or "", self._consumer or self._producer
        at_cell = ctx.channel == names.CELL
        match event:
            case wire.Upload() | wire.Poll() if self._home_agent is not None:
                self._home_agent.take(event)
            case wire.Taken() if self._producer is not None:
                self._producer.taken(event)
            case wire.Upload() | wire.Poll() if at_cell:
                self._cell.forward(event, sender, ctx)
            case wire.Taken() if at_cell:
                self._cell.forward_ack(event, sender, ctx)
            case wire.Enter() if at_cell:
                self._cell.enter(event, sender, ctx)
            case wire.Open() if at_cell:
                self._cell.open(event, sender, ctx)
            case wire.Admitted() if channel is not None and names.is_member(event.member):
                channel.admitted(event.member, event.base)
            case wire.Denied() if channel is not None:
                channel.denied(event)
            case _:
                ctx.drop(event, "unasked")
        return STOP

    def stats(self) -> dict[str, Any]:
        if (channel := self._consumer or self._producer) is None:
            if not self.serve:
                return {"role": "unit"}
            proxies = [name for name in self._unit.proxies if name != names.CELL]
            return {"role": "base", "proxies": proxies}
        base, connected = self._attachment.base, self._attachment.connected
        state = {"role": "node", "url": channel.url, "base": base, "connected": connected}
        if self._producer is not None:
            state |= {"buffered": len(self._producer.held), "buffered_bytes": self._producer.size}
        return state
