"""Codecs, which let an application send and receive values of its own types."""

from __future__ import annotations

import copy
import dataclasses
import datetime
import decimal
import functools
import operator
import uuid
from collections.abc import Callable
from typing import Any

import attrs

from .api.codec import Codec
from .kernel import ConfigError
from .kernel.errors import PayloadError

__all__ = ["Codec", "Typed"]

#: Keys that `Typed` adds to a map. No field can have such a name.
TYPE, DECIMALS = "$type", "$decimals"

_Path = list[Any]


class Typed:
    """Carries instances of the given attrs classes and dataclasses as maps.

    A map has the instance's fields, and its class's name under `$type`, so `where` works on the
    fields. Dates and times travel as ISO text, a UUID as text, and an enum as its value. A
    Decimal is a number to filters, and arrives with its exact digits. Nothing is imported or
    built because of a received name, except the given classes and those that their fields
    declare.
    """

    def __init__(self, *classes: type) -> None:
        self._classes: dict[str, type] = {}
        for each in classes:
            if not isinstance(each, type) or not (
                attrs.has(each) or dataclasses.is_dataclass(each)
            ):
                raise ConfigError(f"Typed takes attrs classes and dataclasses, not {each!r}")
            if self._classes.setdefault(each.__name__, each) is not each:
                raise ConfigError(f"Typed was given two classes named {each.__name__}")
        if not classes:
            raise ConfigError("Typed needs the classes that it is to carry, as in Typed(Bid, Ask)")
        self._converter = _converter()
        for each in classes:
            try:
                self._converter.get_structure_hook(each)
            except Exception as error:
                raise ConfigError(f"Typed cannot carry {each.__name__}: {error}") from None

    def encode(self, value: Any) -> dict[str, Any]:
        """Raises `SendError` for an instance of any other class."""
        name = type(value).__name__
        if self._classes.get(name) is not type(value):
            raise PayloadError(f"this codec carries {', '.join(self._classes)}, not {name}")
        exact: list[tuple[_Path, str]] = []
        payload: dict[str, Any] = _with_floats(self._converter.unstructure(value), [], exact)
        payload[TYPE] = name
        if exact:
            payload[DECIMALS] = exact
        return payload

    def decode(self, payload: Any) -> Any:
        """Raises `ValueError` for what is not a sound instance of one of the classes."""
        import cattrs

        name = payload.get(TYPE) if isinstance(payload, dict) else None
        if not isinstance(name, str) or name not in self._classes:
            raise ValueError(f"it is none of {', '.join(self._classes)}")
        try:
            if DECIMALS in payload:
                payload = copy.deepcopy(payload)
                for (*steps, last), digits in payload[DECIMALS]:
                    functools.reduce(operator.getitem, steps, payload)[last] = digits
            return self._converter.structure(payload, self._classes[name])
        except (LookupError, TypeError, cattrs.BaseValidationError) as error:
            faults = "; ".join(cattrs.transform_error(error, name))
            raise ValueError(f"it is not a sound {name}: {faults}") from None


def _converter() -> Any:
    """cattrs would coerce a value of the wrong type, as in `int("12")`. These hooks refuse it."""
    import cattrs
    from cattrs.strategies import configure_union_passthrough

    converter = cattrs.Converter(unstruct_collection_overrides={set: list, frozenset: list})
    for kind in (bool, int, str, bytes):
        converter.register_structure_hook(kind, functools.partial(_exactly, kind))
    converter.register_structure_hook(float, _reader(float, int, float))
    converter.register_structure_hook(decimal.Decimal, _reader(decimal.Decimal, str, int))
    converter.register_structure_hook(uuid.UUID, _reader(uuid.UUID, str))
    converter.register_unstructure_hook(uuid.UUID, str)
    for moment in (datetime.date, datetime.datetime, datetime.time):
        converter.register_structure_hook(moment, _reader(moment.fromisoformat, str))
        converter.register_unstructure_hook(moment, moment.isoformat)
    span = datetime.timedelta
    converter.register_structure_hook(span, _reader(lambda n: span(seconds=n), int, float))
    converter.register_unstructure_hook(span, span.total_seconds)
    configure_union_passthrough(bool | int | float | str | bytes | None, converter)
    return converter


def _exactly(base: type, value: Any, kind: type) -> Any:
    """`kind` is `base`, or a subclass of it such as an `IntEnum`."""
    if type(value) is not base:
        raise TypeError(f"a {type(value).__name__} cannot stand here")
    return kind(value)


def _reader(build: Callable[[Any], Any], *accepted: type) -> Callable[[Any, Any], Any]:
    def read(value: Any, _: Any) -> Any:
        if type(value) not in accepted:
            raise TypeError(f"a {type(value).__name__} cannot stand here")
        return build(value)

    return read


def _with_floats(value: Any, path: _Path, exact: list[tuple[_Path, str]]) -> Any:
    """`value` with a float for each Decimal, whose place and digits are added to `exact`."""
    if isinstance(value, decimal.Decimal):
        exact.append((path, str(value)))
        return float(value)
    if isinstance(value, dict):
        keys = (str(key) if isinstance(key, decimal.Decimal) else key for key in value)
        entries = zip(keys, value.values(), strict=True)
        return {key: _with_floats(each, [*path, key], exact) for key, each in entries}
    if isinstance(value, list | tuple):
        return [_with_floats(each, [*path, index], exact) for index, each in enumerate(value)]
    return value
