"""How a node becomes a super node, a standby or a sub node, and stops being one.

                            +-----------+
               +----------- | SEARCHING | -----------+
        listed |            +-----------+            | no super node
               v                                     v has room
    +---------------------+       its turn       +-------+
    |  SUB  <-->  STANDBY | -------------------> | SUPER |
    +---------------------+ <------------------- +-------+
               |              listed, in a merge
      promoted |            +-------+
               +----------> | EXTRA |
                            +-------+

    listed     A keep-alive lists this node. Its place in the list decides between SUB and STANDBY.
    its turn   Its super node has resigned or is silent, and no sub node ahead of it has taken over.
    promoted   Its super node has spent one of the dimensioner's slots on it.

From every role, a new filter or closing the channel leads back to SEARCHING.
"""

from __future__ import annotations

import enum
from collections import deque
from typing import NamedTuple

from layerkit.events import Joined, Subscribed, ViewChange
from layerkit.filters import NOTHING, Filter
from layerkit.kernel import Context, Malformed
from layerkit.toolkit import Alarm

from ..events import EnterView, FeedControl, LeaveView, Placement
from ..view import EntryKind, MemberView, filter_digest
from . import wire
from .search import ANSWER_TIMEOUT, SuperNodeSearch
from .sub_nodes import SubNodes

#: Seconds for which changes are collected, so that a burst has the cost of one: of subscriptions
#: before a search, and of sub nodes before an early keep-alive.
COALESCE = 0.02
#: Heartbeats that a standby may miss; seconds by which a keep-alive may be late.
MISSED_HEARTBEATS, GRACE = 2.2, 1.0
#: Members that a message names as sources of the view; candidates in a referral.
VIEW_SOURCES, MAX_CANDIDATES = 3, 8


class Role(enum.Enum):
    SEARCHING = enum.auto()
    SUB = enum.auto()
    STANDBY = enum.auto()
    SUPER = enum.auto()
    EXTRA = enum.auto()  # A further super node for its filter. Unlike SUPER, it never merges.


#: The other roles that each role can change to. `RoleMachine` allows no others.
TRANSITIONS = {
    Role.SEARCHING: {Role.SUB, Role.STANDBY, Role.SUPER},
    Role.SUB: {Role.SEARCHING, Role.STANDBY, Role.SUPER, Role.EXTRA},
    Role.STANDBY: {Role.SEARCHING, Role.SUB, Role.SUPER, Role.EXTRA},
    Role.SUPER: {Role.SEARCHING, Role.SUB, Role.STANDBY},
    Role.EXTRA: {Role.SEARCHING},
}


class RoleSettings(NamedTuple):
    """The layer's parameters of the same names."""

    keep_alive: float
    heartbeat: float
    stagger: float
    max_subs: int


