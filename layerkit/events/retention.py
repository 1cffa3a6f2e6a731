"""The events between the application and a layer that gives `retention`."""

from __future__ import annotations

import attrs

from layerkit.kernel import Event, Indication, Message, MessageCall


@attrs.define
class Reserve(Event):
    """Down, at once: set aside `size` bytes for the `Retain` of `key` that follows, or raise
    `SendError`. With no size, give them up, and set `was_held` if the key had any."""

    key: str
    size: int | None
    was_held: bool = False


@attrs.define
class Retain(MessageCall[None]):
    """Down, from `send(retain=True)`: send `message`, and keep it as the value of its key."""


@attrs.define
class Retract(MessageCall[None]):
    """Down, from `retract`: end the retained value of `message.key`."""


@attrs.define
class ListRetained(Event):
    """Down, from `retained`: add the members' values on `topic` to `found`. None is any topic."""

    topic: str | None
    found: list[Message] = attrs.Factory(list)


@attrs.define
class Retracted(Indication):
    """Up: another member's value, which matches the subscriptions, no longer holds. It was
    retracted or moved to another topic, or its sender has left."""

    source: str
    key: str
    topic: str | None
