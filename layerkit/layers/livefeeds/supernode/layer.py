"""Connects the `RoleMachine` to the stack, and passes publications along the chain."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit import events
from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Malformed,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.properties import UNICAST
from layerkit.toolkit import DuplicateFilter

from .. import events as feed
from ..publication import Publication
from ..readers import RunReaders
from . import dimensioner, wire
from .roles import Role, RoleMachine, RoleSettings
from .sub_nodes import SubNodes


@attrs.define
class Supernode(Layer):
    """Keeps one node for each distinct filter in the view, with the others as its sub nodes.

    Messages and keep-alives go from a super node along the chain of its sub nodes. When
    keep-alives stop, the sub nodes take turns to replace it. Standbys are first in line: they are
    in the view already, and get a faster heartbeat. Two super nodes that arise for one filter both
    work until they see each other, and then merge. Given a `budget` of upload, the dimensioner
    spends it on promoting sub nodes to further super nodes, which shortens the chains.
    """

    provides = (
        *(wire.SubNodeRequest, wire.Referral, wire.KeepAlive, wire.StandbyHeartbeat),
        *(wire.SubNodeGone, wire.Resign, wire.Promote, wire.Chain, feed.Placement),
        *(feed.PublicationArrived, events.ViewChange, events.Joined, events.Subscribed),
        events.Join,  # It takes the application's, and joins the view itself with `EnterView`.
    )
    requires = (events.Join, events.Subscribe, feed.SharedView, feed.PublicationAccepted)
    needs = (UNICAST,)
    hides = (events.Subscribe, feed.PublicationAccepted)
    shareable = False

    k: int = param(2, "nodes of each filter in the view: a super node and its standbys", least=1)
    keep_alive: Duration = param(45.0, "time between keep-alives to the sub nodes", least=0.1)
    heartbeat: Duration = param(3.0, "time between heartbeats to the standbys", least=0.05)
    stagger: Duration = param(5.0, "time between two sub nodes' turns to take over", least=0.05)
    succession: Literal["first-in", "last-in"] = param(
        "first-in", "which sub node takes over first"
    )
    max_subs: int = param(64, "the most sub nodes of one super node", least=1, most=wire.MAX_SUBS)
    budget: Size = param(0, "bytes a second that a member may upload for extra promotions", least=0)

    _machine: RoleMachine = attrs.field(init=False)
    _dimensioner: dimensioner.Dimensioner = attrs.field(init=False)
    _chained: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _readers: RunReaders | None = attrs.field(default=None, init=False)

    def on_open(self, ctx: Context) -> None:
        subs = SubNodes(self.k, last_in=self.succession == "last-in")
        settings = RoleSettings(self.keep_alive, self.heartbeat, self.stagger, self.max_subs)
        self._machine = RoleMachine(ctx, subs, settings)
        self._dimensioner = dimensioner.Dimensioner(self.budget, ctx.now)

    def stats(self) -> dict[str, Any]:
        machine, role = self._machine, self._machine.role
        return {
            "role": "super" if machine.is_super else "standby" if role is Role.STANDBY else "sub",
            "super": machine.super_node,
            "announced": machine.announced,
            "subs": list(machine.subs.order),
            "extra": role is Role.EXTRA,
            "filter": machine.filter.text[:200],
            "slot_rate": self._dimensioner.rate,
        }

    # From above

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        slots, machine = self._dimensioner, self._machine
        if self.budget:
            ctx.every(dimensioner.PERIOD, lambda: ctx.down(feed.MeasureUpload(slots.estimate)))
            ctx.down(feed.PromotionSlots(lambda n: slots.draw(n, ctx.now), machine.use_slot))
        machine.join(event.contacts)
        return STOP

    @down(events.ContactsChanged)
    def replace_contacts(self, event: events.ContactsChanged, ctx: Context) -> None:
        """It goes on to `full-view`, which probes contacts that are not in the view."""
        self._machine.replace_contacts(event.contacts)

    @down(events.Subscribe)
    def subscribe(self, event: events.Subscribe, ctx: Context) -> Stop:
        self._machine.subscribe(event.filter, event.serial)
        return STOP

    @down(feed.PublicationAccepted)
    def start_chain(self, event: feed.PublicationAccepted, ctx: Context) -> Stop:
        if event.matches and (subs := self._machine.subs.order):
            rest = [each for each in subs if each != event.publication.publisher]
            self._pass_on(wire.Chain(*event.publication.to_wire(ctx.now), rest), ctx)
        return STOP

    @down(feed.SharedReaders)
    def share_readers(self, event: feed.SharedReaders, ctx: Context) -> None:
        self._readers = event.readers

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._machine.leave()

    # From other nodes

    @up(wire.Chain)
    def continue_chain(self, event: wire.Chain, ctx: Context) -> Stop:
        if len(event.rest) > wire.MAX_SUBS:
            raise Malformed("its chain is too long")
        publication = Publication.from_wire(event.publication, event.age, ctx.now)
        if publication.mark(self._chained):
            self._pass_on(event, ctx)
        ctx.up(feed.PublicationArrived(publication))
        return STOP

    @up(wire.SubNodeRequest, wire.Referral, wire.KeepAlive, wire.SubNodeGone)
    @up(wire.StandbyHeartbeat, wire.Resign, wire.Promote)
    def receive_control(self, event: feed.FeedControl, ctx: Context) -> Stop:
        self._machine.receive(event)
        return STOP

    # From below

    @up(feed.SharedView)
    def attach(self, event: feed.SharedView, ctx: Context) -> None:
        self._machine.view = event.view

    @up(feed.EnteredView)
    def entered(self, event: feed.EnteredView, ctx: Context) -> Stop:
        self._machine.entered_view()
        return STOP

    @up(feed.MembersAppeared)
    def appeared(self, event: feed.MembersAppeared, ctx: Context) -> None:
        if not event.are_inherited:
            self._dimensioner.entered(sum(each.filter is not None for each in event.entries))
        self._machine.members_appeared()

    @up(events.ViewChange)
    def view_changed(self, event: events.ViewChange, ctx: Context) -> None:
        """The nodes of this node's own chain stay its peers when they leave the view."""
        event.removed = tuple(each for each in event.removed if each not in self._machine.peers)

    @up(events.LinkDown, events.Suspect)
    def link_down(self, event: events.LinkDown | events.Suspect, ctx: Context) -> None:
        if isinstance(event, events.Suspect) or event.failed or event.absent:
            self._machine.unreachable(event.peer)

    @up(events.SendFailed)
    def skip_dead_sub_node(self, event: events.SendFailed, ctx: Context) -> None:
        if isinstance(chain := event.event, wire.Chain):
            self._pass_on(chain, ctx)
            if not chain.rest:
                ctx.up(
                    feed.ChainFailed(Publication.from_wire(chain.publication, chain.age, ctx.now))
                )

    def _pass_on(self, chain: wire.Chain, ctx: Context) -> None:
        if chain.rest:
            whole, (to, *rest) = Publication(*chain.publication, sent_at=0), chain.rest
            for each in self._readers.fit(whole, to) if self._readers else whole.singles():
                ctx.down(wire.Chain(each[:-1], chain.age, rest, to=to))
