"""A member's parents and children: heartbeats, the root path, and the breaking of cycles."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.events import ViewChange
from layerkit.kernel import Context, Sendable
from layerkit.toolkit import Alarm

from .. import names, wire
from ..events import ChildAdded, ChildLost, ParentAdded, ParentLost
from ..wire import AncestorsChanged, Leave, Pulse, RootPath
from .router import MemberRouter

#: Heartbeats that a neighbour may miss. They are counted, not timed, so that a unit which was
#: itself frozen suspects nobody when it resumes.
MAX_MISSED = 3
#: The longest root path. A longer one is taken for a cycle.
MAX_ANCESTORS = 1024
#: The most descendants that are reported to parents, and the seconds for which changes are batched.
MAX_DESCENDANTS, BATCH_DELAY = 32, 0.02
#: One heartbeat in this many repeats the root path, in case a lower layer dropped an update.
ROOT_PATH_EVERY = 4


@attrs.define
class Parent:
    distance: float
    root_path: RootPath
    missed: int = 0

    @property
    def suspected(self) -> bool:
        """A suspected parent is kept until there is another: it may be sending a large message."""
        return self.missed > MAX_MISSED


@attrs.define
class Child:
    leaf: bool
    descendants: tuple[str, ...] = ()
    missed: int = 0


class TreeNeighbours:
    """The edges of the tree that end at one member.

    It keeps the member's root path current, passes changes of it down to the children, and reports
    descendants up to the parents. The layers above get an event for each neighbour that comes or
    goes. `changed` is called whenever the member may have gained or lost a parent, or lost a child.
    """

    def __init__(self, ctx: Context, router: MemberRouter, changed: Callable[[], object]) -> None:
        self._ctx, self._router, self._changed = ctx, router, changed
        self.parents: dict[str, Parent] = {}
        self.children: dict[str, Child] = {}
        #: Until when each disconnected leaf is waited for, and the seconds that a leaf is given.
        self.away: dict[str, float] = {}
        self.absence = 0.0
        self.is_root = False
        #: False while the application has paused reading, when silence says nothing about a peer.
        self.reading = True
        self.root_path = RootPath()
        self._reported: tuple[str, ...] = ()
        self._view: dict[str, None] = {}
        self._report = Alarm(ctx)
        self._heartbeats = 0

    def __contains__(self, member: str) -> bool:
        return member in self.parents or member in self.children

    @property
    def live_parents(self) -> list[str]:
        """The unsuspected parents. The first is the primary: the nearest that reaches the root."""
        live = {key: each for key, each in self.parents.items() if not each.suspected}
        return sorted(live, key=lambda key: (not live[key].root_path.rooted, live[key].distance))

    @property
    def relaying_children(self) -> list[str]:
        """The children that are not leaves, and so count against `max_children`."""
        return [member for member, child in self.children.items() if not child.leaf]

    @property
    def subtree(self) -> int:
        """This member, and as many of its descendants as its children have reported."""
        return 1 + sum(1 + len(child.descendants) for child in self.children.values())

    def would_loop(self, root_path: RootPath) -> bool:
        too_long = len(root_path.members) + len(root_path.others) > MAX_ANCESTORS
        return too_long or names.own(self._ctx) in root_path

    # Parents

    def add_parent(self, member: str, distance: float, root_path: RootPath) -> None:
        self.parents[member] = Parent(distance, root_path)
        self._ctx.up(ParentAdded(member))
        if self._reported:
            self._router.send(member, Pulse(self._reported))
        self.refresh()

    def drop_parent(self, member: str, leave: Leave | None) -> None:
        """Drop it if it is a parent, and send it `leave` if that is given."""
        if self.parents.pop(member, None) is not None:
            if leave is not None:
                self._router.send(member, leave)
            self._ctx.up(ParentLost(member))
            self.refresh()

    def drop_parents(self) -> None:
        for member in list(self.parents):
            self.drop_parent(member, Leave())

    def ancestors_changed(self, member: str, root_path: RootPath) -> None:
        if self.would_loop(root_path):
            self.break_cycle(member)
        else:
            self.parents[member].root_path = root_path
            self.refresh()

    def break_cycle(self, member: str) -> None:
        if member in self.parents:
            self._ctx.count("cycles_broken")
            self.drop_parent(member, Leave())

    # Children

    def add_child(self, member: str, leaf: bool, descriptor: wire.ChannelDescriptor) -> None:
        self.away.pop(member, None)
        self.children[member] = Child(leaf)
        self._router.send(member, wire.Accept(descriptor, self.root_path))
        self._ctx.up(ChildAdded(member))
        self._report.ensure(BATCH_DELAY, self._report_descendants)

    def drop_child(self, member: str, leave: Leave | None) -> None:
        """Drop it if it is a child. `leave` is what it sent, or None if it failed."""
        if (child := self.children.pop(member, None)) is None:
            return
        away = child.leaf and (leave is None or leave.away)
        if away and self.absence and not self._router.is_local(member):
            self.away[member] = self._ctx.now + self.absence
        orphans = 0 if leave and leave.moved else len(child.descendants) + (leave is None)
        self._ctx.up(ChildLost(member, orphans, failed=leave is None))
        self._report.ensure(BATCH_DELAY, self._report_descendants)
        self._changed()

    def dismiss_children(self) -> None:
        self.tell_children(wire.Dismiss())
        self.away.clear()
        for member in list(self.children):
            self.drop_child(member, Leave(moved=True))

    def tell_children(self, event: Sendable) -> None:
        for member in self.children:
            self._router.send(member, event.copy())

    def descendants_changed(self, member: str, descendants: tuple[str, ...]) -> None:
        self.children[member].descendants = descendants[:MAX_DESCENDANTS]
        self._report.ensure(BATCH_DELAY, self._report_descendants)

    # Failure detection

    def heard_from(self, member: str) -> None:
        if (parent := self.parents.get(member)) is not None:
            was_suspected, parent.missed = parent.suspected, 0
            if was_suspected:
                self.refresh()
        elif (child := self.children.get(member)) is not None:
            child.missed = 0

    def heartbeat(self) -> None:
        """Send every neighbour a heartbeat, and count one more period of its silence."""
        self._heartbeats += 1
        plain = self._heartbeats % ROOT_PATH_EVERY
        self.tell_children(wire.Heartbeat() if plain else AncestorsChanged(self.root_path))
        for member, child in list(self.children.items()):
            child.missed += self.reading
            if child.missed > MAX_MISSED:
                self._ctx.count("children_lost")
                self._router.send(member, wire.Dismiss())
                self.drop_child(member, None)
        for member, parent in list(self.parents.items()):
            self._router.send(member, Pulse())
            parent.missed += self.reading
            if self.reading and parent.missed == MAX_MISSED + 1:
                self._ctx.count("parents_lost")
                self.refresh()
        self.away = {member: until for member, until in self.away.items() if until > self._ctx.now}

    # What follows from the neighbours

    def refresh(self) -> None:
        """Recompute the root path, pass on any change, and drop parents that are now useless."""
        live = [self.parents[member] for member in self.live_parents]
        if (root_path := self._root_path_through(live)) != self.root_path:
            self.root_path = root_path
            self.tell_children(AncestorsChanged(root_path))
        for member, parent in list(self.parents.items()):
            # Leaving a parent that is cut off from the root lets it rejoin through this subtree,
            # which may hold the only members that have room.
            cut_off = root_path.rooted and not parent.root_path.rooted
            if live and (parent.suspected or cut_off):
                self.drop_parent(member, Leave(moved=True))
        self._update_view()
        self._changed()

    def _root_path_through(self, parents: list[Parent]) -> RootPath:
        me = names.own(self._ctx)
        if not parents:
            return RootPath((me,), rooted=self.is_root)
        paths = [parent.root_path for parent in parents]
        members = (*paths[0].members, me)
        ancestors = dict.fromkeys(each for path in paths for each in (*path.members, *path.others))
        others = tuple(each for each in ancestors if each not in members)
        return RootPath(members, others, paths[0].distance + parents[0].distance, paths[0].rooted)

    def _report_descendants(self) -> None:
        if (descendants := tuple(self._descendants())[:MAX_DESCENDANTS]) != self._reported:
            self._reported = descendants
            for member in self.parents:
                self._router.send(member, Pulse(descendants))
        self._update_view()

    def _descendants(self) -> dict[str, None]:
        lower = (member for child in self.children.values() for member in child.descendants)
        return dict.fromkeys([*self.children, *lower])

    def _update_view(self) -> None:
        members = [*self.live_parents, *self.root_path.members, *self._descendants()]
        view = dict.fromkeys(map(names.unit_of, members))
        view.pop(self._ctx.address, None)
        added = tuple(unit for unit in view if unit not in self._view)
        removed = tuple(unit for unit in self._view if unit not in view)
        self._view = view
        if added or removed:
            self._ctx.up(ViewChange(added, removed))
