import pytest

from layerkit.layers.dimi.tree.local_members import LocalMembers
from layerkit.sim import Simulation, Wired


class Net:
    """A simulation, and short ways to fill it with units."""

    def __init__(self, network=None, seed=1, **options):
        self.sim = Simulation(seed, network or Wired(latency=0.005, bandwidth=1e8), **options)
        self.run = self.sim.run

    def open(self, host, join=None, stack="dimi", name=None, **settings):
        """`tree_parents=2` stands for the setting `tree.parents`."""
        settings = {key.replace("_", ".", 1): value for key, value in settings.items()}
        return self.sim.open(stack, listen=f"{host}:1", join=join, name=name, settings=settings)

    def enter(self, host, join="root:1", **settings):
        channel = self.open(host, join, **settings)
        channel.ready()
        return channel

    def group(self, count, **settings):
        """A producer and `count` consumers, who have each found their place."""
        channels = [self.open("root", **settings)]
        for number in range(count):
            channels.append(self.enter(f"c{number}", **settings))
            self.run(0.3)
        return channels

    def chain(self, count, **settings):
        return self.group(count, tree_max_children=1, **settings)

    def stream(self, producer, numbers, period=0.01, size=0):
        """Schedule numbered messages. It does not run the simulation."""
        for turn, number in enumerate(numbers):
            payload = [number, bytes(size)] if size else number
            self.sim.at(self.sim.now + turn * period, lambda each=payload: producer.send(each))

    @staticmethod
    def numbers(channel):
        payloads = (message.payload for message in channel.received)
        return [each[0] if isinstance(each, list) else each for each in payloads]

    @staticmethod
    def tree(channel):
        return channel.stats()["tree"]

    @staticmethod
    def member(channel):
        """The inner state of `tree`, for a test that must force a situation."""
        return channel._core.node.services["dimi"].part(LocalMembers)["default"]

    @staticmethod
    def told(channel, kind):
        return [notice for notice in channel.notices() if isinstance(notice, kind)]


@pytest.fixture
def make_net():
    return Net


@pytest.fixture
def net():
    return Net()
