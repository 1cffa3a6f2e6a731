"""The local events by which the family's layers, and the application, work together."""

from __future__ import annotations

import attrs

from layerkit.kernel import Event, Message

from .wire import Charter, Resource

# Up from the tree


@attrs.define
class Entered(Event):
    """Up and down: this is now the unit's channel. A `leaf` relays to no other unit."""

    charter: Charter
    root: bool = False
    leaf: bool = False


@attrs.define
class ParentAdded(Event):
    member: str


@attrs.define
class ParentLost(Event):
    """It also answers a `Graft` that failed."""

    member: str


@attrs.define
class ChildAdded(Event):
    member: str


@attrs.define
class ChildLost(Event):
    """`stranded` is how many units may now be looking for another parent."""

    member: str
    stranded: int = 0


@attrs.define
class Drafted(Event):
    """Answers `Draft`."""

    charter: Charter


@attrs.define
class Idle(Event):
    """After `Retire` or `Relay`: nobody below was interested, so the unit has left."""


@attrs.define
class Locate(Event):
    """Asks for members nearby. Discovery answers with `Located`."""

    root: str


# Down to the tree


@attrs.define
class Located(Event):
    members: tuple[str, ...]


@attrs.define
class Draft(Event):
    """Asks for the charter that this channel's settings amount to."""


@attrs.define
class Create(Event):
    """In place of `Join`: be the root of this channel."""

    charter: Charter


@attrs.define
class Refer(Event):
    """Send those who want to enter through this unit to `root`."""

    root: str


@attrs.define
class Graft(Event):
    """In place of `Join`: become a leaf under `member`, and look for no other parent."""

    member: str
    persist: bool


@attrs.define
class Prune(Event):
    """Leave this parent. With `away`, it should expect the unit back."""

    member: str
    away: bool = False


@attrs.define
class Looped(Event):
    """A message from this parent had been here before."""

    member: str


@attrs.define
class Finished(Event):
    """The channel is destroyed, and the parents have nothing more to give."""


@attrs.define
class AllowAbsence(Event):
    """Stay interested for so long on behalf of a leaf that is away."""

    seconds: float


@attrs.define
class Relay(Event):
    """Be in the channel for a node's sake alone, and give that node time to attach. If it is
    still the channel of this `incarnation`, enter it from message `since`."""

    persist: bool = False
    incarnation: int | None = None
    since: int | None = None


# Between the other layers


@attrs.define
class FilterChosen(Event):
    """Up: the filter for a channel that this unit creates."""

    name: str


@attrs.define
class CaughtUp(Event):
    """Up: this parent has delivered the unit's latest message, or is at the same point, and so
    has all that follows."""

    member: str


@attrs.define
class Produce(Event):
    """Down: a mobile producer's message, for the stream."""

    body: bytes
    produced: float


# Down from the application


@attrs.define
class Describe(Event):
    """Asks for the channel's URL at this unit."""

    url: str = ""


@attrs.define
class Retire(Event):
    """Stop consuming, and leave once nobody below is interested."""


@attrs.define
class DestroyChannel(Event):
    """With `gone`, it is because the producer or the root cannot be found."""

    gone: bool = False


@attrs.define
class Suspend(Event):
    """A planned disconnection of the whole node."""


@attrs.define
class Resume(Event):
    """Ends a `Suspend`, at the same base or at this one."""

    base: str | None = None


@attrs.define
class Move(Event):
    base: str


@attrs.define
class Announce(Event):
    """Keep `resource` announced while the channel is open; with a lease of zero, withdraw it."""

    resource: Resource


@attrs.define
class Find(Event):
    """Run a query. Its outcome is a `Found` notice."""

    type: str
    criteria: dict[str, str]
    ttl: int | None = None
    timeout: float | None = None


# Up to the application


@attrs.frozen
class Header:
    """What the service knows of a message."""

    #: The channel's URL at its root, and at the unit that the message came from.
    channel_name: str
    origin_name: str
    #: From zero.
    sequence_number: int
    #: Seconds since 1970, by the producer's clock and by the origin's.
    production_timestamp: float
    origin_timestamp: float
    #: The URLs of the units that it passed through, from the root to the origin.
    path: tuple[str, ...]
    #: Whether it crossed its last connection filtered.
    filtered: bool
    #: Bytes of the encoded message, unfiltered.
    content_size: int
    #: The service's other types of message never reach a consumer.
    type: str = "DATA"


@attrs.define
class Delivery(Message):
    """A message as a consumer gets it."""

    wire_name = "dimi.delivery"
    header: Header | None = attrs.field(default=None, eq=False, repr=False)
