"""Keeps delivered + reported at or above sent, for every receiver that was owed a message.

A message is in one place at a time, and whoever holds it answers for it:

- A layer that gives a message up reports it, with an `Undelivered` or a `Gap` notice. The channel's
  `NoticeBoard` adds these up, so that none is lost however many there are.
- A message for all that is still in the backlog, or held by a layer, has not been addressed to
  anyone yet. No layer would notice that it misses a peer which goes meanwhile. So whenever a peer
  goes, `Accounts` counts such messages, as `close` does, and reports them for that peer.
- The figure of `close` is what is still held at its end, and what was given up while it waited.

Over a broadcast layer the group as a whole answers for a message, and a receiver that misses one
for good reports the `Gap`. There the sender is told only when it has lost the whole group.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sized

from layerkit.events import Flush
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.notices import Undelivered, Unreachable
from layerkit.toolkit import Alarm

from .backlog import Backlog

#: Seconds without any peer after which a sender is told. A tree or an overlay that is being
#: repaired may be without one for a moment.
ISOLATION = 2.0


class Accounts:
    def __init__(self, ctx: Place, backlog: Backlog, peers: Sized) -> None:
        self._ctx, self._backlog, self._peers = ctx, backlog, peers
        self._in_group, self._repairs = "group" in ctx.below, "repaired" in ctx.below
        #: Whether a message is owed to the members of the view, and to nobody who has left it.
        self._by_view = "view-synchrony" in ctx.below and "one-history" not in ctx.below
        self._isolation = Alarm(ctx)
        #: The last peer to go, while the group is lost and the application has not been told.
        self.unreported_outage: str | None = None
        self._reported_at_close: Counter[str | None] | None = None
        self.closed = False

    def peers_changed(self, gone: list[str], *, has_sent: bool) -> None:
        if self._peers:
            self.unreported_outage = None
            self._isolation.cancel()
        if not gone or self.closed:
            return
        if not self._in_group or self._by_view:
            self._report_unaddressed(gone)
        if self._in_group and not self._peers and self._reported_at_close is None:
            self.unreported_outage = gone[-1]
            if has_sent:
                self.sending_alone()

    def sending_alone(self) -> None:
        """The application sends, or has sent, and this node has lost all of its peers."""
        peer, self.unreported_outage = self.unreported_outage or "", None
        reason = "it was this node's last peer, so what is sent now reaches nobody"
        self._isolation.ensure(ISOLATION, lambda: self._ctx.notify(Unreachable(peer, reason)))

    def unsent(self) -> int:
        """Hurry the stack, and count the messages that are not yet safe."""
        flush = Flush()
        self._ctx.down(flush)
        held = sum(each.custody.count for each in self._ctx.bound.contexts if each.custody)
        return self._backlog.count + held + flush.held_above + flush.left

    def begin_closing(self) -> None:
        self._reported_at_close = self._ctx.bound.board.undelivered.copy()
        self._isolation.cancel()

    def left_at_close(self, unsent: int) -> int:
        """What is still unsent, or what was given up for one peer meanwhile if that is more.
        Where the group repairs, what one link loses is not lost."""
        given_up = self._ctx.bound.board.undelivered - (self._reported_at_close or Counter())
        for_all = given_up.pop(None, 0)
        for_one = 0 if self._repairs else max(given_up.values(), default=0)
        return max(unsent, for_all + for_one)

    def _report_unaddressed(self, gone: list[str]) -> None:
        """Their fate is unknown: a peer that comes back in time still gets them."""
        ctx, flush, waiting = self._ctx, Flush(), self._backlog.count_for(None)

        def report() -> None:
            if count := waiting + flush.held_above:
                for peer in gone:
                    ctx.drop(None, "peer_gone", count)
                    ctx.notify(Undelivered(peer, 0, count, "it went while they waited their turn"))

        ctx.down(flush)
        ctx.soon(report)
