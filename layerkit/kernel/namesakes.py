"""Keeps apart the events of two sessions of one layer, when both stand in one stack.

The upper session's events pass through the lower one, which would take them for its own when they
arrive. So the lower session labels each as it goes down with the name of the upper, and treats a
labelled event as it would that of any other layer. The lowest session's events need no label.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .events import Envelope, Event, Message, Sendable
from .layer import Layer, handler_name, handlers
from .routing import DOWN, UP

Handler = Callable[[Any, Any], Any]


def lower_handler(
    stack: Sequence[tuple[str, Layer]], position: int, kind: type[Event], direction: int
) -> Handler | None:
    """The handler for `kind` of the session at `position`, if those are its layer's own events
    and another session of that layer stands above it. None if the usual handler will do."""
    name, layer = stack[position]
    uppers = [other for other, each in stack[:position] if type(each) is type(layer)]
    if not uppers or not _is_own(kind, type(layer), [type(each) for _, each in stack]):
        return None
    foreign = _bound(layer, Message if issubclass(kind, Message) else Sendable, direction)
    own = _bound(layer, kind, direction)

    def label(event: Sendable, ctx: Any) -> Any:
        envelope = event.message_envelope or Envelope()
        if envelope.session not in uppers:
            event.message_envelope = envelope._replace(session=uppers[-1])
        return foreign(event, ctx)

    def choose(event: Sendable, ctx: Any) -> Any:
        envelope = event.message_envelope
        is_own = envelope is None or envelope.session in (None, name)
        return (own if is_own else foreign)(event, ctx)

    return label if direction == DOWN else choose


def _is_own(kind: type[Event], layer: type[Layer], stack: list[type[Layer]]) -> bool:
    """Whether `layer` exchanges these events with its peers, and does not just watch another's."""
    ways = {way for way, each in handlers(layer) if issubclass(kind, _specific((each,)))}
    # A layer that also handles them going down has its own way to deal with a session above it.
    if not issubclass(kind, Sendable) or ways != {UP}:
        return False
    makers = {each for each in stack if issubclass(kind, _specific(each.provides))}
    return not makers or layer in makers


def _specific(kinds: tuple[type[Event], ...]) -> tuple[type[Event], ...]:
    return tuple(set(kinds) - {Event, Sendable, Message})


def _bound(layer: Layer, kind: type[Event], direction: int) -> Handler:
    name = handler_name(type(layer), kind, direction)
    return (lambda event, ctx: None) if name is None else getattr(layer, name)
