"""Refuses a stack that cannot work, and says how to cure it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from .events import Event, Message, Sendable, wire_name
from .layer import Layer, handlers
from .schema import undecorated

#: A stack, top first: each session under the name by which the user knows it.
Stack = Sequence[tuple[str, Layer]]
#: The layers that a cure may name. It is only called when there is something to cure.
Catalogue = Callable[[], Mapping[str, type[Layer]]]

#: The link property of a layer that reaches the network. Nothing can stand below it.
TRANSPORT = "transport"


def properties(stack: Stack) -> frozenset[str]:
    """The link properties that hold on top of `stack`."""
    held: set[str] = set()
    for _, layer in reversed(stack):
        held = held - set(layer.spoils) | set(layer.link_gives())
    return frozenset(held)


def payload_limit(stack: Stack) -> int:
    """The size of the largest payload that `stack` carries."""
    limit = 2**31
    for _, layer in reversed(stack):
        limit = layer.payload_limit(limit)
    return limit


def declared_events(layer: type[Layer]) -> list[type[Event]]:
    """Every event class that `layer` accepts, provides or requires."""
    return [*(kind for _, kind in handlers(layer)), *layer.provides, *layer.requires]


def faults(stack: Stack, catalogue: Catalogue) -> Iterator[tuple[int, str]]:
    """The position of each layer that cannot work where it stands, with the cause and the cure."""
    names: dict[str, type] = {"Message": Message}
    for position, (name, layer) in enumerate(stack):
        try:
            declared = declared_events(type(layer))
        except TypeError as error:
            yield position, f"`{name}`: {error}"
            continue
        for kind in dict.fromkeys(declared):
            if (bare := undecorated(kind)) is not None:
                yield position, f"the event {bare.__name__} has fields, so it needs @attrs.define"
            elif issubclass(kind, Sendable):
                other = names.setdefault(wire_name(kind), kind)
                if other is not kind:
                    yield (
                        position,
                        f"{_full_name(other)} and {_full_name(kind)} both go by "
                        f"`{wire_name(kind)}` on the wire: give one of them another `wire_name`",
                    )
        if TRANSPORT in layer.gives and position + 1 < len(stack):
            yield (
                position,
                f"`{name}` is a transport, so nothing reaches `{stack[position + 1][0]}` below "
                f"it: make `{name}` the bottom layer (YAML lists the top first, XML the bottom)",
            )
        for text in _unmet_requirements(stack, position, catalogue):
            yield position, text
        for text in _unmet_needs(stack, position, catalogue):
            yield position, text


def _unmet_requirements(stack: Stack, position: int, catalogue: Catalogue) -> Iterator[str]:
    name, layer = stack[position]
    for kind in layer.requires:
        if not any(_provides(type(other), kind) for _, other in stack):
            makers = [key for key, other in catalogue().items() if _provides(other, kind)]
            yield (
                f"`{name}` requires {kind.__name__} events and no layer provides them: "
                f"add {_either(makers) or 'a layer that lists them in `provides`'}"
            )


def _unmet_needs(stack: Stack, position: int, catalogue: Catalogue) -> Iterator[str]:
    name, layer = stack[position]
    below = stack[position + 1 :]
    for wanted in layer.link_needs():
        if wanted in properties(below):
            continue
        givers = {key: other for key, other in catalogue().items() if wanted in other.gives}
        fitting = [key for key, other in givers.items() if _fits(other, stack, position)]
        mildest = min((len(givers[key].spoils) for key in fitting), default=0)
        fitting = [key for key in fitting if len(givers[key].spoils) == mildest]
        cure = _either(fitting or list(givers)) or f"a layer that gives `{wanted}`"
        if not below:
            yield f"`{name}` needs {wanted} links and has nothing below it: put {cure} there"
            continue
        spoiler = next((key for key, other in below if wanted in other.spoils), None)
        yield (
            f"`{name}` needs {wanted} links and `{spoiler or below[-1][0]}` does not give them: "
            f"put {cure} between the two"
        )


def _fits(layer: type[Layer], stack: Stack, position: int) -> bool:
    """Whether `layer` could stand just below `position` with no other change to the stack."""
    below = stack[position + 1 :]
    present = [layer, *(type(other) for _, other in stack)]
    return (
        (TRANSPORT in layer.gives) != bool(below)
        and properties(below).issuperset(layer.needs)
        and all(any(_provides(other, kind) for other in present) for kind in layer.requires)
    )


def _provides(layer: type[Layer], kind: type[Event]) -> bool:
    return any(issubclass(made, kind) for made in layer.provides)


def _either(names: list[str]) -> str:
    return " or ".join(f"`{name}`" for name in names)


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"
