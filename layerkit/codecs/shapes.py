"""Shapes: each turns the values of one annotation into plain data, and back.

A shape accepts only exact types, because a subclass would arrive as its base class. Whatever its
`encode` accepts, its `decode` returns equal and of the same type.
"""

from __future__ import annotations

import datetime
import decimal
import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from .notes import DECIMALS, KINDS, ZONES, Labelled, Notes, Path

PLAIN = frozenset({type(None), bool, int, float, str, bytes})
_KEYS = frozenset({str, int, bytes})


class Misfit(ValueError):
    """A value, or received data, that does not fit its annotation."""

    def __init__(self, problem: str, path: Path = ()) -> None:
        super().__init__(problem)
        self.path = path


class Shape:
    #: The annotation as text. It is used in errors, and on the wire to tell alternatives apart.
    name: str
    #: The types that `encode` accepts.
    holds: frozenset[type]
    #: The types that `decode` accepts.
    reads: frozenset[type]

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        raise NotImplementedError

    def decode(self, data: Any) -> Any:
        raise NotImplementedError

    def inline(self, variable: str, constant: Callable[[Any], str]) -> tuple[str, str] | None:
        """Source for a test and a result that replace both methods when the test passes.
        `constant` gives the name under which that source can use an object."""
        return None

    def misfit(self, value: Any, path: Path = ()) -> Misfit:
        return Misfit(f"expected {self.name}, not {type(value).__name__}", path)


class Plain(Shape):
    """Types that travel as they are."""

    def __init__(self, name: str, kinds: Iterable[type]) -> None:
        self.name = name
        self.holds = self.reads = frozenset(kinds)

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) not in self.holds:
            raise self.misfit(value, path)
        return value

    def decode(self, data: Any) -> Any:
        return self.encode(data, (), [])

    def inline(self, variable: str, constant: Callable[[Any], str]) -> tuple[str, str]:
        if len(self.holds) == 1:
            return f"type({variable}) is {constant(*self.holds)}", variable
        return f"type({variable}) in {constant(self.holds)}", variable


class Scalar(Shape):
    """A type that `write` turns into one plain value, and `read` turns back."""

    def __init__(
        self,
        kind: type,
        write: Callable[[Any], Any],
        read: Callable[[Any], Any],
        *reads: type,
        is_exact: bool = False,
    ) -> None:
        self.name, self.holds, self.reads = kind.__name__, frozenset({kind}), frozenset(reads)
        self._write, self._read, self._is_exact = write, read, is_exact

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) not in self.holds:
            raise self.misfit(value, path)
        data = self._write(value)
        if not self._is_exact and (arriving := self._read(data)) != value:
            raise Misfit(f"{value!r} would arrive as {arriving!r}", path)
        return data

    def decode(self, data: Any) -> Any:
        if type(data) not in self.reads:
            raise self.misfit(data)
        return self._read(data)


class Number(Scalar):
    """A Decimal: a float for filters, and a note of its digits."""

    def __init__(self) -> None:
        super().__init__(decimal.Decimal, float, decimal.Decimal, decimal.Decimal, str, int)

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) is not decimal.Decimal:
            raise self.misfit(value, path)
        notes.append((DECIMALS, path, str(value)))
        return float(value)


class Moment(Shape):
    """A datetime or a time: ISO text, and a note of a datetime's `ZoneInfo`."""

    def __init__(self, kind: type[datetime.datetime | datetime.time]) -> None:
        self.name, self.holds, self.reads = kind.__name__, frozenset({kind}), frozenset({str, kind})
        self._kind = kind

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) is not self._kind:
            raise self.misfit(value, path)
        text, zone = value.isoformat(), value.tzinfo
        if zone is None or zone is datetime.UTC:
            return text
        import zoneinfo

        if value.utcoffset() is None:
            raise Misfit(f"{value!r} would arrive without its time zone", path)
        if type(zone) is zoneinfo.ZoneInfo and zone.key and zone is zoneinfo.ZoneInfo(zone.key):
            notes.append((ZONES, path, zone.key))
        elif self._kind.fromisoformat(text) != value:
            raise Misfit(f"{value!r} would not arrive equal: convert it to UTC", path)
        return text

    def decode(self, data: Any) -> Any:
        if type(data) is str:
            return self._kind.fromisoformat(data)
        if type(data) is not self._kind:
            raise self.misfit(data)
        return data


