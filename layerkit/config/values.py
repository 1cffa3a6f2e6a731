"""Reads values as the declared types of an attrs class's parameters."""

from __future__ import annotations

import collections.abc
import enum
import math
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import attrs

from layerkit.kernel import LayerkitError
from layerkit.kernel.errors import nearest
from layerkit.kernel.schema import field_types, per_class

from . import catalogue, units
from .problems import Problems, Where
from .tree import Item, Text

T = TypeVar("T")

#: What stands for a secret.
HIDDEN = "(hidden)"
#: A secret this long is also hidden where it is part of a text. Shorter ones occur by chance.
LONG_SECRET = 6

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "off", "0"), False)
_SEQUENCES = {list: list, tuple: tuple, set: set, frozenset: frozenset}
_SEQUENCES |= {collections.abc.Sequence: tuple, collections.abc.Iterable: tuple}


class Unfit(ValueError):
    """A value is not of its declared type. The message says what was expected."""


@attrs.frozen
class Parameter:
    name: str
    type: Any
    default: Any
    help: str
    least: float | None
    most: float | None
    secret: bool
    live: bool

    @property
    def unit(self) -> str | None:
        options = (self.type, *typing.get_args(self.type))
        notes = (note for each in options for note in getattr(each, "__metadata__", ()))
        return next((note for note in notes if note in units.EXAMPLES), None)

    def show(self, value: Any) -> str:
        """`value` as it would be written in a file. A class goes by its name alone."""
        if isinstance(value, bool) or value is None:
            return {True: "true", False: "false", None: "none"}[value]
        if self.unit is not None and isinstance(value, int | float):
            return units.show(value, self.unit)
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self.show, value))}]"
        if isinstance(value, dict):
            return f"{{{', '.join(f'{key}: {self.show(each)}' for key, each in value.items())}}}"
        if isinstance(value, type):
            return value.__name__
        return str(value.value if isinstance(value, enum.Enum) else value)

    def read(self, item: Item) -> Any:
        # A parameter with no help is a user's plain `float` or `int`, which may stand for
        # anything and so takes any unit.
        value = convert(item, self.type, any_unit=not self.help)
        if isinstance(value, int | float):
            if self.least is not None and value < self.least:
                raise Unfit(f"at least {self.show(self.least)}")
            if self.most is not None and value > self.most:
                raise Unfit(f"at most {self.show(self.most)}")
        return value


@per_class
def parameters(cls: type) -> dict[str, Parameter]:
    if not attrs.has(cls):
        return {}
    hints, found = field_types(cls), {}
    for field in attrs.fields(cls):
        if field.init:
            notes, default = field.metadata, field.default
            if hasattr(default, "factory") and not default.takes_self:
                default = default.factory()
            hint = hints[field.name]
            if field.type is None and type(default) in (bool, int, float, str):
                hint = type(default)
            limits = notes.get("least"), notes.get("most")
            found[field.alias] = Parameter(
                field.alias,
                hint,
                default,
                notes.get("help", ""),
                *limits,
                bool(notes.get("secret")),
                bool(notes.get("live")),
            )
    return found


def shown(cls: type, arguments: Mapping[str, Any]) -> dict[str, str]:
    """Arguments as they would be written in a file, with secrets hidden."""
    known = parameters(cls)
    return {k: HIDDEN if known[k].secret else known[k].show(v) for k, v in arguments.items()}


def read_arguments(
    cls: type, given: Mapping[str, Item], what: str, problems: Problems
) -> dict[str, Any]:
    """The values in `given` that fit parameters of `cls`. The others are reported."""
    known, arguments = parameters(cls), {}
    for name, item in given.items():
        parameter = known.get(name) or known.get(str(name).replace("-", "_"))
        if parameter is None:
            problems.error(item.where, f"{what} has no parameter `{name}`{nearest(name, known)}")
            continue
        if parameter.secret:
            problems.secret_names.add(name)
            problems.secrets.update(item.texts())
        try:
            arguments[parameter.name] = parameter.read(item)
        except Unfit as expected:
            got = "" if parameter.secret else f", not {_describe(item)}"
            problems.error(item.where, f"`{name}` of {what} must be {expected}{got}")
    return arguments


def construct(
    cls: type[T], arguments: Mapping[str, Any], what: str, where: Where, problems: Problems
) -> T | None:
    """An instance, or None once the reason has been reported."""
    known = parameters(cls).values()
    if missing := [p.name for p in known if p.default is attrs.NOTHING and p.name not in arguments]:
        problems.error(where, f"{what} needs a value for `{'`, `'.join(missing)}`")
        return None
    try:
        return cls(**arguments)
    except (LayerkitError, ValueError, TypeError) as error:
        problems.error(where, f"{what}: {error.args[0] if error.args else repr(error)}")
    except Exception as error:
        problems.error(where, f"{what} cannot be made: {type(error).__name__}: {error}")
    return None


def build(cls: type[T], item: Item, what: str, problems: Problems) -> T | None:
    """An instance of an attrs class from a mapping of its parameters, or None."""
    before = len(problems.errors)
    arguments = read_arguments(cls, item.entries(what, problems), what, problems)
    if len(problems.errors) > before:
        return None
    return construct(cls, arguments, what, item.where, problems)


