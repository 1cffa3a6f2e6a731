import collections
import itertools
import math
import random
import types

import pytest

from layerkit.testing import UNKNOWN, Model, Operation, check_linearizable

READ = ("read",)


def register(value, command):
    match command:
        case ("write", new):
            return new, None
        case ("cas", old, new):
            return (new, True) if value == old else (value, False)
    return value, value


REGISTER = Model(None, register)
HINTED = Model(None, register, is_read=lambda command: command == READ)
FRESH = [(0, 1, ("write", 1), None), (2, 3, ("write", 2), None), (4, 5, READ, 2)]
STALE = [*FRESH[:2], (4, 5, READ, 1)]


def passes(history, model=REGISTER):
    try:
        check_linearizable(history, model)
    except AssertionError:
        return False
    return True


def by_brute_force(history):
    known = [each for each in history if not each.is_unknown]
    unknown = [each for each in history if each.is_unknown]
    for count in range(len(unknown) + 1):
        for some in itertools.combinations(unknown, count):
            if any(map(is_valid, itertools.permutations([*known, *some]))):
                return True
    return False


def is_valid(order):
    state = None
    for each in order:
        state, output = register(state, each.input)
        if not each.is_unknown and output != each.output:
            return False
    pairs = itertools.combinations(order, 2)
    return not any(not later.is_unknown and later.end < first.start for first, later in pairs)


def true_history(rng, count, clients, lost, values):
    """Operations that did take effect at one instant each, or, if unknown, perhaps not at all."""
    free, planned = [0.0] * clients, []
    for number in range(count):
        start = free[number % clients] + rng.random()
        end = free[number % clients] = start + 4 * rng.random()
        old, new = rng.randrange(values), rng.randrange(values)
        command = rng.choice([READ, ("write", new), ("cas", old, new)])
        planned.append((rng.uniform(start, end), start, end, command))
    state, history = None, []
    for _, start, end, command in sorted(planned):
        after, output = register(state, command)
        is_lost = rng.random() < lost
        state = state if is_lost and rng.random() < 0.5 else after
        history.append(Operation(start, None if is_lost else end, command, output))
    return history


def test_it_agrees_with_trying_every_order():
    rng, verdicts = random.Random(1), collections.Counter()
    for _ in range(400):
        history = true_history(rng, 6, 3, lost=0.25, values=2)
        changed = history.pop(rng.randrange(6))
        output = rng.choice([None, 0, 1]) if changed.input == READ else changed.output
        shift = rng.choice([0, 3, -3])
        end = changed.end and changed.end + shift
        history.append(Operation(changed.start + shift, end, changed.input, output))
        expected = by_brute_force(history)
        assert passes(history) == passes(history, HINTED) == expected, history
        assert not expected or is_valid(check_linearizable(history, REGISTER))
        verdicts[expected] += 1
    assert min(verdicts[True], verdicts[False]) > 40


def test_a_long_history_with_unknown_outcomes_takes_few_positions():
    history = true_history(random.Random(2), 2000, 5, lost=0.02, values=10**6)
    assert len(check_linearizable(history, HINTED, max_positions=200_000)) > 1900
    last = max(each.end or 0 for each in history)
    with pytest.raises(AssertionError, match="never written"):
        wrong = Operation(last + 1, last + 2, READ, "never written")
        check_linearizable([*history[:500], wrong], HINTED, max_positions=200_000)


def test_a_failure_is_explained():
    with pytest.raises(AssertionError) as caught:
        check_linearizable([Operation(*each, client="a", key="x") for each in STALE], REGISTER)
    assert str(caught.value).splitlines() == [
        "the history of key 'x' is not linearizable: no order gets past 2 of its 3 completed "
        "operations.",
        "One of the longest orders ends with:",
        "  ('write', 1) -> None by a, from 0 to 1",
        "  ('write', 2) -> None by a, from 2 to 3",
        "The state is then 2, and none of these can come next:",
        "  ('read',) -> 1 by a, from 4 to 5 (the model returns 2)",
    ]


