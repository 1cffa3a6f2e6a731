"""The local events by which layers of any family work together."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import attrs

from layerkit.kernel import Call, Event, LayerkitError, Message, Sendable
from layerkit.kernel.flow import (  # noqa: F401
    Blocked,
    Closing,
    Flush,
    Leaving,
    PauseReading,
    ResumeReading,
    Writable,
)

from .filters import Filter


@attrs.define
class LayerMessage(Message):
    """The base of a layer's own messages. They carry the application's payloads, so the layers
    below sign, compress or encrypt them like any other; but only that layer may take them."""


# Joining, subscribing and leaving


@attrs.define
class Join(Event):
    """Down, once, after `ChannelInit`: the application's contacts, less this node itself.

    Until a source of contacts has first answered, it waits, and so do the application's messages
    and subscriptions. Peers may turn up meanwhile.

    The highest layer that keeps a membership stops it, and answers with `Joined`.
    """

    contacts: tuple[str, ...]


@attrs.define
class ContactsChanged(Event):
    """Down, after `Join` and as far as it went: these are the contacts now, or one of their names
    has moved. The layer tries them again. With none left to wait for, it says `Joined`."""

    contacts: tuple[str, ...]


@attrs.define
class Probe(Event):
    """Down, to the transport: does a node with this channel listen at `peer`? No link is made.

    `answer` is called once: with the address that the node announces, or else with None; and with
    what went wrong, if it was more than that nobody is there.
    """

    peer: str
    answer: Callable[[str | None, str | None], object]


@attrs.define
class ReachedSelf(Event):
    """Up, from a transport: what was sent to `name` came to this very node."""

    name: str


@attrs.define
class Joining(Event):
    """Up, in answer to a `Join` with no contacts: wait for `Joined` all the same, because the
    layer has these contacts of its own."""

    contacts: tuple[str, ...]


@attrs.define
class Joined(Event):
    """Up: what is sent from now on will reach this node."""


@attrs.define
class ViewChange(Event):
    """Up, from a membership layer: the members that it knows have changed."""

    added: tuple[str, ...] = ()
    removed: tuple[str, ...] = ()


@attrs.define
class Subscribe(Event):
    """Down: the node's whole filter is now `filter`.

    It passes all that is subscribed, and may pass more. One event may stand for many changes.

    A layer that gives `pubsub` answers with `Subscribed`.
    """

    filter: Filter
    serial: int


@attrs.define
class Subscribed(Event):
    """Up: the filter with this serial, or a later one, is in effect."""

    serial: int


@attrs.define
class InterestChanged(Event):
    """Down, at once: a subscription to `topic` was added or cancelled. None is any topic.

    `matches(topic, payload)` tells, then and later, whether the application takes a message. The
    first such event comes before `Join`.
    """

    topic: str | None
    added: bool
    matches: Callable[[str | None, Any], bool]


SkipReason = Literal["obsolete", "early", "lost"]


@attrs.define
class Skipped(Event):
    """Up, from a layer that keeps order: `count` messages from `source` will never come.

    It comes in their place in that sender's sequence, so a layer above need not wait for them.
    They were `obsolete`, or too `early` for this node, or they were `lost`.
    """

    source: str
    count: int
    reason: SkipReason


@attrs.define
class RefuseSends(Event):
    """Up: `send` raises `error` from now on, or with None works again."""

    error: LayerkitError | None


@attrs.define
class Ended(Event):
    """Up: the channel cannot go on. `send`, `ready`, and `receive` once the inbox is empty, raise
    `error`. If that is a `ChannelClosed`, iteration simply ends."""

    error: LayerkitError


# The application's callbacks


@attrs.define(eq=False)
class Deliver(Call[Any]):
    """Up: deliver `message` like any other, and answer with what `on_message` returns or raises.
    The answer is None if the message goes to `receive`, or matches no subscription."""

    message: Message


@attrs.define
class CallbackAdded(Event):
    """Down: the application now has a callback for this class of call or indication."""

    kind: type[Event]


@attrs.define
class CallbackFailed(Event):
    """Down, before any later callback runs: the callback for `event` raised, or the codec refused
    it. A layer that puts this right sets `mended`, and a strict simulation then goes on."""

    event: Event
    error: BaseException
    mended: bool = False


@attrs.define(eq=False)
class Recall(Call[list[Event]]):
    """Up: take back the messages, indications and calls that wait for the application and are
    `unwanted`. They are the answer, and the calls among them are for the caller to end."""

    unwanted: Callable[[Event], bool]


@attrs.define
class KeepAll(Event):
    """Up, as the channel opens: the inbox must not shed or drop a message that was sent to all,
    because the layer holds the senders back instead."""


# Links


@attrs.define
class Listen(Event):
    """Down: also listen on this port. A node that was given no address moves there."""

    port: int
    host: str | None = None


@attrs.define
class Connect(Event):
    """Down: keep a link to `peer`, making it again whenever it breaks, until `Disconnect`."""

    peer: str


@attrs.define
class Disconnect(Event):
    """Down: this channel has no more use for its link to `peer`."""

    peer: str


@attrs.define
class LinkUp(Event):
    """Up: this channel has a working link to `peer`. It is `accepted` if the peer dialled."""

    peer: str
    accepted: bool = attrs.field(default=False, eq=False)


@attrs.define
class LinkDown(Event):
    """Up: the link to `peer` is gone, or could not be made. What was in it may be lost.

    `failed` is false if it was closed in good order. `absent` is true if the peer's node is
    there, but the channel is not.
    """

    peer: str
    reason: str
    failed: bool = True
    absent: bool = False


@attrs.define
class Receiving(Event):
    """Up, a few times a second: part of a large event has come from `peer`.

    It is a sign of life, since the peer's heartbeats may be queued behind that event.
    """

    peer: str


@attrs.define
class AddressQuery(Event):
    """Down: under which other `addresses` has `peer` been found? Read the answer in `ctx.soon`.

    It is `guarded` if `secure` gave it. Then the peer has no others.
    """

    peer: str
    addresses: list[str] = attrs.Factory(list)
    guarded: bool = False


@attrs.define
class MessagesFor(Event):
    """Down: the control events that follow for `peer` hold a message, which is for no other."""

    peer: str


@attrs.define
class Suspect(Event):
    """Up, from a failure detector: `peer` has been silent for too long."""

    peer: str


@attrs.define
class Alive(Event):
    """Up, from a failure detector: `peer` is heard from, for the first time or again."""

    peer: str


@attrs.define
class StackMismatch(Event):
    """Down: `peer` sent what this stack cannot use. A transport that can tells it so."""

    peer: str
    detail: str


# Broadcast media


@attrs.define
class Medium(Event):
    """Up, as a datagram channel opens: what its link can do."""

    reports_failure: bool
    #: Whether one transmission reaches every neighbour, as on a radio or in an IP group.
    broadcasts: bool = False
    #: Whether only the neighbours in a given list are heard.
    enclosed: bool = False


@attrs.define
class Overheard(Event):
    """Up: `event` went from its `source` to its `to`, and was heard here in passing."""

    event: Sendable


@attrs.define
class SendFailed(Event):
    """Up: the link gave up on `event`, which is as the transport was given it."""

    event: Sendable
    reason: str