def convert(item: Item, hint: Any, *, any_unit: bool = False) -> Any:
    """The item's value as the type `hint`. Raises `Unfit`."""
    value, origin, arguments = item.value, typing.get_origin(hint), typing.get_args(hint)
    if hint is Item:
        return item
    if origin is typing.Annotated:
        if (unit := arguments[1]) in units.EXAMPLES:
            return _number(value, arguments[0], (unit,), units.EXAMPLES[unit])
        return convert(item, arguments[0], any_unit=any_unit)
    if origin in (typing.Union, types.UnionType):
        return _either(item, arguments, any_unit)
    if origin is type:
        return _class(item, arguments[0])
    if origin is typing.Literal:
        return _choice(value, {str(each): each for each in arguments})
    if isinstance(hint, type) and issubclass(hint, enum.Enum):
        names = {each.name: each for each in hint} | {str(each.value): each for each in hint}
        return value if isinstance(value, hint) else _choice(value, names)
    if hint is bool:
        if (truth := _TRUTHS.get(str(value).strip().lower())) is None:
            raise Unfit("true or false")
        return truth
    if hint is int:
        return _number(value, int, ("size",) if any_unit else (), "a whole number")
    if hint is float:
        return _number(value, float, tuple(units.UNITS) if any_unit else ("share",), "a number")
    if hint in (str, bytes, Path):
        return _text(item, hint)
    if (origin or hint) in _SEQUENCES:
        return _sequence(item, _SEQUENCES[origin or hint], arguments, any_unit)
    if (origin or hint) in (dict, collections.abc.Mapping):
        if not isinstance(value, dict):
            raise Unfit("a mapping")
        key, each = arguments or (Any, Any)
        return {convert(Item(k), key): convert(v, each) for k, v in value.items()}
    return plain(item)


def plain(item: Item) -> Any:
    """The item as plain Python data, with scalars read as YAML would guess them."""
    value = item.value
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [plain(each) for each in value]
    if not isinstance(value, Text):
        return value
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    if (number := units.quantity(value)) is None:
        return str(value)
    return int(number) if value.lstrip("+-").isdigit() else float(number)


def _number(value: Any, kind: type, unit_kinds: tuple[str, ...], expected: str) -> Any:
    if isinstance(value, str):
        hexadecimal = value.lower().startswith("0x") and value[2:].isalnum()
        try:
            value = int(value, 16) if hexadecimal else units.quantity(value, *unit_kinds)
        except ValueError:
            value = None
    elif isinstance(value, bool) or not isinstance(value, int | float):
        value = None
    if value is None or not abs(value) < 1e100 or (kind is int and value != math.floor(value)):
        raise Unfit(expected)
    return kind(value)


def _text(item: Item, kind: type) -> Any:
    value = item.value
    if isinstance(value, bytes) and kind is bytes:
        return value
    if isinstance(value, dict | list | bytes) or value is None:
        raise Unfit("a path" if kind is Path else "text")
    if kind is Path:
        # A path in a file is relative to that file.
        beside = item.where.folder
        return Path("-") if value == "-" else beside / Path(str(value)).expanduser()
    return str(value).encode() if kind is bytes else str(value)


def _class(item: Item, base: type) -> type:
    found, expected = item.value, f"a subclass of {base.__name__}"
    if isinstance(found, str):
        if ":" not in found:
            raise Unfit(f"{expected}, written as module:Class or file.py:Class")
        beside = item.where.folder
        try:
            found = catalogue.load(found, beside)
        except catalogue.NotFound as error:
            raise Unfit(f"{expected} ({error})") from None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise Unfit(expected)
    return found


def _choice(value: Any, choices: dict[str, Any]) -> Any:
    for name, choice in choices.items():
        if name.lower() == str(value).strip().lower():
            return choice
    raise Unfit(f"one of {', '.join(choices)}")


def _either(item: Item, options: tuple[Any, ...], any_unit: bool) -> Any:
    real = [each for each in options if each is not type(None)]
    nothing = item.value is None or (isinstance(item.value, Text) and item.value in ("", "null"))
    if nothing and len(real) < len(options):
        return None
    if str in real and not isinstance(item.value, list):  # Text is not split where it may stay.
        real = [each for each in real if (typing.get_origin(each) or each) not in _SEQUENCES]
    expected = []
    for option in sorted(real, key=lambda each: each is str):  # Anything reads as text.
        try:
            return convert(item, option, any_unit=any_unit)
        except Unfit as error:
            expected.append(str(error))
    raise Unfit(" or ".join(expected))


def _sequence(item: Item, kind: type, arguments: tuple[Any, ...], any_unit: bool) -> Any:
    parts = item.value
    if isinstance(parts, Text):
        parts = [Item(Text(each.strip()), item.where) for each in parts.split(",") if each.strip()]
    elif isinstance(parts, dict):
        raise Unfit("a list")
    elif not isinstance(parts, list):
        parts = [] if parts is None else [item]
    hints = [arguments[0] if arguments else Any] * len(parts)
    if kind is tuple and len(arguments) > 1 and arguments[-1] is not Ellipsis:
        if len(parts) != len(arguments):
            raise Unfit(f"a list of {len(arguments)} values")
        hints = list(arguments)
    try:
        return kind(convert(p, h, any_unit=any_unit) for p, h in zip(parts, hints, strict=True))
    except Unfit as each:
        raise Unfit(f"a list in which each entry is {each}") from None


def _describe(item: Item) -> str:
    if isinstance(item.value, dict | list):
        return "a mapping" if isinstance(item.value, dict) else "a list"
    return "empty" if item.value in (None, "") else f"`{str(item.value)[:60]}`"