@pytest.mark.parametrize(
    ("end", "output"), [(None, None), (math.inf, None), (2, UNKNOWN), (2, TimeoutError())]
)
def test_an_unknown_outcome_takes_effect_late_or_never_but_not_early_or_twice(end, output):
    lost = (1, end, ("write", 9), output)
    assert passes([lost, (5, 6, READ, None)])
    assert passes([lost, (5, 6, READ, None), (7, 8, READ, 9)])
    assert not passes([lost, (0, 0.5, READ, 9)])
    assert not passes([lost, (3, 4, READ, 9), (5, 6, ("write", 1), None), (7, 8, READ, 9)])


def test_operations_that_touch_overlap_unless_one_client_made_both():
    assert passes([(0, 1, ("write", 1), None, "a"), (1, 2, READ, None, "b")])
    assert not passes([(0, 1, ("write", 1), None, "a"), (1, 2, READ, None, "a")])
    assert not passes([(1, 1, ("write", 1), None, "a"), (1, 1, READ, None, "a")])


def test_keys_are_checked_apart():
    history = [(0, 1, ("x", "write", 1), None), (2, 3, ("y", "read"), None)]

    def step(value, command):
        return register(value, command[1:])

    assert passes(history, Model(None, step, key=lambda command: command[0]))
    assert not passes(history, Model(None, step))


Named = collections.namedtuple("Named", "op result began ended")


@pytest.mark.parametrize(
    "form",
    [
        lambda *fields: list(fields),
        lambda a, b, c, d: {"call": a, "return": b, "input": c, "output": d},
        lambda a, b, c, d: types.SimpleNamespace(start=a, end=b, call=c, result=d),
        lambda a, b, c, d: Named(c, d, a, b),
    ],
)
def test_forms_of_a_history(form):
    assert passes(itertools.starmap(form, FRESH))
    assert not passes(itertools.starmap(form, STALE))


class Judge:
    def init(self):
        return None

    def step(self, value, command, output):
        after, expected = register(value, command)
        return output in (expected, UNKNOWN), after


@pytest.mark.parametrize(
    "model", [(None, register), {"initial": None, "step": register}, Judge, Judge()]
)
def test_forms_of_a_model(model):
    assert passes([*FRESH, (0, None, ("write", 3)), (6, 7, READ, 3)], model)
    assert not passes(STALE, model)


@pytest.mark.parametrize("kind", [list, collections.deque])
def test_a_step_may_change_its_state_in_place(kind):
    def stack(items, command):
        return items, items.pop() if command == "pop" else items.append(command)

    pushes = [(0, 2, "a", None), (1, 3, "b", None)]
    assert passes([*pushes, (4, 5, "pop", "a"), (6, 7, "pop", "b")], (kind, stack))
    assert not passes([*pushes, (4, 5, "pop", "a"), (6, 7, "pop", "a")], (kind, stack))


@pytest.mark.parametrize(
    ("history", "model", "error", "text"),
    [
        (["read"], REGISTER, TypeError, "is not an operation"),
        ([(READ, 1, 0, 1)], REGISTER, TypeError, "are numbers"),
        ([(2, 1, READ, None)], REGISTER, ValueError, "ends before it starts"),
        (FRESH, register, TypeError, "is not a model"),
        (FRESH, (None, lambda state, command: state), TypeError, "must return"),
    ],
)
def test_bad_input_is_refused(history, model, error, text):
    with pytest.raises(error, match=text):
        check_linearizable(history, model)


def test_a_search_that_is_too_long_gives_no_verdict():
    history = [*((0, 1, ("write", n), None) for n in range(30)), (2, 3, READ, "other")]
    with pytest.raises(RuntimeError, match="no verdict"):
        check_linearizable(history, REGISTER, max_positions=1000)
