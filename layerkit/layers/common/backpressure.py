"""Back-pressure for a group: wait for the node as a whole, not for one slow peer."""

from __future__ import annotations

from collections.abc import Callable, Collection

from layerkit.events import Blocked, Writable
from layerkit.kernel import Context
from layerkit.toolkit import Alarm

#: Seconds after which a peer that is still blocked is taken to have stopped.
STALL = 1.0


class BackPressure:
    """Turns `Blocked` for single peers into `Blocked` for the application.

    The sender waits while every peer is blocked, or most of those that are still moving.
    """

    def __init__(self, ctx: Context, peers: Collection[str]) -> None:
        """`peers` is the layer's own collection, and `update` follows changes to it."""
        self._ctx, self._peers = ctx, peers
        #: Since when each peer has been blocked.
        self.blocked: dict[str, float] = {}
        self._all_blocked = False
        self._said: tuple[bool, bool] = (False, False)
        self._recheck = Alarm(ctx)

    def note(self, event: Blocked | Writable) -> None:
        if event.peer is None:
            self._all_blocked = isinstance(event, Blocked)
        elif isinstance(event, Blocked):
            self.blocked.setdefault(event.peer, self._ctx.now)
        else:
            self.blocked.pop(event.peer, None)

    @property
    def congested(self) -> bool:
        if self._all_blocked or not self.blocked:
            return self._all_blocked
        now = self._ctx.now
        since = [time for peer, time in self.blocked.items() if peer in self._peers]
        stalled = sum(now - time >= STALL for time in since)
        moving = len(self._peers) - stalled
        return bool(since) and (moving == 0 or 2 * (len(since) - stalled) > moving)

    def signal(self, blocked: bool, *, shed: bool = False) -> None:
        """Tell the application whether to wait, if that has changed."""
        if (state := (blocked, blocked and shed)) != self._said:
            self._said = state
            self._ctx.up(Blocked(None, shed) if blocked else Writable(None))

    def update(self, again: Callable[[], object] | None = None) -> None:
        """Say whether the group is congested. For as long as it is, look again now and then,
        by calling `again` if there is more to do than that."""
        self.signal(congested := self.congested)
        if congested:
            self._recheck.ensure(STALL / 2, lambda: self._look_again(again))

    def _look_again(self, again: Callable[[], object] | None) -> None:
        if self._peers:
            (again or self.update)()
