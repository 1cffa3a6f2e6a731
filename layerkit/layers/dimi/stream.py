"""The `stream` layer: its parameters, and what it does with each event."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    ChannelInit,
    Context,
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
from layerkit.layers.common import events as common
from layerkit.layers.common.backpressure import BackPressure
from layerkit.toolkit import Ranges
from layerkit.toolkit.duplicates import key_of
from layerkit.toolkit.ranges import MAX_NUMBER

from . import events, wire
from .errors import ChannelDestroyed
from .flow import Flow
from .intake import MAX_RANGES
from .star import Star
from .unit import Unit

#: Seconds between reports of progress, and between looks for what is missing.
TICK = 0.5


@attrs.define(eq=False)
class Stream(Layer):
    """Delivers one producer's messages once each and in order, and reports any gap.

    Every unit keeps the latest messages in a bounded buffer. A unit that gets a new parent asks
    it for the stream from the first sequence number that it lacks. A slow child or application
    holds up nobody: it reads the buffer at its own pace, and has a gap if it falls out of it.
    With no `tree` below, consumers join the producer itself, and resume when a link breaks.
    """

    provides = (common.Joined, wire.Fetch, events.CaughtUp)
    gives = ("ordered", "unique")
    spoils = ("unicast", "broadcast")
    shareable = False

    buffer: Size = param(16 * 2**20, "bytes of messages kept, by all the unit's channels", least=1)
    wait_for: Literal["most", "all"] = param(
        "most", "the consumers whose pace `send` keeps to; with `all`, a slow one slows the rest"
    )

    flow: Flow | None = attrs.field(default=None, init=False)
    backpressure: BackPressure = attrs.field(init=False)
    blocked: set[str] = attrs.field(factory=set, init=False)
    paused: bool = attrs.field(default=False, init=False)
    consuming: bool = attrs.field(default=True, init=False)
    _relay: events.Relay | None = attrs.field(default=None, init=False)
    _star: Star | None = attrs.field(default=None, init=False)

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        Unit.attach(ctx)
        self.backpressure = BackPressure(ctx, ())
        ctx.every(TICK, self._tick)

    @down(ChannelClose)
    def stop(self, event: ChannelClose, ctx: Context) -> None:
        if self.flow is not None:
            self.flow.close()
        self.flow = None
        Unit.of(ctx).detach(ctx)

    # The tree

    @up(events.Entered)
    def entered(self, event: events.Entered, ctx: Context) -> None:
        relay, old = self._relay, self.flow
        start = (
            relay.since
            if relay is not None and relay.incarnation == event.charter.incarnation
            else None
        )
        if old is None:
            self.flow = Flow(self, ctx, event, start)
            return
        parents, children = list(old.intake.sources), list(old.feeds.readers)
        old.abandon()
        self.flow = Flow(self, ctx, event, 0)
        for member in parents:
            self.flow.intake.add(member, 0)
        for member in children:
            self.flow.add_child(member)

    @up(events.ParentAdded, events.ParentLost, events.ChildAdded, events.ChildLost)
    def kin_changed(self, event: Any, ctx: Context) -> None:
        if (flow := self.flow) is None:
            return
        match event:
            case events.ParentAdded():
                flow.intake.add(event.member, flow.start)
                flow.report_anew()
            case events.ParentLost():
                flow.intake.remove(event.member)
                flow.advanced()
            case events.ChildAdded():
                flow.add_child(event.member)
            case events.ChildLost():
                flow.remove_child(event.member, event.stranded)

    @up(common.Joined)
    def joined(self, event: common.Joined, ctx: Context) -> Stop:
        """The channel is ready when it knows where its stream begins."""
        return STOP

    @up(common.Ended)
    def ended(self, event: common.Ended, ctx: Context) -> Stop | None:
        if self.flow is None or not isinstance(event.error, ChannelDestroyed):
            return None
        self.flow.end(event)
        return STOP

    @down(events.Retire, events.Relay)
    def stop_consuming(self, event: events.Retire | events.Relay, ctx: Context) -> None:
        self.consuming = False
        self._relay = event if isinstance(event, events.Relay) else None

    @down(wire.Enter)
    def note_position(self, event: wire.Enter, ctx: Context) -> None:
        if self.flow is not None and self.flow.history is not None:
            event.charter, event.since = self.flow.charter, self.flow.history.head

    # In its absence

    @down(common.Join)
    def join(self, event: common.Join, ctx: Context) -> Stop | None:
        below = ctx.bound.contexts[ctx.position + 1 :]
        if any(events.Entered in each.session.layer.provides for each in below):
            return None
        self._star = Star(self, ctx, event.contacts)
        return STOP

    @up(common.LinkUp, common.LinkDown)
    def link_changed(self, event: common.LinkUp | common.LinkDown, ctx: Context) -> None:
        if self._star is not None and isinstance(event, common.LinkUp):
            self._star.link_up(event.peer)
        elif self._star is not None and isinstance(event, common.LinkDown):
            self._star.link_down(event.peer, failed=event.failed)

    @up(wire.Accept)
    def accepted(self, event: wire.Accept, ctx: Context) -> Stop:
        if self._star is not None and event.source is not None:
            self._star.accepted(event.source, event.charter)
        return STOP

    # Messages

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None:
            return None
        self._produce(event, ctx.encode(event), ctx.wall_time, ctx)
        return STOP

    @down(events.Produce)
    def produce(self, event: events.Produce, ctx: Context) -> Stop:
        self._produce(ctx.decode(event.body), event.body, event.produced, ctx)
        return STOP

    @up(wire.Data, wire.Span, wire.Skip, wire.Fetch, wire.Refetch, wire.Progress)
    def receive(self, event: Any, ctx: Context) -> Stop:
        flow, sender = self.flow, event.source
        if flow is None or event.incarnation != flow.charter.incarnation:
            ctx.drop(event, "other_channel")
            return STOP
        match event:
            case wire.Data():
                flow.data(sender, event)
            case wire.Progress():
                if min(event.consumers, event.behind, event.stalled, event.safe, event.read) < 0:
                    raise Malformed("a count is negative")
                flow.progress(sender, event)
            case wire.Span():
                flow.span(sender, event)
            case wire.Skip():
                flow.intake.skip(sender, event)
            case wire.Fetch():
                if not 0 <= (event.start or 0) < MAX_NUMBER:
                    raise Malformed("a sequence number is out of range")
                flow.feeds.fetch(sender, event.start)
            case wire.Refetch():
                flow.feeds.refetch(sender, Ranges.from_wire(event.ranges, MAX_RANGES))
        return STOP

    # Flow control

    @up(common.Blocked, common.Writable)
    def flow_changed(self, event: common.Blocked | common.Writable, ctx: Context) -> Stop:
        if event.peer is not None and isinstance(event, common.Blocked):
            self.blocked.add(event.peer)
        elif event.peer is not None:
            self.blocked.discard(event.peer)
            if self.flow is not None:
                ctx.soon(self.flow.feeds.resume, event.peer)
        return STOP

    @down(common.PauseReading, common.ResumeReading)
    def pause(self, event: common.PauseReading | common.ResumeReading, ctx: Context) -> Stop:
        """The unit reads on, for its children's sake."""
        self.paused = isinstance(event, common.PauseReading)
        if self.flow is not None and not self.paused:
            ctx.soon(self.flow.advanced)
        return STOP

    @down(common.Flush)
    def flush(self, event: common.Flush, ctx: Context) -> Stop:
        if self.flow is not None and (unsafe := self.flow.unsafe):
            event.report(unsafe)
            self.flow.hurry()
        ctx.down(common.Flush())
        return STOP

    def stats(self) -> dict[str, Any]:
        return {} if self.flow is None else self.flow.stats()

    def _tick(self) -> None:
        if self.flow is not None:
            self.flow.tick()

    def _produce(self, event: Sendable, body: bytes, produced: float, ctx: Context) -> None:
        if self.flow is None or not self.flow.root or self.flow.feeds.final:
            ctx.drop(event, "not_producer")
            ctx.notify(Undelivered(None, 1, 0, "this unit produces for no channel"))
        else:
            self.flow.produce(key_of(event), body, produced)
