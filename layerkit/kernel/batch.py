"""Messages that travel together."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import attrs
import msgpack

from .errors import Malformed
from .events import Envelope, Event, Message, addressed
from .schema import per_class, reader


class Columns(NamedTuple):
    """The rows of a batch as the application sent them, before any layer has needed more."""

    #: Each payload, as msgpack.
    packed: list[bytes]
    topics: list[str | None]
    keys: list[str | None]
    #: The headers that every row has.
    headers: tuple[Any, ...] = ()
    #: The sender's number for the first row, which orders the values of a key. With an
    #: `incarnation`, rows that have a key carry that number to the receiver.
    first: int = 0
    incarnation: int | None = None
    #: A column for each field that the class of the rows adds to those of `Message`.
    added: tuple[Sequence[Any], ...] = ()


@attrs.define(init=False, eq=False, repr=False)
class Batch(Event):
    """Messages of one class, from one source to one destination, in their order: what was sent in
    one turn of the loop, or what arrived in one packet.

    A layer that has no handler for `Batch` gets the rows one by one. A layer that has none for
    `Message` gets a lone message as a batch of one.

    The columns are for reading. Change rows with the methods, or through `messages`.
    """

    kind: ClassVar[type[Message]] = Message

    to: str | None
    source: str | None
    #: About how many bytes the payloads take in all, or zero if that is not known.
    size: int
    #: Exactly one of these two holds the rows. They are the core's.
    _columns: Columns | None
    _messages: list[Any]

    def __init__(
        self,
        payloads: Iterable[Any] = (),
        topics: Iterable[str | None] | None = None,
        keys: Iterable[str | None] | None = None,
        *,
        to: str | None = None,
        source: str | None = None,
    ) -> None:
        payloads = list(payloads)
        labels = ([None] * len(payloads) if each is None else each for each in (topics, keys))
        rows = zip(payloads, *labels, strict=True)
        self._messages = [self.kind(*row, to=to, source=source) for row in rows]
        self.to, self.source, self.size, self._columns = to, source, 0, None

    @staticmethod
    def holding(kind: type[Message]) -> type[Batch]:
        """The class of the batches of one subclass of `Message`, for `@up` and `@down`."""
        return batch_class(kind)

    @staticmethod
    def of(messages: list[Any], size: int = 0) -> Batch:
        """A batch of one or more messages that have the same class, `to` and `source`."""
        first = messages[0]
        batch = _new(batch_class(type(first)))
        batch.to, batch.source, batch.size = first.to, first.source, size
        batch._columns, batch._messages = None, messages
        return batch

    def __len__(self) -> int:
        return len(self._messages if self._columns is None else self._columns.packed)

    def __bool__(self) -> bool:
        return True  # As every event is. Use `len` to see whether rows are left.

    def __iter__(self) -> Iterator[Any]:
        return iter(self.messages)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} from {self.source} to {self.to}>"

    @property
    def is_message(self) -> bool:
        """Whether its rows count as the application's messages when losses are reported."""
        if self.kind.is_message is Message.is_message:
            return not self.kind.is_control
        return all(message.is_message for message in self.messages)

    @property
    def payloads(self) -> list[Any]:
        return [message.payload for message in self.messages]

    @property
    def topics(self) -> list[str | None]:
        return [m.topic for m in self._messages] if self._columns is None else self._columns.topics

    @property
    def keys(self) -> list[str | None]:
        return [m.key for m in self._messages] if self._columns is None else self._columns.keys

    @property
    def has_keys(self) -> bool:
        return (keys := self.keys).count(None) < len(keys)

    @property
    def headers(self) -> list[list[Any]]:
        """Each row's headers, with the last one pushed at the end."""
        return [message.header_stack for message in self.messages]

    @property
    def messages(self) -> list[Any]:
        """The rows as messages, which may be changed in all but their `to` and `source`."""
        if (columns := self._columns) is not None:
            self._columns, self._messages = None, _expand(self, columns)
        self.size = 0
        return self._messages

    def push(self, headers: Sequence[Any]) -> None:
        """Add a header to each row."""
        if len(headers) != len(self):
            raise ValueError(f"{len(headers)} headers were given for {len(self)} rows")
        if (columns := self._columns) is not None and len(set(map(id, headers))) == 1:
            self._columns = columns._replace(headers=(*columns.headers, headers[0]))
            return
        for message, header in zip(self.messages, headers, strict=True):
            message.header_stack.append(header)

    def pop(self, shape: Any = None) -> list[Any]:
        """Take off each row's last header, and check it against `shape` if that is given. If one is
        missing or does not fit, this raises `Malformed` and changes nothing."""
        size, stacks = self.size, self.headers
        self.size = size
        if not all(stacks):
            raise Malformed("a header is missing")
        checked = None
        if shape is not None and {type(stack[-1]) for stack in stacks} != {shape}:
            checked = [reader(shape)(stack[-1]) for stack in stacks]
        popped = list(map(list.pop, stacks))
        return popped if checked is None else checked

    def select(self, keep: Iterable[object]) -> int:
        """Keep only the rows for which `keep` is true, and return how many others there were."""
        before, keep = len(self), list(keep)
        if len(keep) != before:
            raise ValueError(f"{len(keep)} verdicts were given for {before} rows")
        if not all(keep):
            self._messages = list(itertools.compress(self.messages, keep))
        return before - len(self)

    def recast(self, kind: type[Message], **fields: Sequence[Any]) -> Batch:
        """A batch to pass on in place of this one, whose rows are of another class.

        They keep their payloads, topics, keys, headers and obsolescence. Each field that `kind`
        adds to those of `Message` takes the column that is given here, or else its default.
        """
        count, defaults = len(self), _added_fields(kind)
        added = tuple(fields.pop(name, [default] * count) for name, default in defaults.items())
        if fields or any(len(each) != count or attrs.NOTHING in each[:1] for each in added):
            raise ValueError(f"{kind.__name__} takes columns of {count} for: {', '.join(defaults)}")
        batch = _new(batch_class(kind))
        batch.to, batch.source, batch.size, batch._columns = self.to, self.source, self.size, None
        if self._columns is not None:
            batch._columns = self._columns._replace(incarnation=None, added=added)
            return batch
        batch._messages = list(map(_new, itertools.repeat(kind, count)))
        envelope = None if self.to is None else addressed(self.to)
        for row, old in zip(batch._messages, self._messages, strict=True):
            row.payload, row.topic, row.key = old.payload, old.topic, old.key
            row.to, row.source, row.header_stack = old.to, old.source, old.header_stack
            row.obsolescence, row.message_envelope = old.obsolescence, envelope
        _fill(batch._messages, kind, added)
        return batch

    def replace(self, payloads: Iterable[Any]) -> None:
        """Give each row a new payload."""
        for message, payload in zip(self.messages, list(payloads), strict=True):
            message.payload = payload


