"""A bounded queue of packets."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from layerkit.kernel import Sendable

from .packets import ORDINARY, Data

#: Bytes that a packet is reckoned to take besides its body.
OVERHEAD = 200
#: Bytes in a queue at which the application is told to wait, and at which packets are dropped.
HIGH_WATER, CAPACITY = 64 * 1024, 1024 * 1024
#: Seconds without progress after which a queue is no longer waited for.
STALL = 2.0


def size(packet: Sendable) -> int:
    return OVERHEAD + len(packet.body) if isinstance(packet, Data) else OVERHEAD


def is_own(packet: Sendable, home: str) -> bool:
    """Whether it carries something other than upkeep that began at this node."""
    return (
        isinstance(packet, Data)
        and packet.kind >= ORDINARY
        and (packet.origin or packet.route[0]) == home
    )


class PacketQueue:
    __slots__ = ("_entries", "moved_at", "size")

    def __init__(self, now: float) -> None:
        self._entries: deque[tuple[Sendable, float]] = deque()
        self.size = 0
        #: When it last made progress.
        self.moved_at = now

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[tuple[Sendable, float]]:
        """Each packet, and since when it has waited."""
        return iter(self._entries)

    def add(self, packet: Sendable, since: float, *, first: bool = False) -> bool:
        """Returns whether there was room."""
        if self.size >= CAPACITY:
            return False
        (self._entries.appendleft if first else self._entries.append)((packet, since))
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
        """Whether it is long, and worth waiting for."""
        return self.size >= HIGH_WATER and self.is_moving(now)
