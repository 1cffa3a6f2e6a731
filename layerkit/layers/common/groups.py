"""What membership and broadcast layers of different families have in common."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from layerkit.compose import declarations
from layerkit.events import Join, Joined
from layerkit.kernel import STOP, Context, Event, Layer, Message, Sendable, Stop
from layerkit.kernel.events import Envelope, topic_of
from layerkit.kernel.layer import handler_name
from layerkit.kernel.routing import DOWN


def group_properties(layer: Layer, below: frozenset[str]) -> frozenset[str]:
    """The link properties above a broadcast layer that lets a message with a `to` pass by.

    Its duplicate filter does not see such a message. So that `unique` holds for all, it offers
    unicast only over links that have no duplicates.
    """
    above = Layer.link_properties(layer, below)
    return above if "unique" in below else above - {"unicast"}


def fan_out(event: Sendable, members: Collection[str], ctx: Context) -> Stop | None:
    """Send a copy of an event for every peer to each of `members`.

    A layer that says who the peers are must do this, since the links below may be others. With
    no members the event passes on.
    """
    if event.to is not None or not members:
        return None
    for member in members:
        ctx.down(event.copy_to(member))
    return STOP


def encode_routed(event: Sendable, ctx: Context) -> bytes:
    """Encode an event for nodes that route by `routing_view`. A wrapper takes its topic along."""
    if not isinstance(event, Message) and (topic := topic_of(event)) is not None:
        event, envelope = event.copy(), event.message_envelope or Envelope()
        event.message_envelope = Envelope(topic, travels=True, session=envelope.session)
    return ctx.encode(event)


def routing_view(event: Sendable) -> tuple[str | None, Any]:
    """The topic and the payload that filters are matched against. A wrapper has no payload."""
    return topic_of(event), getattr(event, "payload", None)


def strip_route(event: Sendable) -> Sendable:
    """Undo what `encode_routed` added, so that the layers above get the event as it was sent."""
    if not isinstance(event, Message) and (envelope := event.message_envelope) is not None:
        event.message_envelope = Envelope(session=envelope.session) if envelope.session else None
    return event


def join_is_answered(ctx: Context) -> bool:
    """Whether a layer below will say `Joined`."""
    return any(Joined in layer.provides for layer in takers_below(ctx, Join))


def takers_below(ctx: Context, kind: type[Event]) -> list[Layer]:
    """The layers below that have a handler for these events on their way down."""
    return [each for each in ctx.layers_below if handler_name(type(each), kind, DOWN)]


def limit_below(ctx: Context) -> int:
    """The bytes of the largest payload that the layers below carry."""
    return declarations.payload_limit([("", layer) for layer in ctx.layers_below])
