"""Any stack is refused with a cure that works, or keeps the promises that `check` prints."""

import itertools
import os
import random

import pytest

from layerkit import ConfigError
from layerkit.sim import Simulation
from layerkit.testing import try_stack
from tests.composition.stacks import SHIPPED, SHIPPED_LAYERS, WrapsPayload, cured, draw_stack
from tests.support import SOAK

#: Batches of ten stacks. Outside `make soak` they are the same ones each time.
BATCHES = 500 if SOAK else 5
FIRST_SEED = int(os.environ.get("LAYERKIT_FIRST_STACK", 0))
HARMLESS = [SHIPPED_LAYERS[name] for name in ("compress", "frag", "fifo", "secure")]
HARMLESS += ["heartbeat", "meter", WrapsPayload]


@pytest.mark.parametrize("batch", range(BATCHES))
def test_a_stack_keeps_its_promises_or_is_refused_with_a_cure_that_does(batch):
    for seed in range(FIRST_SEED + 10 * batch, FIRST_SEED + 10 * batch + 10):
        stack = draw_stack(random.Random(seed))
        verdict = try_stack(stack, seed=seed)
        if verdict.refused:
            verdict = try_stack(cured(stack, verdict.refused), seed=seed)
        assert verdict and not verdict.refused, f"seed {seed}: {verdict}"


@pytest.mark.parametrize(
    "names",
    [
        "tree sender-order courier filtered-broadcast full-view tcp",
        "filtered-broadcast full-view fifo flood walk-pubsub udp",
        "compress reorder stream tree tcp",
        "heartbeat fifo lpbcast heartbeat asymmetric-overlay udp",
    ],
)
def test_stacks_that_only_thousands_of_draws_find(names):
    verdict = try_stack([SHIPPED_LAYERS[each] for each in names.split()], seed=3)
    assert verdict, str(verdict)


def with_one_more(stack):
    for layer, place in itertools.product(HARMLESS, range(len(stack))):
        yield [*stack[:place], layer, *stack[place:]]


def loads(stack):
    try:
        return bool(Simulation().open(stack, data="d"))
    except ConfigError:
        return False


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_stack_with_harmless_layers_added_works(name):
    """All but a few load. A sample of those is tried, since each takes a fifth of a second."""
    one = list(with_one_more(SHIPPED[name]))
    two = [each for stack in one for each in with_one_more(stack)]
    draw = random.Random(name)
    stacks = one + draw.sample(two, min(len(two), 60 if SOAK else 10))
    loaded = [each for each in stacks if loads(each)]
    assert len(loaded) >= 0.75 * len(stacks)
    for stack in loaded if SOAK else draw.sample(loaded, 2):
        verdict = try_stack(stack)
        assert verdict, str(verdict)