class Choice(Shape):
    """A `Literal`, or an enum. An enum's member travels as its value."""

    def __init__(self, name: str, values: Iterable[Any], kind: type[enum.Enum] | None = None):
        values = list(values)
        self.name, self._enum = name, kind
        self.holds = frozenset({kind} if kind else map(type, values))
        self._values: dict[tuple[type, Any], Any] = {}
        for value in values:
            data = value._value_ if isinstance(value, enum.Enum) else value
            if type(data) in PLAIN and data == data:  # NaN could not be looked up.
                self._values.setdefault((type(data), data), value)
        self.reads = frozenset(each for each, _ in self._values)

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) not in self.holds:
            raise self.misfit(value, path)
        data = value if type(value) in PLAIN else value._value_
        if type(data) not in self.reads or data != data:
            raise Misfit(f"the value of {value!r} is not a plain number or text", path)
        if self._enum is None and (
            self.excludes(data) or type(self.decode(data)) is not type(value)
        ):
            raise Misfit(f"expected {self.name}, not {value!r}", path)
        return data

    def decode(self, data: Any) -> Any:
        if type(data) not in self.reads:
            raise self.misfit(data)
        try:
            return self._values[type(data), data]
        except KeyError:
            if self._enum is None:
                raise Misfit(f"expected {self.name}") from None
            return self._enum(data)  # Combined flags, or whatever `_missing_` allows.

    def excludes(self, data: Any) -> bool:
        """Whether this is a `Literal` that does not list `data`."""
        return not self._enum and not (type(data) in PLAIN and (type(data), data) in self._values)


class Items(Shape):
    """A list, set, deque or tuple of any length. It travels as a list."""

    reads = frozenset({list})

    def __init__(self, kind: type, item: Shape) -> None:
        self.name, self.holds = f"{kind.__name__}[{item.name}]", frozenset({kind})
        self._kind, self._item = kind, item

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) not in self.holds:
            raise self.misfit(value, path)
        encode = self._item.encode
        return [encode(each, (*path, index), notes) for index, each in enumerate(value)]

    def decode(self, data: Any) -> Any:
        if type(data) is not list:
            raise self.misfit(data)
        return self._kind(map(self._item.decode, data))

    def inline(self, variable: str, constant: Callable[[Any], str]) -> tuple[str, str] | None:
        if self._kind is not list or type(self._item) is not Plain:
            return None
        items = f"{{*map(type, {variable})}} <= {constant(self._item.holds)}"
        return f"type({variable}) is list and {items}", f"[*{variable}]"


class Row(Shape):
    """A tuple or named tuple with a shape for each position. It travels as a list."""

    reads = frozenset({list})

    def __init__(self, name: str, kind: type, items: Sequence[Shape] = ()) -> None:
        self.name, self.holds, self._kind, self.items = name, frozenset({kind}), kind, items

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) not in self.holds:
            raise self.misfit(value, path)
        if len(value) != len(self.items):
            raise Misfit(f"expected {len(self.items)} items, not {len(value)}", path)
        return [each.encode(value[at], (*path, at), notes) for at, each in enumerate(self.items)]

    def decode(self, data: Any) -> Any:
        if type(data) is not list or len(data) != len(self.items):
            raise self.misfit(data)
        return tuple.__new__(self._kind, [s.decode(data[at]) for at, s in enumerate(self.items)])


class Entries(Shape):
    """A mapping. For a `TypedDict`, `named` has the shapes of the keys that it declares."""

    reads = frozenset({dict})

    def __init__(
        self, kind: type, key: Shape, value: Shape, build: Callable[[Any], Any] | None = None
    ) -> None:
        self.name, self.holds = f"{kind.__name__}[{key.name}, {value.name}]", frozenset({kind})
        self._key, self._value, self._build = key, value, build or kind
        self.named: Mapping[Any, Shape] = {}
        self.required: frozenset[str] = frozenset()

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) not in self.holds:
            raise self.misfit(value, path)
        self._check_required(value, path)
        data = {}
        for key, each in value.items():
            key_notes: Notes = []
            plain = self._key.encode(key, path, key_notes)
            # No path leads to a key, so a key cannot have a note.
            if key_notes or type(plain) not in _KEYS or plain in data:
                raise Misfit(f"{key!r} cannot be a key of {self.name}", path)
            data[plain] = self.named.get(key, self._value).encode(each, (*path, plain), notes)
        return data

    def decode(self, data: Any) -> Any:
        if type(data) is not dict:
            raise self.misfit(data)
        self._check_required(data, ())
        key, named, other = self._key.decode, self.named, self._value
        return self._build({key(k): named.get(k, other).decode(v) for k, v in data.items()})

    def inline(self, variable: str, constant: Callable[[Any], str]) -> tuple[str, str] | None:
        if self._build is not dict or {type(self._key), type(self._value)} != {Plain}:
            return None
        keys = f"{{*map(type, {variable})}} <= {constant(self._key.holds & _KEYS)}"
        values = f"{{*map(type, {variable}.values())}} <= {constant(self._value.holds)}"
        return f"type({variable}) is dict and {keys} and {values}", f"{{**{variable}}}"

    def _check_required(self, mapping: Any, path: Path) -> None:
        if self.required and (missing := self.required - mapping.keys()):
            raise Misfit(f"{self.name} lacks {', '.join(sorted(missing))}", path)


