"""One seed gives one stack, one size and one schedule of faults."""

from layerkit.testing import GroupTrial
from tests.support import layers_of

UDP = ["frag", {"fifo": {"timeout": "8s", "patience": "4s"}}, "udp"]
*GROUP, TCP = layers_of("group")
*REPLICATED, _ = layers_of("replicated")
STACKS = [
    *[[*REPLICATED, TCP]] * 5,
    [*REPLICATED, *UDP],
    [*GROUP, TCP],
    ["causal", *GROUP[1:], *UDP],
    ["causal", "total", *GROUP[1:], TCP],
    ["primary", *GROUP[1:], TCP],
]
#: Three and five are what most people run.
SIZES = [3, 4, 5, 6, 7, 3, 3, 4, 5, 5]


def played(seed, stack=None):
    trial = GroupTrial(stack or STACKS[seed % 10], SIZES[seed // 10 % 10], seed=seed)
    trial.play(trial.random_schedule())
    return trial
