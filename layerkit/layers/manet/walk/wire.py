"""What `walk-pubsub` sends."""

from __future__ import annotations

import zlib

import attrs

from layerkit.kernel import Sendable

from ..events import Hurried

#: Steps in a walk; characters in the addresses of its path; and subscribers that it remembers
#: having served. Past those last two limits the oldest are left out, which only costs duplicates.
MAX_STEPS, MAX_PATH_TEXT, MAX_SERVED = 64, 1024, 256
#: Characters in the addresses of a walk's pending subscribers. Any more get their copy at once.
MAX_PENDING_TEXT = 512


def short_hash(member: str, salt: int) -> int:
    """Four bytes that stand for an address in a header. The salt keeps collisions from lasting."""
    return zlib.crc32(member.encode(), salt & 0xFFFFFFFF)


@attrs.define
class Advertisement(Hurried):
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


@attrs.define
class AdvertisementAck(Hurried):
    wire_name = "walk.noted"
    is_control = True

    version: int


@attrs.define
class WalkStep(Hurried):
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


@attrs.define
class RoutedCopy(Sendable):
    """A publication on its way to a subscriber."""

    wire_name = "walk.routed"

    origin: str
    incarnation: int
    number: int
    body: bytes
    #: It was sent with `to`, and is delivered whatever the receiver's subscriptions.
    addressed: bool = False
