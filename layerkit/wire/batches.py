"""Many records at once. On the wire a batch is just its messages, so any release reads it."""

from __future__ import annotations

import bisect
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgpack

from layerkit.kernel import Batch, Context, Malformed, Message, Sendable
from layerkit.kernel.batch import Columns
from layerkit.kernel.events import addressed, wire_name
from layerkit.kernel.schema import per_class

from . import codec

#: The fewest records that go up as a batch; and the bytes from which on a single one does, so that
#: the inbox need not measure it.
MIN_ROWS, LARGE = 3, 1024
#: The most rows of a batch, and the most bytes of their payloads.
MAX_ROWS, MAX_BYTES = 256, 16 * 1024
#: Seconds after a send within which the next is taken to belong to the same burst.
BURST = 0.0002
#: Bytes that frame each row, where a list of encoded rows is itself a field.
FRAMING = 3

_MESSAGE = wire_name(Message)
_FIELDS, _TRAILER = operator.itemgetter(slice(5)), operator.itemgetter(5)
_new = object.__new__
_class_and_ends = operator.attrgetter("__class__", "to", "source")


def encode_rows(batch: Batch) -> list[bytes]:
    """Each row as `ctx.encode` would give it, several times faster."""
    columns = batch._columns
    if columns is not None and (columns.incarnation is None or not batch.has_keys):
        return _encode_columns(columns, batch.kind, batch.to)
    messages = batch.messages
    envelopes = {message.message_envelope for message in messages}
    if len(envelopes) != 1:
        return list(map(codec.encoder(batch.kind), messages))
    trailer = (envelope := envelopes.pop()) and codec.trailer(envelope, batch.to)
    pack = msgpack.Packer(default=codec.plain).pack
    return _rows_encoder((batch.kind, bool(trailer)))(messages, pack, trailer)


def spans(bodies: list[bytes], max_bytes: int, max_count: int = 2**31) -> Iterator[slice]:
    """Cut encoded rows into runs within these limits. A larger row is a run by itself."""
    if 0 < len(bodies) <= max_count and sum(map(len, bodies)) + FRAMING * len(bodies) <= max_bytes:
        yield slice(0, len(bodies))
        return
    sizes = map(operator.add, map(len, bodies), itertools.repeat(FRAMING))
    ends, start = [0, *itertools.accumulate(sizes)], 0
    while start < len(bodies):
        fitting = bisect.bisect_right(ends, ends[start] + max_bytes) - 1
        yield slice(start, start := max(min(fitting, start + max_count), start + 1))


def pass_up(
    ctx: Context,
    records: list[Any],
    source: str,
    size: int = 0,
    on_malformed: Callable[[Malformed], object] | None = None,
) -> bool:
    """Send up the events of these unpacked records, which took `size` bytes in all, with each run
    of like messages as one batch. A bad record is one counted drop, unless `on_malformed` takes
    that on. Returns whether any is a message of the application's."""
    are_many = len(records) >= MIN_ROWS
    if (are_many or size >= LARGE) and (messages := build_plain(records, source)):
        ctx.up(Batch.of(messages, size))
        return True
    builders = ctx.codec.builders
    if are_many and (batch := _build_alike(builders, records, source, size)):
        ctx.up(batch)
        return batch.is_message
    built: list[Sendable] = []
    for record in records:
        try:
            build = builders[record[0]]
        except (LookupError, TypeError):
            build = ctx.codec.build
        try:
            event = build(record)
        except Malformed as error:
            on_malformed(error) if on_malformed else ctx.failed(error, Sendable(source=source))
        else:
            event.source = source
            built += (event,)
    if len(built) == 1:
        ctx.up(built[0])
        return built[0].is_message
    has_messages = any(event.is_message for event in built)
    pass_up_all(ctx, built)
    return has_messages


def pass_up_all(ctx: Context, events: list[Any]) -> None:
    """Send up these events in their order, with each run of like messages as one batch."""
    if len(events) < MIN_ROWS:
        for event in events:
            ctx.up(event)
        return
    start = 0
    for (kind, _, _), group in itertools.groupby(map(_class_and_ends, events)):
        run = events[start : (start := start + len(list(group)))]
        if issubclass(kind, Message) and len(run) >= MIN_ROWS:
            ctx.up(Batch.of(run))
            continue
        for event in run:
            ctx.up(event)


