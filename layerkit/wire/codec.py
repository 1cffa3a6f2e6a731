"""Events as msgpack records: `[name, headers, field, field, ...]`.

What travels of an envelope comes last, as `{None: [topic, version], 1: to, 2: session}`, of which
the last two are optional. No payload has a map with the key None. A node that does not know of
envelopes ignores it as it does any field that was added later, and others ignore unknown keys.
"""

from __future__ import annotations

import contextlib
import enum
import functools
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import msgpack

from layerkit.kernel import Event, Malformed, Message, Sendable
from layerkit.kernel.events import DEFINED, Envelope, addressed, wire_name
from layerkit.kernel.schema import field_types, per_class, reader

#: Input with an array longer than this is walked once before anything is built from it, because
#: an array that only claims to be long makes msgpack allocate for the claim.
_WALK_FIRST = 1024

_LOCAL = frozenset(field.name for field in attrs.fields(Sendable))
#: Packers that are not in use. Any thread may take one.
_packers: list[Any] = []
_read_envelope = reader(tuple[str | None, tuple[int, int] | None])
_TO, _SESSION = 1, 2
#: The longest address from the network whose envelope is cached.
_MAX_CACHED = 300
_TEXT_OR_NONE = (str, type(None))


class UnknownEvent(Malformed):
    """A record names an event that this stack does not have."""


def pack(value: Any) -> bytes:
    """A payload, or the value of an event's field, as msgpack."""
    try:
        packer = _packers.pop()
    except IndexError:
        packer = msgpack.Packer(default=plain)
    data: bytes = packer.pack(value)
    if len(data) < 2**18:  # A packer never gives back the room that it once needed.
        _packers.append(packer)
    return data


def unpack(data: bytes) -> Any:
    """One msgpack value from the network. Raises `Malformed`."""
    try:
        if len(data) >= _WALK_FIRST:
            with contextlib.suppress(ValueError):
                return msgpack.unpackb(
                    data,
                    strict_map_key=False,
                    max_ext_len=0,
                    ext_hook=_no_extension,
                    max_array_len=_WALK_FIRST,
                )
            walker = msgpack.Unpacker(max_buffer_size=len(data))
            walker.feed(data)
            walker.skip()
        return msgpack.unpackb(data, strict_map_key=False, max_ext_len=0, ext_hook=_no_extension)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise Malformed(f"not msgpack ({type(error).__name__})") from None


def unpack_all(records: list[bytes]) -> list[Any]:
    """`unpack` for many, in one call of msgpack. One bad record makes it raise for all."""
    values: list[Any] = unpack(b"\xdd" + len(records).to_bytes(4) + b"".join(records))
    return values


def unpack_as(shape: Any, data: bytes) -> Any:
    """`unpack`, checked against a type annotation."""
    return reader(shape)(unpack(data))


class Codec:
    """Encodes any `Sendable`, and decodes those that a stack declares or the process defines."""

    def __init__(self, declared: Iterable[type[Event]] = ()) -> None:
        kinds: list[Any] = [Message, *(kind for kind in declared if issubclass(kind, Sendable))]
        #: What `build` calls for each declared name, for those who build many at a time.
        self.builders = {wire_name(kind): _builder(kind) for kind in kinds}
        self._encoders: dict[type, Callable[[Any], bytes]] = {}

    def encode(self, event: Sendable) -> bytes:
        try:
            encode = self._encoders[type(event)]
        except KeyError:
            encode = self._encoders[type(event)] = encoder(type(event))
        return encode(event)

    def decode(self, data: bytes) -> Sendable:
        return self.build(unpack(data))

    def build(self, record: Any) -> Sendable:
        try:
            builder = self.builders[record[0]]
        except (LookupError, TypeError):
            builder = self._undeclared(record)
        return builder(record)

    def _undeclared(self, record: Any) -> Callable[[Any], Sendable]:
        if type(record) is not list or not record or type(record[0]) is not str:
            raise Malformed("not an event")
        candidates = list(DEFINED.get(record[0], {}).values())
        if len(candidates) != 1:
            raise UnknownEvent(f"no layer here knows its event {record[0][:60]!r}")
        return _builder(candidates[0])


@per_class
def codec_for(declared: tuple[type[Event], ...]) -> Codec:
    """A codec holds nothing of a node's, so nodes with like stacks can keep one warm together."""
    return Codec(declared)


def plain(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, (set, frozenset)):
        return sorted(value)
    if attrs.has(type(value)) and not isinstance(value, Event):
        return [getattr(value, field.name) for field in attrs.fields(type(value)) if field.init]
    if isinstance(value, int):
        raise OverflowError("an int must fit 64 bits to cross the network")
    raise TypeError(f"a {type(value).__name__} cannot cross the network")


def _no_extension(code: int, data: bytes) -> None:
    raise ValueError("extension types are not used")


def wire_fields(kind: type[Sendable]) -> list[attrs.Attribute[Any]]:
    return [field for field in attrs.fields(kind) if field.name not in _LOCAL]


# Both directions are written out per class, as attrs does for __init__: they run per message.


