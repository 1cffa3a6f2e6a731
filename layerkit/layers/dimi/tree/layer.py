"""The handlers of `tree`, which pass each event to the part that deals with it."""

from __future__ import annotations

import math
from typing import Any

import attrs

from layerkit import events as common
from layerkit.kernel import (
    STOP,
    ChannelClose,
    ChannelClosed,
    ChannelInit,
    ConfigError,
    Context,
    Sendable,
    Stop,
    down,
    up,
)
from layerkit.kernel.notices import Mismatch
from layerkit.properties import (
    BROADCAST,
    GROUP,
    LATEST,
    ONE_SENDER,
    ORDERED,
    PUBSUB,
    RELIABLE,
    UNICAST,
)
from layerkit.toolkit.duplicates import new_incarnation

from .. import events, names, wire
from ..errors import CantCreateChannel, not_producer
from ..member_state import Interest
from . import admission
from .flood import TreeFlooder
from .joiner import Joiner
from .member import JoinPhase, TreeMember
from .optimiser import TreeOptimiser
from .prober import ProbeFailure, ProbeOutcome
from .settings import TreeSettings

#: Seconds for which a relay waits for the node that asked for it to attach.
LINGER = 5.0


@attrs.define(eq=False)
class TreeLayer(TreeSettings):
    """A multicast tree with one producer at its root, joined through any member (DIMI).

    Opened with no contact, it creates a channel. Otherwise it walks from member to nearer member
    to find a parent, and later moves to better ones. Heartbeats detect dead parents, and each
    member's list of ancestors prevents and breaks cycles. By itself it delivers at most once, and
    loses what is in flight when the tree changes: `stream` above it adds order and repair.
    """

    provides = (common.Joined, common.ViewChange, events.Entered, events.Drafted)
    requires = (common.Join, common.LinkUp)
    gives = ("dimi://", GROUP, ONE_SENDER, LATEST)
    needs = (ORDERED, UNICAST)
    excludes = (PUBSUB,)
    spoils = (UNICAST, RELIABLE, ORDERED, BROADCAST)
    hides = (Sendable, common.Join)
    shareable = False

    _member: TreeMember = attrs.field(init=False)
    _flooder: TreeFlooder = attrs.field(init=False)
    _joiner: Joiner | None = attrs.field(default=None, init=False)
    _optimiser: TreeOptimiser | None = attrs.field(default=None, init=False)
    #: The layers above that have sent `LayerPresent`.
    _above: set[str] = attrs.field(factory=set, init=False)
    _filter: str | None = attrs.field(default=None, init=False)

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        settings = {field.name: getattr(self, field.name) for field in attrs.fields(TreeSettings)}
        self._member = TreeMember(ctx, TreeSettings(**settings))
        self._flooder = TreeFlooder(self._member)
        for emit in (ctx.up, ctx.down):
            emit(events.LayerPresent("tree"))
        admission.overload(self._member)  # If the load cannot be read, `open` raises now.

    @down(ChannelClose)
    def stop(self, event: ChannelClose, ctx: Context) -> None:
        self._flooder.gate.prejoin.discard()
        self._member.close()

    @down(events.LayerPresent)
    def layer_present(self, event: events.LayerPresent, ctx: Context) -> None:
        self._above.add(event.layer)

    # Joining

    @down(common.Join)
    def join(self, event: common.Join, ctx: Context) -> Stop:
        if not event.contacts:
            return self.create(events.Create(self._new_descriptor(ctx)), ctx)
        member = self._member
        if member.state.interest is Interest.CONSUMING:  # For a relay, `Relay` has decided.
            member.persists = names.persists(self.persist, event.contacts)
        ctx.up(common.RefuseSends(not_producer()))
        contacts = dict.fromkeys(names.read_contact(each, ctx.channel) for each in event.contacts)
        self._joiner = Joiner(member, tuple(contacts), discovers="discovery" in self._above)
        self._optimiser = TreeOptimiser(member)
        self._joiner.review()
        return STOP

    @down(common.ContactsChanged)
    def replace_contacts(self, event: common.ContactsChanged, ctx: Context) -> Stop:
        """A unit whose only contact turns out to be its own name is the producer."""
        member = self._member
        if self._joiner is None or member.phase is JoinPhase.STOPPED:
            return STOP
        if event.contacts:
            named = (names.read_contact(each, ctx.channel) for each in event.contacts)
            member.contacts = tuple(dict.fromkeys(named))
        elif member.descriptor is None:
            member.stop_joining()
            ctx.up(common.RefuseSends(None))
            self.create(events.Create(self._new_descriptor(ctx)), ctx)
        return STOP

    @down(events.Create)
    def create(self, event: events.Create, ctx: Context) -> Stop:
        member = self._member
        if member.descriptor is None and (reason := admission.overload(member)) is not None:
            raise CantCreateChannel(f"{ctx.address} cannot create a channel now: {reason}")
        member.create(attrs.evolve(event.descriptor, root=member.name))
        return STOP

    @down(events.Located)
    def located(self, event: events.Located, ctx: Context) -> Stop:
        if self._joiner is not None:
            self._joiner.located(event.members)
        return STOP

    @up(events.FilterChosen)
    def filter_chosen(self, event: events.FilterChosen, ctx: Context) -> Stop:
        self._filter = event.name
        return STOP

    @down(events.Describe)
    def describe(self, event: events.Describe, ctx: Context) -> Stop:
        event.url = names.url(self._member.name)
        return STOP

    # The other layers

    @down(events.AllowAbsence, events.Relay)
    @down(events.Graft, events.Prune, events.DraftDescriptor, events.Redirect)
    def from_mobility(self, event: Any, ctx: Context) -> Stop:
        def report_refusal(accepted: bool) -> None:
            if not accepted:
                ctx.up(events.ParentLost(event.member))

        member = self._member
        match event:
            case events.AllowAbsence():
                member.neighbours.absence = event.seconds
            case events.Relay():
                member.stop_consuming()
                member.stay_until = ctx.now + LINGER
                member.persists |= event.persist
            case events.Graft():
                member.requests.as_leaf, member.persists = True, event.persist
                member.requests.request(event.member, 0.0, report_refusal)
            case events.Prune():
                member.requests.withdraw(event.member)
                member.neighbours.drop_parent(event.member, wire.Leave(moved=True, away=event.away))
            case events.DraftDescriptor():
                ctx.up(events.Drafted(self._new_descriptor(ctx)))
            case events.Redirect():
                member.redirect = event.root
        return STOP

    @down(events.MeasureDistance)
    def measure_distance(self, event: events.MeasureDistance, ctx: Context) -> Stop:
        def done(outcome: ProbeOutcome) -> None:
            event.done(math.inf if isinstance(outcome, ProbeFailure) else outcome.distance)

        self._member.prober.probe(event.member, self.timeout, done)
        return STOP

    @down(events.CycleDetected, events.StreamFinished)
    def from_stream(self, event: Any, ctx: Context) -> Stop:
        if isinstance(event, events.CycleDetected):
            self._member.neighbours.break_cycle(event.member)
        else:
            self._member.neighbours.drop_parents()
        return STOP

    # Leaving

    @down(events.Retire)
    def retire(self, event: events.Retire, ctx: Context) -> Stop:
        member = self._member
        if member.neighbours.is_root:
            raise ConfigError("a producer cannot leave its channel: destroy it, or close it")
        member.stop_consuming()
        ctx.up(common.Ended(ChannelClosed(f"this consumer has left {names.url(member.name)}")))
        member.leave_if_unneeded()
        return STOP

    @down(events.DestroyChannel)
    def destroy(self, event: events.DestroyChannel, ctx: Context) -> Stop:
        if not self._member.neighbours.is_root and not event.gone:
            raise ConfigError("only its producer can destroy a channel")
        self._member.destroy(gone=event.gone)
        return STOP

    # Traffic

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        member = self._member
        if event.to is not None:
            member.router.send(member.router.member(event.to), event)
        elif member.neighbours.is_root and not member.state.ended:
            self._flooder.gate.send(event)
        else:
            ctx.drop(event, "not_producer")
        return STOP

    @up(Sendable)
    def receive(self, event: Sendable, ctx: Context) -> None:
        self._sender(event)

    @up(wire.Flood, wire.Data, wire.Fetch)
    def carried(self, event: Sendable, ctx: Context) -> Stop | None:
        """Messages come as `Flood` or through `stream`, and both ends must use the same."""
        peer = names.unit_of(self._sender(event))
        match event, "stream" in self._above:
            case wire.Flood() as flood, False:
                self._flooder.receive(flood)
                return STOP
            case wire.Flood(), True:
                ctx.notify(Mismatch(peer, "it has no `stream` above its `tree`"))
                return ctx.drop(event, "mismatch")
            case _, False:
                ctx.notify(Mismatch(peer, "it has `stream` above its `tree`"))
                ctx.down(common.StackMismatch(peer, "there is no `stream` above `tree` here"))
                return ctx.drop(event, "mismatch")

    @up(wire.Ask, wire.Info, wire.Attach, wire.Decline, wire.Propose)
    def from_any_member(self, event: wire.Control, ctx: Context) -> Stop:
        sender, member = self._sender(event), self._member
        match event:
            case wire.Ask():
                admission.answer_probe(member, event, sender)
            case wire.Info():
                member.prober.answered(event)
            case wire.Attach():
                if admission.admit(member, event, sender):
                    self._children_changed()
            case wire.Decline():
                member.requests.answered(sender, False)
            case wire.Propose():  # It gets this far only in a stack that has no filters.
                member.router.send(sender, wire.Agree(event.filter, able=False))
        return STOP

    @up(wire.Swap, wire.Vacated)
    def swapping(self, event: wire.Swap | wire.Vacated, ctx: Context) -> Stop:
        sender = self._sender(event)
        if self._optimiser is None:
            ctx.drop(event, "unasked")
        elif isinstance(event, wire.Swap):
            self._optimiser.make_way(sender, event)
        else:
            self._optimiser.vacated(sender)
        return STOP

    @up(wire.Accept, wire.Heartbeat, wire.AncestorsChanged, wire.Dismiss, wire.Destroy)
    def from_parent(self, event: wire.Control, ctx: Context) -> Stop:
        sender, member, neighbours = self._sender(event), self._member, self._member.neighbours
        asked, is_parent = sender in member.requests.pending, sender in neighbours.parents
        match event:
            case wire.Accept() if asked or not is_parent:
                member.accepted(sender, event)
            case wire.Heartbeat() if not asked and not is_parent:
                member.router.send(sender, wire.Leave(moved=True))
            case _ if not is_parent:
                ctx.drop(event, "not_a_parent")
            case wire.Accept() if member.enter(event.descriptor, sender):
                neighbours.ancestors_changed(sender, event.root_path)
            case wire.AncestorsChanged():
                neighbours.ancestors_changed(sender, event.root_path)
            case wire.Dismiss():
                neighbours.drop_parent(sender, None)
            # Only the primary parent is believed when it says that the root is gone.
            case wire.Destroy() if not event.gone or neighbours.live_parents[0] == sender:
                member.destroy(gone=event.gone)
        return STOP

    @up(wire.Pulse, wire.Leave)
    def from_child(self, event: wire.Pulse | wire.Leave, ctx: Context) -> Stop:
        sender, neighbours = self._sender(event), self._member.neighbours
        if isinstance(event, wire.Leave):
            if not event.away:
                neighbours.away.pop(sender, None)
            neighbours.drop_child(sender, event)
            self._children_changed()
        elif sender not in neighbours.children:
            self._member.router.send(sender, wire.Dismiss())
        elif event.descendants is not None:
            neighbours.descendants_changed(sender, event.descendants)
        return STOP

    # Links

    @up(common.LinkUp)
    def link_up(self, event: common.LinkUp, ctx: Context) -> None:
        event.peer = self._member.router.member(event.peer)
        self._member.router.link_up(event.peer)

    @up(common.Receiving)
    def receiving(self, event: common.Receiving, ctx: Context) -> None:
        event.peer = self._member.router.member(event.peer)
        self._member.neighbours.heard_from(event.peer)
        self._member.receiving_at = ctx.now

    @up(common.LinkDown)
    def link_down(self, event: common.LinkDown, ctx: Context) -> None:
        member = self._member
        peer = event.peer = member.router.member(event.peer)
        member.router.link_down(peer)
        member.neighbours.drop_parent(peer, None)
        member.neighbours.drop_child(peer, None)
        member.requests.answered(peer, False)
        member.prober.link_down(peer, ProbeFailure(event.reason, event.absent))
        self._children_changed()

    @up(common.Blocked, common.Writable)
    def back_pressure(self, event: common.Blocked | common.Writable, ctx: Context) -> Stop | None:
        if event.peer is not None:
            event.peer = self._member.router.member(event.peer)
            if "stream" not in self._above:
                self._flooder.gate.note(event)
                return STOP

    @down(common.PauseReading, common.ResumeReading)
    def pause(self, event: common.PauseReading | common.ResumeReading, ctx: Context) -> None:
        self._member.neighbours.reading = isinstance(event, common.ResumeReading)

    @down(common.Flush)
    def flush(self, event: common.Flush, ctx: Context) -> None:
        self._flooder.gate.prejoin.report(event)

    def stats(self) -> dict[str, Any]:
        return self._member.stats()

    def _children_changed(self) -> None:
        if "stream" not in self._above:
            self._flooder.gate.review()

    def _sender(self, event: Sendable) -> str:
        """Complete the sender's name in the event, and count the event as a sign of life."""
        sender = event.source = self._member.router.member(event.source or "")
        self._member.neighbours.heard_from(sender)
        return sender

    def _new_descriptor(self, ctx: Context) -> wire.ChannelDescriptor:
        chosen = self.description, self.priority, self.heartbeat, self.measure, self._filter
        return wire.ChannelDescriptor(names.own(ctx), new_incarnation(ctx), ctx.address, *chosen)