class RoleMachine:
    """A node's `Role`, and its duties in that role.

    A super node admits sub nodes, sends keep-alives and heartbeats, and merges with other super
    nodes of its filter. A sub node or standby passes keep-alives on, and awaits its turn to take
    over. `EnterView` and `LeaveView` keep `full-view` in step, and `Placement` the layers above.
    """

    def __init__(self, ctx: Context, subs: SubNodes, settings: RoleSettings) -> None:
        self._ctx, self.subs, self._settings = ctx, subs, settings
        self.view, self._search = MemberView(), SuperNodeSearch(ctx, self._lead)
        self.filter, self._digest = NOTHING, filter_digest(NOTHING)
        self.role = Role.SEARCHING
        self.super_node: str | None = None
        #: Whether it has a super node, or the view has announced it as one.
        self.announced = False
        #: Its own sub nodes; or its super node and that node's other sub nodes.
        self.peers: dict[str, None] = {}
        self._succession: list[str] = []
        self._contacts: tuple[str, ...] = ()
        self._view_sources: list[str] = []
        #: The serial of the last `Subscribe`; the view sources in the last chained keep-alive.
        self._serial = self._sources_sent = 0
        #: Whether it has ever been in the group, and whether its present filter is in effect.
        self._joined = self._subscribed = False
        self._early_keep_alive = self._suspects_super_node = False
        #: The super nodes that it has asked to merge with; the one that it last left or turned
        #: down; and the one whose place it has taken.
        self._merging: deque[str] = deque(maxlen=MAX_CANDIDATES)
        self._rejected: str | None = None
        self._replaced: str | None = None
        #: The keep-alive that it last passed on, in case the next node of the chain is dead.
        self._forwarded: wire.KeepAlive | None = None
        #: For the next search or takeover; the next keep-alive; the next heartbeat.
        self._watchdog, self._keep_alives, self._heartbeats = Alarm(ctx), Alarm(ctx), Alarm(ctx)

    @property
    def is_super(self) -> bool:
        return self.role in (Role.SUPER, Role.EXTRA)

    def _become(self, role: Role, super_node: str | None = None) -> None:
        if role is not self.role and role not in TRANSITIONS[self.role]:
            raise RuntimeError(f"a node cannot go from {self.role.name} to {role.name}")
        self.role, self.super_node, self.announced = role, super_node, super_node is not None

    def receive(self, event: FeedControl) -> None:
        """Act on a control message from another node. Raises `Malformed`."""
        match event:
            case wire.SubNodeRequest():
                self._admit_or_refer(event)
            case wire.Referral():
                self._search.follow(event)
            case wire.KeepAlive():
                self._listed(event)
            case wire.SubNodeGone():
                self._remove(event.sub)
            case _ if event.source != self.super_node:
                self._ctx.drop(event, "not_from_super")
            case wire.StandbyHeartbeat():
                self._reset_watchdog()
            case wire.Promote():
                self._lead([*self._view_sources, event.source or ""], Role.EXTRA)
            case wire.Resign() if self._ctx.address in event.subs:
                self._succession = list(dict.fromkeys(event.subs))[: self._settings.max_subs + 1]
                self._await_turn(0, certain=True)

    # Joining and leaving

    def join(self, contacts: tuple[str, ...]) -> None:
        self._contacts, self._joined = contacts, not contacts
        if contacts:
            self._watchdog.set(COALESCE, self._start_search)
        else:
            self._lead([])

    def replace_contacts(self, contacts: tuple[str, ...]) -> None:
        self._contacts = contacts
        if not self._joined and self.role is Role.SEARCHING:
            self._search.end()
            self.join(contacts)

    def subscribe(self, wanted: Filter, serial: int) -> None:
        self._serial = serial
        if wanted != self.filter:
            self.leave()
            self.filter, self._digest, self._subscribed = wanted, filter_digest(wanted), False
            self._watchdog.set(COALESCE, self._start_search)
        elif self._subscribed:
            self._confirm()

    def leave(self) -> None:
        """Leave the nodes of the present filter, which carry on without this one."""
        ctx = self._ctx
        for sub in self.subs.order:
            ctx.down(wire.Resign(self.subs.order, to=sub))
        if self.super_node is not None:
            ctx.down(wire.SubNodeGone(ctx.address, to=self.super_node))
            self._view_sources = [self.super_node, *self._view_sources[:VIEW_SOURCES]]
        self._end_duties()
        self._become(Role.SEARCHING)
        self._report_placement([])

    def entered_view(self) -> None:
        if self.is_super:
            self.announced = True
            self._confirm()
            self._merge()

    def _start_search(self) -> None:
        if self.view.complete:
            first = [each.address for each in self.view.with_filter(self._digest)]
        else:
            first = [*self._view_sources, *self._contacts]
        has_view = self.view.complete or not first
        self._search.begin(self._digest, first, has_view=has_view, for_ever=not self._joined)

    def _confirm(self) -> None:
        self._joined = self._subscribed = True
        self._ctx.up(Joined())
        self._ctx.up(Subscribed(self._serial))

    def _report_placement(self, succession: list[str]) -> None:
        ctx, self._succession = self._ctx, succession
        subs = tuple(each for each in succession if each != ctx.address)
        peers = dict.fromkeys(subs if self.super_node is None else (self.super_node, *subs))
        added = tuple(each for each in peers if each not in self.peers)
        gone = tuple(e for e in self.peers if e not in peers and e not in self.view.members)
        self.peers = peers
        ctx.up(Placement(self.super_node, subs))
        if added or gone:
            ctx.up(ViewChange(added, gone))

    def _end_duties(self) -> None:
        self._search.end()
        self.subs.replace([])
        self._merging.clear()
        self._early_keep_alive = False
        for alarm in (self._watchdog, self._keep_alives, self._heartbeats):
            alarm.cancel()

    # As a super node

    def _admit_or_refer(self, request: wire.SubNodeRequest) -> None:
        ctx, peer, digest = self._ctx, request.source or "", request.digest
        if peer == self.super_node:  # It has restarted, and forgotten its sub nodes.
            self._await_turn(0, certain=True)
        asking = [each for each in dict.fromkeys([peer, *request.followers]) if each != ctx.address]
        fits = len({*self.subs.order, *asking}) <= self._settings.max_subs
        if self.is_super and digest == self._digest and fits:
            self.subs.change(added=asking)
            ctx.down(self._keep_alive(chained=False).copy_to(peer))
            self._subs_changed()
            return
        candidates = [each.address for each in self.view.with_filter(digest)]
        if len(candidates) > MAX_CANDIDATES:
            candidates = ctx.random.sample(candidates, MAX_CANDIDATES)
        if self.super_node is not None and (digest == self._digest or not self.view.complete):
            candidates.insert(0, self.super_node)
        has_view = self.view.complete and peer != self.super_node
        referral = wire.Referral(digest, candidates, has_view, self._draw_view_sources(), to=peer)
        if not self._joined and self.role is Role.SEARCHING:
            referral.waiting_for = self._search.election.waiting_for
        ctx.down(referral)

    def _remove(self, sub: str) -> None:
        if sub in self.subs.order:
            self.subs.change(removed=[sub])
            self._subs_changed()

    def members_appeared(self) -> None:
        """Sub nodes that know too few sources of the view are told of the new ones at once."""
        self._merge()
        if self.subs.order and self._sources_sent < min(VIEW_SOURCES, len(self.view.ring) - 1):
            self._subs_changed()

    def use_slot(self) -> bool:
        """Promote the sub node that is last in the order of succession, if there is one."""
        if not self.subs.order:
            return False
        self._ctx.count("slots_used")
        self._ctx.down(wire.Promote(to=self.subs.order[-1]))
        self._remove(self.subs.order[-1])
        return True

    def _merge(self, *, again: bool = False) -> None:
        """Ask a super node of the same filter that has a lower key to take this node and its sub
        nodes. Requests go only towards lower keys, so two nodes never adopt each other."""
        ctx, alike = self._ctx, self.view.with_filter(self._digest)
        supers = [each.address for each in alike if each.kind is EntryKind.SUPER]
        if self.role is not Role.SUPER or ctx.address not in supers[1:]:
            return
        # The lowest may be full, so later attempts try the others.
        target = ctx.random.choice(supers[: supers.index(ctx.address)]) if again else supers[0]
        if again or target not in self._merging:
            self._merging.append(target)
            ctx.down(wire.SubNodeRequest(self._digest, self.subs.order, to=target))

    def _lead(self, sources: list[str], role: Role = Role.SUPER, old: str | None = None) -> None:
        """Become a super node, in place of the `old` one. `sources` can send the view."""
        self._become(role)
        self._replaced, kind = old, EntryKind[role.name]
        self._watchdog.cancel()
        self._ctx.down(EnterView(kind, self.filter, tuple(sources), self._contacts, old))
        self._view_sources = [e for e in sources if e != self._ctx.address][: VIEW_SOURCES + 1]
        self._report_placement(self.subs.order)
        self._send_keep_alive()

    def _subs_changed(self) -> None:
        self._report_placement(self.subs.order)
        if not self._early_keep_alive:
            self._early_keep_alive = True
            self._keep_alives.set(COALESCE, self._send_keep_alive)

    def _keep_alive(self, *, chained: bool) -> wire.KeepAlive:
        identity = self._digest, self._ctx.address, self._replaced
        subs = self.subs.order, len(self.subs.standbys)
        return wire.KeepAlive(*identity, *subs, self._draw_view_sources(), chained)

    def _draw_view_sources(self) -> list[str]:
        drawn = self.view.sample_recent(VIEW_SOURCES, self._ctx)
        return (drawn if self.view.complete else self._view_sources)[:VIEW_SOURCES]

    def _send_keep_alive(self) -> None:
        early, self._early_keep_alive = self._early_keep_alive, False
        self._keep_alives.set(self._settings.keep_alive, self._send_keep_alive)
        if self.subs.order:
            self._forward(alive := self._keep_alive(chained=True), after=None)
            self._sources_sent = len(alive.view_sources)
            self._heartbeats.set(self._settings.heartbeat, self._send_heartbeats)
        if not early:
            self._merge(again=True)

    def _send_heartbeats(self) -> None:
        for standby in self.subs.standbys:
            self._ctx.down(wire.StandbyHeartbeat(to=standby))
        if self.subs.standbys:
            self._heartbeats.set(self._settings.heartbeat, self._send_heartbeats)

    def _forward(self, alive: wire.KeepAlive, after: str | None) -> None:
        """Send a keep-alive to the sub node that follows `after` in the chain, or to the first."""
        following = alive.subs[0 if after is None else alive.subs.index(after) + 1 :]
        self._forwarded = alive.copy_to(following[0]) if following else None
        if self._forwarded is not None:
            self._ctx.down(self._forwarded.copy())

    # As a sub node or standby

    def _listed(self, alive: wire.KeepAlive) -> None:
        """Follow the super node whose keep-alive lists this node, or ask to be struck off."""
        ctx, new, old = self._ctx, alive.super_node, self.super_node
        if len(set(alive.subs)) != len(alive.subs) or len(alive.subs) > wire.MAX_SUBS:
            raise Malformed("not a list of sub nodes")
        if ctx.address not in alive.subs or new in alive.subs:
            ctx.drop(alive, "not_listed")
            return
        if alive.chained:
            self._forward(alive, after=ctx.address)
        if not self._would_follow(alive):
            self._rejected = new
            ctx.down(wire.SubNodeGone(ctx.address, to=new))
            return
        if left_out := [each for each in self.subs.order if each not in alive.subs]:
            ctx.down(wire.SubNodeRequest(self._digest, [e for e in left_out if e != new], to=new))
        if new != old:
            if new == self._rejected:  # Our `SubNodeGone` may have crossed this keep-alive.
                ctx.down(wire.SubNodeRequest(self._digest, [], to=new))
            if old is not None:
                ctx.down(wire.SubNodeGone(ctx.address, to=old))
            self._rejected = old
            self._end_duties()
        was, is_standby = self.role, alive.subs.index(ctx.address) < alive.standbys
        self._become(Role.STANDBY if is_standby else Role.SUB, new)
        self._view_sources = alive.view_sources[:VIEW_SOURCES]
        if not is_standby:
            ctx.down(LeaveView(redirect_to=new))
        elif was is not Role.STANDBY:
            sources = (*self._view_sources, new)
            ctx.down(EnterView(EntryKind.STANDBY, self.filter, sources, self._contacts))
        self._report_placement(alive.subs)
        self._reset_watchdog()
        if new != old or not self._subscribed:
            self._confirm()

    def _would_follow(self, alive: wire.KeepAlive) -> bool:
        """A super node follows only one that it has asked to merge with. A sub node leaves a live
        super node only for that node's successor, or along with it in a merge."""
        if alive.digest != self._digest or self.is_super:
            return alive.digest == self._digest and alive.super_node in self._merging
        related = self.super_node in (None, alive.super_node, alive.replaces, *alive.subs)
        return related or self._suspects_super_node

    def unreachable(self, peer: str) -> None:
        if self._forwarded is not None and self._forwarded.to == peer and not self.is_super:
            self._forward(self._forwarded, after=peer)
        if self.is_super:
            self._remove(peer)
        elif peer == self.super_node and not self._suspects_super_node:
            self._await_turn(0)
        elif self.super_node is not None and peer != self.super_node and peer in self.peers:
            self._ctx.down(wire.SubNodeGone(peer, to=self.super_node))

    def _reset_watchdog(self) -> None:
        if self.role is Role.STANDBY:
            self._await_turn(MISSED_HEARTBEATS * self._settings.heartbeat)
        else:
            self._await_turn(self._settings.keep_alive + GRACE)

    def _rank(self) -> int:
        """How many sub nodes are ahead of this one in the order of succession."""
        me, order = self._ctx.address, self._succession
        return order.index(me) if me in order else len(order)

    def _await_turn(self, silence: float, *, certain: bool = False) -> None:
        """This node's turn comes after `silence`, and one `stagger` for each sub node ahead of it.
        Unless it is `certain` that the super node has gone, it probes that node first."""
        self._suspects_super_node = not silence
        action = self._take_over if certain else self._probe_super_node
        self._watchdog.set(silence + self._rank() * self._settings.stagger, action)

    def _probe_super_node(self) -> None:
        self._suspects_super_node = True
        self._ctx.down(wire.SubNodeRequest(self._digest, [], to=self.super_node))
        self._watchdog.set(GRACE if self.role is Role.STANDBY else ANSWER_TIMEOUT, self._take_over)

    def _take_over(self) -> None:
        rank, order, old = self._rank(), self._succession, self.super_node
        # Those whose turns came first are probably dead, so the chain reaches them last.
        self.subs.replace(order[rank + 1 :] + order[:rank])
        self._ctx.count("promotions")
        known = [*self._view_sources, *(each for each in self._contacts if each != old)]
        self._lead([each for each in dict.fromkeys(known) if each not in order], old=old)
