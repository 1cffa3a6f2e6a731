"""The `mobility` layer: its parameters, and what it does with each event."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit.kernel import (
    STOP,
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
from layerkit.layers.common import events as common

from . import events, names, wire
from .cell import Cell, Home, Service
from .roaming import Consumer, Whereabouts
from .unit import Unit
from .uplink import Outboxes, Producer


@attrs.define(eq=False)
class Mobility(Layer):
    """Cells of a base and its nodes, which may disconnect for a while and move to other bases.

    A base enters channels for its nodes and keeps their stream while they are away. A node that
    moves reads from both bases until they deliver the same message. A producer at a node keeps
    its messages until the base at which it created the channel has them, wherever it has moved.
    A unit that is neither a base nor a node passes everything on.
    """

    provides = (common.Joined, wire.Enter)
    requires = (events.Drafted, events.CaughtUp)
    shareable = False

    serve: bool = param(False, "be a base")
    base: str | None = param(None, "be a node, beginning in the cell of this base")
    buffer: Size = param(16 * 2**20, "bytes that a node's producers keep while away", least=1)
    overflow: Literal["block", "discard", "exception", "throw-exception"] = param(
        "block", "what `send` does when that buffer is full"
    )
    absence: Duration = param(600.0, "for which a base waits for a node that is away", least=0.1)
    persist: bool | None = param(None, "at a node, what `persist` of `tree` is at other units")

    _unit: Unit = attrs.field(init=False)
    _cell: Cell = attrs.field(init=False)
    _service: Service = attrs.field(init=False)
    _whereabouts: Whereabouts = attrs.field(init=False)
    _consumer: Consumer | None = attrs.field(default=None, init=False)
    _producer: Producer | None = attrs.field(default=None, init=False)
    _home: Home | None = attrs.field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        if self.serve and self.base is not None:
            raise ValueError("a unit is a base (`serve`) or a node (`base`), not both")
        self.base = self.base and names.read_unit(self.base)

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        self._unit = Unit.attach(ctx)
        self._cell, self._whereabouts = self._unit.part(Cell), self._unit.part(Whereabouts)
        self._service = self._cell.services.setdefault(ctx.channel, Service())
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
        self._cell.services.pop(ctx.channel, None)
        self._unit.detach(ctx)

    # The application

    @down(common.Join)
    def join(self, event: common.Join, ctx: Context) -> Stop | None:
        contacts = tuple(names.read_contact(each, ctx.channel) for each in event.contacts)
        if self.base is None or ctx.channel in self._unit.proxies:
            self._service.contacts = contacts
            return None
        if contacts:
            by_url = any("://" in each for each in event.contacts)
            persists = not by_url if self.persist is None else self.persist
            self._consumer = Consumer(ctx, self._whereabouts, contacts, persists=persists)
            self._whereabouts.add(self._consumer, self.base)
        else:
            ctx.up(common.Joining((self.base,)))
            ctx.down(events.Draft())
        return STOP

    @up(events.Drafted)
    def drafted(self, event: events.Drafted, ctx: Context) -> Stop:
        buffer = self._unit.part(Outboxes), self.buffer, self.overflow
        self._producer = Producer(ctx, self._whereabouts, event.charter, *buffer)
        self._whereabouts.add(self._producer, self.base or "")
        return STOP

    @down(events.Suspend, events.Resume, events.Move)
    def roam(self, event: events.Suspend | events.Resume | events.Move, ctx: Context) -> Stop:
        if self.base is None:
            raise ConfigError("only a node disconnects and moves: set `mobility.base`")
        if isinstance(event, events.Suspend):
            self._whereabouts.suspend()
        elif isinstance(event, events.Resume):
            self._whereabouts.resume(event.base and names.read_unit(event.base))
        else:
            self._whereabouts.move(names.read_unit(event.base))
        return STOP

    @down(events.Describe)
    def describe(self, event: events.Describe, ctx: Context) -> Stop | None:
        if (roamer := self._consumer or self._producer) is not None:
            event.url = roamer.url
            return STOP

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if self._producer is not None and event.to is None:
            self._producer.send(event)
            return STOP

    @down(events.DestroyChannel, events.Retire, common.Flush)
    def wind_up(self, event: Any, ctx: Context) -> Stop | None:
        if self._producer is None:
            return None
        if isinstance(event, common.Flush):
            event.report(self._producer.held)
        elif isinstance(event, events.Retire):
            raise ConfigError("a producer cannot leave its channel: destroy it, or close it")
        else:
            self._producer.destroy()
        return STOP

    # The layers below

    @up(events.Entered)
    def entered(self, event: events.Entered, ctx: Context) -> None:
        self._service.charter = event.charter
        if self._consumer is not None:
            self._consumer.priority = event.charter.priority
        if event.root and ctx.channel in self._unit.proxies:
            if self._home is not None:
                self._home.close()
            self._home = Home(ctx, event.charter, self.absence)

    @up(common.Joined, common.Ended, events.Idle)
    def fared(self, event: common.Joined | common.Ended | events.Idle, ctx: Context) -> None:
        service, proxy = self._service, ctx.channel in self._unit.proxies
        if isinstance(event, common.Joined):
            service.joined = True
        elif isinstance(event, common.Ended):
            service.error = event.error
        else:
            service.charter, service.joined = None, False
            service.error = service.error or ChannelClosed("nobody was interested")
        if self._consumer is not None and not isinstance(event, common.Joined):
            self._consumer.stop()
        self._cell.review(ctx.channel)
        if proxy and service.error is not None and not service.joined:
            self._unit.close_proxy(ctx.channel)

    @up(events.ParentAdded, events.ParentLost, events.CaughtUp)
    def parent_changed(self, event: Any, ctx: Context) -> None:
        if (consumer := self._consumer) is None:
            return
        match event:
            case events.ParentAdded():
                consumer.parent_added(event.member)
            case events.ParentLost():
                consumer.parent_lost(event.member)
            case events.CaughtUp():
                consumer.caught_up(event.member)

    @up(common.LinkDown)
    def link_down(self, event: common.LinkDown, ctx: Context) -> None:
        if (roamer := self._consumer or self._producer) is not None:
            roamer.link_down(event.peer, event.reason, absent=event.absent)
        elif event.absent and ctx.channel == names.CELL:
            self._cell.root_absent(event.peer)

    @up(common.Blocked, common.Writable)
    def flow(self, event: common.Blocked | common.Writable, ctx: Context) -> None:
        if self._home is not None and event.peer is None:
            self._home.flow(blocked=isinstance(event, common.Blocked))

    # Other units

    @up(wire.Enter, wire.Open, wire.Admitted, wire.Denied, wire.Upload, wire.Poll, wire.Taken)
    def receive(self, event: Sendable, ctx: Context) -> Stop:
        sender, roamer = event.source or "", self._consumer or self._producer
        at_cell = ctx.channel == names.CELL
        match event:
            case wire.Upload() | wire.Poll() if self._home is not None:
                self._home.take(event)
            case wire.Taken() if self._producer is not None:
                self._producer.taken(event)
            case wire.Upload() | wire.Poll() if at_cell:
                self._cell.forward(event, sender, ctx)
            case wire.Taken() if at_cell:
                self._cell.confirm(event, sender, ctx)
            case wire.Enter() if at_cell:
                self._cell.enter(event, sender, ctx)
            case wire.Open() if at_cell:
                self._cell.open(event, sender, ctx)
            case wire.Admitted() if roamer is not None and names.is_member(event.member):
                roamer.admitted(event.member, event.base)
            case wire.Denied() if roamer is not None:
                roamer.denied(event)
            case _:
                ctx.drop(event, "unasked")
        return STOP

    def stats(self) -> dict[str, Any]:
        if (roamer := self._consumer or self._producer) is None:
            if not self.serve:
                return {"role": "unit"}
            return {"role": "base", "proxies": [x for x in self._unit.proxies if x != names.CELL]}
        where = self._whereabouts
        state = {
            "role": "node",
            "url": roamer.url,
            "base": where.base,
            "connected": where.connected,
        }
        if self._producer is not None:
            state |= {"buffered": self._producer.held, "buffered_bytes": self._producer.size}
        return state
