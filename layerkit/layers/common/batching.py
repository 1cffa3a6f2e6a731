"""Two shortcuts for runs of plain messages: those for everyone, without a key or a header.

Each has the effect that the messages would have had one by one, and is taken only where no other
layer or observer would have seen them.

Going down, a layer that gathers one turn's messages lets the application append encoded ones to
what it has gathered. Going up, all the messages of a frame reach the application in one event.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from layerkit.compose import declarations
from layerkit.kernel import Context, Event, Message
from layerkit.kernel.routing import DOWN, UP
from layerkit.wire.codec import M, build_plain_messages
from layerkit.wire.payload import Handler

#: Adds encoded messages, of so many bytes in all, to an open batch. It emits nothing: where that
#: would be needed, it returns False and has had no effect.
Append = Callable[[Sequence[bytes], int], bool]
#: Takes a layer and its context. It returns None if the layer passes plain messages on untouched.
FindAppend = Callable[[Any, Context], Append | None]

#: The fewest messages that are worth going up together.
MIN_BATCH = 4
#: Bytes that frame each message of a batch.
FRAMING = 3


def appends(find: FindAppend) -> Callable[[Handler], Handler]:
    """Marks a handler of messages going down, which an `Append` can stand in for."""

    def mark(handler: Handler) -> Handler:
        vars(handler)["find_append"] = find
        return handler

    return mark


def append_below(top: Any) -> Append | None:
    """The shortcut for plain messages from the top of a channel, if it has one."""
    for handler, ctx in top.bound.route(top, DOWN, Message):
        if (find := getattr(handler, "find_append", None)) is None:
            return None
        append: Append | None = find(ctx.session.layer, ctx)
        if append is not None:
            return append
    return None


def limit_below(ctx: Context) -> int:
    """The bytes of the largest payload that the layers below carry."""
    return declarations.payload_limit([("", layer) for layer in ctx.layers_below])


class Gatherer:
    """Gathers encoded messages into batches, with no delay when idle.

    The first message of a turn of the loop goes on at once. Later ones go on together at its end,
    but for those with a key, each of which must be able to become obsolete by itself.
    `emit(bodies, key)` takes each message or batch. With `max_bytes` of zero nothing is gathered.
    """

    def __init__(
        self,
        ctx: Context,
        emit: Callable[[list[bytes], str | None], None],
        max_bytes: int,
        max_count: int = sys.maxsize,
    ) -> None:
        self._ctx, self._emit = ctx, emit
        self._max_bytes, self._max_count = max_bytes, max_count
        self._in_turn = False
        self.bodies: list[bytes] = []
        self._size = 0
        #: The wall time at which it was given the first of the messages that it holds or emits.
        self.begun_at = 0.0

    def send(self, body: bytes, key: str | None) -> None:
        if key is None and self.append((body,), len(body)):
            return
        self.flush()
        self.begun_at = self._ctx.wall_time
        if self._in_turn and key is None and len(body) < self._max_bytes // 2:
            self.bodies, self._size = [body], len(body) + FRAMING
            return
        if not self._in_turn and self._max_bytes:
            self._in_turn = True
            self._ctx.after(0, self._end_turn)
        self._emit([body], key)

    def append(self, bodies: Sequence[bytes], size: int) -> bool:
        """An `Append`: add them to the batch that has been begun, if there is one with room."""
        count, size = len(self.bodies) + len(bodies), self._size + size + FRAMING * len(bodies)
        if not self.bodies or size > self._max_bytes or count > self._max_count:
            return False
        self.bodies += bodies
        self._size = size
        return True

    def flush(self) -> None:
        if bodies := self.bodies:
            self.bodies = []
            self._emit(bodies, None)

    def _end_turn(self) -> None:
        self.flush()
        self._in_turn = False


@attrs.define
class MessageBatch(Event):
    """Plain messages from one source, each of about `size` bytes."""

    messages: Sequence[Message]
    size: int


class BatchDelivery:
    """Passes records up as a `MessageBatch`, for the layer at `ctx`."""

    def __init__(self, ctx: Any) -> None:
        self._ctx = ctx
        self._is_direct: dict[type, bool] = {}

    def deliver(self, records: list[Any], source: str, size: int) -> bool:
        """Takes unpacked records. If it returns False, they must go up one by one."""
        if (messages := self.build(records, source, Message)) is not None:
            self._ctx.up(MessageBatch(messages, size))
        return messages is not None

    def build(self, records: list[Any], source: str, kind: type[M]) -> list[M] | None:
        """The records as messages of this class, if they can go up together."""
        ctx = self._ctx
        if len(records) < MIN_BATCH or ctx.bound.node.observer is not None or ctx.bound.closed:
            return None
        if kind not in self._is_direct:
            batches, messages = (ctx.bound.route(ctx, UP, each) for each in (MessageBatch, kind))
            is_alone = len(messages) == len(batches) == 1
            self._is_direct[kind] = is_alone and hasattr(batches[0][0], "is_opaque")
        return build_plain_messages(records, source, kind) if self._is_direct[kind] else None
