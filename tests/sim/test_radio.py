"""The radio must be no kinder than a real one."""

import math

import attrs
import pytest

from layerkit import ConfigError, Layer, up
from layerkit.events import Overheard, SendFailed
from layerkit.sim import Radio, Simulation
from tests.support import payloads

RATE = 2e6


@attrs.define
class Ear(Layer):
    overheard: list = attrs.field(factory=list, init=False)
    failed: list = attrs.field(factory=list, init=False)

    @up(Overheard)
    def hear(self, event, ctx):
        self.overheard.append((event.event.source, event.event.to))

    @up(SendFailed)
    def fail(self, event, ctx):
        self.failed.append(event.reason)

    def stats(self):
        return {"overheard": self.overheard, "failed": self.failed}


def on_a_line(*xs, stack=(Ear, {"udp": {"overhear": True}}), **options):
    sim = Simulation(1, Radio(places=[(x, 0) for x in xs], bandwidth=RATE, **options))
    stack = stack if isinstance(stack, str) else list(stack)
    return sim, [sim.open(stack, listen=f"n{n}:1") for n in range(len(xs))]


def saturate(sim, flows, seconds=2.0):
    """Offer each flow more than the medium carries, and return the bit/s that each got."""
    for _ in range(int(seconds / 0.004)):
        for sender, receiver in flows:
            sender.send(bytes(1000), to=receiver.address)
        sim.run(0.004)
    return [
        sum(each.source == sender.address for each in receiver.received) * 8000 / seconds
        for sender, receiver in flows
    ]


def test_range_is_a_hard_edge():
    sim, (sender, near, far) = on_a_line(0, 250, 250.1)
    sender.send("all")
    sim.run(1)
    assert (payloads(near), payloads(far)) == (["all"], [])


@pytest.mark.parametrize(("sensing", "least", "most"), [(1.0, 0, 0), (2.2, 170, 198)])
def test_hidden_terminals_collide_and_those_in_earshot_take_turns(sensing, least, most):
    sim, (left, middle, right) = on_a_line(0, 200, 400, sensing=sensing)
    for _ in range(100):
        left.send(bytes(1000))
        right.send(bytes(1000))
        sim.run(0.05)
    # Even in earshot, two back-offs end in the same slot one time in 32.
    assert least <= len(middle.received) <= most
    assert sim.network.stats()["collisions"] == 200 - len(middle.received)


def test_a_terminal_beyond_carrier_sense_still_spoils_frames_with_the_defaults():
    sim, (sender, receiver, hidden) = on_a_line(0, 240, 560)
    for _ in range(50):
        sender.send(bytes(1000))
        hidden.send(bytes(1000))
        sim.run(0.05)
    assert receiver.received == []
    sender.send("alone")
    sim.run(1)
    assert payloads(receiver) == ["alone"]


def test_neighbours_share_one_medium():
    sim, (a, b) = on_a_line(0, 50)
    (alone,) = saturate(sim, [(a, b)])
    assert 0.7 * RATE < alone < 0.82 * RATE  # Preambles, gaps and acknowledgements take the rest.
    sim, (a, b, c, d) = on_a_line(0, 50, 100, 150)
    shared = saturate(sim, [(a, b), (c, d)])
    assert sum(shared) < 1.05 * alone
    assert min(shared) > 0.4 * alone


def test_distant_pairs_do_not_share():
    sim, (a, b, c, d) = on_a_line(0, 50, 2000, 2050)
    assert min(saturate(sim, [(a, b), (c, d)])) > 0.7 * RATE


def test_throughput_falls_along_a_chain():
    rates = []
    for hops in (1, 2, 3, 6):
        sim, nodes = on_a_line(*range(0, 200 * hops + 1, 200), stack="dsr")
        rates += saturate(sim, [(nodes[0], nodes[-1])], seconds=3)
    assert rates == sorted(rates, reverse=True)
    assert rates[1] < 0.55 * rates[0]
    assert rates[2] < 0.37 * rates[0]
    assert 0 < rates[3] < 0.26 * rates[0]


