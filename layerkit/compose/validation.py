"""Decides whether a stack can work, from what its layers declare.

Some pairs of layers must see each other: one `requires` an event that the other provides, or both
know the same protocol event by name, as `gossip` and `repair` know a rumor. A layer that `hides`
such an event cannot work between them, but it can just below them, and has the same effect on
the wire there. So `arrange` moves it, and `faults` then judges the stack as it will run.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator

import attrs

from layerkit.kernel.events import Event, Message, Sendable, wire_name
from layerkit.kernel.layer import (
    EVENT_DECLARATIONS,
    PROPERTY_DECLARATIONS,
    HeaderOn,
    Layer,
    handler_name,
    handlers,
)
from layerkit.kernel.routing import DOWN, UP
from layerkit.kernel.schema import undecorated
from layerkit.properties import TRANSPORT, VIEW_SYNCHRONY

from . import declarations
from .declarations import Stack, changes_payload, hides, named_events, provides

#: The link properties of layers that answer `Join` by forming a group.
_FORMING = frozenset({"membership", "one-sender"})


@attrs.frozen
class StackFault:
    """Why the session `name` cannot work where it stands."""

    name: str
    cause: str
    #: Another session that has a part in it.
    other: str | None = None
    #: A link property or an event that one more layer could supply.
    lacks: str | type[Event] | None = None
    #: False if the layer's class is at fault, so that no edit of the stack would help.
    curable: bool = True


@attrs.frozen
class _Obstruction:
    """The layer at `between` hides `kind` from the one at `upper` or at `lower`. With no
    `kind`, it simply belongs below the one at `lower`."""

    upper: int
    between: int
    lower: int
    kind: type[Event] | None

    def describe(self, stack: Stack) -> str:
        upper, between, lower = (stack[at][0] for at in (self.upper, self.between, self.lower))
        if self.kind is None:
            return f"`{lower}` builds on `{between}`"
        if self.kind is Sendable and self.upper == 0:
            return f"`{between}` may wrap or delay events, and `{lower}` must keep each in its view"
        if self.kind is Message and self.upper == 0:
            return f"`{between}` may change or delay messages, which `{lower}` must see as sent"
        return (
            f"`{between}` hides {self.kind.__name__} events, which `{upper}` and `{lower}` must "
            "exchange"
        )


@attrs.frozen
class Move:
    """Why a session runs further down than it was listed."""

    #: The session just below which it runs, and those that it has passed, top first.
    below: str
    passed: tuple[str, ...]
    reason: str
    #: True if it only makes way for layers that must see the application's messages, such as
    #: `rpc`. That is expected of a layer that is listed on top, so it draws no warning.
    is_expected: bool

    def __str__(self) -> str:
        return f"{self.reason}, so it runs below `{self.below}`"


def arrange(stack: Stack) -> tuple[Stack, dict[str, Move]]:
    """The order in which the sessions run, and the move of each that has had to make one."""
    arranged = list(stack)
    moves: dict[str, Move] = {}
    if any(_class_faults(stack)) or any(_excluded(stack)):
        return stack, {}
    for _ in range(len(stack) ** 2):
        # The lowest first, and only as far as it must go, so that moved layers keep their order.
        found = max(_obstructions(arranged), key=lambda each: each.between, default=None)
        if found is None:
            return arranged, moves
        name, *passed = (each for each, _ in arranged[found.between : found.lower + 1])
        move = Move(passed[-1], tuple(passed), found.describe(arranged), found.kind is Message)
        if (earlier := moves.get(name)) is not None:
            main = earlier if move.is_expected and not earlier.is_expected else move
            move = attrs.evolve(main, below=move.below, passed=(*earlier.passed, *passed))
        moves[name] = move
        arranged.insert(found.lower, arranged.pop(found.between))
    return stack, {}


def faults(stack: Stack) -> list[StackFault]:
    """What keeps a stack from working, once it has been arranged."""
    if wrong_classes := list(_class_faults(stack)):
        return wrong_classes
    arranged, moves = arrange(stack)
    if blinded := list(_blinded(arranged, moves)):
        return blinded
    found = _faults_in_place(arranged)
    if not found or not moves:
        return found
    as_listed = {(fault.name, fault.lacks) for fault in _faults_in_place(stack, hiding=False)}
    return [
        fault if (fault.name, fault.lacks) in as_listed else _blame_moves(fault, moves)
        for fault in found
    ]


def _faults_in_place(stack: Stack, *, hiding: bool = True) -> list[StackFault]:
    checks = (
        _below_transport,
        _excluded,
        _unmet_requirements,
        _unmet_needs,
        _collisions,
        *([_hidden] if hiding else []),
        _unmarked_unicasts,
    )
    return [fault for check in checks for fault in check(stack)]


def _blame_moves(fault: StackFault, moves: dict[str, Move]) -> StackFault:
    """Say that a fault, which the stack as listed does not have, follows from a move."""
    involved = {fault.name, fault.other}
    names = [name for name in moves if name in involved]
    names = names or [name for name, move in moves.items() if involved & {*move.passed}]
    told = "; ".join(
        f"`{name}` was moved below `{moves[name].below}`, because {moves[name].reason}"
        for name in names or moves
    )
    return attrs.evolve(fault, cause=f"{fault.cause} ({told})")


def _blinded(stack: Stack, moves: dict[str, Move]) -> Iterator[StackFault]:
    """Layers that a move has put where their handlers for messages would get nothing."""
    layers = dict(stack)
    for name, move in moves.items():
        layer = layers[name]
        wrapper = next((e for e in move.passed if declarations.blinds(layers[e], layer)), None)
        if wrapper is None:
            continue
        cause = (
            f"`{name}` has no place: {move.reason}, and below `{wrapper}` it would not see the "
            "messages, which are wrapped there. Let it handle Sendable in place of Message"
        )
        is_for_views = any(VIEW_SYNCHRONY in layers[each].gives for each in move.passed)
        if is_for_views and layer.holds_back and not hides(type(layer), Sendable):
            cause += (
                "; or remove `holds_back`, if it only rejects bad messages and never delays or "
                f"repeats one; or declare that it needs `{VIEW_SYNCHRONY}`, if it lets go of all "
                "that it holds before each view ends"
            )
        # No cure is sought: listing it where it is blind would load, and would mend nothing.
        yield StackFault(name, cause, wrapper, curable=False)


def _declaration_faults(layer: Layer) -> Iterator[str]:
    """Declarations that list the wrong kind of thing."""

    def is_event(item: object) -> bool:
        return isinstance(item, type) and issubclass(item, Event)

    for name in (*EVENT_DECLARATIONS, *PROPERTY_DECLARATIONS):
        value = getattr(layer, name)
        if name == "hides" and value is None:
            continue
        if isinstance(value, str) or not isinstance(value, Collection):
            yield f"`{name}` must be a tuple, not {value!r}"
            continue
        for item in value:
            if name in PROPERTY_DECLARATIONS and not isinstance(item, str):
                yield f"`{name}` lists link properties, not {item!r}"
            elif name in EVENT_DECLARATIONS and not is_event(
                item.kind if name == "hides" and isinstance(item, HeaderOn) else item
            ):
                yield f"`{name}` lists event classes, not {item!r}"


def _class_faults(stack: Stack) -> Iterator[StackFault]:
    names: dict[str, type] = {"Message": Message}
    for name, layer in stack:
        if wrong := next(_declaration_faults(layer), None):
            yield StackFault(name, f"`{name}`: {wrong}", curable=False)
            continue
        try:
            declared = declarations.declared_events(type(layer))
        except TypeError as error:
            yield StackFault(name, f"`{name}`: {error}", curable=False)
            continue
        for kind in dict.fromkeys(declared):
            if (bare := undecorated(kind)) is not None:
                cause = f"the event {bare.__name__} has fields, so it needs @attrs.define"
                yield StackFault(name, cause, curable=False)
            elif issubclass(kind, Sendable) and names.setdefault(wire_name(kind), kind) is not kind:
                cause = (
                    f"{_full_name(names[wire_name(kind)])} and {_full_name(kind)} both go by "
                    f"`{wire_name(kind)}` on the wire: give one of them another `wire_name`"
                )
                yield StackFault(name, cause, curable=False)


def _below_transport(stack: Stack) -> Iterator[StackFault]:
    for (name, layer), (lower, _) in itertools.pairwise(stack):
        if TRANSPORT in layer.gives:
            cause = (
                f"`{name}` is a transport, so nothing reaches `{lower}` below it (YAML lists the "
                "top first, XML the bottom)"
            )
            yield StackFault(name, cause, lower)


def _with_below(stack: Stack) -> Iterator[tuple[int, str, Layer, frozenset[str]]]:
    """Each session, bottom first, with its position and the link properties below it."""
    below: frozenset[str] = frozenset()
    for position in reversed(range(len(stack))):
        name, layer = stack[position]
        yield position, name, layer, below
        below = declarations.properties_above(layer, below)


def _excluded(stack: Stack) -> Iterator[StackFault]:
    for position, name, layer, below in _with_below(stack):
        if "group" in layer.gives and declarations.above_routing(stack[position + 1 :]) is not None:
            below |= {"pubsub"}  # Whatever stands between, both would answer for subscriptions.
        for unwanted in sorted(below.intersection(declarations.excludes(type(layer))))[:1]:
            givers = (
                key for key, each in stack[position + 1 :] if unwanted in declarations.gives(each)
            )
            giver = next(givers, stack[position + 1][0])
            cause = f"`{name}` cannot stand above `{giver}`, which gives `{unwanted}`"
            yield StackFault(name, cause, giver)


def _unmet_needs(stack: Stack) -> Iterator[StackFault]:
    for position, name, layer, below in _with_below(stack):
        lower = stack[position + 1 :]
        for wanted in declarations.needs(layer):
            if wanted in below:
                continue
            spoiler = next((key for key, each in lower if wanted in each.spoils), None)
            blamed = spoiler or (lower[-1][0] if lower else None)
            why = f"`{blamed}` does not give them" if blamed else "has nothing below it"
            yield StackFault(name, f"`{name}` needs {wanted} links and {why}", blamed, wanted)


def _unmet_requirements(stack: Stack) -> Iterator[StackFault]:
    for position, (name, layer) in enumerate(stack):
        for kind in layer.requires:
            if _provider(stack, position, kind) is None:
                misplaced = next((key for key, each in stack if provides(type(each), kind)), None)
                side = "below" if handler_name(type(layer), kind, UP) else "above"
                cause = f"`{name}` requires {kind.__name__} events and no layer "
                cause += f"{side} it provides them" if misplaced else "provides them"
                yield StackFault(name, cause, misplaced, kind)


def _provider(stack: Stack, position: int, kind: type[Event]) -> int | None:
    """The nearest layer that provides `kind` on a side from which this one takes it."""
    layer = type(stack[position][1])
    from_above, from_below = (bool(handler_name(layer, kind, way)) for way in (DOWN, UP))
    sides = [
        index
        for index, (_, other) in enumerate(stack)
        if provides(type(other), kind)
        and (from_above == from_below or (index < position if from_above else index > position))
    ]
    return min(sides, key=lambda index: abs(index - position), default=None)


def _collisions(stack: Stack) -> Iterator[StackFault]:
    """Two layers with the same protocol, of which the lower would take the upper's events."""
    for position, (name, upper) in enumerate(stack):
        for other, lower in stack[position + 1 :]:
            expected = {kind for way, kind in handlers(type(lower)) if way == DOWN}
            shared = _own_events(type(upper)) & _own_events(type(lower)) - expected
            if type(upper) is type(lower) and not {"group", "membership"} & {*lower.gives}:
                # The kernel keeps their events apart, but a third layer could not tell them apart.
                others = {type(each) for _, each in stack} - {type(upper)}
                shared &= {kind for each in others for kind in named_events(each)}
            # A broadcast wraps only what is for all, and lets the upper layer's unicasts pass.
            if shared and ("group" in lower.gives or not changes_payload(type(lower))):
                kind = min(each.__name__ for each in shared)
                yield StackFault(name, f"`{other}` would take the {kind} events of `{name}`", other)
            if "group" in lower.spoils and hides(type(lower), Sendable):
                break  # It wraps every event, so the layers below it see none of these.


