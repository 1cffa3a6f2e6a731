"""Any stack of the everyday layers keeps what it declares, or is refused with the cure."""

import re

import attrs
from hypothesis import example, given, settings
from hypothesis import strategies as st

from layerkit import ConfigError, Layer
from layerkit.sim import Simulation, Wired
from layerkit.testing import assert_exactly_once, assert_in_order
from tests.support import SOAK


@attrs.define
class WantsOrder(Layer):
    needs = ("ordered",)


@attrs.define
class WantsDelivery(Layer):
    needs = ("reliable",)


LAYERS = [
    "fifo",
    "fifo",
    "frag",
    "compress",
    "loopback",
    "heartbeat",
    "meter",
    "semantic",
    {"rate-limit": {"rate": "1Mbit"}},
    {"secure": {"secret": "a secret that is long enough"}},
    {"trace": {"file": "/dev/null"}},
    {"drop": {"probability": 0.05}},
    {"delay": {"jitter": "20ms"}},
    {"duplicate": {"probability": 0.3}},
    {"reorder": {"probability": 0.3, "direction": "both"}},
    WantsOrder,
    WantsDelivery,
]
stacks = st.builds(
    lambda layers, bottom, place: [*layers[:place], bottom, *layers[place:]],
    st.lists(st.sampled_from(LAYERS), max_size=5),
    st.sampled_from(["tcp", "udp"]),
    st.sampled_from([9] * 8 + [0, 2]),
)


def cured(stack, problem):
    """The stack with the cure that the message gives."""
    names = [getattr(each, "__name__", each) for each in stack]
    if move := re.search(r"make `(\w+)` the bottom layer", problem):
        return [each for each in stack if each != move[1]] + [move[1]]
    cure = re.search(
        r"`(\w+)(-\d)?` needs \w+ links and `.+`.*: put `(\w+)`.* between the two", problem
    )
    assert cure, problem
    places = [n for n, name in enumerate(names) if name == cure[1]]
    place = places[int((cure[2] or "-1")[1:]) - 1]
    return [*stack[: place + 1], cure[3], *stack[place + 1 :]]


@settings(max_examples=3000 if SOAK else 150)
@example(["frag", "compress", "frag", "compress", "tcp"], 0)
@given(stacks, st.integers(0, 99))
def test_a_stack_keeps_its_word_or_is_refused_with_the_cure(stack, seed):
    sim = Simulation(seed, Wired(latency=0.005, jitter=0.005, loss=0.05, duplication=0.05))
    for _ in range(8):
        try:
            a = sim.open(stack, listen="a:1")
            break
        except ConfigError as error:
            stack = cured(stack, max(error.problems, key=lambda each: "bottom layer" in each))
    b = sim.open(stack, listen="b:1", join="a:1")
    b.ready()
    sent = [f"{number} ".ljust(number % 5 * 900, "x") for number in range(40)]
    for number, payload in enumerate(sent):
        b.send(payload, to="a:1" if number % 3 else None)
        sim.run(0.002)
    sim.run(20)
    declared, got = b._core.properties, [each.payload for each in a.received]
    assert set(got) <= set(sent)
    assert len(got) > 5
    if "unique" in declared:
        assert_exactly_once(got, set(got))
    if "reliable" in declared:
        assert_exactly_once(set(got), sent)
    if "ordered" in declared:
        assert_in_order(dict.fromkeys(got), sent)
