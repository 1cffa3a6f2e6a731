"""What `symmetric-overlay` sends.

A member becomes a joiner's neighbour like this, and either of them ends it with `LeaveRequest`:

    joiner ..> member   JoinRequest   arrives on a random walk
    joiner <-- member   RoutePing     makes the routing layer find the route, and so the distance
    joiner --> member   RoutePong     gives the joiner's present degree
    joiner <-- member   JoinAccept    is retransmitted until it is acknowledged
    joiner --> member   JoinAck
"""

from __future__ import annotations

import attrs

from ..events import Hurried


@attrs.define
class SymmetricEvent(Hurried):
    """The base of these events."""

    is_control = True


@attrs.define
class JoinRequest(SymmetricEvent):
    """A random walk, of `ttl` more hops, in search of a neighbour for `joiner`, which has `degree`
    neighbours so far."""

    wire_name = "symmetric.join"

    joiner: str
    ttl: int
    degree: int
    #: The receiver is the joiner's contact, and starts walks on its behalf.
    first: bool = False
    #: The receiver was lost. Both make room, since they may be on two sides of a partition.
    healing: bool = False


@attrs.define
class RoutePing(SymmetricEvent):
    """Makes the routing layer find a route. Between neighbours it checks that they are mutual."""

    wire_name = "symmetric.ping"


@attrs.define
class RoutePong(SymmetricEvent):
    """The sender's number of neighbours, and a sample of the members that it knows."""

    wire_name = "symmetric.pong"

    degree: int
    #: Whether the sender's active view has the receiver.
    linked: bool
    sample: tuple[str, ...]


@attrs.define
class JoinAccept(SymmetricEvent):
    """The sender has made the receiver a neighbour, and resends this until a `JoinAck`."""

    wire_name = "symmetric.receipt"

    healing: bool
    sample: tuple[str, ...]


@attrs.define
class JoinAck(SymmetricEvent):
    wire_name = "symmetric.closure"

    #: False if the joiner had no room left.
    accepted: bool


@attrs.define
class LeaveRequest(SymmetricEvent):
    """The sender has dropped the receiver as a neighbour, and resends this until a `LeaveAck`."""

    wire_name = "symmetric.leave"

    #: The sender is closing, and is not to be kept in the passive view.
    closing: bool = False


@attrs.define
class LeaveAck(SymmetricEvent):
    wire_name = "symmetric.left"
