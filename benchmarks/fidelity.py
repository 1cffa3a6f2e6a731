"""One workload in the simulator and on real sockets, by the packets and bytes that each sends.

The real nodes run in a network namespace of their own, so that its loopback interface counts
nothing else. That needs Linux, `unshare` and `ip`.
"""

import contextlib
import json
import random
import subprocess
import sys
import time
from pathlib import Path

import layerkit
from layerkit.sim import Simulation, Wired

STACKS = ["gossip", "dimi", "udp", "livefeeds"]
NODES, RATE, SIZE = 8, 5, 1000
#: Seconds in which the group settles, and those that are measured.
SETTLING, MEASURED = 10, 30


def workload(stack, open_channel, wait, counters):
    """The first node sends to all. Returns the packets and bytes of the measured time."""
    places, received = [f"127.0.0.1:{7000 + n}" for n in range(NODES)], []
    channels = []
    for place in places:
        contacts = places[:1] if channels else []
        channels.append(
            open_channel(stack, listen=place, join=contacts, on_message=received.append)
        )
        channels[-1].subscribe()
        channels[-1].ready(timeout=20)
    wait(SETTLING)
    before = counters()
    for _ in range(RATE * MEASURED):
        channels[0].send(random.randbytes(SIZE))
        wait(1 / RATE)
    sent = [after - earlier for after, earlier in zip(counters(), before, strict=True)]
    wait(2)
    assert len(received) == RATE * MEASURED * (NODES - 1), "some messages never arrived"
    return sent


def simulated(stack):
    def counters():
        sent = sim.traffic().values()
        return [sum(each[name] for each in sent) for name in ("packets_sent", "bytes_sent")]

    sim = Simulation(1, Wired(latency=0.0005, bandwidth=1e10))
    return workload(stack, sim.open, sim.run, counters)


def real(stack):
    def counters():
        lines = Path("/proc/net/dev").read_text().splitlines()
        size, packets = next(x for x in lines if x.strip().startswith("lo:")).split()[9:11]
        return [int(packets), int(size)]

    def open_channel(*arguments, **options):
        return running.enter_context(layerkit.open(*arguments, **options))

    # As on Ethernet, and with no packets that stand for several.
    subprocess.run(
        ["ip", "link", "set", "lo", "up", "mtu", "1500", "gso_max_segs", "1"], check=True
    )
    with contextlib.ExitStack() as running:
        return workload(stack, open_channel, time.sleep, counters)


def measure():
    for stack in STACKS:
        command = ["unshare", "--user", "--map-root-user", "--net", sys.executable, "-c"]
        command.append(f"from benchmarks.fidelity import real; print(real({stack!r}))")
        theirs = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        for what, ours, true in zip(("packets", "bytes"), simulated(stack), theirs, strict=True):
            yield f"`{stack}`, {what}", f"{ours:,} simulated, {true:,} real", f"{ours / true:.2f} x"