def _unmarked_unicasts(stack: Stack) -> Iterator[StackFault]:
    """The layers above `group` know a unicast by its `to`, which only `unwrap` is sure to keep."""
    for position, name, layer, below in _with_below(stack):
        is_unknown = layer.hides is None and declarations.wraps_messages(type(layer))
        readers = [key for key, each in stack[:position] if "view-synchrony" in each.needs]
        if is_unknown and readers and "view-synchrony" in below:
            cause = (
                f"`{name}` wraps messages, so `{readers[-1]}` might take a unicast for a message "
                f"to all: list it above `{readers[0]}`, or call `unwrap` in it and declare `hides`"
            )
            yield StackFault(name, cause, readers[-1])


def _own_events(layer: type[Layer]) -> set[type[Sendable]]:
    """Those that it sends to the same layer on other nodes."""
    taken = handlers(layer)
    return {kind for kind in named_events(layer) if kind in layer.provides and (UP, kind) in taken}


def _hidden(stack: Stack) -> Iterator[StackFault]:
    for between, found in {each.between: each for each in _obstructions(stack)}.items():
        yield StackFault(stack[between][0], found.describe(stack), stack[found.lower][0])


def _obstructions(stack: Stack) -> Iterator[_Obstruction]:
    classes = [type(layer) for _, layer in stack]
    pairs = list(_pairs(stack))
    for (upper, one), (lower, other) in itertools.combinations(enumerate(classes), 2):
        if {*one.gives} & declarations.stands_above(other):
            yield _Obstruction(upper, upper, lower, None)
    for upper, lower, kind in pairs:
        for between in range(upper + 1, lower):
            layer = classes[between]
            if upper == 0 and kind in declarations.must_see(classes[lower]):
                # The layers that build on it know what it must see.
                builds_on = {*layer.needs} & {*classes[lower].gives} - {"group", "membership"}
                redirects = kind is Sendable and "membership" in layer.gives
                holds_back = layer.holds_back and declarations.handles_traffic(layer)
                if (hides(layer, kind) or holds_back or redirects) and not builds_on:
                    yield _Obstruction(upper, between, lower, kind)
                continue
            if not hides(layer, kind) or kind in named_events(layer):
                continue
            # A layer that forms a group may take the place of one below, which then stays idle,
            # unless a layer above depends on that one.
            replaces = all(_FORMING & {*each.gives} for each in (layer, classes[lower]))
            if not replaces or any(upper < at < between and to == lower for at, to, _ in pairs):
                yield _Obstruction(upper, between, lower, kind)


def _pairs(stack: Stack) -> Iterator[tuple[int, int, type[Event]]]:
    """The positions of two layers that must see each other, and an event that they exchange."""
    classes = [type(layer) for _, layer in stack]
    for position, layer in enumerate(classes):
        yield from ((0, position, kind) for kind in declarations.must_see(layer))
        for kind in layer.requires:
            if (provider := _provider(stack, position, kind)) is not None:
                yield min(position, provider), max(position, provider), kind
    for (upper, one), (lower, other) in itertools.combinations(enumerate(classes), 2):
        # Layers that each have an event for their own are two instances of one protocol.
        if (shared := named_events(one) & named_events(other)) and not (
            _own_events(one) & _own_events(other) or one is other
        ):
            yield from ((upper, lower, kind) for kind in sorted(shared, key=wire_name))


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"
