"""Where a member is within one view's vote, and all that it has heard of it."""

from __future__ import annotations

import enum

import attrs

from ..events import AgreedView, Member
from . import wire
from .voting import Decision, Reports


class Phase(enum.Enum):
    """The package's docstring has the transitions."""

    REPORTING = enum.auto()
    OUTSIDE = enum.auto()
    FETCHING = enum.auto()
    RESTORING = enum.auto()
    RETRYING = enum.auto()
    SUPPLYING = enum.auto()
    ATTEMPTING = enum.auto()
    SERVING = enum.auto()


@attrs.define
class Vote:
    """Different members' events may come in any order, so each is kept until it can be used."""

    view: AgreedView
    reports: dict[str, wire.Standing] = attrs.Factory(dict)
    decision: Decision | None = None
    donor: Member = ("", 0)
    #: The electorate of the round that is under way or was the last, and who has attempted each.
    electorate: wire.Electorate | None = None
    attempted: dict[int, set[str]] = attrs.Factory(lambda: {1: set(), 2: set()})
    have_state: set[str] = attrs.Factory(set)
    tail: list[wire.TailEntry] = attrs.Factory(list)
    baseline: wire.Baseline | None = None
    has_asked_for_state: bool = False
    in_doubt: bool = False

    @property
    def standings(self) -> Reports:
        return {member: self.reports[member[0]] for member in self.view.members}

    @property
    def all_attempted(self) -> bool:
        assert self.electorate is not None
        return len(self.attempted[self.electorate.round]) >= len(self.electorate.voters)

    def record(self, event: wire.PrimaryEvent, phase: Phase) -> None:
        name = event.source or ""
        match event:
            case wire.Report():
                self.reports[name] = event.standing
            case wire.Attempt() if event.round in self.attempted:
                self.attempted[event.round].add(name)
            case wire.HasState():
                self.have_state.add(name)
            case wire.TailEntry() if phase in (Phase.REPORTING, Phase.FETCHING):
                self.tail.append(event)
            case wire.Baseline():
                self.baseline = event

    def awaited(self, phase: Phase) -> str:
        """What a member in this phase is waiting for, in words."""
        if phase is Phase.FETCHING:
            return f"this member waits for the state from {self.donor[0]}"
        if phase is Phase.RESTORING:
            return "this member's `restore` has yet to return"
        if phase is Phase.SUPPLYING:
            return f"too few members have the state, which {self.donor[0]} is giving to the others"
        voters = self.electorate.voters if self.electorate else self.view.members
        answered = self.attempted[1] if self.electorate else self.reports
        return f"the vote waits for {', '.join(name for name, _ in voters if name not in answered)}"
