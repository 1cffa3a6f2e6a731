"""Turns a budget of upload into promotion slots, each of which makes a sub node a super node."""

from __future__ import annotations

#: Seconds between estimates. Slots that are not drawn within this time are lost.
PERIOD = 60.0
#: The share of the budget that is aimed at, which leaves room for random variation.
TARGET_SHARE = 0.85
#: The weight that earlier measurements keep at each estimate.
MEMORY = 0.8


class Dimensioner:
    """Divides the upload that members measure by the rate at which super nodes enter the view. That
    is what one entry costs each member, so a budget in bytes a second pays for a rate of them.

    Further entries share batches with those, and cost less. So it errs towards spending less.
    """

    def __init__(self, budget: float, now: float) -> None:
        self._budget, self._drawn_at = budget, now
        #: Promotions a second, in the whole group.
        self.rate = self._credit = 0.0
        #: A member's bytes, and the group's new super nodes, over the last few periods.
        self._bytes = self._entries = 0.0

    def entered(self, count: int) -> None:
        self._entries += count

    def estimate(self, upload: float) -> None:
        """The rate moves half way to its target, so that one odd period causes no rush."""
        if not upload:  # Nothing has been measured.
            return
        self._bytes += upload * PERIOD
        target = TARGET_SHARE * self._budget * self._entries / self._bytes if self._bytes else 0.0
        self.rate = (self.rate + target) / 2 if self.rate else target
        self._bytes, self._entries = MEMORY * self._bytes, MEMORY * self._entries

    def draw(self, slices: int, now: float) -> int:
        """One sequencer's share of the slots that have come due since it last drew."""
        self._credit += self.rate / slices * min(now - self._drawn_at, PERIOD)
        slots, self._drawn_at = int(self._credit), now
        self._credit -= slots
        return slots
