"""How a node becomes a super node, a standby or a sub node, and stops being one."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from layerkit.kernel import Context
from layerkit.layers.common.events import Joined, Subscribed, ViewChange
from layerkit.layers.common.filters import NOTHING, Filter
from layerkit.toolkit import Alarm

from .events import Enter, Exit, Placed
from .family import Beat, Family, Gone, KeepAlive, Lead, Promote, Resign, Seek
from .search import PATIENCE, Search
from .view import EXTRA, STANDBY, SUPER, View, group_of

#: Seconds for which changes gather: subscriptions before the node moves, and sub nodes before an
#: early keep-alive.
GATHER = 0.02
#: Heartbeats that a standby may miss; seconds by which a keep-alive may be late.
MISSED_BEATS, GRACE = 2.2, 1.0
#: Members that a node is told of, through which to enter the view; candidates in a lead.
ENTRANCES, MAX_CANDIDATES = 3, 8


class Timing(NamedTuple):
    keep_alive: float
    heartbeat: float
    stagger: float


class Roles:
    def __init__(self, ctx: Context, family: Family, timing: Timing, max_subs: int) -> None:
        self._ctx, self.family, self._timing, self._max_subs = ctx, family, timing, max_subs
        self.view, self.search = View(), Search(ctx, self._lead)
        self.filter, self.group = NOTHING, group_of(NOTHING)
        #: What this node is in the view, if it is there.
        self.kind: int | None = None
        self.parent: str | None = None
        #: Whether the view has announced it as a super node, or it has one.
        self.announced = False
        #: Its super node and that one's sub nodes, or its own.
        self.relatives: dict[str, None] = {}
        self._order: list[str] = []
        self._contacts: tuple[str, ...] = ()
        self._entrances: list[str] = []
        #: The subscriptions' serial; entrances in the last keep-alive along the chain.
        self._serial = self._offered = 0
        self._joined = self._settled = self._early = self._doubts = False
        #: The super nodes that it has asked to merge with; the one that it last left or turned
        #: down; and the one whose place it has taken.
        self._merging: deque[str] = deque(maxlen=MAX_CANDIDATES)
        self._spurned: str | None = None
        self._replaced: str | None = None
        #: The keep-alive that it last passed on.
        self._passed: KeepAlive | None = None
        #: For the next move or succession; the next keep-alive; the next heartbeat.
        self._watch, self._round, self._pulse = Alarm(ctx), Alarm(ctx), Alarm(ctx)

    @property
    def leads(self) -> bool:
        return self.kind in (SUPER, EXTRA)

    # Finding a place

    def join(self, contacts: tuple[str, ...]) -> None:
        self._contacts, self._joined = contacts, not contacts
        self._watch.set(GATHER, self._seek) if contacts else self._lead([])

    def subscribe(self, wanted: Filter, serial: int) -> None:
        self._serial = serial
        if wanted == self.filter:
            self._confirm()
            return
        self.part()
        self.filter, self.group, self._settled = wanted, group_of(wanted), False
        self._watch.set(GATHER, self._seek)

    def part(self) -> None:
        """Leave the family, which carries on without this node."""
        ctx = self._ctx
        for sub in self.family.order:
            ctx.down(Resign(self.family.order, to=sub))
        if self.parent is not None:
            ctx.down(Gone(ctx.address, to=self.parent))
            self._entrances = [self.parent, *self._entrances[:ENTRANCES]]
        self.search.end()
        self._step_down()
        self.kind, self.parent, self.announced = None, None, False
        self._place([])

    def entered(self) -> None:
        if self.leads:
            self._settled = self.announced = True
            self._confirm()
            self.merge()

    def _seek(self) -> None:
        if self.view.complete:
            first = [each.address for each in self.view.group(self.group)]
        else:
            first = [*self._entrances, *self._contacts]
        has_view = self.view.complete or not first
        self.search.begin(self.group, first, has_view=has_view, insists=not self._joined)

    def _confirm(self) -> None:
        if self._settled:
            self._joined = True
            self._ctx.up(Joined())
            self._ctx.up(Subscribed(self._serial))

    def _place(self, order: list[str]) -> None:
        ctx, self._order = self._ctx, order
        family = tuple(each for each in order if each != ctx.address)
        now = dict.fromkeys(family if self.parent is None else (self.parent, *family))
        added = tuple(each for each in now if each not in self.relatives)
        gone = tuple(e for e in self.relatives if e not in now and e not in self.view.members)
        self.relatives = now
        ctx.up(Placed(self.parent, family))
        if added or gone:
            ctx.up(ViewChange(added, gone))

    # As a super node

    def sought(self, seek: Seek) -> None:
        ctx, peer, family = self._ctx, seek.source or "", self.family
        if peer == self.parent:  # It has restarted.
            self._await_turn(0, sure=True)
        asking = [each for each in dict.fromkeys([peer, *seek.followers]) if each != ctx.address]
        fits = len({*family.order, *asking}) <= self._max_subs
        if self.leads and seek.group == self.group and fits:
            family.change(added=asking)
            ctx.down(self._keep_alive(chained=False).copy_to(peer))
            self._changed()
            return
        candidates = [each.address for each in self.view.group(seek.group)]
        if len(candidates) > MAX_CANDIDATES:
            candidates = ctx.random.sample(candidates, MAX_CANDIDATES)
        if self.parent is not None and (seek.group == self.group or not self.view.complete):
            candidates.insert(0, self.parent)
        has_view = self.view.complete and peer != self.parent
        ctx.down(Lead(seek.group, candidates, has_view, self._draw_entrances(), to=peer))

    def remove(self, sub: str) -> None:
        if sub in self.family.order:
            self.family.change(removed=[sub])
            self._changed()

    def view_changed(self) -> None:
        """Sub nodes that know of too few entrances are told of new ones at once."""
        self.merge()
        if self.family.order and self._offered < min(ENTRANCES, len(self.view.ring) - 1):
            self._changed()

    def merge(self, *, again: bool = False) -> None:
        """Offer this family to a super node of the same filter that comes earlier on the ring."""
        ctx = self._ctx
        twins = [each.address for each in self.view.group(self.group) if each.kind == SUPER]
        if self.kind != SUPER or ctx.address not in twins[1:]:
            return
        # The earliest may be full, so later attempts try the others.
        twin = ctx.random.choice(twins[: twins.index(ctx.address)]) if again else twins[0]
        if again or twin not in self._merging:
            self._merging.append(twin)
            ctx.down(Seek(self.group, self.family.order, to=twin))

    def use_slot(self) -> bool:
        """Promote the sub node that is last in the order of succession."""
        if not self.family.order:
            return False
        self._ctx.count("slots_used")
        self._ctx.down(Promote(to=self.family.order[-1]))
        self.remove(self.family.order[-1])
        return True

    def _lead(self, via: list[str], kind: int = SUPER, replaces: str | None = None) -> None:
        self.kind, self.parent, self.announced = kind, None, False
        self._replaced = replaces
        self._watch.cancel()
        self._ctx.down(Enter(kind, self.filter, tuple(via), self._contacts, replaces))
        self._entrances = [each for each in via if each != self._ctx.address][: ENTRANCES + 1]
        self._place(self.family.order)
        self._send_round()

    def _step_down(self) -> None:
        self.family.inherit([])
        self._merging.clear()
        self._early = False
        for alarm in (self._watch, self._round, self._pulse):
            alarm.cancel()

    def _changed(self) -> None:
        self._place(self.family.order)
        if not self._early:
            self._early = True
            self._round.set(GATHER, self._send_round)

    def _keep_alive(self, *, chained: bool) -> KeepAlive:
        order, standbys = self.family.order, len(self.family.standbys)
        entrances = self._draw_entrances()
        me = self._ctx.address
        return KeepAlive(self.group, me, self._replaced, order, standbys, entrances, chained)

    def _draw_entrances(self) -> list[str]:
        ctx, view = self._ctx, self.view
        drawn = ctx.random.sample(view.ring, min(len(view.ring), ENTRANCES + 1))
        found = [each.address for each in view.usable(drawn, ctx.address)]
        return (found if view.complete else self._entrances)[:ENTRANCES]

    def _send_round(self) -> None:
        early, self._early = self._early, False
        self._round.set(self._timing.keep_alive, self._send_round)
        if self.family.order:
            self._pass(alive := self._keep_alive(chained=True), None)
            self._offered = len(alive.entrances)
            self._pulse.set(self._timing.heartbeat, self._beat)
        if not early:
            self.merge(again=True)

    def _beat(self) -> None:
        for standby in self.family.standbys:
            self._ctx.down(Beat(to=standby))
        if self.family.standbys:
            self._pulse.set(self._timing.heartbeat, self._beat)

    def _pass(self, alive: KeepAlive, after: str | None) -> None:
        following = alive.subs[0 if after is None else alive.subs.index(after) + 1 :]
        self._passed = alive.copy_to(following[0]) if following else None
        if self._passed is not None:
            self._ctx.down(self._passed.copy())

    # As a sub node or standby

    def kept_alive(self, alive: KeepAlive) -> None:
        ctx, parent = self._ctx, alive.parent
        if alive.chained:
            self._pass(alive, ctx.address)
        if not self._would_follow(alive):
            self._spurned = parent
            ctx.down(Gone(ctx.address, to=parent))
            return
        if left_out := [each for each in self.family.order if each not in alive.subs]:
            ctx.down(Seek(self.group, [each for each in left_out if each != parent], to=parent))
        if parent != self.parent:
            if parent == self._spurned:  # It may have had our farewell since it sent this.
                ctx.down(Seek(self.group, [], to=parent))
            if (spurned := self.parent) is not None:
                ctx.down(Gone(ctx.address, to=spurned))
            self._spurned = spurned
            self.search.end()
            self._step_down()
        was, moved, self.announced = self.kind, parent != self.parent, True
        self.kind = STANDBY if alive.subs.index(ctx.address) < alive.standbys else None
        self.parent, self._entrances = parent, alive.entrances[:ENTRANCES]
        if self.kind is None:
            ctx.down(Exit(parent))
        elif was != STANDBY:
            ctx.down(Enter(STANDBY, self.filter, (*self._entrances, parent), self._contacts))
        self._place(alive.subs)
        self._expect()
        if moved or not self._settled:
            self._settled = True
            self._confirm()

    def _would_follow(self, alive: KeepAlive) -> bool:
        """A sub node changes its super node only for that one's heir, or with it in a merge."""
        if alive.group != self.group or self.leads:
            return alive.group == self.group and alive.parent in self._merging
        known = self.parent in (None, alive.parent, alive.replaces, *alive.subs)
        return known or self._doubts

    def told(self, word: Beat | Resign | Promote) -> None:
        if isinstance(word, Beat):
            self._expect()
        elif isinstance(word, Promote):
            self._lead([*self._entrances, word.source or ""], EXTRA)
        elif self._ctx.address in word.subs:
            self._order = list(dict.fromkeys(word.subs))[: self._max_subs + 1]
            self._await_turn(0, sure=True)

    def unreachable(self, peer: str) -> None:
        if self._passed is not None and self._passed.to == peer and not self.leads:
            self._pass(self._passed, peer)
        if self.leads:
            self.remove(peer)
        elif peer == self.parent and not self._doubts:
            self._await_turn(0)
        elif self.parent is not None and peer != self.parent and peer in self.relatives:
            self._ctx.down(Gone(peer, to=self.parent))

    def _expect(self) -> None:
        timing = self._timing
        beats = MISSED_BEATS * timing.heartbeat
        self._await_turn(beats if self.kind == STANDBY else timing.keep_alive + GRACE)

    def _await_turn(self, silence: float, *, sure: bool = False) -> None:
        """Unless it is `sure` that the super node has gone, it asks before it takes its place."""
        me, self._doubts = self._ctx.address, not silence
        rank = self._order.index(me) if me in self._order else len(self._order)
        action = self._succeed if sure else self._check
        self._watch.set(silence + rank * self._timing.stagger, action)

    def _check(self) -> None:
        self._doubts = True
        self._ctx.down(Seek(self.group, [], to=self.parent))
        self._watch.set(GRACE if self.kind == STANDBY else PATIENCE, self._succeed)

    def _succeed(self) -> None:
        me, order, old = self._ctx.address, self._order, self.parent
        rank = order.index(me) if me in order else len(order)
        # Those whose turns came first are probably dead, so the chain reaches them last.
        self.family.inherit(order[rank + 1 :] + order[:rank])
        self._ctx.count("promotions")
        known = [*self._entrances, *(each for each in self._contacts if each != old)]
        self._lead([each for each in dict.fromkeys(known) if each not in order], SUPER, old)
