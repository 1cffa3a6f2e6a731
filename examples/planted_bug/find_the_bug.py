"""Run `pytest examples/planted_bug/find_the_bug.py`. The first test is meant to fail.

Its report has the seed, the smallest fault schedule that shows the bug, and the event trace.
"""

from hypothesis import given, settings

from examples.planted_bug.resend import MendedResend, Resend
from layerkit.testing import Trial, fault_schedules, seeds

faults = fault_schedules(nodes=2, kinds=["loss", "partition"], duration=4)


def try_it(layer, schedule, seed):
    trial = Trial([layer, "udp"], nodes=2, seed=seed)
    trial.run(schedule, senders=[1], messages=12, duration=4, settle=2)
    trial.check_exactly_once()
    trial.check_in_order()
    trial.check_nothing_left()


@settings(deadline=None)
@given(faults, seeds())
def test_naive(schedule, seed):
    try_it(Resend, schedule, seed)


@settings(deadline=None)
@given(faults, seeds())
def test_mended(schedule, seed):
    try_it(MendedResend, schedule, seed)
