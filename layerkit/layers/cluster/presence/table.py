"""The records of members and of those who have gone, and the rings on which the members stand."""

from __future__ import annotations

import bisect
import hashlib
import zlib
from collections.abc import Iterator

from layerkit.toolkit import BoundedMap

from .wire import Record

RINGS = 3


class MemberTable:
    def __init__(self, own_address: str, limit: int) -> None:
        self.members: dict[str, Record] = {}
        #: Those who have gone, and since when. They keep old news from bringing a member back.
        self.departed: BoundedMap[str, tuple[Record, float]] = BoundedMap(limit)
        #: Equal on two nodes that have the same versions of the same members.
        self.checksum = 0
        self._own = _places(own_address)
        #: The other members, in order. This node has a place on each even if it only observes.
        self._rings: list[list[tuple[bytes, str]]] = [[] for _ in range(RINGS)]

    def get(self, address: str) -> Record | None:
        if address in self.departed:
            return self.departed[address][0]
        return self.members.get(address)

    def put(self, record: Record, now: float) -> None:
        before = self.members.get(record.address)
        if before is not None:
            self.checksum ^= _mark(before)
        if record.is_member:
            self.members[record.address] = record
            self.checksum ^= _mark(record)
            self.departed.pop(record.address, None)
        else:
            self.members.pop(record.address, None)
            self.departed.refresh(record.address, (record, now))
        if record.is_member != (before is not None):
            for ring, place, own in zip(
                self._rings, _places(record.address), self._own, strict=True
            ):
                if place != own and record.is_member:
                    bisect.insort(ring, place)
                elif place != own:
                    ring.remove(place)

    def successors(self, ring: int) -> Iterator[str]:
        """The other members, in the order in which they follow this node on a ring."""
        places = self._rings[ring]
        start = bisect.bisect(places, self._own[ring])
        return (places[(start + step) % len(places)][1] for step in range(len(places)))

    def neighbours(self) -> list[str]:
        """The members on either side of this node, on any ring."""
        found: list[str] = []
        for places, own in zip(self._rings, self._own, strict=True):
            if places:
                after = bisect.bisect(places, own)
                found += places[after - 1][1], places[after % len(places)][1]
        return list(dict.fromkeys(found))


def _places(address: str) -> list[tuple[bytes, str]]:
    digest = hashlib.blake2s(address.encode()).digest()
    return [(digest[8 * ring : 8 * ring + 8], address) for ring in range(RINGS)]


def _mark(record: Record) -> int:
    # A CRC is linear, so like changes to two records would cancel out without the multiplication.
    crc = zlib.crc32(f"{record.address} {record.version}".encode())
    return crc * 0x9E3779B1 >> 8 & 0xFFFFFFFF
