"""The events by which layers work with the application: its subscriptions and callbacks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import attrs

from layerkit.filters import Filter
from layerkit.kernel import Call, Event, LayerkitError, Message


@attrs.define
class LayerMessage(Message):
    """The base of a layer's own messages. They carry the application's payloads, so the layers
    below sign, compress or encrypt them like any other; but only that layer may take them."""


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


@attrs.define(eq=False)
class Deliver(Call[Any]):
    """Up: deliver `message` like any other, and answer with what `on_message` returns or raises.
    The answer is None if the message goes to `receive`, or matches no subscription."""

    message: Message
    #: If set, the answer is `convert(result)` for a result other than None. It is called where
    #: `on_message` ran, before a later callback can change the result.
    convert: Callable[[Any], Any] | None = None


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
