"""The search for a near parent: a greedy walk over the tree, with backtracking."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable

from layerkit.toolkit import Alarm

from .measures import Latency
from .member import TreeMember
from .prober import MAX_LISTED, ProbeResult
from .requests import OnAnswer

#: The most members that one search probes.
MAX_PROBED = 1024
#: After a step's first answer, the rest get this many times as long plus this many seconds. That
#: allows for a new link, which takes three to four round trips where an open one takes one.
WAIT_FACTOR, WAIT_SECONDS = 4, 0.05
#: Seconds that setting up a link may take besides its round trips.
LINK_SECONDS = 0.005


class ParentSearch:
    """One search. At each step it probes the current member's children and moves to the nearest.

    With `entry: member` it probes that member's parents too, so the walk can also climb. When no
    neighbour is nearer than the current member, `attach` is called to ask it to be the parent. If
    it declines, the search goes on among its neighbours, and steps back when none is left.

    `found` is called with every possible parent on the way. `done` is called at the end, whether
    or not there is a parent, unless the search was cancelled.
    """

    def __init__(
        self,
        member: TreeMember,
        attach: Callable[[ProbeResult, OnAnswer], object],
        found: Callable[[ProbeResult], object] = lambda candidate: None,
        done: Callable[[], object] = lambda: None,
    ) -> None:
        self._member, self._ctx, self._prober = member, member.ctx, member.prober
        self._attach, self._found, self._done = attach, found, done
        #: Every member probed so far. None until it has answered, or if it cannot be a parent.
        self._probed: dict[str, ProbeResult | None] = {}
        #: The probes that are outstanding, and those of them that the present step waits for.
        self._unanswered: set[str] = set()
        self._awaited: set[str] = set()
        self._declined: set[str] = set()
        #: The members walked through. The last is the current one, and `_around` its neighbours.
        self._path: list[ProbeResult] = []
        self._around: list[str] = []
        self._step_began = 0.0
        self._alarm = Alarm(member.ctx)
        self._over = False

    def start(self, first: ProbeResult, hints: Iterable[str] = ()) -> None:
        """Begin at this member. `hints` are probed along with its neighbours."""
        self._probed[first.member] = first
        self._path.append(first)
        self._probe_around(hints)

    def cancel(self) -> None:
        self._over = True
        self._alarm.cancel()

    def _probe_around(self, hints: Iterable[str] = ()) -> None:
        here, measure = self._path[-1], self._prober.measure(self._prober.target)
        parents = here.info.parents if self._member.settings.entry == "member" else ()
        self._around = list(dict.fromkeys([*here.info.children, *parents, *hints]))[:MAX_LISTED]
        fresh = [each for each in self._around if each not in self._probed]
        del fresh[max(MAX_PROBED - len(self._probed), 0) :]
        self._awaited, self._step_began = set(fresh), self._ctx.now
        self._unanswered.update(fresh)
        for member in fresh:
            self._probed[member] = None
            self._prober.probe_candidate(member, functools.partial(self._answered, member))
        if not fresh:
            self._ctx.soon(self._choose)
        elif here.member not in self._declined and type(measure) is Latency:
            # A member that takes longer than this to answer is no nearer than the current one.
            wait = WAIT_FACTOR * (here.distance + measure.grain)
            self._alarm.set(wait + LINK_SECONDS, self._choose)

    def _answered(self, member: str, candidate: ProbeResult | None) -> None:
        if self._over:
            return
        self._probed[member] = candidate
        self._unanswered.discard(member)
        if candidate is not None:
            self._found(candidate)
        if member not in self._awaited:
            return
        self._awaited.remove(member)
        if not self._awaited:
            self._choose()
        elif candidate is not None:
            wait = WAIT_FACTOR * (self._ctx.now - self._step_began) + WAIT_SECONDS
            self._alarm.ensure(wait, self._choose)

    def _choose(self) -> None:
        """End the step: attach to the current member, walk on, or step back."""
        self._awaited = set()
        self._alarm.cancel()
        if self._over:
            return
        here = self._path[-1] if self._path else None
        grain = self._prober.measure(self._prober.target).grain
        nearest = self._nearest(self._around if here else self._probed, grain)
        if here is not None and here.member not in self._declined:
            if nearest is None or nearest.distance >= here.distance - grain:
                self._try(here)
                return
        elif nearest is None:
            self._step_back()
            return
        self._path.append(nearest)
        self._probe_around()

    def _nearest(self, members: Iterable[str], grain: float) -> ProbeResult | None:
        """The nearest of these that has not been tried.

        Ties go to one with room, then to the shallowest, then to a random one, so that a network
        of equal distances gets a wide and shallow tree.
        """
        tried = self._declined.union(each.member for each in self._path)
        results = (self._probed.get(member) for member in members)
        candidates = [each for each in results if each is not None and each.member not in tried]
        if not candidates:
            return None
        limit = min(each.distance for each in candidates) + grain
        ties = [each for each in candidates if each.distance <= limit]
        self._ctx.random.shuffle(ties)
        return min(ties, key=lambda each: (not each.info.has_room, each.info.depth))

    def _try(self, here: ProbeResult) -> None:
        def answered(accepted: bool) -> None:
            if accepted:
                self._finish()
            else:
                self._declined.add(here.member)
                self._ctx.soon(self._choose)

        asked, parents = self._member.requests.pending, self._member.neighbours.parents
        if here.info.has_room or here.member in asked or here.member in parents:
            self._attach(here, answered)
        else:
            answered(False)

    def _step_back(self) -> None:
        """Past the start of the path, any member probed will do, and late answers are awaited."""
        if self._path:
            self._path.pop()
            self._ctx.count("backtracks")
            if self._path:
                self._probe_around()
            else:
                self._ctx.soon(self._choose)
        elif self._unanswered:
            self._awaited, self._step_began = set(self._unanswered), self._ctx.now
        else:
            self._finish()

    def _finish(self) -> None:
        if not self._over:
            self.cancel()
            self._done()
