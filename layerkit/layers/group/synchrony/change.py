"""One ballot, as its coordinator runs it."""

from __future__ import annotations

import enum
from collections import Counter
from collections.abc import Callable

from layerkit.kernel import Malformed

from ..events import Member
from .wire import ChangeEvent, Cut, Entrant, Install, Prepare, Promise


class Step(enum.Enum):
    """PREPARING -> FLUSHING -> INSTALLED. The middle one is skipped if nobody lacks anything."""

    PREPARING = enum.auto()
    FLUSHING = enum.auto()
    INSTALLED = enum.auto()


class Ballot:
    def __init__(
        self, number: int, members: frozenset[Member], send: Callable[[ChangeEvent], object]
    ) -> None:
        self.number, self.members, self._send = number, members, send
        self.step = Step.PREPARING
        self._incarnations = dict(sorted(members))
        #: The members whose answers to the present step have yet to come.
        self._awaited = dict.fromkeys(self._incarnations)
        self._promises: dict[str, Promise] = {}
        self._cuts: dict[int, Cut] = {}

    def ask(self) -> None:
        """Send the present step to those who have not answered it. Repeats do no harm."""
        for name in self._awaited:
            if self.step is Step.PREPARING:
                self._send(Prepare(self.number, self.members, to=name))
            else:
                self._send(self._cuts[self._promises[name].view].copy_to(name))

    def promised(self, promise: Promise) -> None:
        name = promise.source or ""
        if self.step is not Step.PREPARING or name not in self._awaited:
            return
        mates = (each for each in self._promises.values() if each.view == promise.view)
        if any(len(each.received) != len(promise.received) for each in mates):
            raise Malformed("its view has another size than the same view elsewhere")
        self._promises[name] = promise
        del self._awaited[name]
        if not self._awaited:
            self._agree_on_cuts()

    def flushed(self, name: str) -> None:
        if self.step is Step.FLUSHING and name in self._awaited:
            del self._awaited[name]
            if not self._awaited:
                self._install()

    def _agree_on_cuts(self) -> None:
        """Members that come from one view deliver in it all that any of them holds."""
        for name, promise in self._promises.items():
            size = len(promise.received)
            cut = self._cuts.setdefault(promise.view, Cut(self.number, [0] * size, [name] * size))
            for sender, count in enumerate(promise.received):
                if count > cut.counts[sender]:
                    cut.counts[sender], cut.holders[sender] = count, name
        self._awaited = {
            name: None
            for name, promise in self._promises.items()
            if promise.received != self._cuts[promise.view].counts
        }
        self.step = Step.FLUSHING
        if self._awaited:
            self.ask()
        else:
            self._install()

    def _install(self) -> None:
        """In a merge the larger side is the older, and of equal ones that with the later view."""
        sizes = Counter(each.view for each in self._promises.values())

        def age(name: str) -> tuple[int, int, int]:
            promise = self._promises[name]
            return -sizes[promise.view], -promise.view, promise.seniority

        entrants = [
            Entrant((name, self._incarnations[name]), each.meta, each.view)
            for name, each in sorted(self._promises.items(), key=lambda item: age(item[0]))
        ]
        cuts = {view: cut.counts for view, cut in self._cuts.items()}
        self.step = Step.INSTALLED
        for name in self._incarnations:
            self._send(Install(self.number, entrants, cuts, to=name))
