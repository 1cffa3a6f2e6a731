"""What follows from layers' declarations: what each hides, and what holds on top of a stack."""

from __future__ import annotations

from collections.abc import Sequence

from layerkit.kernel.events import Event, Message, Sendable
from layerkit.kernel.layer import HeaderOn, Layer, as_tuple, handler_name, handlers
from layerkit.kernel.routing import DOWN, UP
from layerkit.kernel.schema import per_class
from layerkit.properties import Property

#: A stack, top first: each session under the name by which the user knows it.
Stack = Sequence[tuple[str, Layer]]


def declared_events(layer: type[Layer]) -> list[type[Event]]:
    """Every event class that `layer` accepts, provides or requires."""
    return [*(kind for _, kind in handlers(layer)), *layer.provides, *layer.requires]


@per_class
def named_events(layer: type[Layer]) -> frozenset[type[Sendable]]:
    """The protocol events that `layer` knows by name: not messages, nor any `Sendable`."""
    kinds = (kind for kind in declared_events(layer) if issubclass(kind, Sendable))
    return frozenset(kinds) - {Sendable, Message}


def provides(layer: type[Layer], kind: type[Event]) -> bool:
    return any(issubclass(made, kind) for made in layer.provides)


def gives(layer: Layer) -> tuple[str, ...]:
    return as_tuple(layer.link_gives())


def needs(layer: Layer) -> tuple[str, ...]:
    return as_tuple(layer.link_needs())


def _rules(layer: type[Layer]) -> list[Property]:
    """The properties that it gives as objects, and whose rules of placement it so takes on."""
    return [each for each in layer.gives if isinstance(each, Property)]


@per_class
def excludes(layer: type[Layer]) -> frozenset[str]:
    """The link properties that must not hold below `layer`."""
    return frozenset([*layer.excludes, *(each for each in _rules(layer) if each.once)])


@per_class
def stands_above(layer: type[Layer]) -> frozenset[str]:
    """The link properties whose layers run below `layer`, wherever they are listed."""
    return frozenset(layer.stands_above).union(*(each.above for each in _rules(layer)))


@per_class
def must_see(layer: type[Layer]) -> tuple[type[Event], ...]:
    """The events that `layer` must exchange with the application, unchanged and without delay."""
    return (*layer.must_see, *(kind for each in _rules(layer) for kind in each.sees))


def hides(layer: type[Layer], kind: type[Event]) -> bool:
    return issubclass(kind, _hidden(layer))


@per_class
def _hidden(layer: type[Layer]) -> tuple[type[Event], ...]:
    """Without a declaration, a layer may change any message that it handles going down. If it
    takes every `Sendable`, it may hide them all, provided that it can undo that going up."""
    if layer.hides is not None:
        return tuple(each.kind if isinstance(each, HeaderOn) else each for each in layer.hides)
    undoes = handler_name(layer, Sendable, UP) or _has_wrappers(layer)
    if handler_name(layer, Sendable, DOWN) and undoes:
        return (Sendable,)
    return (Message,) if handler_name(layer, Message, DOWN) else ()


def changes_payload(layer: type[Layer]) -> bool:
    """Whether the layers below may not see the payload that the application sent."""
    if layer.keeps_payload:
        return False
    hidden = _hidden(layer) if layer.hides is None else layer.hides
    return any(isinstance(each, type) and issubclass(Message, each) for each in hidden)


def wraps_messages(layer: type[Layer]) -> bool:
    """Whether a message may go on down inside an event of the layer's own."""
    return changes_payload(layer) and _has_wrappers(layer)


def blinds(upper: Layer, lower: Layer) -> bool:
    """Whether `upper` puts messages inside events that pass by `lower`'s handlers for messages."""
    taken, kind = handlers(type(lower)), type(upper)
    # A broadcast may leave the wrapping to the layer that it builds on, as over a log.
    wraps = wraps_messages(kind) or ("group" in upper.gives and changes_payload(kind))
    return wraps and any(
        (way, Message) in taken and not handler_name(type(lower), Sendable, way)
        for way in (DOWN, UP)
    )


def handles_traffic(layer: type[Layer]) -> bool:
    """Whether it has anything to do with events that cross the network."""
    kinds = declared_events(layer)
    return any(kind is Event or issubclass(kind, Sendable) for kind in kinds)


def _has_wrappers(layer: type[Layer]) -> bool:
    return any(not kind.is_control for kind in named_events(layer))


def properties(stack: Stack) -> frozenset[str]:
    """The link properties that hold on top of `stack`."""
    held: frozenset[str] = frozenset()
    for _, layer in reversed(stack):
        held = properties_above(layer, held)
    return held


def properties_below(stack: Stack) -> list[frozenset[str]]:
    """For each session, top first, the link properties that hold just below it."""
    held: list[frozenset[str]] = [frozenset()]
    for _, layer in reversed(stack[1:]):
        held.append(properties_above(layer, held[-1]))
    return held[::-1]


def properties_above(layer: Layer, below: frozenset[str]) -> frozenset[str]:
    """A layer takes away more than it lists in `spoils`, where that follows from what it lists."""
    if {"group", "membership"} & {*layer.gives} or "group" in layer.spoils:
        # It decides for itself where a message for all goes, so the layers below do not.
        below -= {"loopback", "pubsub"}
    if "membership" in layer.gives:  # It sends a copy to each member, past any broadcast below.
        below -= {"latest"}
    if "ordered" in layer.spoils or wraps_messages(type(layer)):
        below -= {"latest"}
    if "reliable" in layer.spoils and "group" in below:
        below -= {"repaired"}
    return layer.link_properties(below)


def payload_limit(stack: Stack) -> int:
    """The size of the largest payload that `stack` carries."""
    limit = 2**31
    for _, layer in reversed(stack):
        limit = layer.payload_limit(limit)
    return limit


def above_routing(stack: Stack) -> list[type[Layer]] | None:
    """The layers above the lowest one that routes by filter. None if no layer does."""
    routers = [index for index, (_, layer) in enumerate(stack) if "pubsub" in layer.gives]
    return [type(layer) for _, layer in stack[: routers[-1]]] if routers else None
