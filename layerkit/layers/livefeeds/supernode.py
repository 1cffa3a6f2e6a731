"""The `supernode` layer."""

from __future__ import annotations

from typing import Any, Literal

import attrs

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
from layerkit.layers.common import events
from layerkit.toolkit import DuplicateFilter

from . import dimensioner
from .events import (
    Appeared,
    Dimensioning,
    Entered,
    Found,
    Kept,
    Placed,
    SharedView,
    age_of,
    born,
)
from .family import MAX_SUBS, Beat, Chain, Family, Gone, KeepAlive, Lead, Promote, Resign, Seek
from .roles import Roles, Timing
from .view import EXTRA


@attrs.define
class Supernode(Layer):
    """Keeps one node for each distinct filter in the view, with the others as its sub nodes.

    Messages and keep-alives go from a super node along the chain of its sub nodes. When
    keep-alives stop, the sub nodes' turns to replace it come one after another. Standbys are
    first: they are in the view already, and get a faster heartbeat. Two super nodes that arise
    for one filter both work until they see each other, and then merge. Given a `budget`, the
    dimensioner spends it on making more sub nodes super nodes.
    """

    provides = (
        *(Seek, Lead, KeepAlive, Beat, Gone, Resign, Promote, Chain),
        *(Placed, Found, events.ViewChange, events.Joined, events.Subscribed),
    )
    requires = (SharedView, Kept)
    needs = ("unicast",)
    shareable = False

    k: int = param(2, "nodes of a filter in the view: its super node and standbys", least=1)
    keep_alive: Duration = param(45.0, "between keep-alives along the chain", least=0.1)
    heartbeat: Duration = param(3.0, "between heartbeats to standbys", least=0.05)
    stagger: Duration = param(5.0, "between one sub node's turn and the next", least=0.05)
    succession: Literal["first-in", "last-in"] = param("first-in", "which sub node is promoted")
    max_subs: int = param(64, "sub nodes of one super node", least=1, most=MAX_SUBS)
    budget: Size = param(0, "bytes a second that a member may upload for extra promotions", least=0)

    _roles: Roles = attrs.field(init=False)
    _dimensioner: dimensioner.Dimensioner = attrs.field(init=False)
    _chained: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)

    def on_open(self, ctx: Context) -> None:
        family = Family(self.k, last_in=self.succession == "last-in")
        timing = Timing(self.keep_alive, self.heartbeat, self.stagger)
        self._roles = Roles(ctx, family, timing, self.max_subs)
        self._dimensioner = dimensioner.Dimensioner(self.budget, ctx.now)

    def stats(self) -> dict[str, Any]:
        roles = self._roles
        return {
            "role": "super" if roles.leads else "standby" if roles.kind else "sub",
            "super": roles.parent,
            "announced": roles.announced,
            "subs": list(roles.family.order),
            "extra": roles.kind == EXTRA,
            "filter": roles.filter.text[:200],
            "slot_rate": self._dimensioner.rate,
        }

    # From above

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        if self.budget:
            slots, roles = self._dimensioner, self._roles
            ctx.every(dimensioner.PERIOD, lambda: slots.estimate(roles.view))
            ctx.down(Dimensioning(lambda slices: slots.draw(slices, ctx.now), roles.use_slot))
        self._roles.join(event.contacts)
        return STOP

    @down(events.Subscribe)
    def subscribe(self, event: events.Subscribe, ctx: Context) -> Stop:
        self._roles.subscribe(event.filter, event.serial)
        return STOP

    @down(Kept)
    def start_chain(self, event: Kept, ctx: Context) -> Stop:
        if event.matches and (subs := self._roles.family.order):
            rest = [each for each in subs if each != event.story[0]]
            _pass_on(Chain(event.story, age_of(event.born, ctx.now), rest), ctx)
        return STOP

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._roles.part()

    # From other nodes

    @up(Chain)
    def chained(self, event: Chain, ctx: Context) -> Stop:
        if len(event.rest) > MAX_SUBS:
            raise Malformed("its chain is too long")
        if self._chained.add(event.story[:2], event.story[2]):
            _pass_on(event, ctx)
        ctx.up(Found(event.story, born(event.age, ctx.now)))
        return STOP

    @up(Seek)
    def sought(self, event: Seek, ctx: Context) -> Stop:
        self._roles.sought(event)
        return STOP

    @up(Lead)
    def led(self, event: Lead, ctx: Context) -> Stop:
        self._roles.search.led(event)
        return STOP

    @up(KeepAlive)
    def kept_alive(self, event: KeepAlive, ctx: Context) -> Stop:
        if len(set(event.subs)) != len(event.subs) or len(event.subs) > MAX_SUBS:
            raise Malformed("not a list of sub nodes")
        if ctx.address in event.subs and event.parent not in event.subs:
            self._roles.kept_alive(event)
        else:
            ctx.drop(event, "not_listed")
        return STOP

    @up(Beat, Resign, Promote)
    def told(self, event: Beat | Resign | Promote, ctx: Context) -> Stop:
        if event.source == self._roles.parent:
            self._roles.told(event)
        else:
            ctx.drop(event, "not_from_super")
        return STOP

    @up(Gone)
    def gone(self, event: Gone, ctx: Context) -> Stop:
        self._roles.remove(event.sub)
        return STOP

    # From below

    @up(SharedView)
    def attach(self, event: SharedView, ctx: Context) -> None:
        self._roles.view = event.view

    @up(Entered)
    def entered(self, event: Entered, ctx: Context) -> Stop:
        self._roles.entered()
        return STOP

    @up(Appeared)
    def appeared(self, event: Appeared, ctx: Context) -> None:
        if self._roles.leads:
            self._roles.view_changed()

    @up(events.ViewChange)
    def view_changed(self, event: events.ViewChange, ctx: Context) -> None:
        event.removed = tuple(each for each in event.removed if each not in self._roles.relatives)

    @up(events.LinkDown, events.Suspect)
    def link_down(self, event: events.LinkDown | events.Suspect, ctx: Context) -> None:
        if isinstance(event, events.Suspect) or event.failed or event.absent:
            self._roles.unreachable(event.peer)

    @up(events.SendFailed)
    def skip(self, event: events.SendFailed, ctx: Context) -> None:
        if isinstance(event.event, Chain):
            _pass_on(event.event, ctx)


def _pass_on(chain: Chain, ctx: Context) -> None:
    if chain.rest:
        ctx.down(Chain(chain.story, chain.age, chain.rest[1:], to=chain.rest[0]))
