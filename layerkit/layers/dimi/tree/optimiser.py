"""Improves a member's place in the tree after it has joined."""

from __future__ import annotations

import functools

from .member import JoinPhase, TreeMember
from .prober import ProbeResult
from .requests import OnAnswer
from .search import ParentSearch

#: A move must gain this share of the distance to the present parent, so that noise causes none.
MARGIN = 0.1
#: A round probes one of this many ancestors above the parent, and this many of its children.
ANCESTORS, COUSINS = 3, 2


class TreeOptimiser:
    """Looks for a better parent every `improve` seconds, and for a missing one at each heartbeat.

    A round measures the parents again. With `entry: member` it then probes two known members, an
    ancestor, and some of that ancestor's children. With `entry: root` it repeats the whole search
    from the root, as HMTP does.
    """

    def __init__(self, member: TreeMember) -> None:
        self._member, self._ctx, self._settings = member, member.ctx, member.settings
        self._neighbours, self._prober = member.neighbours, member.prober
        self._probe = member.prober.probe_candidate
        self._search: ParentSearch | None = None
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
        for member in dict.fromkeys([*known.sample(1), *known.sample_near(1)]):
            self._probe(member, self._consider)
        if above_parent := path[:-2]:
            self._probe(self._ctx.random.choice(above_parent[-ANCESTORS:]), self._consider_ancestor)

    def _margin(self, distance: float) -> float:
        return MARGIN * distance + self._prober.measure(self._prober.target).grain

    def _remeasure(self, result: ProbeResult | None) -> None:
        if result is None or (parent := self._neighbours.parents.get(result.member)) is None:
            return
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

    def _consider_ancestor(self, ancestor: ProbeResult | None) -> None:
        if ancestor is None or self._consider(ancestor):
            return
        root_path = self._neighbours.root_path
        cousins = [each for each in ancestor.info.children if each not in root_path]
        for member in self._ctx.random.sample(cousins, min(COUSINS, len(cousins))):
            self._probe(member, self._consider)

    def _consider(self, candidate: ProbeResult | None) -> bool:
        """Ask to move to the candidate if it is clearly better than the primary parent."""
        if candidate is None or not self._settled:
            return False
        if not candidate.info.has_room or candidate.member in self._neighbours:
            return False
        primary = self._neighbours.parents[self._neighbours.live_parents[0]]
        weight = self._settings.directness if self._settings.entry == "member" else 0.0
        gain = primary.distance - candidate.distance
        gain += weight * (primary.root_path.distance - candidate.info.distance)
        if gain <= self._margin(primary.distance):
            return False
        count_if_accepted = functools.partial(self._ctx.count, "moves")
        self._member.requests.request_lasting(candidate, count_if_accepted)
        return True
