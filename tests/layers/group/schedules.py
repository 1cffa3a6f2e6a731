"""One seed gives one stack, one size and one schedule of faults."""

from layerkit.sim import Wired
from layerkit.testing import DeploymentTrial, GroupTrial
from layerkit.testing.schedule import DEPLOYMENT_KINDS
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


def theme(seed):
    """The kind of fault that a deployment is sure to have."""
    return list(DEPLOYMENT_KINDS)[seed % len(DEPLOYMENT_KINDS)]


def is_over_udp(seed):
    return seed % 4 == 3


def deployed(seed):
    """Plays and checks one schedule of a `DeploymentTrial`. Some are of a group that has been reset
    before, and some end with the loss of a majority, or of all. Raises `Violation`."""
    stack, network = [*REPLICATED, TCP], None
    if is_over_udp(seed):  # Datagrams, many of which overtake each other.
        stack, network = [*REPLICATED, *UDP], Wired(latency=0.005, jitter=0.02, bandwidth=100e6)
    trial = DeploymentTrial(stack, {0: 4, 1: 5}.get(seed % 11, 3), seed=seed, network=network)
    if seed % 7 < 2:
        trial.lose_majority()
    trial.play(trial.random_schedule(5, most=4, including=theme(seed)), duration=7)
    trial.check()
    if seed % 7 == 2 and not trial.resets:  # One that `check` had to reset may have lost messages.
        trial.lose_majority()
        trial.check()
    elif seed % 7 == 3:
        trial.restart_all()
        trial.check()
