from pathlib import Path

import pytest

from layerkit.sim import Simulation, Wired
from tests.faults.profiles import PROFILES, Profile


def pytest_generate_tests(metafunc):
    if "profile" in metafunc.fixturenames:
        known = {Path(profile.stack).stem: profile for profile in PROFILES}
        names = metafunc.config.getoption("--stack") or list(known)
        chosen = [known.get(name, Profile(name)) for name in names]
        metafunc.parametrize("profile", chosen, ids=names, indirect=True)


@pytest.fixture
def profile(request):
    for row, reason in request.param.exempt.items():
        if request.node.originalname.startswith(f"test_{row}"):
            pytest.skip(reason)
    return request.param


class Group:
    def __init__(self, profile):
        self.profile = profile
        self.sim = Simulation(seed=1, network=Wired(latency=0.002, bandwidth=1e9))

    def open(self, number, stack=None, **options):
        options = {"listen": f"n{number}:1", "join": ["n0:1"] if number else []} | options
        channel = self.sim.open(stack or self.profile.stack, **options)
        channel.subscribe()
        return channel

    def start(self, count, stack=None, **options):
        channels = [self.open(number, stack, **options) for number in range(count)]
        for channel in channels:
            channel.ready()
        self.sim.run(5)
        return channels

    def reaches(self, sender, *receivers, within=5):
        payload = f"probe at {self.sim.now}"
        sender.send(payload)
        self.sim.run(within)
        return all(payload in [m.payload for m in each.received] for each in receivers)


@pytest.fixture
def group(profile):
    return Group(profile)
