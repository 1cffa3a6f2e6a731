"""The parameters of `stream`, and its handlers, which pass each event to the `StreamState`."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit import events as common
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    ChannelInit,
    Context,
    Event,
    Layer,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.events import key_of
from layerkit.kernel.notices import Undelivered
from layerkit.properties import (
    BROADCAST,
    FLOW_CONTROL,
    GROUP,
    LOSSY,
    ONE_SENDER,
    ORDERED,
    PUBSUB,
    PURGES,
    REPAIRED,
    UNICAST,
    UNIQUE,
)
from layerkit.toolkit import encode_rows

from .. import events, wire
from ..errors import ChannelDestroyed
from ..unit import Unit
from .star import StarTopology
from .state import FlowControl, StreamState

#: Seconds between periodic progress reports, and between checks for missing messages.
TICK = 0.5


@attrs.define(eq=False)
class StreamLayer(Layer):
    """Delivers one producer's messages once each and in order, and reports any gap.

    Every unit keeps the latest messages in a bounded buffer. A unit that gets a new parent asks
    it for the stream from the first sequence number that it lacks. A slow child or application
    holds up nobody: it reads the buffer at its own pace, and has a gap if it falls out of it.
    With no `tree` below, consumers connect to the producer itself, and resume after a broken link.
    """

    provides = (common.Joined, wire.Fetch, events.CaughtUp)
    requires = (common.Join, common.LinkUp)
    gives = (GROUP, ONE_SENDER, ORDERED, UNIQUE, REPAIRED, PURGES)
    needs = (FLOW_CONTROL,)
    excludes = (PUBSUB,)
    spoils = (UNICAST, BROADCAST, LOSSY)
    hides = (Sendable,)
    shareable = False

    buffer: Size = param(16 * 2**20, "bytes kept for repair, shared by a unit's channels", least=1)
    wait_for: Literal["most", "all"] = param(
        "most", "whether `send` keeps to the pace of most consumers, or of all, even the slowest"
    )

    _control: FlowControl = attrs.field(init=False)
    _state: StreamState | None = attrs.field(default=None, init=False)
    _relay: events.Relay | None = attrs.field(default=None, init=False)
    _has_tree: bool = attrs.field(default=False, init=False)
    _star: StarTopology | None = attrs.field(default=None, init=False)

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        Unit.attach(ctx)
        self._control = FlowControl(self.buffer, wait_for_all=self.wait_for == "all")
        ctx.every(TICK, self._tick)
        ctx.down(events.LayerPresent("stream"))

    @down(ChannelClose)
    def stop(self, event: ChannelClose, ctx: Context) -> None:
        if self._state is not None:
            self._state.close()
        self._state = None
        Unit.of(ctx).detach(ctx)

    # The tree

    @up(events.LayerPresent)
    def tree_present(self, event: events.LayerPresent, ctx: Context) -> None:
        self._has_tree = True

    @up(events.Entered, events.ParentAdded, events.ParentLost, events.ChildAdded, events.ChildLost)
    def tree_changed(self, event: Event, ctx: Context) -> None:
        if isinstance(event, events.Entered):
            self._enter(event, ctx)
        elif self._state is not None:
            self._state.neighbour_changed(event)

    @up(common.Joined)
    def joined(self, event: common.Joined, ctx: Context) -> Stop:
        """A parent is not enough: the channel is ready when it knows where its stream starts."""
        return STOP

    @up(common.Ended)
    def ended(self, event: common.Ended, ctx: Context) -> Stop | None:
        if self._state is not None and isinstance(event.error, ChannelDestroyed):
            self._state.end(event)
            return STOP

    @down(events.Retire, events.Relay)
    def stop_consuming(self, event: events.Retire | events.Relay, ctx: Context) -> None:
        self._control.consuming = False
        self._relay = event if isinstance(event, events.Relay) else None

    @down(wire.Enter)
    def add_position(self, event: wire.Enter, ctx: Context) -> None:
        """Tell a node's new base which messages the node already has."""
        if self._state is not None and self._state.buffer.begun:
            event.descriptor, event.since = self._state.descriptor, self._state.buffer.head

    # Without a tree

    @down(common.Join)
    def join(self, event: common.Join, ctx: Context) -> Stop | None:
        if not self._has_tree:
            self._star = StarTopology(ctx, event.contacts, self.tree_changed)
            return STOP

    @down(common.ContactsChanged)
    def replace_contacts(self, event: common.ContactsChanged, ctx: Context) -> Stop | None:
        if self._star is not None:
            self._star.replace_contacts(event.contacts)
            return STOP

    @up(common.LinkUp, common.LinkDown)
    def link_changed(self, event: common.LinkUp | common.LinkDown, ctx: Context) -> None:
        if self._star is not None:
            self._star.link_changed(event)

    @up(wire.Accept)
    def accepted(self, event: wire.Accept, ctx: Context) -> Stop:
        if self._star is not None and event.source is not None:
            self._star.accepted(event.source, event.descriptor)
        return STOP

    # Messages

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is None:
            if (state := self._producing(event, ctx)) is None:
                return STOP
            if (key := key_of(event)) is None:
                state.gatherer.add(ctx.encode(event))
            else:
                state.produce(key, ctx.encode(event), ctx.wall_time)
            return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        if batch.to is not None or batch.has_keys or (state := self._producer) is None:
            return SPLIT
        state.produce_all(encode_rows(batch))
        return STOP

    @down(events.Produce)
    def produce(self, event: events.Produce, ctx: Context) -> Stop:
        if (state := self._producing(message := ctx.decode(event.body), ctx)) is not None:
            state.produce(key_of(message), event.body, event.produced)
        return STOP

    @up(wire.Data, wire.Span, wire.Skip, wire.Fetch, wire.Refetch, wire.Progress)
    def receive(self, event: Any, ctx: Context) -> Stop:
        if self._state is None or event.incarnation != self._state.descriptor.incarnation:
            return ctx.drop(event, "other_channel")
        self._state.receive(event.source, event)
        return STOP

    # Flow control

    @up(common.Blocked, common.Writable)
    def back_pressure(self, event: common.Blocked | common.Writable, ctx: Context) -> Stop:
        if event.peer is not None and isinstance(event, common.Blocked):
            self._control.blocked.add(event.peer)
        elif event.peer is not None:
            self._control.blocked.discard(event.peer)
            if self._state is not None:
                ctx.soon(self._state.senders.resume, event.peer)
        return STOP

    @down(common.PauseReading, common.ResumeReading)
    def pause(self, event: common.PauseReading | common.ResumeReading, ctx: Context) -> Stop:
        """Only delivery pauses. The unit keeps reading its links, because its children need it."""
        self._control.paused = isinstance(event, common.PauseReading)
        if self._state is not None and not self._control.paused:
            ctx.soon(self._state.advance)
        return STOP

    @down(common.Flush)
    def flush(self, event: common.Flush, ctx: Context) -> Stop:
        if self._state is not None:
            self._state.gatherer.flush()
        if self._state is not None and (unsafe := self._state.unsafe):
            event.report(unsafe)
            self._state.flush()
        ctx.down(common.Flush())
        return STOP

    def stats(self) -> dict[str, Any]:
        return self._state.stats() if self._state and self._state.buffer.begun else {}

    def _enter(self, entered: events.Entered, ctx: Context) -> None:
        """Start a stream. One that replaces another starts at 0, with the same neighbours."""
        if (old := self._state) is None:
            relay, incarnation = self._relay, entered.descriptor.incarnation
            start = relay.since if relay and relay.incarnation == incarnation else None
            self._state = StreamState(ctx, self._control, entered, start)
            return
        parents, children = list(old.reorder.parents), list(old.senders.readers)
        old.abandon()
        self._state = StreamState(ctx, self._control, entered, 0)
        for member in parents:
            self._state.reorder.add_parent(member, 0)
        for member in children:
            self._state.neighbour_changed(events.ChildAdded(member))

    def _tick(self) -> None:
        if self._state is not None:
            self._state.tick()

    @property
    def _producer(self) -> StreamState | None:
        """The stream, if this unit can add to it."""
        state = self._state
        return state if state is not None and state.root and not state.senders.final else None

    def _producing(self, event: Sendable, ctx: Context) -> StreamState | None:
        """`_producer`. If there is none, the event is reported as lost."""
        if self._producer is not None:
            return self._state
        ctx.drop(event, "not_producer")
        ctx.notify(Undelivered(None, 1, 0, "this unit produces for no channel"))
        return None
