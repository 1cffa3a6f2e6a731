"""A simulated group, and what these tests ask about it."""

from collections import Counter

from layerkit.sim import Simulation, Wired

FLAT = ["filtered-broadcast", "feed-repair", "full-view", "courier", "udp"]
BARE = ["filtered-broadcast", "full-view", "courier", "udp"]
UNREPAIRED = ["filtered-broadcast", "supernode", "full-view", "courier", "udp"]


class Feed:
    def __init__(self, stack="livefeeds", settings=None, seed=1, **network):
        self.sim = Simulation(seed, Wired(**{"latency": 0.005} | network))
        self.stack, self.settings, self.nodes = stack, settings, []
        self.run = self.sim.run

    def add(self, *filters, via=0, wait=True):
        """A node for each filter; None subscribes to nothing."""
        added = []
        for where in filters:
            join = [self.nodes[via].address] if self.nodes else []
            listen = f"n{len(self.nodes)}:1"
            node = self.sim.open(self.stack, listen=listen, join=join, settings=self.settings)
            if where is not None:
                node.subscribe(where=where)
            if wait:
                node.ready()
            self.nodes.append(node)
            added.append(node)
        self.run(1)
        return added

    def carriers(self, mark):
        """From now on, counts the packets with these bytes by their receiver."""
        counts = Counter()
        self.sim.network.taps.append(lambda p: counts.update([p.to] if mark in p.data else []))
        return counts


def state(node):
    return node.stats()["supernode"]


def roles(nodes):
    return [state(node)["role"] for node in nodes]


def total(nodes, layer, counter):
    return sum(node.stats()[layer].get(counter, 0) for node in nodes)
