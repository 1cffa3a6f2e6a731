"""Improves a member's place in the tree after it has joined."""

from __future__ import annotations

import functools

from ..wire import Info, Swap, Vacated
from . import admission
from .member import JoinPhase, TreeMember
from .prober import FAR, ProbeResult
from .requests import OnAnswer
from .search import ParentSearch

#: A move must gain this share of the distance to the present parent, so that noise causes none.
MARGIN = 0.1
#: It must also gain this many times the mean change between measurements of that distance.
JITTERS = 4
#: A round probes one of this many ancestors above the parent, and this many of its children.
ANCESTORS, COUSINS = 3, 2
#: It also probes some of the nearest known members, and up to so many members around each.
NEAR, NEAREST, AROUND = 2, 4, 4


class TreeOptimiser:
    """Looks for a better parent every `improve` seconds, and for a missing one at each heartbeat.

    A round measures the parents again. With `entry: root` it then repeats the whole search from
    the root, as HMTP does. With `entry: member` it probes an ancestor and some of its children,
    which shortens paths; and members that are near to those that are near, which shortens edges.

    A better parent is often full. Then one of its children may *swap*: that child moves under this
    member, and this member takes its place. Each attaches before it leaves, and no member ever has
    more than `max_children`.
    """

    def __init__(self, member: TreeMember) -> None:
        self._member, self._ctx, self._settings = member, member.ctx, member.settings
        self._neighbours, self._prober = member.neighbours, member.prober
        self._probe = member.prober.probe_candidate
        self._search: ParentSearch | None = None
        #: The child that was last asked to make way, its parent, and when the offer lapses.
        self._swap: tuple[str, ProbeResult, float] | None = None
        #: The last measurement of a parent, and the mean change from one to the next.
        self._last: ProbeResult | None = None
        self._jitter = 0.0
        member.on_heartbeat = self._seek_extra_parent
        if self._settings.improve:
            self._schedule()

    @property
    def _settled(self) -> bool:
        """Whether the member has a remote parent that reaches the root, and is seeking no other.

        While a large message is arriving it is not: a move would fetch that again from the start.
        """
        member = self._member
        placed = self._neighbours.root_path.rooted and bool(self._neighbours.live_parents)
        seeking = member.phase is not JoinPhase.IDLE or member.requests.pending
        busy = self._ctx.now - member.receiving_at < self._settings.timeout
        return placed and not seeking and not busy and not member.has_local_parent

    @property
    def _lacks_parent(self) -> bool:
        return self._settled and len(self._neighbours.parents) < self._settings.parents

    def _seek_extra_parent(self) -> None:
        """Any member with room will do as a redundant parent, however far it is."""
        if self._lacks_parent:
            pool = [*self._prober.known.sample(4), *self._neighbours.root_path.members[:-2]]
            if pool := [member for member in pool if member not in self._neighbours]:
                self._probe(self._ctx.random.choice(pool), self._add_parent)

    def _add_parent(self, candidate: ProbeResult | None) -> None:
        if candidate is not None and candidate.info.has_room and self._lacks_parent:
            self._member.requests.request_lasting(candidate, lambda accepted: None)

    def _schedule(self) -> None:
        self._ctx.after(self._settings.improve * self._ctx.random.uniform(0.5, 1.5), self._round)

    def _round(self) -> None:
        self._schedule()
        if not self._settled:
            return
        for member in self._neighbours.live_parents:
            self._probe(member, self._remeasure)
        path, known = self._neighbours.root_path.members, self._prober.known
        if self._settings.entry == "root":
            self._probe(path[0], self._search_again)
            return
        for member in known.sample_near(NEAR, NEAREST) or known.sample(NEAR):
            self._probe(member, self._consider_near)
        if above_parent := path[:-2]:
            self._probe(self._ctx.random.choice(above_parent[-ANCESTORS:]), self._consider_ancestor)

    def _margin(self, distance: float) -> float:
        return MARGIN * distance + self._prober.measure(self._prober.target).grain

    def _remeasure(self, result: ProbeResult | None) -> None:
        if result is None or (parent := self._neighbours.parents.get(result.member)) is None:
            return
        last, self._last = self._last, result
        before = last.distance if last and last.member == result.member else parent.distance
        self._jitter += (abs(result.distance - before) - self._jitter) / 2
        if abs(result.distance - parent.distance) > self._margin(parent.distance):
            parent.distance = (parent.distance + result.distance) / 2
            self._neighbours.refresh()

    def _search_again(self, root: ProbeResult | None) -> None:
        def attach(candidate: ProbeResult, done: OnAnswer) -> None:
            self._consider(candidate)
            done(True)  # The search ends here, whether or not the member moves.

        if self._search is not None:
            self._search.cancel()
        if root is not None:
            self._search = ParentSearch(self._member, attach)
            self._search.start(root)

    def _consider_near(self, near: ProbeResult | None) -> None:
        if near is None or self._consider(near):
            return
        around = dict.fromkeys((*near.info.children, *near.info.parents, *near.info.known))
        known, me = self._prober.known, self._member.name
        for member in [each for each in around if each != me and not known.is_measured(each)][
            :AROUND
        ]:
            self._probe(member, self._consider)

    def _consider_ancestor(self, ancestor: ProbeResult | None) -> None:
        if ancestor is None or self._consider(ancestor):
            return
        root_path = self._neighbours.root_path
        cousins = [each for each in ancestor.info.children if each not in root_path]
        for member in self._ctx.random.sample(cousins, min(COUSINS, len(cousins))):
            self._probe(member, self._consider)

    def _consider(self, candidate: ProbeResult | None) -> bool:
        """Ask to move to the candidate if it is clearly better than the primary parent. If it is
        full, see whether one of its children should make way."""
        if candidate is None or self._gain(candidate) <= 0:
            return False
        if candidate.info.has_room:
            self._move(candidate, "moves")
        elif self._settings.swaps:
            for child in candidate.info.children[: self._settings.max_children]:
                is_ancestor = child in self._neighbours.root_path
                if not is_ancestor and admission.has_room(self._member, child):
                    self._probe(child, functools.partial(self._consider_swap, candidate))
        return candidate.info.has_room

    def _move(self, candidate: ProbeResult, counter: str) -> None:
        self._member.requests.request_lasting(
            candidate, functools.partial(self._ctx.count, counter)
        )

    def _cost(self, edge: float, above: float, subtree: int) -> float:
        """Of a member that is `edge` from a parent which is `above` from the root. The network
        carries the edge once, but the whole subtree waits for the path."""
        directness = self._settings.directness if self._settings.entry == "member" else 0.0
        return (1 - directness) * edge + directness * subtree * (above + edge)

    def _gain(self, candidate: ProbeResult) -> float:
        """What a move to the candidate would save, beyond the margin. Zero if it may not move."""
        if not self._settled or candidate.member in self._neighbours:
            return 0.0
        primary = self._neighbours.parents[self._neighbours.live_parents[0]]
        margin = self._margin(primary.distance) + JITTERS * self._jitter
        subtree, edge = self._neighbours.subtree, primary.distance - margin
        present = self._cost(edge, primary.root_path.distance, subtree)
        return present - self._cost(candidate.distance, candidate.info.distance, subtree)

    # Swaps

    def _consider_swap(self, parent: ProbeResult, child: ProbeResult | None) -> None:
        """Ask the child to move under this member, if it loses less than this member gains."""
        if child is None or not child.info.subtree or child.info.parents != (parent.member,):
            return
        above, subtree, now = parent.info.distance, child.info.subtree, self._ctx.now
        loss = self._cost(child.distance, above + parent.distance, subtree)
        loss -= self._cost(child.info.distance - above, above, subtree)
        is_free = self._swap is None or self._swap[-1] <= now
        if is_free and self._gain(parent) > max(loss, 0):
            self._swap = child.member, parent, now + self._settings.timeout
            self._member.router.send(child.member, Swap(parent.member, child.distance))

    def make_way(self, asker: str, swap: Swap) -> None:
        """Attach to the asker before leaving the present parent, so that the stream goes on."""

        def answered(accepted: bool) -> None:
            if accepted:
                self._member.router.send(asker, Vacated())

        may_move = self._settled and self._settings.swaps and 0 <= swap.distance < FAR
        if may_move and self._neighbours.live_parents == [swap.parent]:
            candidate = ProbeResult(asker, swap.distance, Info(0, asker))
            self._member.requests.request_lasting(candidate, answered)
        else:
            self._ctx.drop(swap, "unasked")

    def vacated(self, child: str) -> None:
        if self._swap is not None and self._swap[0] == child:
            (_, parent, _), self._swap = self._swap, None
            if self._settled:
                self._move(parent, "swaps")
