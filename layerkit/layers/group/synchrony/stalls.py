"""Tells the application when sending or delivery has stood still for a while."""

from __future__ import annotations

from layerkit.kernel import Context
from layerkit.kernel.notices import Stalled

from .connectivity import TICKS, Connectivity
from .multicast import Multicast

#: Ticks before the first notice, by when a silent member would be out; and between reminders.
FIRST_NOTICE, LATER_NOTICES = 2 * TICKS, 20 * TICKS


class StallWatch:
    def __init__(self, ctx: Context, multicast: Multicast, links: Connectivity) -> None:
        self._ctx, self._multicast, self._links = ctx, multicast, links
        self._progress: object = None
        self._ticks = 0

    def tick(self) -> None:
        reason, progress = self._obstacle()
        self._ticks = self._ticks + 1 if reason and progress == self._progress else 0
        self._progress = progress
        if self._ticks % LATER_NOTICES == FIRST_NOTICE:
            self._ctx.notify(Stalled(self._ticks * self._links.settings.timeout / TICKS, reason))

    def _obstacle(self) -> tuple[str, object]:
        """What is in the way, if anything; and a value that changes whenever something moves."""
        multicast, streams = self._multicast, self._multicast.streams
        if multicast.holds and any(each.delivered < each.received for each in streams.all):
            names = {f"`{e[1]}`" if isinstance(e, tuple) else "the inbox" for e in multicast.holds}
            reason = f"{' and '.join(sorted(names))} can take no more, so the group's senders wait"
            return reason, (streams.view, [each.delivered for each in streams.all])
        if multicast.is_stopped and streams.others:
            return "a change of view has not finished", streams.view
        # A large message on a slow link also fills the window for long, but it is moving.
        holding = (name for name, each in self._links.peers.items() if each.paused)
        behind = {name for name, e in streams.others.items() if e.acked == streams.own.stable}
        slowest = sorted(behind.intersection(holding))
        if multicast.is_full and slowest:
            reason = f"`send` waits for {', '.join(slowest)}, where delivery is held"
            return reason, (streams.view, streams.own.stable)
        return "", None
