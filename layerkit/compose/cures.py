"""Finds edits that turn a refused stack into one that the validator accepts.

A cure is searched for, not looked up: each edit that could bear on the first fault is tried, and
the validator judges the result. So no cure is proposed that would itself be refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import attrs

from layerkit.kernel.layer import Layer
from layerkit.properties import TRANSPORT

from .declarations import Stack, provides
from .validation import StackFault, faults

#: Faults or layers beyond which no cure is sought, because the search would take seconds.
MAX_FAULTS, MAX_LAYERS = 20, 24
#: Edits after which layers are only removed, so that the search ends.
MAX_GENTLE = 4


@attrs.frozen(eq=False)
class Edit:
    """An instruction to the user, and the stack that results."""

    text: str
    result: Stack


def cure(stack: Stack, catalogue: Mapping[str, type[Layer]]) -> list[Edit]:
    """Edits to make in turn, after the last of which the stack is accepted; or no edits.

    The first session is the application's, and stays where it is.
    """
    found = faults(stack)
    if len(found) > MAX_FAULTS or len(stack) > MAX_LAYERS or not all(f.curable for f in found):
        return []
    return _search(stack, catalogue, made=0)


def _search(stack: Stack, catalogue: Mapping[str, type[Layer]], *, made: int) -> list[Edit]:
    """The edits that are left, after `made` of them."""
    if not (found := faults(stack)):
        return []
    # Adding or moving a layer keeps more of what the user meant than removing one does.
    gentle = []
    if made < MAX_GENTLE:
        gentle = [*_insertions(stack, found[0], catalogue, not made), *_moves(stack, found[0])]
    best = min(gentle, key=lambda edit: len(faults(edit.result)), default=None)
    if best is None or len(faults(best.result)) >= len(found):
        best = min(_removals(stack, found[0]), key=_loss)
    rest = _search(best.result, catalogue, made=made + 1)
    kept = {name for name, _ in (rest[-1] if rest else best).result}
    if best in gentle and found[0].name not in kept:  # It would be mended only to be removed.
        best = next(_removals(stack, found[0]))
        rest = _search(best.result, catalogue, made=made + 1)
    return [best, *rest]


def _loss(edit: Edit) -> tuple[bool, int]:
    has_transport = any(TRANSPORT in layer.gives for _, layer in edit.result)
    return not has_transport, len(faults(edit.result))


def _insertions(
    stack: Stack, fault: StackFault, catalogue: Mapping[str, type[Layer]], is_first: bool
) -> Iterator[Edit]:
    names, lacks = [name for name, _ in stack], fault.lacks
    position = names.index(fault.name)
    family = type(stack[position][1]).__module__.split(".")[:3]

    def supplies(layer: type[Layer]) -> bool:
        return (
            lacks in layer.gives
            if isinstance(lacks, str)
            else bool(lacks and provides(layer, lacks))
        )

    def preference(name: str) -> tuple[bool, bool, int]:
        layer = catalogue[name]
        return layer.__module__.split(".")[:3] != family, "group" in layer.gives, -len(layer.gives)

    for name in sorted((key for key, each in catalogue.items() if supplies(each)), key=preference):
        session = (
            (name if name not in names else f"another {name}"),
            _with_defaults(catalogue[name]),
        )
        for place in [*range(position + 1, len(stack) + 1), *range(position, 0, -1)]:
            between = is_first and isinstance(lacks, str) and fault.other and place == position + 1
            where = "between the two" if between else _place(names, place)
            verb = "put" if isinstance(lacks, str) else "add"
            yield Edit(f"{verb} `{name}` {where}", [*stack[:place], session, *stack[place:]])


def _moves(stack: Stack, fault: StackFault) -> Iterator[Edit]:
    for position, (name, layer) in _involved(stack, fault):
        rest = [*stack[:position], *stack[position + 1 :]]
        for place in sorted(range(1, len(stack)), key=lambda place: abs(place - position)):
            text = f"move `{name}` {_place([each for each, _ in rest], place)}"
            if place == 1:
                text = f"move `{name}` to the top"
            elif place == len(rest):
                text = f"make `{name}` the bottom layer"
            yield Edit(text, [*rest[:place], (name, layer), *rest[place:]])


def _removals(stack: Stack, fault: StackFault) -> Iterator[Edit]:
    for position, (name, _) in _involved(stack, fault):
        yield Edit(f"remove `{name}`", [*stack[:position], *stack[position + 1 :]])


def _involved(stack: Stack, fault: StackFault) -> Iterator[tuple[int, tuple[str, Layer]]]:
    for name in (fault.name, fault.other):
        yield from ((at, each) for at, each in enumerate(stack) if at and each[0] == name)


def _place(names: list[str], place: int) -> str:
    return f"just below `{names[place - 1]}`" if place > 1 else "at the top"


def _with_defaults(layer: type[Layer]) -> Layer:
    """An instance to judge by, also of a layer that cannot run without a setting."""
    instance = object.__new__(layer)
    for field in attrs.fields(layer):  # type: ignore[arg-type]
        if field.init:
            setattr(instance, field.name, field.default)
    return instance
