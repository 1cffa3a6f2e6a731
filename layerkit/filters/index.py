"""Finds the filters that a message matches without trying them all."""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

from .caching import cached
from .tree import (
    MISSING,
    TOPIC,
    AllOf,
    Among,
    AnyOf,
    Comparison,
    Contains,
    Field,
    Filter,
    family,
)

#: What is known of a field wherever an anchor holds, from the most telling to the least.
EQUAL, HOLDS, ABOVE, BELOW, PRESENT = range(5)

#: So few filters are tried faster than the index is consulted.
FEW = 3

_bound = itemgetter(0)


class _Anchor(NamedTuple):
    field: Field
    kind: int
    family: str | None = None
    value: Any = None


class _FieldIndex:
    """The filters that are anchored at one field."""

    def __init__(self) -> None:
        self.exact: dict[tuple[int, str | None, Any], dict[str, None]] = {}
        #: For each direction and family, bounds and filters in rising order.
        self.bounds: dict[tuple[int, str | None], list[tuple[Any, str]]] = {}

    def candidates(self, value: Any) -> Iterator[str]:
        exact, kind = self.exact, family(value)
        yield from exact.get((PRESENT, None, None), ())
        if kind is not None or value is None:
            yield from exact.get((EQUAL, kind, value), ())
        if above := self.bounds.get((ABOVE, kind)):
            yield from (above[n][1] for n in range(bisect_right(above, value, key=_bound)))
        if below := self.bounds.get((BELOW, kind)):
            first = bisect_left(below, value, key=_bound)
            yield from (below[n][1] for n in range(first, len(below)))
        if type(value) is list:
            for each in value:
                if (kind := family(each)) is not None:
                    yield from exact.get((HOLDS, kind, each), ())
        elif type(value) is str:  # Any part of a text is `in` it.
            yield from exact.get((HOLDS, None, None), ())


class FilterIndex:
    """Each filter is filed under *anchors*: simple conditions of which one must hold if it does.
    Only the filters whose anchors hold are tried."""

    def __init__(self) -> None:
        self._filters: dict[str, Filter] = {}
        self._by_field: dict[Field, _FieldIndex] = {}
        self._unanchored: dict[str, None] = {}

    def __len__(self) -> int:
        return len(self._filters)

    def add(self, wanted: Filter) -> None:
        if (text := wanted.text) in self._filters:
            return
        self._filters[text] = wanted
        if (anchors := _anchors(wanted)) is None:
            self._unanchored[text] = None
        for field, kind, group, value in anchors or ():
            field_index = self._by_field.get(field) or self._by_field.setdefault(
                field, _FieldIndex()
            )
            if kind in (ABOVE, BELOW):
                insort(field_index.bounds.setdefault((kind, group), []), (value, text))
            else:
                field_index.exact.setdefault((kind, group, value), {})[text] = None

    def remove(self, wanted: Filter) -> None:
        if self._filters.pop(text := wanted.text, None) is None:
            return
        self._unanchored.pop(text, None)
        for field, kind, group, value in _anchors(wanted) or ():
            field_index = self._by_field[field]
            if kind in (ABOVE, BELOW):
                bounds = field_index.bounds[kind, group]
                del bounds[bisect_left(bounds, (value, text))]
                if not bounds:
                    del field_index.bounds[kind, group]
            else:
                del field_index.exact[kind, group, value][text]
                if not field_index.exact[kind, group, value]:
                    del field_index.exact[kind, group, value]
            if not field_index.exact and not field_index.bounds:
                del self._by_field[field]

    def candidates(self, topic: str | None, payload: Any) -> list[Filter]:
        """Every filter that matches, and some that do not."""
        found = dict(self._unanchored)
        for field, field_index in self._by_field.items():
            if (value := field.read(topic, payload)) is not MISSING:
                found.update(dict.fromkeys(field_index.candidates(value)))
        return [self._filters[text] for text in found]

    def matches(self, topic: str | None, payload: Any) -> bool:
        """Whether any filter does. It stops at the first."""
        if len(self._filters) <= FEW:
            for each in self._filters.values():  # noqa: SIM110 (A generator is slower.)
                if each.matches(topic, payload):
                    return True
            return False
        for text in self._unanchored:
            if self._filters[text].matches(topic, payload):
                return True
        for field, field_index in self._by_field.items():
            if (value := field.read(topic, payload)) is not MISSING:
                for text in field_index.candidates(value):
                    if self._filters[text].matches(topic, payload):
                        return True
        return False

    def matching(self, topic: str | None, payload: Any) -> list[Filter]:
        return [each for each in self.candidates(topic, payload) if each.matches(topic, payload)]


@cached(lambda wanted: len(wanted.text))
def _anchors(wanted: Filter) -> tuple[_Anchor, ...] | None:
    """None if the filter can hold whatever the message has."""
    if isinstance(wanted, AllOf):
        choices = [each for each in map(_anchors, wanted.parts) if each is not None]
        return min(choices, key=_vagueness, default=None)
    if isinstance(wanted, AnyOf):
        parts = [_anchors(each) for each in wanted.parts]
        if None in parts:
            return None
        return tuple(dict.fromkeys(each for part in parts for each in part or ()))
    assert isinstance(wanted, Among | Comparison | Contains)
    field = wanted.field
    if isinstance(wanted, Among):
        if wanted.wanted:
            equal = (_Anchor(field, EQUAL, family(each), each) for each in wanted.values)
            return tuple(dict.fromkeys(equal))
    elif isinstance(wanted, Contains):
        if wanted.wanted and (group := family(wanted.value)):
            return _Anchor(field, HOLDS, group, wanted.value), _Anchor(field, HOLDS)
    elif wanted.sign == "==" and not isinstance(wanted.value, Field):
        return (_Anchor(field, EQUAL, family(wanted.value), wanted.value),)
    elif wanted.sign != "!=" and (group := family(wanted.value)):
        return (_Anchor(field, ABOVE if ">" in wanted.sign else BELOW, group, wanted.value),)
    return (_Anchor(field, PRESENT),)


def _vagueness(anchors: tuple[_Anchor, ...]) -> tuple[int, bool, int]:
    # Many filters share a topic, so a field of the payload tells more.
    worst = max((each.kind for each in anchors), default=-1)
    return worst, any(each.field == TOPIC for each in anchors), len(anchors)
