"""Who gives the state, and what a member does when it fails to get it."""

from __future__ import annotations

from collections import Counter

from ..events import Member
from .voting import Decision, Reports

#: Seconds before the donors are tried again, after each round in which all of them have failed.
PAUSES = (1.0, 2.0, 4.0, 8.0, 16.0)


def choose(decision: Decision, reports: Reports) -> Member:
    """The one that has failed least; and of those the youngest, which spares the leader."""
    failures: Counter[Member] = Counter()
    for each in reports.values():
        failures.update(dict(each.failed_donors))
    return min(reversed(_candidates(decision, reports)), key=failures.__getitem__)


def _candidates(decision: Decision, reports: Reports) -> list[Member]:
    keepers = [each for each in decision.current if reports[each].keeps_state]
    able = keepers or list(decision.current)
    # An earlier release always takes the youngest, and all must choose alike.
    return able[-1:] if any(each.is_legacy for each in reports.values()) else able


class Failures:
    """This member's failed attempts to get the state, since it last had it."""

    def __init__(self) -> None:
        self.by_donor: Counter[Member] = Counter()
        self._in_restore = 0

    def add(
        self, donor: Member, decision: Decision, reports: Reports, *, in_restore: bool
    ) -> float | None:
        """Returns the seconds to wait before the next attempt, or None to give up.

        Every donor is tried. A donor's trouble may pass, so that is waited for, while a `restore`
        that fails on every snapshot is taken to be broken. A member that the group cannot do
        without does not give up while a voter is absent, who may be the one sound donor.
        """
        self.by_donor = Counter({e: count for e, count in self.by_donor.items() if e in reports})
        self.by_donor[donor] += 1
        self._in_restore += in_restore
        rounds = min(self.by_donor[each] for each in _candidates(decision, reports))
        if self.by_donor[donor] > rounds or (in_restore and self._in_restore == 1):
            return 0
        may_give_up = decision.serves_at_once or not decision.absent
        if may_give_up and (in_restore or rounds > len(PAUSES)):
            return None
        return PAUSES[min(rounds, len(PAUSES)) - 1]
