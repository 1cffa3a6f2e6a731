"""The simulator's speed through the whole `gossip` stack, and what a node costs it.

Nodes join through one contact, and once the group has settled, ten of them send 1 kB each.
"""

import json
import statistics
import subprocess
import sys
import time

import psutil

from layerkit.sim import Simulation
from layerkit.sim.collector import collect_rarely

#: Seconds for 10,000 nodes to be placed by one contact, and for their views to fill.
JOINING = 50
ROUNDS = 5


def run(count):
    def memory():
        return psutil.Process().memory_info().rss  # A peak would be inherited from the parent.

    def packets():
        # Unlike `traffic`, this leaves out bare acknowledgements, which take no work.
        return sum(node._host.packets_sent for node in nodes)

    collect_rarely()
    empty, began = memory(), time.perf_counter()
    sim = Simulation(1, record=False)
    nodes = [sim.open("gossip", listen=f"n{n}:1", join=["n0:1"] * (n > 0)) for n in range(count)]
    sim.run(JOINING)
    before, start = packets(), time.perf_counter()
    for node in nodes[:10]:
        node.send(bytes(1000))
        sim.run(0.1)
    sim.run(3)
    end = time.perf_counter()
    figures = (
        (packets() - before) / (end - start),
        (end - began) / count,
        (memory() - empty) / count,
    )
    for _ in range(30):  # The few that no announcement reaches wait for a digest.
        if sum(node.stats()["app"]["delivered"] for node in nodes) == 10 * (count - 1):
            return figures
        sim.run(1)
    raise AssertionError("some messages never arrived")


def measure():
    def in_a_process(count):
        command = [sys.executable, "-m", "benchmarks.simulator", str(count)]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    rounds = [in_a_process(1000) for _ in range(ROUNDS)]
    small, large = list(map(statistics.median, zip(*rounds, strict=True))), in_a_process(10_000)
    yield "1,000 nodes", f"{small[0]:,.0f} packets a second", ""
    yield "10,000 nodes", f"{large[0]:,.0f} packets a second", ""
    for what, index, unit, scale in (("time", 1, "ms", 1e3), ("memory", 2, "kB", 1e-3)):
        figures = f"{small[index] * scale:.1f} to {large[index] * scale:.1f} {unit}"
        yield f"{what} per node", figures, f"{large[index] / small[index]:.2f} x"


if __name__ == "__main__":
    print(json.dumps(run(int(sys.argv[1]))))
