import math

from hypothesis import given
from hypothesis import strategies as st

from layerkit.sim.clock import Clock

# Equal times, close ones and distant ones. Powers of two add up to ties by different ways.
DELAYS = st.sampled_from([0, 1e-9, 2**-11, 2**-10, 0.001, 0.25, 1e6]) | st.floats(0, 0.01)
#: A call's delay, whether it is cancelled, and the calls that it asks for when it runs.
CALLS = st.recursive(
    st.just([]), lambda inner: st.lists(st.tuples(DELAYS, st.booleans(), inner), max_size=4)
)


@given(st.lists(st.tuples(CALLS, DELAYS), max_size=6))
def test_calls_run_on_time_and_in_order_of_asking(steps):
    clock, asked, ran = Clock(), [], []

    def ask(calls):
        for delay, cancelled, further in calls:
            entry = clock.now + delay, len(asked)
            call = clock.at(entry[0], run, entry[1], further)
            call.cancel() if cancelled else asked.append(entry)

    def run(number, further):
        ran.append((clock.now, number))
        ask(further)

    for calls, seconds in [*steps, ([], 1e9)]:
        ask(calls)
        clock.run_until(end := clock.now + seconds)
        assert clock.now == end
        assert ran == sorted(entry for entry in asked if entry[0] <= end)


def test_a_call_for_never_does_not_hold_up_the_others():
    clock, ran = Clock(), []
    clock.at(math.inf, ran.append, "never")
    clock.at(5, ran.append, "later")
    clock.run_until(1e15)
    assert ran == ["later"]


def test_a_time_that_is_no_number_runs_at_once_and_upsets_no_other():
    clock, seen = Clock(), []
    for time in (2.0, math.nan, 1.0):
        clock.at(time, lambda: seen.append(clock.now))
    clock.run_until(3)
    assert seen == [0, 1, 2]