@per_class
def batch_class(kind: Any) -> type[Batch]:
    if not isinstance(kind, type) or not issubclass(kind, Message):
        raise TypeError(f"a batch holds messages, not {kind!r}")
    if kind is Message:
        return Batch
    return type(f"Batch[{kind.__name__}]", (Batch,), {"kind": kind, "__slots__": ()})


def copies_of(batch: Batch) -> list[Message]:
    """The rows for an observer, which must leave the batch as it is."""
    if batch._columns is not None:
        return _expand(batch, batch._columns)
    return [message.copy() for message in batch._messages]


def from_columns(columns: Columns, to: str | None, source: str, size: int) -> Batch:
    batch = _new(Batch)
    batch.to, batch.source, batch.size, batch._columns = to, source, size, columns
    return batch


@per_class
def _added_fields(kind: type[Message]) -> dict[str, Any]:
    """Each with its default, unless that must be made anew for each row."""
    inherited = attrs.fields_dict(Message)
    return {
        field.name: attrs.NOTHING if hasattr(field.default, "factory") else field.default
        for field in attrs.fields(kind)
        if field.name not in inherited
    }


def _fill(rows: list[Any], kind: type[Message], added: tuple[Sequence[Any], ...]) -> None:
    for name, column in zip(_added_fields(kind), added, strict=True):
        for row, value in zip(rows, column, strict=True):
            setattr(row, name, value)


def _expand(batch: Batch, columns: Columns) -> list[Message]:
    packed, topics, keys, headers, first, incarnation, added = columns
    to, source = batch.to, batch.source
    array = b"".join([b"\xdd", len(packed).to_bytes(4), *packed])
    payloads = msgpack.unpackb(array, strict_map_key=False)
    messages = list(map(_new, itertools.repeat(batch.kind, len(packed))))
    _fill(messages, batch.kind, added)
    envelope = None if to is None else addressed(to)
    for message, payload, topic, key in zip(messages, payloads, topics, keys, strict=True):
        message.payload, message.topic, message.key = payload, topic, key
        message.to, message.source, message.header_stack = to, source, [*headers]
        message.obsolescence, message.message_envelope = None, envelope
    if keys.count(None) < len(keys):
        for number, message in enumerate(messages, first):
            if message.key is not None:
                message.obsolescence = (source, message.key), number
                if incarnation is not None:
                    version = incarnation, number
                    message.message_envelope = Envelope(None, None, version, True, to)
    return messages


_new = object.__new__
