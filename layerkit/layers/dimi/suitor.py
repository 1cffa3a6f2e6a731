"""Asks members to take this unit as a child, and keeps it to the number of parents it wants."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs

from layerkit.kernel import Timer
from layerkit.layers.common.events import Joined

from .measures import Latency, Measure
from .scout import MAX_LISTED, Sighting, Silence
from .wire import Accept, Attach, Charter, Leave

if TYPE_CHECKING:
    from .tree import Tree


@attrs.define
class _Request:
    distance: float
    timer: Timer
    waiters: list[Callable[[bool], object]]


class Suitor:
    def __init__(self, tree: Tree) -> None:
        self._tree, self._ctx, self._kin = tree, tree.ctx, tree.kin
        self.requests: dict[str, _Request] = {}
        #: The channel that the unit is in, or is trying to enter.
        self.wanted: Charter | None = None
        #: The parent that it has only until a search ends.
        self.temporary: str | None = None

    @property
    def grain(self) -> float:
        return self._measure.grain

    @property
    def times_answers(self) -> bool:
        return type(self._measure) is Latency

    @property
    def _measure(self) -> Measure:
        return self._tree.measure_named(self.wanted.measure if self.wanted else "latency")

    def usable(self, answer: Sighting | Silence) -> Sighting | None:
        """The sighting, if it is of a member that could be a parent. It is remembered."""
        if isinstance(answer, Silence):
            return None
        info, known = answer.info, self._tree.scout.known
        if info.charter is None or info.charter != self.wanted or answer.member == self._tree.me:
            known.forget(answer.member)
            return None
        known.note(answer.member, answer.distance)
        known.hear_of((*info.known, *info.children)[:MAX_LISTED])
        return answer if info.usable else None

    def sight(self, member: str, done: Callable[[Sighting | None], object]) -> None:
        if member == self._tree.me:
            self._ctx.soon(done, None)
        else:
            self._tree.scout.ask(member, self._tree.timeout, lambda each: done(self.usable(each)))

    def may_take(self, sighting: Sighting) -> bool:
        member = sighting.member
        return sighting.info.has_room or member in self.requests or member in self._kin.parents

    def passing(self, sighting: Sighting) -> None:
        if sighting.info.has_room and not self.requests and not self._kin.trusted:
            self.temporary = sighting.member
            self.request(sighting.member, sighting.distance, lambda taken: None)

    def settle(self, sighting: Sighting, done: Callable[[bool], object]) -> None:
        def answered(taken: bool) -> None:
            if taken:
                self._keep(sighting.member)
            done(taken)

        self.request(sighting.member, sighting.distance, answered)

    def request(self, member: str, distance: float, done: Callable[[bool], object]) -> None:
        tree = self._tree
        if member in self._kin.trusted:
            self._ctx.soon(done, True)
        elif member in self.requests:
            self.requests[member].waiters.append(done)
        else:
            timer = self._ctx.after(tree.timeout, functools.partial(self.refused, member))
            self.requests[member] = _Request(distance, timer, [done])
            tree.post.send(member, Attach(leaf=tree.leaf or tree.post.is_local(member)))

    def accepted(self, member: str, accept: Accept) -> None:
        request = self.requests.get(member)
        foreign = self.wanted not in (None, accept.charter) and not self._tree.leaf
        if request is None or foreign or self._kin.would_loop(accept.lineage):
            self._tree.post.send(member, Leave(moved=True))
            self.refused(member)
        elif self._tree.adopt(accept.charter, member):
            self._kin.add_parent(member, request.distance, accept.lineage)
            self._ctx.up(Joined())
            self._answer(member, taken=True)

    def refused(self, member: str) -> None:
        self._answer(member, taken=False)

    def withdraw(self, member: str) -> None:
        """Forget a request. Should it be granted yet, the unit will leave again."""
        if (request := self.requests.pop(member, None)) is not None:
            request.timer.cancel()

    def withdraw_all(self) -> None:
        for member in list(self.requests):
            self.withdraw(member)

    def _answer(self, member: str, *, taken: bool) -> None:
        if (request := self.requests.get(member)) is not None:
            self.withdraw(member)
            for done in request.waiters:
                done(taken)

    def _keep(self, member: str) -> None:
        """Make way for this parent: the temporary one goes, and the farthest of any too many."""
        temporary, self.temporary = self.temporary, None
        if temporary is not None and temporary != member:
            self.withdraw(temporary)
            self._kin.drop_parent(temporary, Leave(moved=True))
        others = [each for each in self._kin.trusted if each != member]
        for each in others[self._tree.parents - 1 :]:
            self._kin.drop_parent(each, Leave(moved=True))
