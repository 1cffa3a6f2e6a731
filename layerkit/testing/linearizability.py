"""Decides whether a history of concurrent operations is linearizable (Herlihy and Wing, 1990).

The search is Wing and Gong's: take an operation that could be next in real time, apply it to the
model, and go back if the model disagrees. As Lowe proposed, it remembers each position (the
operations done, and the state) so that it explores none twice.

An operation of unknown outcome need never be placed. So a position is also skipped if it was
reached before with only some of the same unknown operations, which left more choices open.
"""

from __future__ import annotations

import bisect
import copy
import inspect
import math
import pickle
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import attrs

from .operations import UNKNOWN, Model, Operation, as_model, as_operation, takes_output

#: How many operations of each kind an explanation lists.
SHOWN = 6

_SCALARS = frozenset({type(None), bool, int, float, str, bytes})


def check_linearizable(
    history: Iterable[Any], model: Any, *, max_positions: int = 2_000_000
) -> list[Operation]:
    """Check that each operation could have taken effect at one instant between its start and its
    end, with the outputs that `model` gives. Returns such an order (key by key, if there are keys),
    or raises an `AssertionError` that says where every order fails.

        def step(value, command):                   # returns the new state and the output
            return (command[1], None) if command[0] == "write" else (value, value)

        history = [Operation(0, 2, ("write", 7)), Operation(1, 3, ("read",), 7)]
        check_linearizable(history, Model(None, step))

    `history` has, in any order, `Operation`s, tuples `(start, end, input, output)`, or dicts or
    objects with those fields. Leave out an operation that is known to have had no effect.
    `model` is a `Model`, a pair `(initial, step)`, or a dict, class or object with those fields.

    The problem is NP-complete: the time grows with the number of operations that overlap on one
    key. After `max_positions` positions, and one more for each operation, the search gives up
    with a `RuntimeError`, which is no verdict.
    """
    model = as_model(model)
    parts: dict[Hashable, list[Operation]] = {}
    for operation in map(as_operation, history):
        key = operation.key if model.key is None else model.key(operation.input)
        parts.setdefault(key, []).append(operation)
    return [
        operation
        for key, part in parts.items()
        for operation in _Search(part, model, key).run(max_positions + len(part))
    ]


class _Position(NamedTuple):
    """A point in the search. Operations and states go by their indexes in `_Search`."""

    #: How many known operations have started, and those of them that are still to be placed,
    #: in the order of their ends.
    started: int
    pending: tuple[int, ...]
    #: A bit for each unknown operation that has been placed.
    used: int
    state: int
    #: The operation that was placed last, and the position before that.
    last: int
    before: _Position | None


@attrs.define
class _Effects:
    """What each unknown operation does to one state."""

    results: list[int | None] = attrs.Factory(list)
    #: A bit for each that changes this state, and for each whose result is not the same as on the
    #: first state. A plain write has the former and not the latter.
    changing: int = 0
    dependent: int = 0


