"""Turns a budget of upload into promotion slots, each of which makes a sub node a super node."""

from __future__ import annotations

from ..view import MemberView

#: Seconds between estimates. Slots that are not drawn within this time are lost.
PERIOD = 60.0
#: The share of the budget that is aimed at, which leaves room for random variation.
TARGET_SHARE = 0.85
#: Bytes that a promotion costs each member besides two copies of the new entry: the later
#: departure, the framing of both, and their share of the batches' packet headers.
OVERHEAD = 150


class Dimensioner:
    """Each new member makes every member upload its entry once in a batch, and on average once more
    in serving the view. So a budget in bytes a second pays for a certain rate of promotions."""

    def __init__(self, budget: float, now: float) -> None:
        self._budget, self._drawn_at = budget, now
        #: Promotions a second, in the whole group.
        self.rate = self._credit = 0.0

    def estimate(self, view: MemberView) -> None:
        """The rate moves half way to its target, so that promotions never come in a rush."""
        sizes = [len(each.data) for each in view.ring if each.filter is not None]
        cost = 2 * sum(sizes) / len(sizes) + OVERHEAD if sizes else None
        self.rate = (self.rate + TARGET_SHARE * self._budget / cost) / 2 if cost else 0.0

    def draw(self, slices: int, now: float) -> int:
        """One sequencer's share of the slots that have come due since it last drew."""
        self._credit += self.rate / slices * min(now - self._drawn_at, PERIOD)
        slots, self._drawn_at = int(self._credit), now
        self._credit -= slots
        return slots
