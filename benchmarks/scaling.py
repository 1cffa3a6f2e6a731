"""The processor time that a delivery costs as messages, peers or keys grow tenfold. It is taken in
the simulator, where every node's work is in one process."""

import time

from layerkit.sim import Simulation, Wired
from layerkit.sim.collector import collect_rarely

ROUNDS = 3


def cost(stack, messages=20_000, peers=2, keys=0):
    collect_rarely()
    sim = Simulation(1, Wired(latency=0.001, bandwidth=1e10), record=False)
    sender, *others = (
        sim.open(stack, listen=f"n{n}:1", join=["n0:1"] * (n > 0)) for n in range(peers + 1)
    )
    sim.run(10)
    start = time.process_time()
    for number in range(messages):
        sender.send(bytes(100), key=f"k{number % keys}" if keys else None)
        if number % 200 == 199:
            sim.run(0.02)
    sim.run(3)
    spent = time.process_time() - start
    return spent / sum(each.stats()["app"]["delivered"] for each in others)


def measure():
    steps = {
        "messages": ({"messages": 20_000}, {"messages": 200_000}),
        "peers": ({"peers": 4, "messages": 5000}, {"peers": 40, "messages": 5000}),
        "keys": ({"keys": 2000, "messages": 50_000}, {"keys": 20_000, "messages": 50_000}),
    }
    for stack in ("tcp", "gossip"):
        for what, sizes in steps.items():
            # In turns, so that a slow spell of the machine falls on both.
            rounds = [[cost(stack, **size) for size in sizes] for _ in range(ROUNDS)]
            small, large = map(min, zip(*rounds, strict=True))
            name = f"`{stack}`, {sizes[0][what]:,} to {sizes[1][what]:,} {what}"
            yield name, f"{small * 1e6:.1f} to {large * 1e6:.1f} us", f"{large / small:.2f} x"
