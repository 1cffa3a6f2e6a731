"""What `symmetric-overlay` sends."""

from __future__ import annotations

import attrs

from .events import Hurried


@attrs.define
class Upkeep(Hurried):
    """The base of them all."""

    is_control = True


@attrs.define
class JoinRequest(Upkeep):
    """Looks for a neighbour for `joiner`, which has `degree` of them, in `ttl` more hops."""

    wire_name = "symmetric.join"

    joiner: str
    ttl: int
    degree: int
    #: It is for a contact, which starts walks on the joiner's behalf.
    first: bool = False
    #: It is for a member that was lost. Both make room, since they may be on two sides of a split.
    healing: bool = False


@attrs.define
class Ping(Upkeep):
    """Makes the routing layer find a route. Between neighbours it also checks the symmetry."""

    wire_name = "symmetric.ping"


@attrs.define
class Pong(Upkeep):
    wire_name = "symmetric.pong"

    degree: int
    #: Whether the sender's active view has the receiver.
    linked: bool
    sample: tuple[str, ...]


@attrs.define
class Receipt(Upkeep):
    """The sender has added the receiver. It is repeated until a `Closure` comes."""

    wire_name = "symmetric.receipt"

    healing: bool
    sample: tuple[str, ...]


@attrs.define
class Closure(Upkeep):
    wire_name = "symmetric.closure"

    #: False if the joiner had no room left.
    accepted: bool


@attrs.define
class Leave(Upkeep):
    """The sender has removed the receiver. It is repeated until `Left` comes."""

    wire_name = "symmetric.leave"

    #: The sender is closing, and is not to be kept in the passive view.
    closing: bool = False


@attrs.define
class Left(Upkeep):
    wire_name = "symmetric.left"
