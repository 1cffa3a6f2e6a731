"""Hands a member's resignation to the others, and keeps its channel open until they have it."""

from __future__ import annotations

from layerkit.kernel import Context
from layerkit.kernel.holds import Hold
from layerkit.toolkit import Alarm

from .vote import Vote
from .wire import Lineage, Resign, Resignation

#: Seconds for which a member that does not answer may delay a close.
PATIENCE = 2.0


class Resigning:
    """A closing link does not repeat what was lost, and over datagrams its goodbye may overtake
    the resignation. The others would then go on counting a voter that will never answer."""

    def __init__(self, ctx: Context) -> None:
        self._ctx, self._deadline = ctx, Alarm(ctx)
        self._hold: Hold | None = None
        self._awaited: set[str] = set()
        #: The members of an earlier release, which does not acknowledge.
        self.legacy: set[str] = set()

    def hold_close(self, seconds: float) -> None:
        self._hold = self._ctx.hold_close("its resignation")
        self._deadline.set(min(seconds, PATIENCE), self._hold.release)

    def send(self, lineage: Lineage, word: Resignation, vote: Vote) -> None:
        others = [each for each in vote.view.view.members if each != word.member[0]]
        self._awaited = set(others) - self.legacy
        for name in others:
            self._ctx.down(Resign(lineage, word, name in self._awaited, to=name))
        self.settled(word.member[0])

    def settled(self, name: str) -> None:
        """That member has acknowledged, or has gone."""
        self._awaited.discard(name)
        if self._hold is not None and not self._awaited:
            self._hold.release()