def test_the_link_retries_and_then_reports():
    sim, (sender, gone) = on_a_line(0, 300, attempts=5)
    sender.send("lost", to=gone.address)
    sender.send("nowhere", to="nobody:1")
    sim.run(1)
    assert sender.stats()["Ear"]["failed"] == ["no_answer"] * 2
    assert sim.network.stats()["frames"] == 10


def test_retries_mask_noise_and_repeat_nothing():
    sim, (sender, receiver) = on_a_line(0, 100, loss=0.2)
    for number in range(200):
        sender.send(number, to=receiver.address)
        sim.run(0.1)
    assert payloads(receiver) == list(range(200))
    assert sim.network.stats()["retries"] > 60


def test_the_queue_is_bounded():
    sim, (sender, receiver) = on_a_line(0, 100, queue=10)
    for number in range(25):
        sender.send(number, to=receiver.address)
    sim.run(1)
    assert payloads(receiver) == list(range(10))
    assert sim.network.stats()["lost"] == {"queue_full": 15}


def test_those_in_range_overhear():
    sim, (sender, receiver, near, far) = on_a_line(0, 200, -200, 400)
    sender.send("private", to=receiver.address)
    sim.run(1)
    assert near.stats()["Ear"]["overheard"] == [("n0:1", "n1:1")]
    assert near.received == far.stats()["Ear"]["overheard"] == []


def test_a_long_datagram_takes_its_time_and_needs_every_fragment():
    sim, (sender, receiver) = on_a_line(0, 100)
    sender.send(bytes(50_000), to=receiver.address)
    sim.run(50_000 * 8 / RATE)
    assert receiver.received == []
    sim.run(0.1)
    assert payloads(receiver) == [bytes(50_000)]
    sim, (sender, receiver) = on_a_line(0, 100, loss=0.3)
    for _ in range(10):
        sender.send(bytes(50_000))
        sim.run(1)
    assert receiver.received == []


def test_crashes_and_partitions_silence_a_radio():
    sim, (sender, cut_off, crashed) = on_a_line(0, 50, 100)
    sim.partition([cut_off])
    sim.crash(crashed)
    sender.send("anyone?")
    sender.send("you?", to=crashed.address)
    sim.run(1)
    assert cut_off.received == []
    assert sender.stats()["Ear"]["failed"] == ["no_answer"]


def test_streams_cross_one_hop():
    sim = Simulation(1, Radio(places=[(0, 0), (100, 0)]))
    server, client = sim.open("tcp", listen="a:1"), sim.open("tcp", listen="b:1", join="a:1")
    client.send(bytes(100_000))
    sim.run(5)
    assert payloads(server) == [bytes(100_000)]


def test_links_follow_the_movement(tmp_path):
    path = tmp_path / "away.tcl"
    starts = "".join(f"$node_({n}) set {axis} 0\n" for n in (0, 1) for axis in ("X_", "Y_"))
    path.write_text(starts + '$ns_ at 1.0 "$node_(1) setdest 1000 0 100"\n')
    sim = Simulation(1, Radio(movement=str(path), range=250, bandwidth=2e6))
    stays, goes = sim.open(["udp"], listen="a:1"), sim.open(["udp"], listen="b:1")
    for tenth in range(60):
        stays.send(tenth)
        sim.run(0.1)
    assert payloads(goes) == list(range(35))
    assert sim.network.positions() == {"a:1": (0, 0), "b:1": (pytest.approx(500), 0)}
    assert sim.network.position(1, 2.0) == (100, 0)
    with pytest.raises(ConfigError, match="no place for node 2"):
        sim.open("udp", listen="c:1")


@pytest.mark.parametrize(
    "options",
    [
        {"range": 0},
        {"range": math.nan},
        {"loss": 2},
        {"speed": 1, "slowest": 2},
        {"area": (0, 10)},
        {"movement": "manhattan", "block": 2000},
        {"movement": "no-such-file.tcl"},
    ],
)
def test_wrong_parameters_are_refused(options):
    with pytest.raises(ConfigError):
        Radio(**options)