def trailer(envelope: Envelope, to: str | None) -> dict[int | None, Any] | None:
    """What travels of the envelope of an event that is now addressed to `to`."""
    last: dict[int | None, Any] = {None: (None, None)}
    if envelope.travels:
        last[None] = envelope.topic, envelope.version
    if to is not None and to == envelope.to:
        last[_TO] = to
    if envelope.session is not None:
        last[_SESSION] = envelope.session
    return last if envelope.travels or len(last) > 1 else None


def read_trailer(given: dict[Any, Any]) -> Envelope:
    to, session = given.get(_TO), given.get(_SESSION)
    if type(to) not in _TEXT_OR_NONE or type(session) not in _TEXT_OR_NONE:
        raise Malformed("its envelope makes no sense")
    if given[None] == [None, None]:
        return Envelope(None, None, None, len(given) == 1, to, session)
    topic, version = _read_envelope(given[None])
    return Envelope(topic, None, version, True, to, session)


@per_class
def encoder(kind: type[Sendable]) -> Callable[[Any], bytes]:
    """`Codec.encode`, for events of exactly this class."""
    values = "".join(f"event.{field.name}, " for field in wire_fields(kind))
    scope: dict[str, Any] = {"spare": _packers, "Packer": msgpack.Packer, "plain": plain}
    scope["trailer"] = trailer
    lines = [
        "try: packer = spare.pop()",
        "except IndexError: packer = Packer(default=plain)",
        f"record = {wire_name(kind)!r}, event.header_stack, {values}",
        "if (envelope := event.message_envelope) and (last := trailer(envelope, event.to)):",
        "    record += (last,)",
        "data = packer.pack(record)",
        # A packer never gives back the room that it once needed.
        "if len(data) < 2**18: spare.append(packer)",
    ]
    exec("\n    ".join(["def encode(event):", *lines, "return data"]), scope)
    return scope["encode"]  # type: ignore[no-any-return]


@per_class
def _builder(kind: type[Sendable]) -> Callable[[Any], Sendable]:
    fields, hints = wire_fields(kind), field_types(kind)
    scope: dict[str, Any] = {"new": object.__new__, "kind": kind, "Malformed": Malformed}
    scope["fit"] = functools.partial(_fit, kind, fields)
    # From a version with one field fewer, a record with an envelope has the expected length.
    extended = bool(fields) and fields[-1].default is not attrs.NOTHING and kind is not Message
    may_end_in_envelope = " or type(record[-1]) is dict" if extended else ""
    lines = [
        "envelope = None",
        f"if type(record) is not list or len(record) != {len(fields) + 2}{may_end_in_envelope}:",
        "    record, envelope = fit(record)",
        f"_, headers, {''.join(f'v{n}, ' for n in range(len(fields)))} = record",
        "if type(headers) is not list: raise Malformed('its headers are not a list')",
        "event = new(kind)",
        "event.header_stack, event.message_envelope = headers, envelope",
        "event.to = envelope and envelope.to",
        "event.source = event.obsolescence = None",
    ]
    for n, field in enumerate(fields):
        hint = hints[field.name]
        scope[f"read{n}"], scope[f"hint{n}"] = reader(hint), hint
        if hint is Any:
            value = f"v{n}"
        elif hint in (int, str, bytes, bool):
            value = f"v{n} if type(v{n}) is hint{n} else read{n}(v{n})"
        elif hint == str | None:
            value = f"v{n} if v{n} is None or type(v{n}) is str else read{n}(v{n})"
        elif field.default is None:
            value = f"None if v{n} is None else read{n}(v{n})"
        else:
            value = f"read{n}(v{n})"
        lines.append(f"event.{field.name} = {value}")
    if any(field.validator or field.converter for field in fields):
        lines = ["try:", *(f"    {line}" for line in lines)]
        lines += ["except (TypeError, ValueError) as error: raise Malformed(str(error)) from None"]
    exec("\n    ".join(["def build(record):", *lines, "return event"]), scope)
    return scope["build"]  # type: ignore[no-any-return]


def _fit(
    kind: type, fields: list[attrs.Attribute[Any]], record: Any
) -> tuple[list[Any], Envelope | None]:
    """A record from any version of its class as this version has it, and its envelope."""
    if type(record) is list and len(record) == len(fields) + 3 and type(last := record[-1]) is dict:
        # A shortcut for speed: a unicast, from a node with the same version of the class.
        to = last.get(_TO)
        if type(to) is str and len(to) <= _MAX_CACHED and last == {None: [None, None], _TO: to}:
            return record[:-1], addressed(to)
    if type(record) is not list or len(record) < 2:
        raise Malformed("not an event")
    envelope = None
    if len(record) > 2 and type(record[-1]) is dict and None in record[-1]:
        record, envelope = record[:-1], read_trailer(record[-1])
    fitted: list[Any] = record[: len(fields) + 2]
    for field in fields[len(record) - 2 :]:
        default: Any = field.default
        if default is attrs.NOTHING or getattr(default, "takes_self", False):
            raise Malformed(f"{kind.__name__} lacks its field `{field.name}`")
        fitted.append(default.factory() if hasattr(default, "factory") else default)
    return fitted, envelope
