"""What `check_linearizable` is given: a history of operations, and a model of the object."""

from __future__ import annotations

import enum
import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Final

import attrs


class _Unknown(enum.Enum):
    UNKNOWN = "UNKNOWN"

    def __repr__(self) -> str:
        return "UNKNOWN"


#: The output of an operation whose caller never learned what became of it.
UNKNOWN: Final = _Unknown.UNKNOWN


@attrs.frozen
class Operation:
    """One call, as its caller saw it. All times of a history come from one clock.

    Its outcome is unknown if it has no `end`, or if its `output` is `UNKNOWN` or a `TimeoutError`.
    It may then have taken effect at any time after its `start`, or never.
    """

    start: float
    end: float | None
    input: Any
    output: Any = None
    #: Who called it. If one client's operation starts at the very time that its last one ended,
    #: as happens in the simulator, the two are still in order. Any others that touch overlap.
    client: Hashable = None
    #: The part of the object that it concerns, if the model has no `key` function.
    key: Hashable = None

    @property
    def is_unknown(self) -> bool:
        unanswered = self.output is UNKNOWN or isinstance(self.output, TimeoutError)
        return unanswered or self.end is None or self.end == math.inf

    def __str__(self) -> str:
        by = "" if self.client is None else f" by {self.client}"
        if self.is_unknown:
            return f"{self.input!r}{by}, from {self.start}, outcome unknown"
        return f"{self.input!r} -> {self.output!r}{by}, from {self.start} to {self.end}"


@attrs.frozen
class Model:
    """How the object behaves when its operations run one at a time."""

    #: The first state, or a function that makes it. With keys, it is the state of one key.
    initial: Any
    #: `step(state, input)` returns `(new_state, output)`. Where several outputs are right, write
    #: `step(state, input, output)`, which returns `(is_allowed, new_state)` and must allow
    #: `UNKNOWN`. It gets a copy of a state that is a list, set or dict, and may change that.
    step: Callable[..., Any]
    #: `key(input)` splits the history into independent parts, which is much faster to check.
    key: Callable[[Any], Hashable] | None = None
    #: `is_read(input)` is true for an input that changes no state. It only speeds up the search.
    is_read: Callable[[Any], bool] | None = None


#: Other names by which records and models may have each field.
_ALIASES = {
    "start": ("start", "began", "begin", "called", "invoked", "call_time", "call"),
    "end": ("end", "ended", "returned", "completed", "return_time", "return"),
    "input": ("input", "command", "operation", "op", "request", "call"),
    "output": ("output", "result", "response", "value"),
    "client": ("client", "process", "node"),
    "initial": ("initial", "init", "initial_state"),
    "key": ("key", "partition"),
}


def as_operation(record: Any) -> Operation:
    if isinstance(record, Operation):
        operation = record
    elif type(record) in (tuple, list) and 3 <= len(record) <= len(attrs.fields(Operation)):
        operation = Operation(*record)
    elif (fields := _fields(record, Operation)).keys() >= {"start", "input"}:
        operation = Operation(**{"end": None} | fields)
    else:
        raise TypeError(
            f"{record!r} is not an operation: give an Operation, a tuple (start, end, input, "
            "output), or a dict or an object with those fields"
        )
    start, end = operation.start, math.inf if operation.end is None else operation.end
    if not isinstance(start, int | float) or not isinstance(end, int | float):
        raise TypeError(f"{record!r}: an operation's start and end are numbers, and come first")
    if not start <= end:
        raise ValueError(f"{record!r} ends before it starts")
    return operation


def as_model(given: Any) -> Model:
    if isinstance(given, type):
        given = given()
    if type(given) in (tuple, list) and 2 <= len(given) <= len(attrs.fields(Model)):
        given = Model(*given)
    fields = _fields(given, Model)
    if "initial" not in fields or not callable(fields.get("step")):
        raise TypeError(
            f"{given!r} is not a model: give a Model, a pair (initial, step), or a dict, a class "
            "or an object with `initial` and `step`"
        )
    return Model(**fields)


def takes_output(step: Callable[..., Any]) -> bool:
    """Whether `step` judges an output that it is given, as opposed to computing one."""
    try:
        inspect.signature(step).bind("state", "input")
    except TypeError:
        return True
    return False


def _fields(record: Any, kind: type[Operation | Model]) -> dict[str, Any]:
    """The fields of `kind` that a mapping or an object has, under any of their names."""
    found, taken = {}, set()
    for field in attrs.fields(kind):
        for name in _ALIASES.get(field.name, (field.name,)):
            is_mapping = isinstance(record, Mapping)
            if name not in taken and (name in record if is_mapping else hasattr(record, name)):
                found[field.name] = record[name] if is_mapping else getattr(record, name)
                taken.add(name)
                break
    return found
