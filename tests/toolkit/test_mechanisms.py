import copy
import random

import attrs
import pytest
from hypothesis import given
from hypothesis import strategies as st

from layerkit import Layer, events
from layerkit.testing import Harness
from layerkit.toolkit import Alarm, Backoff, BoundedMap, DuplicateFilter, Watermark

operations = st.tuples(st.sampled_from(["set", "default", "refresh", "pop"]), st.integers(0, 9))


@given(st.integers(1, 6), st.lists(operations))
def test_a_bounded_map_evicts_the_oldest_and_says_so(limit, steps):
    evicted, model, expected = [], {}, []
    table = BoundedMap(limit, lambda key, value: evicted.append((key, value)))
    for value, (operation, key) in enumerate(steps):
        if operation == "set":
            table[key] = model[key] = value
        elif operation == "default":
            assert table.setdefault(key, value) == model.setdefault(key, value)
        elif operation == "refresh":
            table.refresh(key, value)
            model.pop(key, None)
            model[key] = value
        else:
            assert table.pop(key, None) == model.pop(key, None)
        if len(model) > limit:
            expected.append((oldest := next(iter(model)), model.pop(oldest)))
        assert list(table.items()) == list(model.items())
    table.retain(lambda value: value % 2)
    assert dict(table) == {key: value for key, value in model.items() if value % 2}
    assert evicted == expected


@pytest.mark.parametrize("duplicate", [BoundedMap.copy, copy.copy, copy.deepcopy])
def test_a_copy_of_a_bounded_map_is_bounded(duplicate):
    table = BoundedMap(2)
    table.update(a=1, b=2)
    twin = duplicate(table)
    twin |= {"c": 3}
    assert (list(table), list(twin)) == (["a", "b"], ["b", "c"])


def test_a_bounded_map_needs_room():
    with pytest.raises(ValueError, match="at least 1"):
        BoundedMap(0)


@given(st.floats(0.001, 10), st.floats(1, 1000), st.integers(0, 2000), st.integers())
def test_a_backoff_doubles_up_to_its_longest(first, factor, tries, seed):
    plain, jittered = Backoff(first, first * factor), Backoff(first, first * factor)
    generator = random.Random(seed)
    for number in range(tries):
        delay = plain.next()
        assert delay == min(first * 2 ** min(number, 20), first * factor)
        assert delay / 2 <= jittered.next(generator) <= delay
    plain.reset()
    assert plain.next() == first


@given(st.lists(st.integers(0, 200)))
def test_a_watermark_alternates_and_has_hysteresis(levels):
    mark, said = Watermark(100), [events.Writable("a:1")]
    for level in levels:
        if changed := mark.update(level):
            assert mark.event("a:1") != said[-1]
            said.append(mark.event("a:1"))
        if 50 < level <= 100:
            assert not changed
        else:
            assert said[-1] == (events.Blocked if level > 100 else events.Writable)("a:1")


@attrs.define
class HasAlarm(Layer):
    alarm: Alarm = attrs.field(init=False)

    def on_open(self, ctx):
        self.alarm = Alarm(ctx)


alarm_calls = st.tuples(st.sampled_from(["set", "ensure", "repeat", "cancel"]), st.integers(1, 4))


@given(st.lists(alarm_calls))
def test_an_alarm_has_at_most_one_timer(steps):
    harness, fired, expected = Harness(layer := HasAlarm()), [], []
    due = period = owner = None
    for now, (operation, seconds) in enumerate(steps):
        if operation == "cancel":
            layer.alarm.cancel()
            due = None
        else:
            getattr(layer.alarm, operation)(seconds, lambda now=now: fired.append(now))
            if operation != "ensure" or due is None:
                due, period, owner = now + seconds, seconds if operation == "repeat" else None, now
        harness.advance(1)
        if due == now + 1:
            expected.append(owner)
            due = period and due + period
        assert (fired, layer.alarm.is_set) == (expected, due is not None)
        assert harness.timers == (due is not None)
    harness.close()
    assert not layer.alarm.is_set


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 30))), st.integers(1, 6))
def test_a_duplicate_filter_is_a_set_for_the_senders_that_it_remembers(arrivals, limit):
    seen, model = DuplicateFilter(max_origins=limit), {}
    for incarnation, number in arrivals:
        numbers = model[incarnation] = model.pop(incarnation, set())
        if len(model) > limit:
            del model[next(iter(model))]
        assert seen.add(("a:1", incarnation), number) == (number not in numbers)
        numbers.add(number)
