import attrs
import pytest

from layerkit import STOP, Layer, Message, up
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
class Shuffles(Layer):
    """It does not declare that it spoils order, so nothing above it guards the keys."""

    @up(Message)
    def hold(self, event, ctx):
        ctx.after(9 * ctx.random.random(), lambda: ctx.up(event))
        return STOP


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
        ([Shuffles, "tcp"], "check_at_most_once", "key k0"),
        ([{"drop": {"probability": 0.5}}, "tcp"], "check_accounted", "only \\d+ were reported"),
        (["tcp"], "check_accounted", None),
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


def ordered_trial(*deliveries):
    """Node 0 sends m0. Node 1 gets it and then sends m1. The others get what they are given."""
    trial = Trial(["loopback", {"include": "gossip"}], nodes=2 + len(deliveries))
    trial.run(messages=1, senders=[0], duration=1, settle=1)
    trial.run(messages=1, senders=[1], duration=1, settle=1)
    for node, order in zip(trial.lives[2:], deliveries, strict=True):
        node.received[:] = [node.received[each] for each in order]
    return trial


def test_causal_order_allows_loss_but_not_an_effect_before_its_cause():
    ordered_trial([0, 1], [1]).check_causal()
    with pytest.raises(AssertionError, match="at node2:1: m1 arrived before m0"):
        ordered_trial([1, 0]).check_causal()


def test_concurrent_messages_are_causal_in_any_order_but_not_totally_ordered():
    trial = Trial(["loopback", {"include": "gossip"}], nodes=2)
    trial.run(messages=1, senders=[0, 1], duration=1, settle=1)
    trial.check_causal()
    with pytest.raises(AssertionError, match="at node1:1, against the order at node0:1"):
        trial.check_total_order()
    ordered_trial([0, 1], [1]).check_total_order()
