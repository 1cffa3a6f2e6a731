"""What `walk-pubsub` sends."""

from __future__ import annotations

import zlib
from typing import Any

import attrs

from ..events import Hinted, Hurried

#: Steps in a walk; characters in the addresses of its path; and subscribers that it remembers
#: having served. Past those last two limits the oldest are left out, which only costs duplicates.
MAX_STEPS, MAX_PATH_TEXT, MAX_SERVED = 64, 1024, 256
#: Characters in the addresses of a walk's pending subscribers. Any more get their copy at once.
MAX_PENDING_TEXT = 512
#: The most hops that an advertisement makes, whatever it asks for.
MAX_TTL = 8
#: Publications that are at most so many seconds apart are a stream.
STEADY = 10.0
#: Seconds that an advertisement may have been under way, which its `age` leaves out.
TRANSIT = 2.0
#: Subscriptions that a publisher may hold and still send a stream. They count towards `MAX_SERVED`.
MAX_KNOWN = 128


def short_hash(member: str, salt: int) -> int:
    """Four bytes that stand for an address in a header. The salt keeps collisions from lasting."""
    return zlib.crc32(member.encode(), salt & 0xFFFFFFFF)


@attrs.define
class Advertisement(Hurried, Hinted):
    """A subscriber's whole filter, on its way to the members that are to hold it."""

    wire_name = "walk.interest"
    is_control = True

    subscriber: str
    incarnation: int
    #: It rises with each advertisement.
    version: int
    #: None withdraws the subscription.
    filter: str | None
    #: Further hops that it makes, and the seconds for which it is held.
    ttl: int
    lifetime: float
    #: The `short_hash` of each member to which the subscriber itself sent it.
    informed: tuple[int, ...] = ()
    #: Whether the receiver is to answer with `AdvertisementAck`.
    confirm: bool = False
    #: Seconds for which the subscriber has had this filter, as far as the sender knows.
    age: float = 0.0
    reads_bundles: bool = False


@attrs.define
class AdvertisementAck(Hurried, Hinted):
    wire_name = "walk.noted"
    is_control = True

    version: int


@attrs.define
class WalkStep(Hurried, Hinted):
    """A publication on a random walk."""

    wire_name = "walk.publication"

    origin: str
    incarnation: int
    number: int
    body: bytes
    #: Steps that it has left.
    ttl: int
    path: tuple[str, ...]
    #: The `short_hash` of each subscriber to which a copy has been routed.
    served: tuple[int, ...]
    #: Subscribers that have no copy yet, because a later node of the walk may be nearer to them.
    pending: tuple[str, ...] = ()
    #: Only in a search: the `short_hash` of each subscription that `origin` knows of.
    #: A node that cannot search leaves it out, so the search never ends.
    known: tuple[int, ...] | None = None


@attrs.define
class SearchEnded(Hurried):
    """To a publisher, from the last member of its search."""

    wire_name = "walk.searched"
    is_control = True


@attrs.define
class RoutedCopy(Hinted):
    """A publication on its way to a subscriber."""

    wire_name = "walk.routed"

    origin: str
    incarnation: int
    number: int
    body: bytes
    #: It was sent with `to`, and is delivered whatever the receiver's subscriptions.
    addressed: bool = False
    #: It comes straight from the publisher, as part of its stream.
    streamed: bool = False
    #: Only if it may branch at the holders that relay it: the `short_hash` of each subscriber
    #: that is taken care of.
    served: tuple[int, ...] | None = None

    @property
    def shares_route(self) -> bool:
        return self.streamed

    @property
    def alerts_relays(self) -> bool:
        return self.served is not None


@attrs.define
class Bundle(Hinted):
    """Several publications of its sender's stream, each with its number."""

    wire_name = "walk.bundle"

    incarnation: int
    publications: tuple[tuple[int, bytes], ...]

    @property
    def shares_route(self) -> bool:
        return True

    def copies(self, origin: str) -> list[RoutedCopy]:
        link: dict[str, Any] = {"streamed": True, "to": self.to, "source": self.source}
        return [RoutedCopy(origin, self.incarnation, *each, **link) for each in self.publications]
