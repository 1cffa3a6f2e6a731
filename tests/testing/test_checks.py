import attrs
import pytest

from layerkit import Layer
from layerkit.kernel.runtime import StreamOptions
from layerkit.testing import Fault, Trial, assert_exactly_once, assert_in_order


@pytest.mark.parametrize(
    ("got", "says"),
    [([1], "1 never arrived: 2"), ([1, 2, 2], "more than once: 2"), ([1, 2, 3], "never sent: 3")],
)
def test_exactly_once(got, says):
    assert_exactly_once([2, 1], [1, 2])
    with pytest.raises(AssertionError, match=says):
        assert_exactly_once(got, [1, 2])


def test_in_order():
    assert_in_order([1, "other", 3], [1, 2, 3])
    with pytest.raises(AssertionError, match="2 arrived after 3"):
        assert_in_order([1, 3, 2], [1, 2, 3])


@attrs.define
class Leaky(Layer):
    def on_open(self, ctx):
        ctx.runtime.listen("extra:0", None, StreamOptions())


@pytest.mark.parametrize(
    ("stack", "check", "says"),
    [
        ([{"duplicate": {"probability": 1}}, "tcp"], "check_at_most_once", "more than once"),
        ([{"drop": {"probability": 0.5}}, "tcp"], "check_exactly_once", "never arrived"),
        ([{"reorder": {"probability": 0.5, "delay": 5}}, "tcp"], "check_in_order", "arrived after"),
        ([{"reorder": {"probability": 0.5, "delay": 9}}, "tcp"], "check_at_most_once", "key k0"),
        (["tcp"], "check_exactly_once", None),
        ([Leaky, "tcp"], "check_nothing_left", "a socket on extra"),
    ],
)
def test_a_trial_finds_what_each_check_is_for(stack, check, says):
    trial = Trial(stack, nodes=3)
    trial.run([Fault("restart", 5, 3, (2,)), Fault("slow", 1, 5, (1,), 0.5)], keys=1, settle=20)
    assert len(trial.lives) == 4
    if says is None:
        getattr(trial, check)()
    else:
        with pytest.raises(AssertionError, match=says):
            getattr(trial, check)()
