"""Keeps a unit's place in the tree a good one: better parents, more parents, more members known."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from .scout import Sighting
from .search import Search

if TYPE_CHECKING:
    from .tree import Tree

#: The share of its distance to its parent that a unit must gain by a move.
MARGIN = 0.1
#: A round asks two known members, one of so many nearest ancestors above the parent, and so many
#: of that ancestor's children.
ANCESTORS, COUSINS = 3, 2


class Upkeep:
    """With `entry: root` it is also the seeker of the searches that it repeats."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self._ctx, self._kin, self._suitor = tree, tree.ctx, tree.kin, tree.suitor
        self._search: Search | None = None
        self.sight, self.may_take = tree.suitor.sight, tree.suitor.may_take
        if tree.improve:
            self._schedule()

    @property
    def grain(self) -> float:
        return self._suitor.grain

    @property
    def times_answers(self) -> bool:
        return self._suitor.times_answers

    def top_up(self) -> None:
        """Look for one more parent, if the unit wants more. Any member will do."""
        if self._free and len(self._kin.parents) < self._tree.parents:
            pool = [*self._tree.scout.known.sample(4), *self._kin.lineage.path[:-2]]
            if pool := [member for member in pool if member not in self._kin]:
                self.sight(self._ctx.random.choice(pool), self._add)

    def passing(self, sighting: Sighting) -> None:
        """The unit has a parent, so it needs no temporary one."""

    def settle(self, sighting: Sighting, done: Callable[[bool], object]) -> None:
        self._consider(sighting)
        done(True)

    @property
    def _free(self) -> bool:
        """Whether it has a place, and is not about to change it."""
        entrance = self._tree.entrance
        placed = self._kin.lineage.rooted and bool(self._kin.trusted) and not self._tree.follows
        return placed and entrance is not None and not entrance.busy and not self._suitor.requests

    def _schedule(self) -> None:
        self._ctx.after(self._tree.improve * self._ctx.random.uniform(0.5, 1.5), self._round)

    def _round(self) -> None:
        self._schedule()
        if not self._free:
            return
        for member in self._kin.trusted:
            self.sight(member, self._remeasure)
        path = self._kin.lineage.path
        if self._tree.entry == "root":
            self.sight(path[0], self._search_again)
            return
        known = self._tree.scout.known
        for member in dict.fromkeys([*known.sample(1), *known.sample_near(1)]):
            self.sight(member, self._consider)
        if above := path[:-2][-ANCESTORS:]:
            self.sight(self._ctx.random.choice(above), self._consider_family)

    def _remeasure(self, sighting: Sighting | None) -> None:
        if sighting is None or (parent := self._kin.parents.get(sighting.member)) is None:
            return
        if abs(sighting.distance - parent.distance) > MARGIN * parent.distance + self.grain:
            parent.distance = (parent.distance + sighting.distance) / 2
            self._kin.refresh()

    def _search_again(self, root: Sighting | None) -> None:
        if self._search is not None:
            self._search.cancel()
        if root is not None:
            self._search = Search(self._ctx, self, lambda found: None, upward=False)
            self._search.start(root)

    def _consider_family(self, ancestor: Sighting | None) -> None:
        if ancestor is None or self._consider(ancestor):
            return
        cousins = [each for each in ancestor.info.children if each not in self._kin.lineage]
        for member in self._ctx.random.sample(cousins, min(COUSINS, len(cousins))):
            self.sight(member, self._consider)

    def _consider(self, sighting: Sighting | None) -> bool:
        """Move to this member if it is clearly better than the first parent."""
        if sighting is None or not self._free:
            return False
        if not sighting.info.has_room or sighting.member in self._kin:
            return False
        first = self._kin.parents[self._kin.trusted[0]]
        weight = self._tree.directness if self._tree.entry == "member" else 0.0
        gain = first.distance - sighting.distance
        gain += weight * (first.lineage.distance - sighting.info.distance)
        if gain <= MARGIN * first.distance + self.grain:
            return False
        self._suitor.settle(sighting, functools.partial(self._ctx.count, "moves"))
        return True

    def _add(self, sighting: Sighting | None) -> None:
        wanting = self._free and len(self._kin.parents) < self._tree.parents
        if sighting is not None and sighting.info.has_room and wanting:
            self._suitor.settle(sighting, lambda taken: None)
