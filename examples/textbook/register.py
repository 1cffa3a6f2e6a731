"""Atomic registers that survive crashes and power cuts: the algorithm of Attiya, Bar-Noy and Dolev,
for many writers.

Each member keeps a value and a tag for each key. An operation has two phases:

1. Ask a majority for their tags and values, and take the highest.
2. Have a majority store a value: for a write the new one under a higher tag, and for a read the one
   that it found, so that no later read can find an older one.

Any two majorities share a member. That member confirms a store only once it is on its disk.
"""

from typing import Any

import attrs

from layerkit import STOP, Call, Context, Duration, Layer, Sendable, Stop, down, param, up
from layerkit.properties import LOOPBACK, UNICAST

#: A count of writes, and the number of the writing operation, which breaks ties.
Tag = tuple[int, int]


@attrs.define
class Read(Call[Any]):
    key: str


@attrs.define
class Write(Call[None]):
    if_abandoned = "the write may still take effect"
    key: str
    value: Any


@attrs.define
class _Step(Sendable):
    is_control = True  # An operation repeats its own steps, so the links need not.
    operation: int


@attrs.define
class Query(_Step):
    name: str


@attrs.define
class Found(_Step):
    tag: Tag
    value: Any


@attrs.define
class Impose(_Step):
    name: str
    tag: Tag
    value: Any


@attrs.define
class Stored(_Step):
    pass


@attrs.define
class _Operation:
    call: Read | Write
    #: What the present phase asks of every member, and the answers so far.
    step: Query | Impose
    answers: dict[str | None, Any] = attrs.Factory(dict)


@attrs.define
class Register(Layer):
    """Linearizable `Read` and `Write` of any key, for as long as a majority is up."""

    provides = (Query, Found, Impose, Stored)
    needs = (UNICAST, LOOPBACK)
    hides = ()
    shareable = False
    store_use = "required"

    retry: Duration = param(0.1, "the time after which an unfinished phase asks again", least=0.001)

    _operations: dict[int, _Operation] = attrs.field(factory=dict, init=False)

    def on_open(self, ctx: Context) -> None:
        def ask_again() -> None:
            for operation in self._operations.values():
                ctx.down(operation.step.copy())

        ctx.every(self.retry, ask_again)

    # As a client

    @down(Read, Write)
    def begin(self, call: Read | Write, ctx: Context) -> Stop:
        ctx.encode(Impose(0, call.key, (0, 0), getattr(call, "value", None)))  # Can it be sent?
        # A random number, because a writer that restarts must not use a tag for a second value.
        number = int.from_bytes(ctx.entropy(7))
        self._operations[number] = _Operation(call, Query(number, call.key))
        call.on_cancel(lambda: self._operations.pop(number, None))
        ctx.down(Query(number, call.key))
        return STOP

    @up(Found)
    def found(self, event: Found, ctx: Context) -> Stop:
        if (operation := self._has_majority(event, Query, ctx)) is not None:
            call, best = operation.call, max(operation.answers.values(), key=lambda each: each.tag)
            tag, value = best.tag, best.value
            if isinstance(call, Write):
                tag, value = (tag[0] + 1, event.operation), call.value
            operation.step, operation.answers = Impose(event.operation, call.key, tag, value), {}
            ctx.down(operation.step.copy())
        return STOP

    @up(Stored)
    def stored(self, event: Stored, ctx: Context) -> Stop:
        if (operation := self._has_majority(event, Impose, ctx)) is not None:
            del self._operations[event.operation]
            operation.call.succeed(operation.step.value if type(operation.call) is Read else None)
        return STOP

    def _has_majority(self, answer: _Step, phase: type, ctx: Context) -> _Operation | None:
        """Record an answer, and return its operation if that completes the phase."""
        operation = self._operations.get(answer.operation)
        if operation is None or type(operation.step) is not phase:
            return None
        operation.answers[answer.source] = answer
        return operation if 2 * len(operation.answers) > len(ctx.contacts) + 1 else None

    # As a replica

    @up(Query)
    def query(self, event: Query, ctx: Context) -> Stop:
        tag, value = ctx.store.get(event.name, [[0, 0], None])
        ctx.down(Found(event.operation, tuple(tag), value, to=event.source))
        return STOP

    @up(Impose)
    def impose(self, event: Impose, ctx: Context) -> Stop:
        tag, _ = ctx.store.get(event.name, [[0, 0], None])
        change = {event.name: [event.tag, event.value]} if event.tag > tuple(tag) else {}
        # Wait for the disk even with no change: the value that is here may not be synced yet.
        ctx.store.write(change, then=lambda: ctx.down(Stored(event.operation, to=event.source)))
        return STOP
