"""Checks decoded values against type annotations, so that handlers only see what they declared."""

from __future__ import annotations

import enum
import functools
import inspect
import math
import types
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import attrs

from .errors import Malformed

T = TypeVar("T")
Reader = Callable[[Any], Any]

_EXACT = (bool, int, str, bytes, list, dict, type(None))
_readers: dict[Any, Reader] = {}


def per_class(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Remember what `function` returns for each class, or tuple of them."""
    return functools.lru_cache(maxsize=4096)(function)


def reader(shape: Any) -> Reader:
    """A function that returns a decoded value as `shape`, or raises `Malformed`.

    msgpack has one kind of array, so lists become tuples, sets or attrs records as annotated.
    """
    try:
        return _readers[shape]
    except KeyError:
        _readers[shape] = lambda value: _readers[shape](value)  # A record may contain itself.
        _readers[shape] = _build(shape)
        return _readers[shape]


def field_types(cls: type) -> dict[str, Any]:
    """The annotation of each attrs field, or `Any` where it names something out of reach."""
    found: dict[str, Any] = {}
    for field in attrs.fields(cls):
        owner = next((c for c in cls.__mro__ if field.name in _own_annotations(c)), cls)
        holder = type("holder", (), {"__module__": owner.__module__})
        holder.__annotations__ = {"value": Any if field.type is None else field.type}
        try:
            found[field.name] = typing.get_type_hints(holder, include_extras=True)["value"]
        except (NameError, TypeError, AttributeError):
            found[field.name] = Any
    return found


@per_class
def undecorated(cls: type) -> type | None:
    """The first of `cls` and its bases that annotates fields but lacks `@attrs.define`."""
    for each in cls.__mro__:
        fields = [a for a in _own_annotations(each).values() if "ClassVar" not in str(a)]
        if fields and "__attrs_attrs__" not in vars(each):
            return each
    return None


def _own_annotations(cls: type) -> dict[str, Any]:
    try:
        return inspect.get_annotations(cls)
    except NameError:
        return {}


def _wrong(value: object, expected: str) -> Malformed:
    return Malformed(f"expected {expected}, got {type(value).__name__}")


def _build(shape: Any) -> Reader:
    origin, arguments = typing.get_origin(shape), typing.get_args(shape)
    if origin is typing.Annotated:
        return reader(arguments[0])
    if hasattr(shape, "__supertype__"):
        return reader(shape.__supertype__)
    if shape is None or shape in _EXACT:
        return _exactly(type(None) if shape is None else shape)
    if shape is float:
        return _number
    if origin in (typing.Union, types.UnionType):
        return _either(arguments)
    if origin is typing.Literal:
        return _one_of({each: each for each in arguments})
    if origin is tuple and arguments and arguments[-1] is not Ellipsis:
        return _record([reader(each) for each in arguments])
    if origin is list and arguments == (Any,):
        return _exactly(list)
    if origin in (list, tuple) and arguments and arguments[0] in _EXACT:
        return _sequence_of(origin, arguments[0])
    if (origin or shape) in (list, tuple, set, frozenset):
        return _collection(origin or shape, reader(arguments[0] if arguments else Any))
    if origin is dict:
        return _mapping(reader(arguments[0]), reader(arguments[1]))
    if isinstance(shape, type) and issubclass(shape, enum.Enum):
        return _one_of({each.value: each for each in shape})
    if isinstance(shape, type) and attrs.has(shape):
        return _instance(shape)
    return lambda value: value


def _exactly(kind: type) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise _wrong(value, kind.__name__)
        return value

    return read


def _number(value: Any) -> float:
    if type(value) not in (float, int) or math.isnan(value):
        raise _wrong(value, "a number")
    return typing.cast(float, value)


def _either(options: tuple[Any, ...]) -> Reader:
    exact = frozenset(each for each in options if each in _EXACT)
    others = [reader(each) for each in options if each not in _EXACT]

    def read(value: Any) -> Any:
        if type(value) in exact:
            return value
        for other in others:
            try:
                return other(value)
            except Malformed:
                continue
        raise _wrong(value, " or ".join(getattr(each, "__name__", "?") for each in options))

    return read


def _one_of(choices: dict[Any, Any]) -> Reader:
    def read(value: Any) -> Any:
        try:
            return choices[value]
        except (KeyError, TypeError):
            raise _wrong(value, f"one of {list(choices)}") from None

    return read


def _record(parts: list[Reader]) -> Reader:
    def read(value: Any) -> Any:
        if type(value) not in (list, tuple) or len(value) != len(parts):
            raise _wrong(value, f"{len(parts)} values")
        return tuple([part(each) for part, each in zip(parts, value, strict=True)])

    return read


def _sequence_of(kind: Any, item: type) -> Reader:
    """`_collection` for a list or a tuple of one plain type, without a call for each item."""
    slowly, are_right = _collection(kind, _exactly(item)), {item}.issuperset

    def read(value: Any) -> Any:
        return kind(value) if type(value) is list and are_right(map(type, value)) else slowly(value)

    return read


def _collection(kind: Any, item: Reader) -> Reader:
    def read(value: Any) -> Any:
        if type(value) not in (list, tuple, kind):
            raise _wrong(value, "a list")
        try:
            return kind(map(item, value))
        except TypeError:
            raise _wrong(value, "hashable items") from None

    return read


def _mapping(key: Reader, item: Reader) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not dict:
            raise _wrong(value, "a map")
        return {key(name): item(each) for name, each in value.items()}

    return read


def _instance(cls: type) -> Reader:
    hints = field_types(cls)
    parts = [(field.alias, reader(hints[field.name])) for field in attrs.fields(cls) if field.init]

    def read(value: Any) -> Any:
        if type(value) is cls:
            return value
        if type(value) is not list:
            raise _wrong(value, cls.__name__)
        try:
            given = zip(parts, value, strict=False)  # Later versions may append fields.
            return cls(**{name: part(each) for (name, part), each in given})
        except (TypeError, ValueError) as error:
            raise Malformed(f"not a {cls.__name__}: {error}") from None

    return read
