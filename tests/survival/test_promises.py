"""Every shipped stack keeps its promises under fault schedules. `make soak` tries many more."""

import attrs
import pytest
from hypothesis import example, given, settings

from layerkit import notices
from layerkit.config.loading import shipped_stacks
from layerkit.testing import Fault, Trial, fault_schedules, seeds
from tests.support import SOAK

NODES = 5
#: A few drawn schedules are mostly mild, so every stack also meets this one.
HARSH = [
    Fault("loss", 0, 12, amount=0.2),
    Fault("partition", 3, 15, (1, 2)),
    Fault("restart", 8, 4, (4,)),
]


@attrs.frozen
class Promise:
    #: `reported`: none without a notice. `repaired`: none. `allowed`: best effort.
    loss: str
    ordered: bool = False
    senders: tuple[int, ...] = (0, 3)
    heals_within: float = 120


PROMISES = {
    "tcp": Promise("reported", ordered=True, senders=(0,)),
    "udp": Promise("reported", ordered=True, senders=(0,)),
    "gossip": Promise("repaired"),
    "cluster": Promise("repaired"),
    "gossip-eager": Promise("allowed"),
    "gossip-plain": Promise("allowed"),
    "group": Promise("reported", ordered=True),
    "dsr": Promise("allowed"),
    "dsr-walk": Promise("allowed"),
    "dsr-walk-symmetric": Promise("allowed"),
    "dimi": Promise("repaired", ordered=True, senders=(0,)),
    "livefeeds": Promise("repaired", heals_within=135),
}


# `replicated` and `durable` need a majority, and promise more. They have their own schedules.
@pytest.mark.parametrize("stack", sorted({*shipped_stacks()} - {"replicated", "durable"}))
@settings(max_examples=300 if SOAK else 6)
@given(schedule=fault_schedules(NODES, spare=1), seed=seeds())
@example(schedule=HARSH, seed=1)
def test_promises_hold(stack, schedule, seed):
    promise = PROMISES[stack]
    trial = Trial(stack, NODES, seed=seed, trace=False)
    trial.run(schedule, messages=30, senders=promise.senders, keys=2, settle=promise.heals_within)
    trial.check_at_most_once()
    if promise.loss != "allowed":
        trial.check_accounted()
    if promise.ordered:
        trial.check_in_order()
    told = [each for life in trial.lives for each in life.notices()]
    excused = any(isinstance(each, notices.Undelivered | notices.Unreachable) for each in told)
    if promise.loss == "repaired" or (promise.loss == "reported" and not excused):
        trial.check_exactly_once()

    # The network has healed, so those who are left are one group again.
    first, *others = sorted(trial.running.values(), key=lambda each: each.address)
    for attempt in range(5 if promise.loss == "allowed" else 1):
        first.send(f"after {attempt}")
        trial.sim.run(5)
    for other in others:
        assert any(each.payload.startswith("after") for each in other.received), other
