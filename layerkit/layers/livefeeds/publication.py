"""A published message as the LiveFeeds layers pass it around, and how its age crosses the wire.

Nodes' clocks differ, so the wire carries ages, which each node turns into times on its own clock.

A *run* is several publications with consecutive numbers and no keys, which the same filters match.
It travels as one publication, whose body is `RUN`, the count in two bytes, and a list of bodies.
"""

from __future__ import annotations

import functools
from typing import NamedTuple, TypeAlias

from layerkit.kernel import Malformed, Sendable
from layerkit.toolkit import DuplicateFilter, checked, pack, unpack
from layerkit.toolkit.duplicates import Origin

#: A `Publication` on the wire: its fields without `sent_at`.
WirePublication: TypeAlias = tuple[str, int, int, str | None, bytes]

#: Seconds. No publication or batch is taken to be older.
MAX_AGE = 1e7
#: The first byte of a run's body. No msgpack value begins with it.
RUN = b"\xc1"
#: The most bytes and publications of a run.
MAX_RUN_BYTES, MAX_RUN = 16 * 1024, 256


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

    @property
    def is_run(self) -> bool:
        return self.body[:1] == RUN

    @property
    def numbers(self) -> range:
        return range(self.number, self.number + _count(self.body))

    @property
    def bodies(self) -> list[bytes]:
        """Raises `Malformed`."""
        return _bodies_of_run(self.body) if self.is_run else [self.body]

    def single(self, number: int) -> Publication:
        """The publication of a run that has this number."""
        if not self.is_run:
            return self
        body = self.bodies[number - self.number]
        return Publication(self.publisher, self.incarnation, number, None, body, self.sent_at)

    def singles(self) -> list[Publication]:
        return list(map(self.single, self.numbers)) if self.is_run else [self]

    def mark(self, seen: DuplicateFilter) -> bool:
        """Mark its numbers as seen, and return whether any was new."""
        if not self.is_run:
            return seen.add(self.origin, self.number)
        origin, numbers = self.origin, self.numbers
        if seen.add_span(origin, numbers.start, numbers.stop):
            return True
        return sum(seen.add(origin, number) for number in numbers) > 0


class Carrier(Sendable):
    """The base of the events that carry a publication, which may be a run, to the next node."""

    __slots__ = ()
    is_rerouted = True

    @property
    def carried_messages(self) -> int:
        return _count(self.publication[-1])  # type: ignore[attr-defined]


def body_of(bodies: list[bytes]) -> bytes:
    """The body of the run of these encoded messages, or of the only one."""
    return RUN + len(bodies).to_bytes(2) + pack(bodies) if len(bodies) > 1 else bodies[0]


def _count(body: bytes) -> int:
    return min(max(int.from_bytes(body[1:3]), 1), MAX_RUN) if body[:1] == RUN else 1


@functools.lru_cache(maxsize=16)
def _bodies_of_run(body: bytes) -> list[bytes]:
    if len(body) > 2 * MAX_RUN_BYTES:
        raise Malformed("a run of publications is too large")
    bodies: list[bytes] = checked(list[bytes], unpack(body[3:]))
    if len(bodies) != _count(body):
        raise Malformed("a run does not have its count of publications")
    return bodies


def time_of(age: float, now: float) -> float:
    """When something happened, on this node's clock, that a peer says is `age` seconds old."""
    return now - min(max(age, 0), MAX_AGE)
