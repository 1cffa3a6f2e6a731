"""Filters as trees. Each is built in canonical form, so equal filters have equal text.

`not` is pushed down into the comparisons. As in SQL, a comparison with a missing or ill-typed
field is unknown, and so is its opposite; with no `not` above it, unknown acts as false.
"""

from __future__ import annotations

import json
import operator
from collections.abc import Callable, Iterable
from typing import Any

import attrs

Constant = None | bool | int | float | str

OPPOSITE = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
MIRRORED = {"==": "==", "!=": "!=", "<": ">", ">": "<", "<=": ">=", ">=": "<="}
KEYWORDS = frozenset({"and", "or", "not", "in", "true", "false", "null", "none"})

_OPERATORS: dict[str, Callable[[Any, Any], bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}
_FAMILIES: dict[type, str] = {int: "number", float: "number", str: "text", bool: "truth"}
MISSING: Any = object()


@attrs.frozen(order=True)
class Field:
    """A path into a mapping payload. The empty path is the message's topic."""

    path: tuple[str, ...]

    def read(self, topic: str | None, payload: Any) -> Any:
        """The field's value, or `MISSING`."""
        if not self.path:
            return topic
        for name in self.path:
            if type(payload) is not dict:
                return MISSING
            payload = payload.get(name, MISSING)
        return payload

    def __str__(self) -> str:
        names = (
            name if name.isidentifier() and name.lower() not in KEYWORDS else f"`{name}`"
            for name in self.path
        )
        return ".".join(names) or "$topic"


TOPIC = Field(())
Operand = Field | Constant


class Filter:
    """A condition on a message. `text` is its canonical form, which `parse` reads back."""

    __slots__ = ("text",)

    def __init__(self, text: str) -> None:
        self.text = text

    def matches(self, topic: str | None, payload: Any) -> bool:
        raise NotImplementedError

    def negated(self) -> Filter:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Filter) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        return f"Filter({self.text!r})"


class Comparison(Filter):
    """`field < value`, where the value may be another field."""

    __slots__ = ("_compare", "_name", "_types", "field", "sign", "value")

    def __init__(self, field: Field, sign: str, value: Operand) -> None:
        super().__init__(f"{field} {sign} {_show(value)}")
        self.field, self.sign, self.value = field, sign, value
        # The usual comparison, of a top-level field with a constant, is prepared for speed.
        self._types = {each for each, name in _FAMILIES.items() if name == family(value)}
        self._name = field.path[0] if len(field.path) == 1 and self._types else None
        self._compare = _OPERATORS[sign]

    def matches(self, topic: str | None, payload: Any) -> bool:
        if (name := self._name) is not None and type(payload) is dict and name in payload:
            left = payload[name]
            return type(left) in self._types and left == left and self._compare(left, self.value)
        left = self.field.read(topic, payload)
        if self.value is None and self.sign in ("==", "!="):
            return left is not MISSING and (left is None) == (self.sign == "==")
        return _holds(left, self.sign, _read(self.value, topic, payload))

    def negated(self) -> Filter:
        return Comparison(self.field, OPPOSITE[self.sign], self.value)


class Among(Filter):
    """`field in [a, b]`, or `not in`."""

    __slots__ = ("_members", "field", "values", "wanted")

    def __init__(self, field: Field, values: tuple[Constant, ...], wanted: bool) -> None:
        listed = ", ".join(map(_show, values))
        super().__init__(f"{field} {'in' if wanted else 'not in'} [{listed}]")
        self.field, self.values, self.wanted = field, values, wanted
        self._members: dict[str | None, set[Constant]] = {}
        for value in values:
            self._members.setdefault(family(value), set()).add(value)

    def matches(self, topic: str | None, payload: Any) -> bool:
        value = self.field.read(topic, payload)
        kind = family(value)
        if kind is None and value is not None:
            return False
        return kind in self._members and (value in self._members[kind]) == self.wanted

    def negated(self) -> Filter:
        return Among(self.field, self.values, not self.wanted)


