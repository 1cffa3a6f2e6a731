"""The views that the layers above `primary` are shown, and the epochs that they see in them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from layerkit.events import Joining, View
from layerkit.kernel import Context
from layerkit.kernel.notices import Mismatch

from ..events import AgreedView, Member
from .voting import Reports

#: The start of 2020, from which clocks are read. It keeps epochs short.
CLOCK_ZERO = 1_577_836_800


def read_clock(ctx: Context) -> int:
    """Microseconds, of which more pass than epochs do, however fast the views change."""
    return round((ctx.wall_time - CLOCK_ZERO) * 1e6)


class ShownViews:
    """A ballot has room for 30 bits of epoch, too few for a clock. So the layers below count from
    zero, and the group's offset is added here."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        #: The last view that was shown, and its epoch as the layers below count it.
        self.last, self.epoch = AgreedView(View()), 0
        self._offset = 0

    @property
    def view(self) -> View:
        return self.last.view

    def use_offset(self, offset: int, reports: Reports) -> None:
        """All members must show the same epoch, since what they apply may depend on it. So none
        adds the offset if one of them cannot."""
        unable = [name for (name, _), each in reports.items() if not each.uses_clock]
        if unable and self._offset:
            detail = "it cannot show epochs that start from the clock, so the group's epoch falls"
            self._ctx.notify(Mismatch(unable[0], detail))
        self._offset = 0 if unable else offset

    def show(
        self, members: list[Member], metas: Mapping[str, Any], epoch: int, leader: str | None
    ) -> None:
        if epoch <= self.epoch and self.last.incarnations:
            return
        fields = {"epoch": self._offset + epoch, "primary": bool(leader), "leader": leader}
        self.last, self.epoch = self.last.followed_by(members, metas, **fields), epoch
        if leader is None:
            self._ctx.up(Joining(()))
        self._ctx.up(attrs.evolve(self.last))
