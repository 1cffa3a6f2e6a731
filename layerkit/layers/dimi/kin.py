"""A unit's parents and children in one channel: heartbeats, ancestors and cycles."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Context, Sendable
from layerkit.layers.common.events import ViewChange

from . import names
from .events import ChildAdded, ChildLost, ParentAdded, ParentLost
from .post import Post
from .wire import Accept, AncestorsChanged, Charter, Dismiss, Heartbeat, Leave, Lineage, Pulse

#: Heartbeats that may be missed. They are counted, not timed, so that a unit that was itself
#: frozen blames nobody.
MISSES = 3
#: Ancestors of a unit. A longer list is taken for a cycle.
MAX_ANCESTORS = 1024
#: Descendants that a unit tells its parents of, and seconds for which it gathers such news.
MAX_BELOW, NEWS_DELAY = 32, 0.02
#: Every so many heartbeats restate the ancestors, in case a buffer below dropped a change.
RESTATE = 4
#: Leaves, present and away, of one channel.
MAX_LEAVES = 4096


@attrs.define
class Parent:
    distance: float
    lineage: Lineage
    missed: int = 0

    @property
    def doubted(self) -> bool:
        """It is kept until there is another, for it may only be sending something large."""
        return self.missed > MISSES


@attrs.define
class Child:
    leaf: bool
    below: tuple[str, ...] = ()
    missed: int = 0


class Kin:
    def __init__(self, ctx: Context, post: Post, changed: Callable[[], object]) -> None:
        self._ctx, self._post, self._changed = ctx, post, changed
        self.parents: dict[str, Parent] = {}
        self.children: dict[str, Child] = {}
        #: Until when each leaf that is away is expected back, and for how long the next will be.
        self.away: dict[str, float] = {}
        self.absence = 0.0
        self.is_root = False
        self.lineage = Lineage()
        self._below: tuple[str, ...] = ()
        self._view: dict[str, None] = {}
        self._news_due = False
        self._beats = 0

    def __contains__(self, member: str) -> bool:
        return member in self.parents or member in self.children

    @property
    def trusted(self) -> list[str]:
        """The parents that are heard from. The first parent comes first."""
        heard = {key: each for key, each in self.parents.items() if not each.doubted}
        return sorted(heard, key=lambda key: (not heard[key].lineage.rooted, heard[key].distance))

    @property
    def units_below(self) -> list[str]:
        """The children that count against the limit."""
        return [member for member, child in self.children.items() if not child.leaf]

    def would_loop(self, lineage: Lineage) -> bool:
        too_long = len(lineage.path) + len(lineage.others) > MAX_ANCESTORS
        return too_long or names.own(self._ctx) in lineage

    # Parents

    def add_parent(self, member: str, distance: float, lineage: Lineage) -> None:
        self.parents[member] = Parent(distance, lineage)
        self._ctx.up(ParentAdded(member))
        if self._below:
            self._post.send(member, Pulse(self._below))
        self.refresh()

    def drop_parent(self, member: str, farewell: Leave | None) -> None:
        if self.parents.pop(member, None) is not None:
            if farewell is not None:
                self._post.send(member, farewell)
            self._ctx.up(ParentLost(member))
            self.refresh()

    def drop_parents(self) -> None:
        for member in list(self.parents):
            self.drop_parent(member, Leave())

    def ancestors_changed(self, member: str, lineage: Lineage) -> None:
        if self.would_loop(lineage):
            self.break_cycle(member)
        else:
            self.parents[member].lineage = lineage
            self.refresh()

    def break_cycle(self, member: str) -> None:
        if member in self.parents:
            self._ctx.count("cycles_broken")
            self.drop_parent(member, Leave())

    # Children

    def add_child(self, member: str, leaf: bool, charter: Charter) -> None:
        self.away.pop(member, None)
        self.children[member] = Child(leaf)
        self._post.send(member, Accept(charter, self.lineage))
        self._ctx.up(ChildAdded(member))
        self._gather_news()

    def drop_child(self, member: str, farewell: Leave | None) -> None:
        """`farewell` is what it said, if it said anything."""
        if (child := self.children.pop(member, None)) is None:
            return
        away = child.leaf and (farewell is None or farewell.away)
        if away and self.absence and not self._post.is_local(member):
            self.away[member] = self._ctx.now + self.absence
        stranded = 0 if farewell and farewell.moved else len(child.below) + (farewell is None)
        self._ctx.up(ChildLost(member, stranded))
        self._gather_news()
        self._changed()

    def dismiss_children(self) -> None:
        self.tell_children(Dismiss())
        self.away.clear()
        for member in list(self.children):
            self.drop_child(member, Leave(moved=True))

    def tell_children(self, event: Sendable) -> None:
        for member in self.children:
            self._post.send(member, event.copy())

    def pulsed(self, member: str, below: tuple[str, ...] | None) -> None:
        if below is not None:
            self.children[member].below = below[:MAX_BELOW]
            self._gather_news()

    # Watching

    def heard(self, member: str) -> None:
        if (parent := self.parents.get(member)) is not None:
            doubted, parent.missed = parent.doubted, 0
            if doubted:
                self.refresh()
        elif (child := self.children.get(member)) is not None:
            child.missed = 0

    def beat(self, *, listening: bool) -> None:
        self._beats += 1
        self.tell_children(Heartbeat() if self._beats % RESTATE else AncestorsChanged(self.lineage))
        for member, child in list(self.children.items()):
            child.missed += listening
            if child.missed > MISSES:
                self._ctx.count("children_lost")
                self._post.send(member, Dismiss())
                self.drop_child(member, None)
        for member, parent in list(self.parents.items()):
            self._post.send(member, Pulse())
            parent.missed += listening
            if listening and parent.missed == MISSES + 1:
                self._ctx.count("parents_lost")
                self.refresh()
        if self.away:
            now = self._ctx.now
            self.away = {member: until for member, until in self.away.items() if until > now}

    def refresh(self) -> None:
        """Work out the unit's lineage anew, and pass on any change."""
        me, trusted = names.own(self._ctx), self.trusted
        lineage = Lineage((me,), rooted=self.is_root)
        if trusted:
            first = self.parents[trusted[0]]
            path = (*first.lineage.path, me)
            lineages = [self.parents[member].lineage for member in trusted]
            everyone = dict.fromkeys(x for each in lineages for x in (*each.path, *each.others))
            others = tuple(member for member in everyone if member not in path)
            distance = first.lineage.distance + first.distance
            lineage = Lineage(path, others, distance, first.lineage.rooted)
        if lineage != self.lineage:
            self.lineage = lineage
            self.tell_children(AncestorsChanged(lineage))
        for member, parent in list(self.parents.items()) if trusted else ():
            # A parent that is cut off could otherwise find all who have room to be its descendants.
            if parent.doubted or lineage.rooted > parent.lineage.rooted:
                self.drop_parent(member, Leave(moved=True))
        self._show()
        self._changed()

    def _gather_news(self) -> None:
        if not self._news_due:
            self._news_due = True
            self._ctx.after(NEWS_DELAY, self._spread_news)

    def _spread_news(self) -> None:
        self._news_due = False
        if (below := tuple(self._descendants())[:MAX_BELOW]) != self._below:
            self._below = below
            for member in self.parents:
                self._post.send(member, Pulse(below))
        self._show()

    def _descendants(self) -> dict[str, None]:
        lower = (member for child in self.children.values() for member in child.below)
        return dict.fromkeys([*self.children, *lower])

    def _show(self) -> None:
        members = [*self.trusted, *self.lineage.path, *self._descendants()]
        view = dict.fromkeys(map(names.unit_of, members))
        view.pop(self._ctx.address, None)
        added = tuple(unit for unit in view if unit not in self._view)
        removed = tuple(unit for unit in self._view if unit not in view)
        self._view = view
        if added or removed:
            self._ctx.up(ViewChange(added, removed))
