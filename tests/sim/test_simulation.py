import os
import subprocess
import sys

import networkx
import pytest

import layerkit
from layerkit.sim import Graph, Simulation, Wired
from tests.support import payloads

TRACED = """
import hashlib, sys
from layerkit.config.loading import shipped_stacks
from layerkit.sim import Wired
from layerkit.testing import Fault, Trial

faults = [Fault("partition", 1, 25, (1, 2)), Fault("restart", 3, 2, (4,))]
faults.append(Fault("loss", 5, 5, (), 0.2))
for stack in shipped_stacks():
    size = 6 if stack in ("group", "replicated", "durable") else 10
    settings = {"raft.voters": 3} if stack == "durable" else None
    trial = Trial(stack, size, seed=int(sys.argv[1]), network=Wired(jitter=0.01), settings=settings)
    trial.run(faults, messages=10, keys=2, settle=10)
    history = repr((trial.sim.trace, trial.sim.traffic()))
    print(stack, len(trial.sim.trace) > 100, hashlib.sha256(history.encode()).hexdigest())
"""


def test_one_seed_gives_one_trace_whatever_the_hash_seed():
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", TRACED, seed],
            env=os.environ | {"PYTHONHASHSEED": hashing},
            stdout=subprocess.PIPE,
            text=True,
        )
        for seed, hashing in (("1", "1"), ("1", "2"), ("2", "1"))
    ]
    first, again, other = (run.communicate()[0].splitlines() for run in runs)
    assert [run.returncode for run in runs] == [0, 0, 0]
    assert first == again
    assert all(" True " in line for line in first)
    assert not set(first) & set(other)


def arrivals(network, count=1, size=972, receiver_rate=None):
    """When each datagram of a burst arrives, and the bytes that each took on the wire."""
    sim, times = Simulation(1, network), []
    a = sim.open(["udp"], listen="a:1")
    sim.open(["udp"], listen="b:1", on_message=lambda _: times.append(sim.now))
    sim.throttle("b:1", receiver_rate)
    for _ in range(count):
        a.send(bytes(size), to="b:1")
    sim.run(100)
    return times, sim.traffic()["a:1"]["bytes_sent"] / sim.traffic()["a:1"]["packets_sent"]


def test_latency_and_bandwidth():
    times, size = arrivals(Wired(latency=0.1, bandwidth=8e4), 3)
    unicast_mark = 7 + len("b:1")
    assert 972 + 28 < size - unicast_mark < 972 + 28 + 40
    assert times == pytest.approx([0.1 + n * size / 1e4 for n in (1, 2, 3)])


def test_a_throttled_receiver_and_a_processing_cost_set_the_pace():
    times, size = arrivals(Wired(bandwidth=1e9), 10, receiver_rate=8e4)
    assert times[-1] == pytest.approx(0.02 + 10 * size / 1e4, abs=1e-3)
    times, _ = arrivals(Wired(bandwidth=1e9, processing=0.5), 10)
    assert times[-1] == pytest.approx(5.02, abs=1e-3)


def test_loss_jitter_duplication_and_full_queues():
    assert 650 < len(arrivals(Wired(loss=0.3), 1000, 10)[0]) < 750
    assert 1250 < len(arrivals(Wired(duplication=0.3), 1000, 10)[0]) < 1350
    times, _ = arrivals(Wired(jitter=1.0), 200, 10)
    assert times[0] < 0.1 < 0.9 < times[-1] < 1.1
    assert 9 <= len(arrivals(Wired(queue=10_000), 100)[0]) <= 11


def test_a_graph_file_gives_paths_of_least_delay(tmp_path):
    graph = networkx.Graph()
    graph.add_edge("x", "y", latency=0.25, bandwidth=1e9)
    networkx.write_graphml(graph, tmp_path / "two.graphml")
    assert arrivals(Graph(file=tmp_path / "two.graphml"))[0] == pytest.approx([0.25], abs=1e-3)
    graph.add_node("island")
    networkx.write_graphml(graph, tmp_path / "two.graphml")
    with pytest.raises(layerkit.ConfigError, match="connected"):
        Simulation(network=Graph(file=tmp_path / "two.graphml"))


def test_a_waxman_graph_is_connected():
    sim = Simulation(1, Graph(routers=40, beta=0.05))
    nodes = [sim.open("tcp", listen=f"n{n}:1", join=["n0:1"] * (n > 0)) for n in range(40)]
    sim.run(2)
    assert len(nodes[0].peers) == 39


def test_a_crash_is_silent_and_a_partition_only_delays_a_stream():
    sim = Simulation()
    a, b, c = (sim.open("tcp", listen=f"{n}:1", join="a:1") for n in "abc")
    sim.run(1)
    with pytest.raises(layerkit.LayerkitError, match="already in use"):
        sim.open("tcp", listen="c:1")
    sim.crash(c)
    sent = sim.traffic()["c:1"]
    sim.partition([a], [b])
    a.send("late")
    sim.at(6, sim.heal)
    sim.run(4.9)
    assert (b.received, len(a.peers)) == ([], 2)
    sim.run(5)
    assert (payloads(b), c.received, sim.traffic()["c:1"]) == (["late"], [], sent)


def test_not_recording():
    sim = Simulation(record=False)
    a, b = (sim.open("tcp", listen=f"{n}:1", join="a:1") for n in "ab")
    b.send("x")
    sim.run(1)
    assert (a.received, a.stats()["app"]["delivered"], a.stats()["app"]["inbox"]) == ([], 1, 0)


def test_each_lost_packet_is_shown_to_the_hook():
    sim, reasons = Simulation(1, Wired(loss=0.3)), []
    sim.network.on_drop = lambda packet, reason: reasons.append(reason)
    sim.open("udp", listen="a:1")
    sim.open("udp", listen="b:1", join=["a:1"]).send(bytes(50_000))
    sim.run(10)
    assert reasons == ["loss"] * sim.network.lost["loss"]


def test_a_tap_sees_every_packet():
    sim, sizes = Simulation(), []
    sim.network.taps.append(lambda packet: sizes.append(packet.size))
    sim.open("tcp", listen="a:1")
    sim.open("tcp", listen="b:1", join="a:1").send("hello")
    sim.run(1)
    sent = sim.traffic().values()
    acks = sum(each["packets_sent"] for each in sent) - len(sizes)
    # Bare acknowledgements and the timestamp option are only counted.
    assert sum(sizes) + 12 * len(sizes) + 52 * acks == sum(each["bytes_sent"] for each in sent)


@pytest.mark.parametrize(("size", "answers", "acks"), [(100, 0, 1), (100, 1, 0), (14_000, 0, 5)])
def test_bare_acknowledgements_are_counted(size, answers, acks):
    """One for a lone segment, none if an answer carries it, and one for every two of many."""
    sim = Simulation(1, Wired(bandwidth=1e9))
    a = sim.open("tcp", listen="a:1", on_message=lambda message: answers and a.send("answer"))
    b = sim.open("tcp", listen="b:1", join="a:1")
    sim.run(1)
    before = sim.traffic()["a:1"]["packets_sent"]
    for _ in range(100):
        b.send(bytes(size))
        sim.run(0.1)
    sent = sim.traffic()["a:1"]["packets_sent"] - before
    assert 0 <= sent - 100 * (answers + acks) < 60  # The rest are heartbeats and their acks.
