"""One unit's membership of one channel, from creating or joining it until it leaves or it ends."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterable
from typing import Any

import attrs

from layerkit.events import Ended, Joined, RefuseSends
from layerkit.kernel import Context, LayerkitError
from layerkit.toolkit import Alarm

from .. import names
from ..errors import CantDisseminate, ChannelDestroyed, RootGone
from ..events import Entered, LeftTree
from ..member_state import TRANSITIONS, ChannelState, Interest, MemberState
from ..unit import Unit
from ..wire import Accept, ChannelDescriptor, Destroy, Leave
from .local_members import LocalMembers
from .neighbours import MAX_MISSED, TreeNeighbours
from .prober import DistanceProber
from .requests import ParentRequests
from .router import MemberRouter
from .settings import TreeSettings

#: Heartbeats for which a destroyed channel waits for the last messages of a silent parent.
MAX_MISSED_AT_END = 4 * MAX_MISSED


class JoinPhase(enum.Enum):
    """How far a member is in finding a parent. `Joiner` has the diagram."""

    STOPPED = enum.auto()
    IDLE = enum.auto()
    WAITING = enum.auto()
    PROBING = enum.auto()
    ATTACHING = enum.auto()
    SEARCHING = enum.auto()


class TreeMember:
    """The state that the parts of `tree` share, and the transitions of its `MemberState`.

    It knows nothing of the parts that use it. The joiner and the optimiser, in a member that has
    them, register callbacks: `on_change` for when the neighbours have changed, `on_heartbeat`, and
    `on_stop` for when the member will never want another parent.
    """

    def __init__(self, ctx: Context, settings: TreeSettings) -> None:
        self.ctx, self.settings, self.state = ctx, settings, MemberState()
        self.router = MemberRouter(ctx, self._local_router)
        self.neighbours = TreeNeighbours(ctx, self.router, self._neighbours_changed)
        self.prober = DistanceProber(ctx, settings, self.router)
        self.requests = ParentRequests(ctx, settings, self.router, self.neighbours)
        self.descriptor: ChannelDescriptor | None = None
        #: Whether it retries joining for ever, and outlives its root.
        self.persists = False
        #: At a mobile producer: the root, to which those who probe it are referred.
        self.redirect: str | None = None
        #: A relay does not leave before this time, even if it has no child.
        self.stay_until = 0.0
        #: When part of a large message last came.
        self.receiving_at = -math.inf
        #: The joiner's progress. `join_time` is the seconds that the first join took.
        self.phase = JoinPhase.STOPPED
        self._contacts: tuple[str, ...] = ()
        self.join_time: float | None = None
        self.on_change: Callable[[], object] = lambda: None
        self.on_heartbeat: Callable[[], object] = lambda: None
        self.on_stop: Callable[[], object] = lambda: None
        self._unit = Unit.attach(ctx)
        self.local_members: LocalMembers[TreeMember] = self._unit.part(LocalMembers)
        self.local_members.add(ctx.channel, self)
        self._unit.states[ctx.channel] = self.state
        self._heartbeats = Alarm(ctx)
        self._heartbeats.repeat(settings.heartbeat, self._heartbeat)

    @property
    def name(self) -> str:
        return names.own(self.ctx)

    @property
    def contacts(self) -> tuple[str, ...]:
        return self._contacts

    @contacts.setter
    def contacts(self, contacts: tuple[str, ...]) -> None:
        self._contacts = contacts
        self._index()

    def aim_at(self, channel: ChannelDescriptor) -> None:
        """This is the channel that the member is in, or is joining."""
        self.prober.target = channel
        self._index()

    def _index(self) -> None:
        roots = [each.root for each in (self.descriptor, self.prober.target) if each is not None]
        self.local_members.set_aliases(self.ctx.channel, (self.name, *self._contacts, *roots))

    @property
    def has_local_parent(self) -> bool:
        """Whether it takes the stream from another member of its own unit."""
        return any(map(self.router.is_local, self.neighbours.parents))

    def create(self, descriptor: ChannelDescriptor) -> None:
        """Become the root of a new channel."""
        self.neighbours.is_root = True
        self.enter(descriptor, None)
        self.neighbours.refresh()
        whose = "this unit" if descriptor.producer == self.ctx.address else descriptor.producer
        log, url = self.ctx.runtime.log, names.url(descriptor.root)
        log.info("created the channel %s: its producer is %s", url, whose)
        self.ctx.up(Joined())

    def accepted(self, parent: str, accept: Accept) -> None:
        """Take a new parent, unless the request was withdrawn or the parent is unsuitable."""
        request = self.requests.pending.get(parent)
        foreign = self.prober.target not in (None, accept.descriptor) and not self.requests.as_leaf
        if request is None or foreign or self.neighbours.would_loop(accept.root_path):
            self.router.send(parent, Leave(moved=True))
            self.requests.answered(parent, False)
        elif self.enter(accept.descriptor, parent):
            self.neighbours.add_parent(parent, request.distance, accept.root_path)
            self.ctx.up(Joined())
            self.requests.answered(parent, True)

    def enter(self, descriptor: ChannelDescriptor, parent: str | None) -> bool:
        """Be in this channel from now on. Returns false if the member ends instead.

        A different descriptor means that the former root is gone, which only a member that
        persists survives.
        """
        if descriptor == self.descriptor:
            return True
        if not self.neighbours.is_root:
            self.destroy(gone=True)
        if self.state.ended:
            return False
        if self.state.channel is ChannelState.OUTSIDE:
            self.state.channel = ChannelState.LIVE
        for other in [each for each in self.neighbours.parents if each != parent]:
            self.neighbours.drop_parent(other, Leave(moved=True))
        self.descriptor = descriptor
        self.aim_at(descriptor)
        if descriptor.measure not in self.settings.known_measures:
            self.ctx.runtime.log.warning(
                "%s has no measure `%s`, and uses latency", names.url(self.name), descriptor.measure
            )
        self._heartbeats.repeat(descriptor.heartbeat, self._heartbeat)
        for emit in (self.ctx.up, self.ctx.down):
            emit(Entered(descriptor, self.neighbours.is_root, self.requests.as_leaf))
        self.neighbours.tell_children(Accept(descriptor, self.neighbours.root_path))
        return True

    def destroy(self, *, gone: bool) -> None:
        """End the channel here and in the subtree. With `gone`, the cause is a lost root."""
        state = ChannelState.ABANDONED if gone else ChannelState.DESTROYED
        if gone and self.persists and not self.neighbours.is_root:
            state = ChannelState.ROOT_GONE
        if self.descriptor is None or state not in TRANSITIONS.get(self.state.channel, ()):
            return
        self.state.channel, url = state, names.url(self.descriptor.root)
        self.neighbours.tell_children(Destroy(gone))
        if gone:
            self.ctx.notify(RootGone(url))
        if self.state.ended:
            why = "its root is gone" if gone else "its producer ended it"
            self.fail(ChannelDestroyed(f"the channel {url} was destroyed: {why}"))
            self.ctx.up(RefuseSends(CantDisseminate(f"the channel {url} was destroyed")))
        if state is ChannelState.ABANDONED:
            self.neighbours.drop_parents()
            self.neighbours.dismiss_children()

    def fail(self, error: LayerkitError) -> None:
        self.stop_joining()
        self.ctx.up(Ended(error))

    def stop_consuming(self) -> None:
        if self.state.interest is Interest.CONSUMING:
            self.state.interest = Interest.RELAYING

    def leave_if_unneeded(self) -> None:
        needed = self.neighbours.children or self.neighbours.away or self.ctx.now < self.stay_until
        if self.state.interest is Interest.RELAYING and not needed:
            self.state.interest = Interest.LEFT
            self.stop_joining()
            self.neighbours.drop_parents()
            self.ctx.up(LeftTree())

    def close(self) -> None:
        self.stop_joining()
        if self.neighbours.is_root and not self.state.ended:
            self.neighbours.tell_children(Destroy())
        self.neighbours.dismiss_children()
        self.neighbours.drop_parents()
        self.local_members.remove(self.ctx.channel)
        del self._unit.states[self.ctx.channel]
        self._unit.detach(self.ctx)

    def stats(self) -> dict[str, Any]:
        neighbours, root_path = self.neighbours, self.neighbours.root_path
        stats = {
            "state": self._summary(),
            "url": names.url(self.name),
            "parents": _units(neighbours.live_parents),
            "children": _units(neighbours.relaying_children),
            "leaves": _units(key for key, child in neighbours.children.items() if child.leaf),
            "away": _units(neighbours.away),
            "ancestors": _units([*reversed(root_path.members[:-1]), *root_path.others]),
            "known": _units(self.prober.known.nearest()),
            "depth": max(len(root_path.members) - 1, 0),
            "distance": root_path.distance,
        }
        if self.join_time is not None:
            stats["join_time"] = self.join_time
        if self.descriptor is not None:
            channel = attrs.asdict(self.descriptor) | {"root": names.url(self.descriptor.root)}
            released = {"incarnation": "life"}  # Keys keep the names that they were released with.
            stats["channel"] = {released.get(key, key): value for key, value in channel.items()}
        return stats

    def _summary(self) -> str:
        if self.state.ended or self.state.interest is Interest.LEFT:
            return "destroyed" if self.state.ended else "left"
        if self.neighbours.is_root:
            return "root"
        if self.state.channel is ChannelState.OUTSIDE:
            return "outside"
        if not self.neighbours.root_path.rooted:
            return "cut off"
        return "member" if self.phase in (JoinPhase.IDLE, JoinPhase.STOPPED) else "entering"

    def _local_router(self, channel: str) -> MemberRouter | None:
        return self.local_members[channel].router if channel in self.local_members else None

    def stop_joining(self) -> None:
        self.on_stop()
        for member in list(self.requests.pending):
            self.requests.withdraw(member)

    def _heartbeat(self) -> None:
        self.neighbours.heartbeat()
        self.router.close_idle(lambda member: member in self.neighbours)
        if self.state.ended:
            for member, parent in list(self.neighbours.parents.items()):
                if parent.missed > MAX_MISSED_AT_END:
                    self.neighbours.drop_parent(member, Leave())
        self.on_heartbeat()
        self.leave_if_unneeded()

    def _neighbours_changed(self) -> None:
        if self.state.channel is ChannelState.ROOT_GONE and self.neighbours.root_path.rooted:
            self.state.channel = ChannelState.LIVE
        self.on_change()
        self.leave_if_unneeded()


def _units(members: Iterable[str]) -> list[str]:
    return [names.unit_of(member) for member in members]