class Contains(Filter):
    """`value in field`, where the field is a list or a text; or `not in`."""

    __slots__ = ("field", "value", "wanted")

    def __init__(self, value: Operand, field: Field, wanted: bool) -> None:
        super().__init__(f"{_show(value)} {'in' if wanted else 'not in'} {field}")
        self.field, self.value, self.wanted = field, value, wanted

    def matches(self, topic: str | None, payload: Any) -> bool:
        whole, part = self.field.read(topic, payload), _read(self.value, topic, payload)
        if type(whole) is str and type(part) is str:
            return (part in whole) == self.wanted
        if type(whole) is list and family(part):
            return any(_holds(each, "==", part) for each in whole) == self.wanted
        return False

    def negated(self) -> Filter:
        return Contains(self.value, self.field, not self.wanted)


class AllOf(Filter):
    __slots__ = ("parts",)

    def __init__(self, parts: tuple[Filter, ...]) -> None:
        texts = (f"({each.text})" if isinstance(each, AnyOf) else each.text for each in parts)
        super().__init__(" and ".join(texts) or "true")
        self.parts = parts

    def matches(self, topic: str | None, payload: Any) -> bool:
        return all(each.matches(topic, payload) for each in self.parts)

    def negated(self) -> Filter:
        return any_of(each.negated() for each in self.parts)


class AnyOf(Filter):
    __slots__ = ("parts",)

    def __init__(self, parts: tuple[Filter, ...]) -> None:
        super().__init__(" or ".join(each.text for each in parts) or "false")
        self.parts = parts

    def matches(self, topic: str | None, payload: Any) -> bool:
        return any(each.matches(topic, payload) for each in self.parts)

    def negated(self) -> Filter:
        return all_of(each.negated() for each in self.parts)


EVERYTHING: Filter = AllOf(())
NOTHING: Filter = AnyOf(())


def all_of(parts: Iterable[Filter]) -> Filter:
    return _combine(AllOf, parts, NOTHING)


def any_of(parts: Iterable[Filter]) -> Filter:
    return _combine(AnyOf, parts, EVERYTHING)


def among(field: Field, values: Iterable[Constant], wanted: bool) -> Filter:
    distinct = {_show(value): value for value in values}
    if len(distinct) == 1:
        return Comparison(field, "==" if wanted else "!=", *distinct.values())
    return Among(field, tuple(distinct[text] for text in sorted(distinct)), wanted)


def family(value: Any) -> str | None:
    """Values compare only within a family: numbers, texts or truth values."""
    return _FAMILIES.get(type(value)) if value == value else None


def _combine(kind: type[AllOf | AnyOf], parts: Iterable[Filter], decisive: Filter) -> Filter:
    flat: dict[str, Filter] = {}
    for part in parts:
        members = part.parts if isinstance(part, kind) else (part,)
        flat.update((each.text, each) for each in members)
    if decisive.text in flat:
        return decisive
    ordered = tuple(flat[text] for text in sorted(flat))
    return ordered[0] if len(ordered) == 1 else kind(ordered)


def _read(operand: Operand, topic: str | None, payload: Any) -> Any:
    return operand.read(topic, payload) if isinstance(operand, Field) else operand


def _holds(left: Any, sign: str, right: Any) -> bool:
    kind = family(left)
    return kind is not None and kind == family(right) and _OPERATORS[sign](left, right)


def _show(operand: Operand) -> str:
    return str(operand) if isinstance(operand, Field) else json.dumps(operand, ensure_ascii=False)


def topics_only(whole: Filter) -> Filter:
    """The narrowest filter that looks at the topic alone, and passes all that `whole` does."""
    if isinstance(whole, AllOf | AnyOf):
        combine = all_of if isinstance(whole, AllOf) else any_of
        return combine(map(topics_only, whole.parts))
    assert isinstance(whole, Among | Comparison | Contains)
    operands = whole.field, getattr(whole, "value", None)
    return (
        whole if all(each == TOPIC for each in operands if isinstance(each, Field)) else EVERYTHING
    )


NO_TOPIC: Filter = Comparison(TOPIC, "==", None)