def pass_up_encoded(ctx: Context, bodies: list[bytes], source: str) -> None:
    """`pass_up`, for records that are still bytes."""
    pass_up(ctx, unpack_each(bodies), source, sum(map(len, bodies)))


def unpack_each(bodies: list[bytes]) -> list[Any]:
    """The record of each body, with None for one that is not msgpack."""
    try:
        return codec.unpack_all(bodies) if len(bodies) != 1 else [codec.unpack(bodies[0])]
    except Malformed:
        return [None] if len(bodies) == 1 else [unpack_each([body])[0] for body in bodies]


def build_plain(records: list[Any], source: str, kind: type[Any] = Message) -> list[Any] | None:
    """`Codec.build` for many records, or None unless all are of the class `Message` and have one
    destination. The caller sets any fields that `kind` adds to those."""
    rows: Iterator[Any]
    try:
        envelope, to, count = None, None, len(records)
        if len(first := records[0]) == 6 and first[0] == _MESSAGE:
            envelope = codec.read_trailer(trailer := first[5])
            to, rows = envelope.to, map(_FIELDS, records)
            if list(map(_TRAILER, records)).count(trailer) < count or {*map(len, records)} != {6}:
                return None
        elif first[0] != _MESSAGE:
            return None
        else:
            rows = iter(records)
        messages = list(map(_new, itertools.repeat(kind, count)))
        for message, (name, headers, payload, topic, key) in zip(messages, rows, strict=True):
            if name != _MESSAGE or type(headers) is not list:
                return None
            if not (topic is None or type(topic) is str) or not (key is None or type(key) is str):
                return None
            message.payload, message.topic, message.key = payload, topic, key
            message.to, message.source, message.header_stack = to, source, headers
            message.obsolescence, message.message_envelope = None, envelope
    except (AttributeError, LookupError, Malformed, TypeError, ValueError):
        return None
    return messages


def _build_alike(builders: Any, records: list[Any], source: str, size: int) -> Batch | None:
    """The batch, if the records are sound messages of one class and one destination."""
    try:
        (name,) = {record[0] for record in records}
        if not isinstance((build := builders[name])(records[0]), Message):
            return None
        messages = list(map(build, records))
    except (LookupError, Malformed, TypeError, ValueError):
        return None
    to = messages[0].to
    for message in messages:
        message.source = source
        if message.to != to:
            return None
    return Batch.of(messages, size)


def _encode_columns(columns: Columns, kind: type[Message], to: str | None) -> list[bytes]:
    packed, topics, keys, count = columns.packed, columns.topics, columns.keys, len(columns.packed)
    end = b"" if to is None else _unicast_trailer(to)
    packer = msgpack.Packer(default=codec.plain)
    start = packer.pack_array_header(5 + len(columns.added) + bool(end))
    start += packer.pack(wire_name(kind)) + packer.pack(columns.headers)
    if not columns.added and keys.count(None) == count == topics.count(topics[0]):
        end = codec.pack(topics[0]) + b"\xc0" + end
        return [start + payload + end for payload in packed]
    parts = [_encode_column(each, packer.pack) for each in (topics, keys, *columns.added)]
    rows = zip(itertools.repeat(start), packed, *parts, itertools.repeat(end), strict=False)
    return list(map(b"".join, rows))


def _encode_column(values: Sequence[Any], pack: Callable[[Any], bytes]) -> Iterator[bytes]:
    is_constant = all(map(operator.is_, values, itertools.repeat(values[0])))
    return itertools.repeat(pack(values[0])) if is_constant else map(pack, values)


@functools.lru_cache(1024)
def _unicast_trailer(to: str) -> bytes:
    return codec.pack(codec.trailer(addressed(to), to))


@per_class
def _rows_encoder(key: tuple[type[Message], bool]) -> Callable[[Any, Any, Any], list[bytes]]:
    kind, has_trailer = key
    values = "".join(f"m.{field.name}, " for field in codec.wire_fields(kind))
    record = f"({wire_name(kind)!r}, m.header_stack, {values}{'trailer' * has_trailer})"
    return eval(f"lambda rows, pack, trailer: list(map(pack, [{record} for m in rows]))")  # type: ignore[no-any-return]
