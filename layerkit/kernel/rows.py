"""Fits batches to layers that handle messages, and messages to layers that handle only batches.

A layer without a handler for `Batch` gets the rows in a loop, and those that it passes go on as a
batch. If its handler emits anything, the loop stops there: the rows that have passed go first, then
what it emitted, and the other rows wait their turn. So the order is that of single messages.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .batch import Batch, batch_class, copies_of
from .errors import Malformed
from .events import Event, Message
from .layer import Layer, handler_name, handlers
from .routing import SPLIT, STOP
from .schema import per_class
from .scope import Observer

Handler = Callable[[Any, Any], Any]


@per_class
def batch_handler_name(key: tuple[type[Layer], type[Message], int]) -> str | None:
    """The method by which a layer takes whole batches of one class of message, in one direction.

    Its handler for `Batch` does not get the messages for which it has a handler of their own. Nor
    does it stand in for a handler of messages that a subclass has replaced.
    """
    layer, kind, direction = key
    table, single = handlers(layer), handler_name(layer, kind, direction)
    name = table.get((direction, batch_class(kind)))
    if name is None and single == handler_name(layer, Message, direction):
        name = table.get((direction, Batch))
    if name is None or single is None:
        return name
    owners = [next(c for c in layer.__mro__ if each in vars(c)) for each in (name, single)]
    return name if issubclass(*owners) else None


def takes_only_batches(layer: type[Layer], kind: type[Event], direction: int) -> bool:
    name = issubclass(kind, Message) and batch_handler_name((layer, kind, direction))
    return bool(name) and name == handler_name(layer, kind, direction)


def as_batch_of_one(method: Handler) -> Handler:
    def handle(message: Message, ctx: Any) -> Any:
        batch = Batch.of([message])
        return STOP if method(batch, ctx) is STOP or not len(batch) else None

    return handle


def observed(whole: Handler, observer: Observer, direction: int) -> Handler:
    """An observer is shown single messages, and the layers do just as they would without it."""

    def handle(batch: Batch, ctx: Any) -> Any:
        messages = copies_of(batch)
        if (outcome := whole(batch, ctx)) is not SPLIT:  # Else the handler of messages shows them.
            for message in messages:
                observer.handling(ctx, direction, message)
        return outcome

    return handle


def for_batches(whole: Handler | None, single: Handler | None, direction: int) -> Handler:
    """A handler of batches for a layer with these two, of batches and of messages. With neither,
    the rows meet the layer as separate events."""

    def handle_whole(batch: Batch, ctx: Any) -> Any:
        assert whole is not None
        try:
            outcome = whole(batch, ctx)
        except Malformed:  # Row by row, only the bad one is lost.
            outcome = SPLIT
        if outcome is SPLIT:
            return handle_rows(batch, ctx)
        return STOP if outcome is STOP or not len(batch) else None

    def handle_rows(batch: Batch, ctx: Any) -> Any:
        scheduler, messages, to, source = ctx._scheduler, batch.messages, batch.to, batch.source
        if single is None or scheduler.emitted:
            ctx.offer_again(messages, direction)
            return STOP
        stopped: list[int] = []
        for row, message in enumerate(messages):
            try:
                if single(message, ctx) is STOP:
                    stopped += (row,)
            except Exception as error:
                stopped += (row,)
                ctx.failed(error, message)
            if scheduler.emitted or message.to != to or message.source != source:
                return _break_off(messages, row, set(stopped), ctx, direction)
        if stopped:
            gone = set(stopped)
            batch.select(row not in gone for row in range(len(messages)))
        return None if len(batch) else STOP

    return handle_rows if whole is None else handle_whole


def _break_off(messages: list[Any], row: int, stopped: set[int], ctx: Any, direction: int) -> Any:
    if passed := [each for number, each in enumerate(messages[:row]) if number not in stopped]:
        ctx.put_first([Batch.of(passed) if len(passed) > 1 else passed[0]], direction)
    if row not in stopped:
        (ctx.up if direction else ctx.down)(messages[row])
    # A handler that emits for the very first row probably does so for all.
    rest = messages[row + 1 :]
    ctx.offer_again([Batch.of(rest)] if row and len(rest) > 1 else rest, direction)
    return STOP