class _Search:
    """Looks for a linearization of one key's operations."""

    def __init__(self, operations: list[Operation], model: Model, key: Hashable) -> None:
        self._model, self._judges = model, takes_output(model.step)
        self._subject = "the history" if key is None else f"the history of key {key!r}"
        is_read = model.is_read or (lambda _: False)
        known = [each for each in operations if not each.is_unknown]
        unknown = [each for each in operations if each.is_unknown and not is_read(each.input)]
        known.sort(key=lambda each: (each.start, each.end))
        unknown.sort(key=lambda each: each.start)
        self._operations, self._known = known + unknown, len(known)
        self._ends = [math.inf if each.end is None else each.end for each in known]
        self._reads = [is_read(each.input) for each in known]
        self._follows = self._client_order()
        #: Each distinct state has a number, and the first is 0.
        self._states: list[Any] = []
        self._numbers: dict[Hashable, int] = {}
        self._number(model.initial() if callable(model.initial) else model.initial)
        self._effects: dict[int, _Effects] = {}
        self._unknown_starts = [each.start for each in unknown]
        self._unknown_inputs = [_frozen(each.input) for each in unknown]

    def run(self, max_positions: int) -> list[Operation]:
        furthest = _Position(*self._start_more(0, ()), 0, 0, -1, None)
        # Unknown operations are tried at a position only after the known ones have led nowhere.
        stack, visited = [(furthest, False)], 0
        seen: dict[Hashable, list[int]] = {}
        while stack:
            position, is_retry = stack.pop()
            if not position.pending:
                return self._order(position)
            if _placed(position) > _placed(furthest):
                furthest = position
            if not is_retry and self._unknown_starts:
                stack.append((position, True))
            fresh = []
            for each in self._by_unknown(position) if is_retry else self._by_known(position):
                earlier = seen.setdefault((each.started, each.pending, each.state), [])
                if not earlier or all(used & ~each.used for used in earlier):
                    earlier.append(each.used)
                    fresh.append((each, False))
            stack += reversed(fresh)
            visited += len(fresh)
            if max(visited, len(self._states)) > max_positions:
                raise RuntimeError(
                    f"no verdict on {self._subject} after {visited:,} positions: give the model "
                    "`key` or `is_read`, let fewer operations overlap, or raise `max_positions`"
                )
        raise AssertionError("\n".join(self._explain(furthest)))

    def _client_order(self) -> dict[int, int]:
        """For an operation that starts just as another of the same client ends, that other one."""
        follows: dict[int, int] = {}
        ended: dict[Hashable, int] = {}
        for index, each in enumerate(self._operations):
            if each.client is not None:
                if (before := ended.get((each.client, each.start))) is not None:
                    follows[index] = before
                if index < self._known:
                    ended[each.client, each.end] = index
        return follows

    def _start_more(self, started: int, pending: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
        """Add the known operations that start before any pending one has ended."""
        ends, waiting = self._ends, list(pending)
        while started < self._known and (
            not waiting or self._operations[started].start <= ends[waiting[0]]
        ):
            bisect.insort(waiting, started, key=ends.__getitem__)
            started += 1
        return started, tuple(waiting)

    def _by_known(self, position: _Position) -> list[_Position]:
        """The positions that one more known operation leads to, the most promising first."""
        started, pending, used, state, last, before = position
        found = []
        for at, index in enumerate(pending):
            if self._follows.get(index) in pending:
                continue
            after = self._apply(state, index)
            if before is not None and last >= self._known and after == state:
                # If it changed nothing before the unknown operation either, it went first there.
                after = None if self._apply(before.state, index) == before.state else after
            if after is not None:
                rest = self._start_more(started, pending[:at] + pending[at + 1 :])
                found.append(_Position(*rest, used, after, index, position))
                if self._reads[index]:  # Placing a read at once can never rule out an order.
                    return found[-1:]
        return found

    def _by_unknown(self, position: _Position) -> Iterator[_Position]:
        """The positions that one more unknown operation leads to."""
        started, pending, used, state, last, before = position
        if any(
            self._reads[index]
            and self._follows.get(index) not in pending
            and self._apply(state, index) is not None
            for index in pending
        ):
            return  # That read has been placed first.
        count = bisect.bisect_right(self._unknown_starts, self._ends[pending[0]])
        effects = self._effects_on(state, count)
        choices = effects.changing & ~used & ((1 << count) - 1)
        if before is not None and last >= self._known:
            # One that has the same result without the last unknown operation makes that pointless.
            choices &= effects.dependent | self._effects[before.state].dependent
        tried: set[Hashable] = set()  # Of operations with equal inputs, the first is enough.
        while choices:
            choices ^= (bit := choices & -choices)
            number = bit.bit_length() - 1
            index, alike = self._known + number, self._unknown_inputs[number]
            if self._follows.get(index) not in pending and alike not in tried:
                tried.add(alike)
                after = effects.results[number]
                assert after is not None
                yield _Position(started, pending, used | bit, after, index, position)

    def _effects_on(self, state: int, count: int) -> _Effects:
        """What at least the first `count` unknown operations do to `state`."""
        if (effects := self._effects.get(state)) is None:
            effects = self._effects[state] = _Effects()
        first = self._effects_on(0, count) if state else effects
        for number in range(len(effects.results), count):
            effects.results.append(after := self._apply(state, self._known + number))
            effects.changing |= (after not in (None, state)) << number
            effects.dependent |= (after != first.results[number]) << number
        return effects

    def _apply(self, state: int, index: int) -> int | None:
        """The state after an operation, or None if the model does not allow its output."""
        operation = self._operations[index]
        output = operation.output if index < self._known else UNKNOWN
        if self._judges:
            is_allowed, after = self._step(state, operation.input, output)
        else:
            after, expected = self._step(state, operation.input)
            is_allowed = output is UNKNOWN or expected == output
        return self._number(after) if is_allowed else None

    def _number(self, state: Any) -> int:
        number = self._numbers.setdefault(_frozen(state), len(self._states))
        if number == len(self._states):
            self._states.append(state)
        return number

    def _step(self, state: int, *arguments: Any) -> tuple[Any, Any]:
        result = self._model.step(_own_copy(self._states[state]), *arguments)
        if not isinstance(result, tuple) or len(result) != 2:
            pair = "(is_allowed, new_state)" if self._judges else "(new_state, output)"
            raise TypeError(f"the model's `step` must return {pair}, not {result!r}")
        return result

    def _order(self, position: _Position) -> list[Operation]:
        order = []
        while position.before is not None:
            order.append(self._operations[position.last])
            position = position.before
        return order[::-1]

    def _explain(self, furthest: _Position) -> Iterator[str]:
        yield (
            f"{self._subject} is not linearizable: no order gets past {_placed(furthest)} of its "
            f"{self._known} completed operations."
        )
        if order := self._order(furthest):
            yield "One of the longest orders ends with:"
            yield from (f"  {each}" for each in order[-SHOWN:])
        state = self._states[furthest.state]
        yield f"The state is then {state!r:.300}, and none of these can come next:"
        for index in furthest.pending[:SHOWN]:
            operation = self._operations[index]
            if self._follows.get(index) in furthest.pending:
                why = "its client's operation before it must come first"
            elif self._judges:
                why = "the model does not allow it"
            else:
                why = f"the model returns {self._step(furthest.state, operation.input)[1]!r}"
            yield f"  {operation} ({why})"


def _placed(position: _Position) -> int:
    return position.started - len(position.pending)


def _own_copy(state: Any) -> Any:
    """A state that `step` may change without harm to the positions that share it."""
    if type(state) in _SCALARS:
        return state
    if type(state) is tuple:
        return tuple(map(_own_copy, state))
    if type(state) is list:
        return list(map(_own_copy, state))
    if type(state) is dict:
        return {key: _own_copy(value) for key, value in state.items()}
    return copy.deepcopy(state)


def _frozen(value: Any) -> Hashable:
    """Something hashable that is equal for two values only if they are equal."""
    kind = type(value)
    if kind in _SCALARS:
        return kind, value
    if kind in (tuple, list):
        return kind, tuple(map(_frozen, value))
    if kind is dict:  # Its order counts, because a model may depend on that.
        return kind, tuple(map(_frozen, value.items()))
    if kind in (set, frozenset):
        return kind, frozenset(value)
    if attrs.has(kind):
        return kind, _frozen(attrs.astuple(value, recurse=False))
    if inspect.getattr_static(kind, "__hash__") not in (None, object.__hash__):
        return kind, value
    try:
        return kind, pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):  # As for a class in a function.
        is_plain = kind.__bases__ == (object,) and not hasattr(kind, "__slots__")
        return (kind, _frozen(vars(value))) if is_plain and not callable(value) else object()
