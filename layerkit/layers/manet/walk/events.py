"""What `walk-pubsub` sends."""

from __future__ import annotations

import attrs

from layerkit.kernel import Sendable

from ..events import Hurried

#: Steps in a walk, characters in the addresses of its path, and subscribers that it remembers
#: having served. Beyond the last two the oldest are left out, which only costs repeats.
MAX_STEPS, MAX_PATH_TEXT, MAX_SERVED = 64, 1024, 256
#: Characters in the addresses that a walk owes. Any more are served on the spot.
MAX_OWED_TEXT = 512


@attrs.define
class Interest(Hurried):
    """A subscriber's whole filter, on its way to those who are to hold it."""

    wire_name = "walk.interest"
    is_control = True

    subscriber: str
    incarnation: int
    #: It rises with every announcement.
    version: int
    #: None withdraws it.
    filter: str | None
    #: Further hops that it makes, and the seconds for which it holds.
    ttl: int
    lifetime: float
    #: Marks of the nodes to which the subscriber itself sent it.
    informed: tuple[int, ...] = ()
    #: Whether the receiver is to answer with `Noted`.
    confirm: bool = False


@attrs.define
class Noted(Hurried):
    wire_name = "walk.noted"
    is_control = True

    version: int


@attrs.define
class Walk(Hurried):
    """A publication on a random walk."""

    wire_name = "walk.publication"

    origin: str
    incarnation: int
    number: int
    body: bytes
    #: Steps that it has left.
    ttl: int
    path: tuple[str, ...]
    #: Marks of the subscribers to which it has been routed.
    served: tuple[int, ...]
    #: Subscribers that it has learned of, and that a later node may be nearer to.
    owed: tuple[str, ...] = ()


@attrs.define
class Routed(Sendable):
    """A publication on its way to a subscriber."""

    wire_name = "walk.routed"

    origin: str
    incarnation: int
    number: int
    body: bytes
    #: The publisher named the receiver, whatever its subscriptions.
    addressed: bool = False