class Fields(Shape):
    """A shape whose data is a map of fields, by which a union can recognise it."""

    def likeness(self, data: dict[Any, Any]) -> int:
        """How well `data` matches. No other shape scores higher on what this one encoded."""
        raise NotImplementedError


class Union(Shape):
    """Several alternatives: a union, a class and its subclasses, an abstract collection, or `Any`.

    The receiver assumes the first alternative that reads the data's type. A value of any other
    alternative is sent with a note that names it.
    """

    def __init__(self, name: str, alternatives: Iterable[Shape]) -> None:
        self.name = name
        self.alternatives: dict[str, Shape] = {}
        self._writers: dict[type, list[tuple[str, Shape]]] = {}
        self._readers: dict[type, list[Shape]] = {}
        self._plain: frozenset[type] = frozenset()
        self.extend(alternatives)

    def extend(self, alternatives: Iterable[Shape]) -> None:
        flat = [
            each
            for shape in alternatives
            for each in (shape.alternatives.values() if isinstance(shape, Union) else [shape])
        ]
        for shape in sorted(flat, key=lambda each: type(each) is not Plain):
            if shape in self.alternatives.values():
                continue
            label = shape.name
            while label in self.alternatives:
                label += "'"
            self.alternatives[label] = shape
            if type(shape) is Plain:
                self._plain |= shape.holds
            for kind in shape.holds:
                self._writers.setdefault(kind, []).append((label, shape))
            for kind in shape.reads:
                self._readers.setdefault(kind, []).append(shape)
        self.holds, self.reads = frozenset(self._writers), frozenset(self._readers)

    def encode(self, value: Any, path: Path, notes: Notes) -> Any:
        if type(value) in self._plain:
            return value
        refusal, before = None, len(notes)
        for label, shape in self._writers.get(type(value), ()):
            try:
                data = shape.encode(value, path, notes)
            except Misfit as error:
                refusal = refusal or error
                del notes[before:]
                continue
            read_as = decimal.Decimal if type(shape) is Number else type(data)
            if self._readers[read_as][0] is not shape:
                notes.append((KINDS, path, label))
            return data
        unknown = f"Typed was not given {type(value).__name__}, or cannot carry it as {self.name}"
        raise refusal or Misfit(unknown, path)

    def decode(self, data: Any) -> Any:
        if type(data) in self._plain:
            return data
        if type(data) is Labelled:
            if data.label not in self.alternatives:
                raise Misfit(f"expected {self.name}, not {data.label[:80]}")
            return self.alternatives[data.label].decode(data.data)
        if type(data) not in self._readers:
            raise self.misfit(data)
        readers = self._readers[type(data)]
        # Older nodes send no notes, so their data may be of a later alternative. A container is
        # decoded only once: trying each alternative would take time exponential in its depth.
        if len(readers) > 1 and isinstance(readers[0], Fields):
            classes = [each for each in readers if isinstance(each, Fields)]
            return max(classes, key=lambda each: each.likeness(data)).decode(data)
        if type(data) is list or type(data) is dict:
            return readers[0].decode(data)
        for shape in readers[:-1]:
            try:
                return shape.decode(data)
            except (ValueError, ArithmeticError):
                continue
        return readers[-1].decode(data)

    def inline(self, variable: str, constant: Callable[[Any], str]) -> tuple[str, str] | None:
        return f"type({variable}) in {constant(self._plain)}", variable
