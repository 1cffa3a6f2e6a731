"""A bounded queue of packets."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from layerkit.kernel import Context, Sendable
from layerkit.toolkit import Alarm

from .packets import UNICAST, DsrData

#: Bytes that a packet is reckoned to take besides its body.
OVERHEAD = 200
#: Bytes in a queue at which the application is told to wait, and at which packets are dropped.
HIGH_WATER, CAPACITY = 64 * 1024, 1024 * 1024
#: Seconds without progress after which the application no longer waits for a queue.
STALL = 2.0


def size(packet: Sendable) -> int:
    return OVERHEAD + len(packet.body) if isinstance(packet, DsrData) else OVERHEAD


def is_own(packet: Sendable, me: str) -> bool:
    """Whether it began at this node, and is not a unicast control event."""
    return isinstance(packet, DsrData) and packet.kind >= UNICAST and packet.first_sender == me


class PacketQueue:
    """Packets that wait. The owner sets `alarm` for when it will next attend to them."""

    __slots__ = ("_entries", "alarm", "moved_at", "size")

    def __init__(self, ctx: Context) -> None:
        self._entries: deque[tuple[Sendable, float]] = deque()
        self.size, self.alarm = 0, Alarm(ctx)
        #: When it last made progress.
        self.moved_at = ctx.now

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[tuple[Sendable, float]]:
        """Each packet, and since when it has waited."""
        return iter(self._entries)

    def add(self, packet: Sendable, since: float, *, first: bool = False) -> bool:
        """Returns whether there was room."""
        if self.size >= CAPACITY:
            return False
        self._entries.insert(0 if first else len(self._entries), (packet, since))
        self.size += size(packet)
        return True

    def take(self) -> tuple[Sendable, float]:
        packet, since = self._entries.popleft()
        self.size -= size(packet)
        return packet, since

    def drain(self) -> list[tuple[Sendable, float]]:
        entries = list(self._entries)
        self._entries.clear()
        self.size = 0
        return entries

    def is_moving(self, now: float) -> bool:
        return now - self.moved_at < STALL

    def is_backed_up(self, now: float) -> bool:
        """Whether it is long but still draining, so that the application should wait for it."""
        return self.size >= HIGH_WATER and self.is_moving(now)
