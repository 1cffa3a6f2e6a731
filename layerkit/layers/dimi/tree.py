"""The `tree` layer: what a member does with each event."""

from __future__ import annotations

import attrs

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
from layerkit.layers.common import events as common
from layerkit.toolkit.duplicates import new_incarnation

from . import events, names, reception, wire
from .entrance import Entrance
from .errors import CantCreateChannel, not_producer
from .flood import Flooder
from .kin import Kin
from .member import Member
from .post import Post
from .scout import Scout, Silence
from .suitor import Suitor
from .unit import Unit
from .upkeep import Upkeep

#: Seconds for which a relay waits for the node that asked for it.
LINGER = 5.0


@attrs.define(eq=False)
class Tree(Member):
    """A multicast tree with one producer at its root, entered through any member (DIMI).

    Opened with no contact it creates a channel. Otherwise it walks from member to nearer member
    to find a parent, and later moves to better ones. Heartbeats find dead parents, and lists of
    ancestors prevent and break cycles. By itself it delivers at most once, and loses what is
    under way when it changes: `stream` above it adds order and repair.
    """

    provides = (common.Joined, common.ViewChange, events.Entered, events.Drafted)
    gives = ("dimi://",)
    needs = ("ordered", "unicast")
    spoils = ("unicast", "reliable", "ordered", "broadcast")
    shareable = False

    flooder: Flooder = attrs.field(init=False)
    #: Whether a layer above can find members nearby.
    discovers: bool = attrs.field(default=False, init=False)
    referral: str | None = attrs.field(default=None, init=False)
    has_stream: bool = attrs.field(default=False, init=False)
    _filter: str | None = attrs.field(default=None, init=False)

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        self.ctx, self.unit, self.post = ctx, Unit.attach(ctx), Post(ctx)
        self.kin = Kin(ctx, self.post, self._kin_changed)
        self.scout = Scout(ctx, self.post, self.measure_named)
        self.suitor, self.flooder = Suitor(self), Flooder(self)
        above = [each.session.layer.provides for each in ctx.bound.contexts[: ctx.position]]
        self.discovers = any(events.Located in made for made in above)
        self.has_stream = any(wire.Fetch in made for made in above)
        self.unit.trees[ctx.channel] = self
        self._beat_every(self.heartbeat)
        reception.overload(self)  # A unit that cannot read its load says so as it opens.

    @down(ChannelClose)
    def stop(self, event: ChannelClose, ctx: Context) -> None:
        self._stop_seeking()
        self.flooder.gate.prejoin.discard()
        if self.kin.is_root and not self.destroyed:
            self.kin.tell_children(wire.Destroy())
        self.kin.dismiss_children()
        self.kin.drop_parents()
        self.unit.trees.pop(ctx.channel, None)
        self.unit.detach(ctx)

    # Entering

    @down(common.Join)
    def join(self, event: common.Join, ctx: Context) -> Stop:
        if not event.contacts:
            return self.be_root(events.Create(self._draft()), ctx)
        contacts = (names.read_contact(each, ctx.channel) for each in event.contacts)
        if not self.retired:
            by_url = any("://" in each for each in event.contacts)
            self.persists = not by_url if self.persist is None else self.persist
        ctx.up(common.RefuseSends(not_producer()))
        self.entrance = Entrance(self, tuple(dict.fromkeys(contacts)))
        self.upkeep = Upkeep(self)
        self.entrance.review()
        return STOP

    @down(events.Create)
    def be_root(self, event: events.Create, ctx: Context) -> Stop:
        if self.charter is None and (reason := reception.overload(self)) is not None:
            raise CantCreateChannel(f"{ctx.address} cannot create a channel now: {reason}")
        self.create(attrs.evolve(event.charter, root=self.me))
        return STOP

    @down(events.Draft)
    def draft(self, event: events.Draft, ctx: Context) -> Stop:
        ctx.up(events.Drafted(self._draft()))
        return STOP

    @down(events.Graft)
    def graft(self, event: events.Graft, ctx: Context) -> Stop:
        def answered(taken: bool) -> None:
            if not taken:
                ctx.up(events.ParentLost(event.member))

        self.leaf, self.persists = True, event.persist
        self.suitor.request(event.member, 0.0, answered)
        return STOP

    @down(events.Refer)
    def refer(self, event: events.Refer, ctx: Context) -> Stop:
        self.referral = event.root
        return STOP

    @down(events.Located)
    def located(self, event: events.Located, ctx: Context) -> Stop:
        if self.entrance is not None:
            self.entrance.located(event.members)
        return STOP

    @down(events.Relay)
    def relay(self, event: events.Relay, ctx: Context) -> Stop:
        self.retired, self._stay_until = True, ctx.now + LINGER
        self.persists |= event.persist
        return STOP

    @up(events.FilterChosen)
    def filter_chosen(self, event: events.FilterChosen, ctx: Context) -> Stop:
        self._filter = event.name
        return STOP

    @down(events.AllowAbsence)
    def allow_absence(self, event: events.AllowAbsence, ctx: Context) -> Stop:
        self.kin.absence = event.seconds
        return STOP

    @down(events.Describe)
    def describe(self, event: events.Describe, ctx: Context) -> Stop:
        event.url = names.url(self.me)
        return STOP

    # Leaving

    @down(events.Prune)
    def prune(self, event: events.Prune, ctx: Context) -> Stop:
        self.suitor.withdraw(event.member)
        self.kin.drop_parent(event.member, wire.Leave(moved=True, away=event.away))
        return STOP

    @down(events.Looped)
    def looped(self, event: events.Looped, ctx: Context) -> Stop:
        self.kin.break_cycle(event.member)
        return STOP

    @down(events.Finished)
    def finished(self, event: events.Finished, ctx: Context) -> Stop:
        self.kin.drop_parents()
        return STOP

    @down(events.Retire)
    def retire(self, event: events.Retire, ctx: Context) -> Stop:
        if self.kin.is_root:
            raise ConfigError("a producer cannot leave its channel: destroy it, or close it")
        self.retired = True
        ctx.up(common.Ended(ChannelClosed(f"this consumer has left {names.url(self.me)}")))
        self._leave_if_unwanted()
        return STOP

    @down(events.DestroyChannel)
    def end(self, event: events.DestroyChannel, ctx: Context) -> Stop:
        if not self.kin.is_root and not event.gone:
            raise ConfigError("only its producer can destroy a channel")
        self.destroy(gone=event.gone)
        return STOP

    # Traffic

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        if event.to is not None:
            self.post.send(self.post.member(event.to), event)
        elif self.kin.is_root and not self.destroyed:
            self.flooder.gate.send(event)
        else:
            ctx.drop(event, "not_producer")
        return STOP

    @up(Sendable)
    def receive(self, event: Sendable, ctx: Context) -> None:
        self._sender(event)

    @up(wire.Flood)
    def flood(self, event: wire.Flood, ctx: Context) -> Stop:
        sender = self._sender(event)
        if self.has_stream:
            ctx.drop(event, "mismatch")
            ctx.notify(Mismatch(names.unit_of(sender), "it has no `stream` above its `tree`"))
        else:
            self.flooder.receive(event)
        return STOP

    @up(wire.Data, wire.Fetch)
    def stream(self, event: wire.Data | wire.Fetch, ctx: Context) -> Stop | None:
        sender = self._sender(event)
        if self.has_stream:
            return None
        ctx.drop(event, "mismatch")
        ctx.notify(Mismatch(names.unit_of(sender), "it has `stream` above its `tree`"))
        ctx.down(
            common.StackMismatch(names.unit_of(sender), "there is no `stream` above `tree` here")
        )
        return STOP

    @up(wire.Propose)
    def propose(self, event: wire.Propose, ctx: Context) -> Stop:
        """It only gets here in a stack with no filters."""
        self.post.send(self._sender(event), wire.Agree(event.filter, able=False))
        return STOP

    @up(wire.Ask, wire.Info, wire.Attach, wire.Decline)
    def court(self, event: wire.Control, ctx: Context) -> Stop:
        sender = self._sender(event)
        match event:
            case wire.Ask():
                reception.answer(self, event, sender)
            case wire.Info():
                self.scout.answered(event)
            case wire.Attach():
                reception.consider(self, event, sender)
            case wire.Decline():
                self.suitor.refused(sender)
        return STOP

    @up(wire.Accept, wire.Heartbeat, wire.AncestorsChanged, wire.Dismiss, wire.Destroy)
    def from_parent(self, event: wire.Control, ctx: Context) -> Stop:
        sender, kin = self._sender(event), self.kin
        asked = sender in self.suitor.requests
        match event:
            case wire.Accept() if asked or sender not in kin.parents:
                self.suitor.accepted(sender, event)
            case wire.Heartbeat() if not asked and sender not in kin.parents:
                self.post.send(sender, wire.Leave(moved=True))
            case _ if sender not in kin.parents:
                ctx.drop(event, "not_a_parent")
            case wire.Accept() if self.adopt(event.charter, sender):
                kin.ancestors_changed(sender, event.lineage)
            case wire.AncestorsChanged():
                kin.ancestors_changed(sender, event.lineage)
            case wire.Dismiss():
                kin.drop_parent(sender, None)
            case wire.Destroy() if not event.gone or kin.trusted[0] == sender:
                self.destroy(gone=event.gone)
        return STOP

    @up(wire.Pulse, wire.Leave)
    def from_child(self, event: wire.Pulse | wire.Leave, ctx: Context) -> Stop:
        sender = self._sender(event)
        if isinstance(event, wire.Leave):
            if not event.away:
                self.kin.away.pop(sender, None)
            self.kin.drop_child(sender, event)
            self.flooder.review()
        elif sender in self.kin.children:
            self.kin.pulsed(sender, event.below)
        else:
            self.post.send(sender, wire.Dismiss())
        return STOP

    # Links

    @up(common.LinkUp)
    def link_up(self, event: common.LinkUp, ctx: Context) -> None:
        event.peer = self.post.member(event.peer)
        self.post.link_up(event.peer)

    @up(common.LinkDown)
    def link_down(self, event: common.LinkDown, ctx: Context) -> None:
        member = event.peer = self.post.member(event.peer)
        self.post.link_down(member)
        self.kin.drop_parent(member, None)
        self.kin.drop_child(member, None)
        self.suitor.refused(member)
        self.scout.lost(member, Silence(event.reason, event.absent))
        self.flooder.review()

    @up(common.Blocked, common.Writable)
    def flow(self, event: common.Blocked | common.Writable, ctx: Context) -> Stop | None:
        if event.peer is None:
            return None
        event.peer = self.post.member(event.peer)
        if self.has_stream:
            return None
        self.flooder.gate.note(event)
        return STOP

    @down(common.PauseReading, common.ResumeReading)
    def pause(self, event: common.PauseReading | common.ResumeReading, ctx: Context) -> None:
        self._listening = isinstance(event, common.ResumeReading)

    @down(common.Flush)
    def flush(self, event: common.Flush, ctx: Context) -> None:
        self.flooder.gate.prejoin.report(event)

    def _sender(self, event: Sendable) -> str:
        member = event.source = self.post.member(event.source or "")
        self.kin.heard(member)
        return member

    def _draft(self) -> wire.Charter:
        incarnation = new_incarnation(self.ctx)
        terms = self.description, self.priority, self.heartbeat, self.measure, self._filter
        return wire.Charter(self.me, incarnation, self.ctx.address, *terms)
