"""A published message as the LiveFeeds layers pass it around, and how its age crosses the wire.

Nodes' clocks differ, so the wire carries ages, which each node turns into times on its own clock.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from layerkit.toolkit.duplicates import Origin

#: A `Publication` on the wire: its fields without `sent_at`.
WirePublication: TypeAlias = tuple[str, int, int, str | None, bytes]

#: Seconds. No publication or batch is taken to be older.
MAX_AGE = 1e7


class Publication(NamedTuple):
    """`body` is the encoded event, and `sent_at` is when it was published, on this node's clock."""

    publisher: str
    incarnation: int
    number: int
    key: str | None
    body: bytes
    sent_at: float

    @classmethod
    def from_wire(cls, fields: WirePublication, age: float, now: float) -> Publication:
        return cls(*fields, time_of(age, now))

    def to_wire(self, now: float) -> tuple[WirePublication, float]:
        """Its fields and its age. An age under a millisecond is sent as 0, which takes one byte."""
        age = now - self.sent_at
        return self[:-1], 0 if age < 0.001 else age

    @property
    def origin(self) -> Origin:
        return self.publisher, self.incarnation


def time_of(age: float, now: float) -> float:
    """When something happened, on this node's clock, that a peer says is `age` seconds old."""
    return now - min(max(age, 0), MAX_AGE)
