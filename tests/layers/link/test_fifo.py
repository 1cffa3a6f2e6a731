import hashlib
import math
import random

import attrs
import pytest

from layerkit import Layer, Message, notices, up
from layerkit.sim import Simulation, Wired
from tests.support import ROOT, Process, drops, eventually, payloads

NASTY = Wired(latency=0.01, jitter=0.01, loss=0.2, duplication=0.1, bandwidth=100e6)


def mixed_sizes():
    """5,000 sizes from 1 byte to 1 MB, twenty of them the largest."""
    draw = random.Random(1)
    sizes = [1, *[1_000_000] * 20, *(int(10 ** draw.uniform(0, 3.7)) for _ in range(4969))]
    sizes += [int(10 ** draw.uniform(4, 6)) for _ in range(10)]
    draw.shuffle(sizes)
    return sizes


def pair(sim, stack="udp", **options):
    a = sim.open(stack, listen="a:1", **options)
    b = sim.open(stack, listen="b:1", join="a:1", **options)
    b.ready()
    return a, b


def test_delivers_in_order_and_once_under_loss_duplication_and_reordering():
    sim = Simulation(1, NASTY)
    a, b = pair(sim)
    sent = [sim.random.randbytes(size) for size in mixed_sizes()]
    for payload in sent:
        b.send(payload)
    sim.run(120)
    assert payloads(a) == sent
    assert b.stats()["fifo"]["retransmitted"] > 1000
    assert drops(a)["duplicate"] > 100
    assert a.notices() == b.notices() == []


def test_delivers_the_same_between_processes(tmp_path):
    stack = tmp_path / "nasty.yaml"
    stack.write_text(
        "layers: [frag, fifo, {drop: {probability: 20%}}, duplicate, {reorder: {delay: 3ms}}, udp]"
    )
    lines = [
        (hashlib.sha256(str(n).encode()).hexdigest() * (size // 64 + 1))[:size]
        for n, size in enumerate(mixed_sizes())
    ]
    with Process(stack) as receiver, Process(stack, "--join", receiver.address, "--exit") as sender:
        sender.write(*lines, end=True)
        assert sender.wait(150) == 0, sender.errors
        eventually(lambda: len(receiver.lines) >= len(lines))
    assert receiver.lines == lines


def test_fills_a_slow_link_without_flooding_it():
    sim = Simulation(1, Wired(latency=0.02, bandwidth=2e6, queue=30_000))
    a, b = pair(sim)
    for _ in range(50):
        b.send(bytes(100_000))
    sim.run(26)  # The payloads alone take 20 s.
    assert len(a.received) == 50
    assert sim.traffic()["b:1"]["bytes_sent"] < 1.25 * 5e6


@pytest.mark.parametrize("latency", [0.001, 0.4])
def test_the_timeout_follows_the_round_trip(latency):
    sim = Simulation(1, Wired(latency=latency))
    a, b = pair(sim)
    for number in range(10):
        b.send(number)
        sim.run(1)
    before = b.stats()["fifo"].get("retransmitted", 0)
    sim.network.loss = 1
    b.send("lost once")
    sim.network.loss = 0
    sim.run(8 * latency + 0.012)
    assert payloads(a)[-1] == "lost once"
    assert 1 <= b.stats()["fifo"]["retransmitted"] - before <= 2


def test_a_reader_that_stops_holds_up_the_sender_and_loses_nothing():
    sim = Simulation(1, NASTY)
    a, b = pair(sim, settings={"app.inbox": 10, "fifo.window": "20kB"})
    sim.slow(a, math.inf)
    for number in range(2000):
        b.send([number, bytes(500)])
    sim.run(200)
    assert b.stats()["app"]["backlog"] > 1800
    sim.slow(a, 0)
    sim.run(60)
    assert [number for number, _ in payloads(a)] == list(range(2000))


def test_reports_what_a_restarted_peer_never_confirmed():
    sim = Simulation(1)
    a, b = pair(sim)
    sim.crash(a)
    for number in range(3):
        b.send(number)
    a = sim.open("udp", listen="a:1")
    sim.run(2)
    b.send("after")
    sim.run(1)
    assert payloads(a) == ["after"]
    (report,) = [each for each in b.notices() if isinstance(each, notices.Undelivered)]
    assert (report.peer, report.unsent, report.unknown) == ("a:1", 0, 3)


def test_reports_what_never_left():
    sim = Simulation(1)
    a = sim.open("udp", listen="a:1")
    a.send("anyone?", to="nobody:1")
    sim.run(15)
    assert notices.Undelivered("nobody:1", 1, 0, "no answer") in a.notices()
    assert a.stats()["fifo"]["buffered_bytes"] == 0


@attrs.define
class Arrivals(Layer):
    seen: list = attrs.field(factory=list, init=False)

    @up(Message)
    def note(self, event, ctx):
        self.seen.append(event.payload)

    def stats(self):
        return {"seen": self.seen}


def two_channels(sharing):
    stack = [
        {Arrivals: {"sharing": "global"}},
        {"fifo": {"sharing": sharing, "window": "4kB"}},
        "udp",
    ]
    return {"stacks": {"s": stack}, "channels": {"odd": None, "even": None}}


@pytest.mark.parametrize(("sharing", "in_order"), [("global", True), ("private", False)])
def test_a_shared_session_gives_its_channels_one_order(sharing, in_order):
    sim = Simulation(1, NASTY)
    a = sim.node(two_channels(sharing), listen="a:1")
    b = sim.node(two_channels(sharing), listen="b:1", join="a:1")
    sim.run(5)
    for number in range(300):  # More than the window holds, so that most of them wait.
        b.channel(sim.random.choice(["odd", "even"])).send(number, topic="t" * 100)
    sim.run(30)
    seen = a.channel("odd").stats()["Arrivals"]["seen"]
    assert sorted(seen) == list(range(300))
    assert (seen == sorted(seen)) == in_order


def test_a_channel_that_the_peer_closes_does_not_hold_up_the_other():
    sim = Simulation(1)
    a = sim.node(two_channels("global"), listen="a:1")
    b = sim.node(two_channels("global"), listen="b:1", join="a:1")
    sim.run(5)
    b.channel("odd").send("too late")
    b.channel("even").send("on time")
    a.channel("odd").close()
    sim.run(2)
    assert payloads(a.channel("even")) == ["on time"]
    assert [type(each) for each in b.channel("odd").notices()] == [notices.Undelivered]


def test_gossip_runs_over_udp_by_editing_the_stack_file(tmp_path):
    text = (ROOT / "stacks/gossip.yaml").read_text()
    stack = tmp_path / "over-udp.yaml"
    stack.write_text(text[: text.index("  - tcp")] + "  - frag\n  - fifo\n  - udp\n")
    sim = Simulation(1, Wired(loss=0.1))
    nodes = [sim.open(stack, listen=f"n{n}:1", join=["n0:1"] * (n > 0)) for n in range(20)]
    sim.run(20)
    for number in range(20):
        nodes[number].send([number, bytes(3000)])
    sim.run(10)
    assert [len(each.received) for each in nodes] == [19] * 20
    with Process(stack) as first, Process(stack, "--join", first.address, "--exit") as second:
        second.write("over udp", end=True)
        assert second.wait() == 0
        eventually(lambda: first.lines == ["over udp"])
