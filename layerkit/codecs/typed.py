"""The codec for attrs classes and dataclasses."""

from __future__ import annotations

from typing import Any

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import PayloadError

from .annotations import Shapes, Unsupported
from .notes import DECIMALS, KINDS, ZONES, Notes, apply_notes
from .records import is_record
from .shapes import Misfit

#: The key of the class's name. No field can have such a name.
TYPE = "$type"


class Typed:
    """Carries instances of the given attrs classes and dataclasses as maps.

    What arrives equals what was sent, and has the same types. Anything else is refused, here or in
    `send`. A map has the instance's fields, and its class's name under `$type`, so `where` works on
    the fields. Dates and times travel as ISO text, a UUID as text, and an enum as its value. A
    Decimal is a number to filters, and arrives with its exact digits. A message can make the
    receiver build only the given classes, and the types that their fields declare.
    """

    def __init__(self, *classes: type) -> None:
        named: dict[str, type] = {}
        for each in classes:
            if not is_record(each):
                raise ConfigError(f"Typed takes attrs classes and dataclasses, not {each!r}")
            if named.setdefault(each.__name__, each) is not each:
                raise ConfigError(f"Typed was given two classes named {each.__name__}")
        if not classes:
            raise ConfigError("Typed needs the classes that it is to carry, as in Typed(Bid, Ask)")
        try:
            shapes = Shapes(named.values())
        except Unsupported as error:
            raise ConfigError(f"Typed cannot carry {error}") from None
        except RecursionError:
            raise ConfigError("Typed cannot carry a type alias that refers to itself") from None
        self._encoders = {kind: (each.encode, each.name) for kind, each in shapes.records.items()}
        self._decoders = {each.name: each.decode for each in shapes.records.values()}
        self._compares = shapes.has_derived_fields
        self._rehearses = shapes.has_hooks or self._compares

    def encode(self, value: Any) -> dict[str, Any]:
        """Raises `SendError` for an instance of any other class, or one that would be altered."""
        try:
            encode, name = self._encoders[type(value)]
        except KeyError:
            known = ", ".join(self._decoders)
            raise PayloadError(f"this codec carries {known}, not {type(value).__name__}") from None
        notes: Notes = []
        try:
            payload: dict[str, Any] = encode(value, (), notes)
        except RecursionError:
            raise PayloadError(f"this {name} is nested too deep, or contains itself") from None
        except Exception as error:
            raise PayloadError(f"cannot send {_describe(name, error)}") from None
        payload[TYPE] = name
        for table, path, text in notes:
            payload.setdefault(table, []).append([[*path], text])
        if self._rehearses:
            self._rehearse(value, payload)
        return payload

    def decode(self, payload: Any) -> Any:
        """Raises `ValueError` for what is not a sound instance of one of the classes."""
        try:
            decode = self._decoders[payload[TYPE]]
        except (LookupError, TypeError):
            raise ValueError(f"it is none of {', '.join(self._decoders)}") from None
        try:
            if DECIMALS in payload or KINDS in payload or ZONES in payload:
                return decode(apply_notes(payload))
            return decode(payload)
        except Exception as error:
            name = payload[TYPE]
            raise ValueError(f"it is not a sound {name}: {_describe(name, error)}") from None

    def _rehearse(self, value: Any, payload: dict[str, Any]) -> None:
        """Decodes as a receiver will, because the user's validators may refuse the value there."""
        try:
            arriving = self.decode(payload)
        except ValueError as error:
            raise PayloadError(f"every receiver would drop this: {error}") from None
        compares_by_identity = type(value).__eq__ is vars(object)["__eq__"]
        if self._compares and not compares_by_identity and arriving != value:
            raise PayloadError(
                f"this {payload[TYPE]} would not arrive equal, because the receiver computes "
                "a field: a property, or one with init=False whose type cannot travel"
            )


def _describe(name: str, error: Exception) -> str:
    if isinstance(error, Misfit):
        return f"{'.'.join(map(str, (name, *error.path)))}: {error}"
    return f"{name}: {type(error).__name__}: {error}"
