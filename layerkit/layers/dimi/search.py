"""The search for a near parent: from member to nearer member, and back from those that refuse."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Protocol

from layerkit.kernel import Context
from layerkit.toolkit import Alarm

from .scout import MAX_LISTED, Sighting

#: Members that one search may ask.
MAX_ASKED = 1024
#: Once one member of a step has answered, the others get this many times as long, and so many
#: seconds more. A new link takes three to four round trips where an old one takes one.
STRAGGLE, STRAGGLE_SECONDS = 4, 0.05
#: Seconds that making a link may cost besides its round trips.
LINK_SECONDS = 0.005


class Seeker(Protocol):
    """What a search needs of the unit that runs it."""

    @property
    def grain(self) -> float: ...

    @property
    def times_answers(self) -> bool:
        """Whether distance is the time that an answer takes."""

    def sight(self, member: str, done: Callable[[Sighting | None], object]) -> None:
        """Ask `member`. None stands for one that is silent, or of no use as a parent."""

    def may_take(self, sighting: Sighting) -> bool: ...

    def passing(self, sighting: Sighting) -> None:
        """A chance of a temporary parent."""

    def settle(self, sighting: Sighting, done: Callable[[bool], object]) -> None:
        """Try to end the search at this member."""


class Search:
    def __init__(
        self, ctx: Context, seeker: Seeker, done: Callable[[bool], object], *, upward: bool
    ) -> None:
        self._ctx, self._seeker, self._done, self._upward = ctx, seeker, done, upward
        #: Everyone asked so far; None until it has answered, and if it is of no use.
        self._seen: dict[str, Sighting | None] = {}
        self._unanswered: set[str] = set()
        self._awaited: set[str] = set()
        self._invalid: set[str] = set()
        #: The way back. Its last member is the potential parent.
        self._trail: list[Sighting] = []
        self._around: list[str] = []
        self._began = 0.0
        self._alarm = Alarm(ctx)
        self._over = False

    def start(self, sighting: Sighting, hints: Iterable[str] = ()) -> None:
        """Begin at this member. `hints` are weighed along with its relatives."""
        self._seen[sighting.member] = sighting
        self._trail.append(sighting)
        self._look_around(hints)

    def cancel(self) -> None:
        self._over = True
        self._stop_waiting()

    def _look_around(self, hints: Iterable[str] = ()) -> None:
        info = self._trail[-1].info
        relatives = [*info.children, *(info.parents if self._upward else ()), *hints]
        self._around = list(dict.fromkeys(relatives))[:MAX_LISTED]
        fresh = [each for each in self._around if each not in self._seen]
        del fresh[max(MAX_ASKED - len(self._seen), 0) :]
        self._awaited, self._began = set(fresh), self._ctx.now
        self._unanswered.update(fresh)
        for member in fresh:
            self._seen[member] = None
            self._seeker.sight(member, functools.partial(self._answered, member))
        if not fresh:
            self._ctx.soon(self._choose)
        elif self._trail[-1].member not in self._invalid and self._seeker.times_answers:
            # Whoever takes longer than this is no nearer than the potential parent.
            patience = STRAGGLE * (self._trail[-1].distance + self._seeker.grain)
            self._alarm.set(patience + LINK_SECONDS, self._choose)

    def _answered(self, member: str, sighting: Sighting | None) -> None:
        if self._over:
            return
        self._seen[member] = sighting
        self._unanswered.discard(member)
        if sighting is not None:
            self._seeker.passing(sighting)
        if member not in self._awaited:
            return
        self._awaited.remove(member)
        if not self._awaited:
            self._choose()
        elif not self._alarm.is_set and sighting is not None:
            patience = STRAGGLE * (self._ctx.now - self._began) + STRAGGLE_SECONDS
            self._alarm.set(patience, self._choose)

    def _choose(self) -> None:
        self._stop_waiting()
        if self._over:
            return
        here = self._trail[-1] if self._trail else None
        others = self._candidates(self._around if here else self._seen)
        nearest = self._nearest(others)
        if here is not None and here.member not in self._invalid:
            if nearest is None or nearest.distance >= here.distance - self._seeker.grain:
                self._try(here)
                return
        elif nearest is None:
            self._go_back()
            return
        self._trail.append(nearest)
        self._look_around()

    def _candidates(self, members: Iterable[str]) -> list[Sighting]:
        barred = self._invalid.union(each.member for each in self._trail)
        sightings = (self._seen.get(member) for member in members)
        return [each for each in sightings if each is not None and each.member not in barred]

    def _nearest(self, sightings: list[Sighting]) -> Sighting | None:
        """Among equals it prefers one with room, then one near the root, and else draws lots, so
        that a uniform network gets a bushy tree."""
        if not sightings:
            return None
        limit = min(each.distance for each in sightings) + self._seeker.grain
        equals = [each for each in sightings if each.distance <= limit]
        self._ctx.random.shuffle(equals)
        return min(equals, key=lambda each: (not each.info.has_room, each.info.depth))

    def _try(self, here: Sighting) -> None:
        def answered(taken: bool) -> None:
            if taken:
                self._finish(True)
            else:
                self._invalid.add(here.member)
                self._ctx.soon(self._choose)

        if self._seeker.may_take(here):
            self._seeker.settle(here, answered)
        else:
            answered(False)

    def _go_back(self) -> None:
        if self._trail:
            self._trail.pop()
            self._ctx.count("backtracks")
            if self._trail:
                self._look_around()
            else:
                self._ctx.soon(self._choose)
        elif self._unanswered:
            self._awaited, self._began = set(self._unanswered), self._ctx.now
        else:
            self._finish(False)

    def _finish(self, found: bool) -> None:
        if not self._over:
            self.cancel()
            self._done(found)

    def _stop_waiting(self) -> None:
        self._awaited = set()
        self._alarm.cancel()
