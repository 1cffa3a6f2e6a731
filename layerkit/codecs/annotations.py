"""Chooses the shape for each annotation of the classes that `Typed` is given."""

from __future__ import annotations

import collections
import datetime
import decimal
import enum
import functools
import pathlib
import types
import typing
import uuid
from collections import abc
from typing import Any, TypeVar

from .records import Record, fields_of, is_record
from .shapes import PLAIN, Choice, Entries, Items, Moment, Number, Plain, Row, Scalar, Shape, Union

_Bindings = dict[Any, Any]

_SPAN = datetime.timedelta
_SCALARS: dict[Any, Shape] = {
    **{kind: Plain(kind.__name__, [kind]) for kind in (bool, int, str, bytes)},
    type(None): Plain("None", [type(None)]),
    float: Plain("float", [float, int]),  # Type checkers allow an int here. It arrives as one.
    decimal.Decimal: Number(),
    uuid.UUID: Scalar(uuid.UUID, str, uuid.UUID, str, is_exact=True),
    datetime.date: Scalar(
        datetime.date, datetime.date.isoformat, datetime.date.fromisoformat, str, is_exact=True
    ),
    datetime.datetime: Moment(datetime.datetime),
    datetime.time: Moment(datetime.time),
    _SPAN: Scalar(_SPAN, _SPAN.total_seconds, lambda n: _SPAN(seconds=n), int, float),
}
_DECIMAL_KEY = Scalar(decimal.Decimal, str, decimal.Decimal, str, int, is_exact=True)

#: The concrete types that a collection's annotation allows. The first needs no note.
_COLLECTIONS: dict[Any, tuple[type, ...]] = {
    **{kind: (kind,) for kind in (list, tuple, set, frozenset, collections.deque)},
    abc.Sequence: (tuple, list),
    abc.MutableSequence: (list,),
    abc.Set: (frozenset, set),
    abc.MutableSet: (set,),
    abc.Collection: (list, tuple, set, frozenset),
    abc.Iterable: (list, tuple, set, frozenset),
}
_MAPPINGS: dict[Any, tuple[type, ...]] = {
    **{kind: (kind,) for kind in (dict, collections.OrderedDict, collections.Counter)},
    abc.Mapping: (dict, collections.OrderedDict, collections.Counter),
    abc.MutableMapping: (dict, collections.OrderedDict, collections.Counter),
}
_WRAPPERS = (typing.Annotated, typing.Final, typing.Required, typing.NotRequired)


class Unsupported(Exception):
    """An annotation that has no shape."""


