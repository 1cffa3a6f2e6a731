"""When a queue should send `Blocked` and `Writable`."""

from __future__ import annotations

from layerkit.kernel.flow import Blocked, Writable


class Watermark:
    """Blocks when a level rises above `high`, and unblocks when it falls to `low`.

    `update` and `set` return true only when `blocked` changes, so each change is announced once:

        if self.mark.update(self.queued_bytes):
            ctx.up(self.mark.event(peer))
    """

    __slots__ = ("blocked", "high", "low")

    def __init__(self, high: float = 0, low: float | None = None) -> None:
        """`low` is half of `high` unless it is given."""
        self.high, self.low = high, high / 2 if low is None else low
        self.blocked = False

    def update(self, level: float) -> bool:
        """Take the queue's present level. Returns whether `blocked` changed."""
        return self.set(level > (self.low if self.blocked else self.high))

    def set(self, blocked: bool) -> bool:
        """Block or unblock, whatever the level. Returns whether that is a change."""
        changed, self.blocked = blocked != self.blocked, blocked
        return changed

    def event(self, peer: str | None) -> Blocked | Writable:
        """The event that announces the present state, for one peer or with None for all."""
        return Blocked(peer) if self.blocked else Writable(peer)
