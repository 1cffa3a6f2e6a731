"""Anti-entropy for `full-view`, among members and with those that were lost."""

from __future__ import annotations

from layerkit.kernel import Context
from layerkit.toolkit import Alarm

from .batches import Download, Log, Stamp
from .view import View

#: Lost members that are remembered, and for how many seconds.
MAX_LOST, LOST_FOR = 16, 3600.0
#: Lost members that the whole group tries in a period, and that one member does at most.
PROBES, MAX_PROBES = 8, 4
#: Comparisons in a row that show this node behind and bring it no batch, before it downloads.
STRIKES = 3
#: Seconds before stamps are compared again with a node that is not in the view; and between
#: downloads, or redirections that are followed.
AGAIN = 1.0


class AntiEntropy:
    def __init__(self, ctx: Context, view: View) -> None:
        self._ctx, self._view, self._again = ctx, view, Alarm(ctx)
        self.contacts: list[str] = []
        #: When each was lost.
        self.lost: dict[str, float] = {}
        self._turn = self._strikes = 0
        self._downloaded = self._followed = -AGAIN

    def lose(self, name: str) -> None:
        self.lost.pop(name, None)
        self.lost[name] = self._ctx.now
        if len(self.lost) > MAX_LOST:
            del self.lost[next(iter(self.lost))]

    def progress(self) -> None:
        self._strikes = 0

    def tick(self, log: Log) -> None:
        ctx, view = self._ctx, self._view
        drawn = ctx.random.sample(view.ring, min(len(view.ring), 3))
        for entry in view.usable(drawn, ctx.address)[:1]:
            self._send(entry.address, log)
        self.lost = {name: time for name, time in self.lost.items() if ctx.now - time < LOST_FOR}
        away = [n for n in dict.fromkeys([*self.contacts, *self.lost]) if n not in view.members]
        share = int(PROBES / max(len(view.ring), 1) + ctx.random.random())
        for _ in range(min(share, MAX_PROBES, len(away))):
            self._turn += 1
            self._send(away[self._turn % len(away)], log)

    def begin(self, peer: str, log: Log) -> None:
        self._ctx.soon(self._send, peer, log)

    def follow(self, guide: str, log: Log) -> None:
        """Go where a node without a view has pointed."""
        ctx = self._ctx
        if guide not in self._view.members and ctx.now - self._followed >= AGAIN / 10:
            self._followed = ctx.now
            self._send(guide, log) if self._view.complete else ctx.down(Download(to=guide))

    def compare(self, stamp: Stamp, log: Log) -> None:
        ctx, view, peer = self._ctx, self._view, stamp.source or ""
        ahead, batches = log.beyond(stamp.vector, ctx.now)
        for batch in batches:
            ctx.count("batches_served")
            ctx.down(batch.copy_to(peer))
        behind, differs = log.lacks(stamp.vector), stamp.checksum != view.checksum
        if not stamp.is_answer and (behind or differs):
            self._send(peer, log, is_answer=True)
        if not differs:
            self._strikes = 0
            return
        self._strikes += behind
        # With equal stamps, or batches that nobody has any more, only the views themselves tell.
        if not (ahead or behind) or self._strikes >= STRIKES:
            if ctx.now - self._downloaded >= AGAIN:
                self._strikes, self._downloaded = 0, ctx.now
                ctx.down(Download(to=peer))
        elif behind and peer not in view.members:
            self._again.set(AGAIN, lambda: self._send(peer, log))

    def _send(self, peer: str, log: Log, *, is_answer: bool = False) -> None:
        if self._view.complete:
            vector = log.vector(self._ctx.now)
            self._ctx.down(Stamp(vector, self._view.checksum, is_answer, to=peer))
