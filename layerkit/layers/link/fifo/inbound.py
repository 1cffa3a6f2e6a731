"""The receiving half of a link: puts packets back in order."""

from __future__ import annotations

from layerkit.kernel import Context
from layerkit.toolkit import Ranges

from .outbound import OVERHEAD

#: Ranges in one acknowledgement.
MAX_RANGES = 96


class Inbound:
    def __init__(self, window: int) -> None:
        self._window = window
        self._held: dict[int, tuple[Context, list[bytes], int]] = {}
        self._arrived = Ranges()
        self._newest = 0
        self.size = self.taken = self.stamp = 0

    def put(self, ctx: Context, number: int, stamp: int, events: list[bytes]) -> str | None:
        """Keep a packet, or say why not."""
        self.stamp = max(self.stamp, stamp)
        if number < 0 or number in self._arrived:
            return "duplicate"
        # The sender's window may be the larger. The next packet always fits, or nothing would move.
        if (
            self.size > self._window and number != self.taken
        ) or number - self.taken > self._window:
            return "beyond_window"
        size = OVERHEAD + sum(map(len, events)) + 3 * len(events)
        self._held[number] = ctx, events, size
        self._arrived.add(number)
        self._newest = number
        self.size += size
        return None

    @property
    def next_channel(self) -> Context | None:
        """The channel of the next packet in order, if that is here."""
        return self._held[self.taken][0] if self.taken in self._held else None

    def take(self) -> list[bytes]:
        _, events, size = self._held.pop(self.taken)
        self.taken += 1
        self.size -= size
        return events

    @property
    def arrived(self) -> list[int]:
        """What to acknowledge: the first ranges, and those around the newest packet."""
        edges = self._arrived.edges
        if len(edges) <= 2 * MAX_RANGES:
            return list(edges)
        near = self._arrived & Ranges((max(self._newest - MAX_RANGES // 2, 0), self._newest + 1))
        near.update(Ranges(edges[:MAX_RANGES]))
        return near.edges
