"""The events that DIMI's layers, and the application, exchange within one unit."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any, Literal

import attrs

from layerkit.kernel import Event, Message

from .wire import ChannelDescriptor, Resource

# Up from the tree


@attrs.define
class Entered(Event):
    """Up and down: the unit is now in this channel. A `leaf` relays to no other unit."""

    descriptor: ChannelDescriptor
    root: bool = False
    leaf: bool = False


@attrs.define
class ParentAdded(Event):
    member: str


@attrs.define
class ParentLost(Event):
    """Also the answer to a `Graft` that failed."""

    member: str


@attrs.define
class ChildAdded(Event):
    member: str


@attrs.define
class ChildLost(Event):
    """`orphans` is how many units may now be looking for another parent."""

    member: str
    orphans: int = 0
    #: Whether it went without saying so.
    failed: bool = False


@attrs.define
class Drafted(Event):
    """The answer to `DraftDescriptor`."""

    descriptor: ChannelDescriptor


@attrs.define
class LeftTree(Event):
    """The unit had stopped consuming, and has left the tree now that it has no children."""


@attrs.define
class Locate(Event):
    """Asks `discovery` for nearby members of the channel with this root. It answers `Located`."""

    root: str


# Down to the tree


@attrs.define
class Located(Event):
    members: tuple[str, ...]


@attrs.define
class DraftDescriptor(Event):
    """Asks for the descriptor of a new channel with this stack's settings, without creating it."""


@attrs.define
class Create(Event):
    """In place of `Join`: be the root of this channel."""

    descriptor: ChannelDescriptor


@attrs.define
class Redirect(Event):
    """Refer units that try to join through this one to `root`."""

    root: str


@attrs.define
class Graft(Event):
    """In place of `Join`: become a leaf under `member`, and look for no other parent."""

    member: str
    persist: bool


@attrs.define
class Prune(Event):
    """Leave this parent. With `away`, the parent should expect the unit back."""

    member: str
    away: bool = False


@attrs.define
class MeasureDistance(Event):
    """Probe this member. `done` gets its distance, which is infinite if it does not answer."""

    member: str
    done: Callable[[float], object]


@attrs.define
class CycleDetected(Event):
    """A message from this parent had already passed through this unit."""

    member: str


@attrs.define
class StreamFinished(Event):
    """The channel is destroyed and its last message has arrived, so the parents can be dropped."""


@attrs.define
class AllowAbsence(Event):
    """When a leaf disconnects, stay in the channel on its behalf for this long."""

    seconds: float


@attrs.define
class Relay(Event):
    """Be in the channel only to serve a node, and wait a while for that node to attach.

    If the channel still has this `incarnation`, begin the stream at sequence number `since`.
    """

    persist: bool = False
    incarnation: int | None = None
    since: int | None = None


# Between the other layers


@attrs.define
class LayerPresent(Event):
    """Sent as the channel opens, for the layers that work differently without this one.

    `tree` sends it both ways, and the other two send it down.
    """

    layer: Literal["tree", "stream", "discovery"]


@attrs.define
class FilterChosen(Event):
    """Up: the filter to put in the descriptor, should this unit create the channel."""

    name: str


@attrs.define
class CaughtUp(Event):
    """Up: this parent has reached the unit's position in the stream, so no other is needed."""

    member: str


@attrs.define
class Produce(Event):
    """Down, at the root: add this message from a mobile producer to the stream."""

    body: bytes
    produced: float


# Down from the application


@attrs.define
class Describe(Event):
    """Asks for the channel's URL at this unit. The layer that knows it fills in `url`."""

    url: str = ""


@attrs.define
class Retire(Event):
    """Stop consuming, and leave the tree once the unit has no children."""


@attrs.define
class DestroyChannel(Event):
    """End the channel. With `gone`, the cause is that the producer or the root is lost."""

    gone: bool = False


@attrs.define
class Suspend(Event):
    """Begin a planned disconnection of the whole node."""


@attrs.define
class Resume(Event):
    """End a `Suspend`: at `base`, or by default at the base that the node left."""

    base: str | None = None


@attrs.define
class Move(Event):
    """Hand the whole node over to another base."""

    base: str


@attrs.define
class Announce(Event):
    """Keep `resource` announced while the channel is open. A lease of zero withdraws it."""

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
    """Where a message came from, and when. Its origin is the parent that sent it to this unit.

    channel_name          the channel's URL at its root
    origin_name           the channel's URL at the origin
    sequence_number       counted from zero
    production_timestamp  when the producer sent it, in seconds since 1970 by its own clock
    origin_timestamp      when the origin sent it, likewise
    path                  the URLs of the units that it passed through, from root to origin
    filtered              whether a filter compressed it on its last hop
    content_size          the size of the encoded message in bytes, before any filter
    type                  always "DATA", since control messages never reach a consumer
    """

    channel_name: str
    origin_name: str
    sequence_number: int
    production_timestamp: float
    origin_timestamp: float
    path: tuple[str, ...]
    filtered: bool
    content_size: int
    type: str = "DATA"


_values = operator.attrgetter(*(field.name for field in attrs.fields(Header)))


class _HeaderDraft(Header):
    """A `Header` that is not frozen yet, and so is several times as quick to fill in."""

    __slots__ = ()
    __setattr__, __delattr__ = object.__setattr__, object.__delattr__


def add_headers(messages: list[Any], first: Header, sizes: Iterable[int]) -> None:
    """Give the messages of a run their headers, which differ only in number and size."""
    root, origin, start, produced, sent, path, filtered, _, kind = _values(first)
    for number, message, size in zip(itertools.count(start), messages, sizes):
        header: Any = object.__new__(_HeaderDraft)
        header.channel_name, header.origin_name, header.sequence_number = root, origin, number
        header.production_timestamp, header.origin_timestamp, header.path = produced, sent, path
        header.filtered, header.content_size, header.type = filtered, size, kind
        header.__class__, message.header = Header, header


@attrs.define
class Delivery(Message):
    """A message as a consumer gets it, with its `header`."""

    wire_name = "dimi.delivery"
    header: Header | None = attrs.field(default=None, eq=False, repr=False)