class Shapes:
    """The shapes of some classes, and of all that their fields declare."""

    def __init__(self, classes: abc.Collection[type]) -> None:
        self._classes = classes
        self._known: dict[Any, Shape] = {}
        #: Whether some class runs the user's code when it is built.
        self.has_hooks = False
        #: Whether the receiver computes some field that counts in `==`: one that cannot travel, or
        #: a descriptor.
        self.has_derived_fields = False
        self._any = anything = Union("Any", [])
        anything.extend(
            [
                Plain("plain", PLAIN),
                *(Items(kind, anything) for kind in (list, tuple, set, frozenset)),
                Entries(dict, anything, anything),
                *(shape for shape in _SCALARS.values() if type(shape) is not Plain),
                *(self._declare(kind, ()) for kind in classes),
            ]
        )
        self.records = {kind: self._known[kind, ()] for kind in classes}
        for kind, record in self.records.items():
            assert isinstance(record, Record)
            self._define(record, _bindings(kind, ()))

    def _of(self, hint: Any, bindings: _Bindings) -> Shape:
        origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
        if hint is None:
            return _SCALARS[type(None)]
        if hint is Any or hint is object or hint is typing.Final:
            return self._any
        if isinstance(hint, TypeVar):
            return self._of(bindings.get(hint) or hint.__bound__ or Any, {})
        if isinstance(hint, typing.NewType):
            return self._of(hint.__supertype__, bindings)
        if type(origin).__name__ == "TypeAliasType":
            return self._of(origin.__value__, bindings | _bindings(origin, arguments))
        if origin in _WRAPPERS:
            return self._of(arguments[0], bindings)
        if origin is typing.Literal:
            return Choice(f"one of {', '.join(map(repr, arguments))}", arguments)
        if origin is typing.Union or origin is types.UnionType:
            return _one_of([self._of(each, bindings) for each in arguments])
        if not isinstance(origin, type):
            raise Unsupported(f"{hint!r} is not a type that it knows")
        if origin in _SCALARS:
            return _SCALARS[origin]
        arguments = tuple(_bound(each, bindings) for each in arguments)
        if origin is tuple and hint not in (tuple, typing.Tuple) and ... not in arguments:  # noqa: UP006
            items = [self._of(each, {}) for each in arguments]
            return Row(f"tuple[{', '.join(each.name for each in items)}]", tuple, items)
        if origin in _COLLECTIONS:
            item = self._of(arguments[0] if arguments else Any, {})
            return _one_of([Items(kind, item) for kind in _COLLECTIONS[origin]])
        if origin in _MAPPINGS or origin is collections.defaultdict:
            return self._mapping(origin, *arguments)
        return self._class(origin, arguments)

    def _mapping(self, origin: type, keys: Any = Any, values: Any = Any) -> Shape:
        key, value = self._of(keys, {}), self._of(values, {})
        if isinstance(key, Number):
            key = _DECIMAL_KEY
        if origin is collections.defaultdict:
            factory = typing.get_origin(values) or values
            is_concrete = isinstance(factory, type) and factory not in (Any, types.UnionType)
            build: Any = functools.partial(origin, factory if is_concrete else None)
            return Entries(origin, key, value, build)
        return _one_of([Entries(kind, key, value) for kind in _MAPPINGS[origin]])

    def _class(self, kind: Any, arguments: tuple[Any, ...]) -> Shape:
        if issubclass(kind, enum.Enum):
            return Choice(kind.__name__, kind.__members__.values(), kind)
        if issubclass(kind, pathlib.PurePath):
            return Scalar(type(kind()), str, kind, str)
        for base in (int, float, str, bytes):
            if issubclass(kind, base):
                write = str.__str__ if base is str else base
                return Scalar(kind, write, kind, *_SCALARS[base].reads)
        if typing.is_typeddict(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields")):
            return self._known.get((kind, arguments)) or self._structure(kind, arguments)
        family = [self.records[each] for each in self._classes if kind in each.__mro__[1:]]
        if is_record(kind):
            if (kind, arguments) not in self._known:
                self._define(self._declare(kind, arguments), _bindings(kind, arguments))
            family.insert(0, self._known[kind, arguments])
        if not family:
            raise Unsupported(f"{kind.__name__} is not a type that it knows")
        return _one_of(family)

    def _structure(self, kind: Any, arguments: tuple[Any, ...]) -> Shape:
        """A named tuple or a `TypedDict`."""
        hints, bindings = self._hints(kind), _bindings(kind, arguments)
        if issubclass(kind, tuple):
            row = self._known[kind, arguments] = Row(kind.__name__, kind)
            row.items = [self._of(hints.get(name, Any), bindings) for name in kind._fields]
            return row
        entries = self._known[kind, arguments] = Entries(dict, _SCALARS[str], self._any)
        entries.name = kind.__name__
        # With postponed annotations, `__required_keys__` overlooks `NotRequired`.
        optional = {k for k, v in hints.items() if typing.get_origin(v) is typing.NotRequired}
        entries.required = kind.__required_keys__ - optional
        entries.named = {name: self._of(hint, bindings) for name, hint in hints.items()}
        return entries

    def _declare(self, kind: type, arguments: tuple[Any, ...]) -> Record:
        record = self._known[kind, arguments] = Record(kind)
        self.has_hooks |= record.has_hooks
        self.has_derived_fields |= record.has_descriptors
        return record

    def _define(self, record: Record, bindings: _Bindings) -> None:
        hints, shapes = self._hints(record.kind), {}
        for field in fields_of(record.kind):
            known = dict(self._known)
            try:
                shapes[field] = self._of(hints.get(field.name, field.declared or Any), bindings)
            except Unsupported as error:
                if field.argument:
                    raise Unsupported(f"{record.name}.{field.name}: {error}") from None
                self._known = known  # Forget the shapes that were left unfinished.
                self.has_derived_fields |= field.is_compared
        record.define(shapes)

    def _hints(self, kind: type) -> dict[str, Any]:
        try:
            try:
                hints = typing.get_type_hints(kind, include_extras=True)
            except NameError:  # Classes defined in a function are not in their module's names.
                names = {each.__name__: each for each in (*self._classes, kind)}
                hints = typing.get_type_hints(kind, localns=names, include_extras=True)
        except (NameError, TypeError, AttributeError, SyntaxError) as error:
            raise Unsupported(f"{kind.__name__}: {error}") from None
        return hints


def _one_of(shapes: list[Shape]) -> Shape:
    if len(shapes) == 1:
        return shapes[0]
    name = " | ".join(each.name for each in shapes)
    if all(type(each) is Plain for each in shapes):
        return Plain(name, (kind for each in shapes for kind in each.holds))
    return Union(name, shapes)


def _bindings(kind: Any, arguments: tuple[Any, ...]) -> _Bindings:
    """What each type variable of a generic class, and of its bases, stands for."""
    bindings = dict(zip(getattr(kind, "__parameters__", ()), arguments, strict=False))
    for base in getattr(kind, "__orig_bases__", ()):
        if is_record(origin := typing.get_origin(base)):
            given = tuple(_bound(each, bindings) for each in typing.get_args(base))
            bindings = _bindings(origin, given) | bindings
    return bindings


def _bound(hint: Any, bindings: _Bindings) -> Any:
    """`hint` with its type variables replaced."""
    if isinstance(hint, TypeVar):
        return bindings.get(hint, hint)
    if typing.get_origin(hint) and (variables := getattr(hint, "__parameters__", ())):
        return hint[tuple(bindings.get(each, each) for each in variables)]
    return hint
