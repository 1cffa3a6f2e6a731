"""Asks members to become this one's parent, and keeps the number of parents to the setting."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Context, Timer

from ..wire import Attach, Leave
from .neighbours import TreeNeighbours
from .prober import ProbeResult
from .router import MemberRouter
from .settings import TreeSettings

#: Called with whether the member accepted.
OnAnswer = Callable[[bool], object]


@attrs.define
class _PendingAttach:
    distance: float
    timer: Timer
    waiters: list[OnAnswer]


class ParentRequests:
    """The `Attach` requests that await an answer. One that times out counts as declined."""

    def __init__(
        self, ctx: Context, settings: TreeSettings, router: MemberRouter, neighbours: TreeNeighbours
    ) -> None:
        self._ctx, self._settings = ctx, settings
        self._router, self._neighbours = router, neighbours
        self.pending: dict[str, _PendingAttach] = {}
        #: Whether to attach as a leaf, as a mobile node does.
        self.as_leaf = False
        #: The parent that serves only until the present search ends.
        self.temporary: str | None = None

    def request(self, member: str, distance: float, done: OnAnswer) -> None:
        if member in self._neighbours.live_parents:
            self._ctx.soon(done, True)
        elif member in self.pending:
            self.pending[member].waiters.append(done)
        else:
            timer = self._ctx.after(self._settings.timeout, lambda: self.answered(member, False))
            self.pending[member] = _PendingAttach(distance, timer, [done])
            self._router.send(member, Attach(leaf=self.as_leaf or self._router.is_local(member)))

    def request_temporary(self, candidate: ProbeResult) -> None:
        """Ask the candidate to be a temporary parent, if there is no parent or request yet."""
        if candidate.info.has_room and not self.pending and not self._neighbours.live_parents:
            self.temporary = candidate.member
            self.request(candidate.member, candidate.distance, lambda accepted: None)

    def request_lasting(self, candidate: ProbeResult, done: OnAnswer) -> None:
        """Ask the candidate to be a parent. If it accepts, drop those that it replaces."""

        def answered(accepted: bool) -> None:
            if accepted:
                self._drop_replaced(candidate.member)
            done(accepted)

        self.request(candidate.member, candidate.distance, answered)

    def answered(self, member: str, accepted: bool) -> None:
        if (request := self.pending.get(member)) is not None:
            self.withdraw(member)
            for done in request.waiters:
                done(accepted)

    def withdraw(self, member: str) -> None:
        """Forget a request. If an `Accept` still comes, it is answered with `Leave`."""
        if (request := self.pending.pop(member, None)) is not None:
            request.timer.cancel()

    def _drop_replaced(self, new: str) -> None:
        """Drop the temporary parent, and the farthest of any beyond the number that is wanted."""
        temporary, self.temporary = self.temporary, None
        if temporary is not None and temporary != new:
            self.withdraw(temporary)
            self._neighbours.drop_parent(temporary, Leave(moved=True))
        others = [each for each in self._neighbours.live_parents if each != new]
        for each in others[self._settings.parents - 1 :]:
            self._neighbours.drop_parent(each, Leave(moved=True))
