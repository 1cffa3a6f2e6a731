import math

import attrs
import networkx
import pytest

from layerkit import STOP, Layer, down, events, notices
from layerkit.sim import Simulation, Wired
from tests.support import drops, payloads


def group(sim, count, stack="gossip", **options):
    nodes = [
        sim.open(stack, listen=f"n{n}:1", join=["n0:1"] * (n > 0), **options) for n in range(count)
    ]
    sim.run(10)
    return nodes


def sent_bytes(sim):
    return sum(each["bytes_sent"] for each in sim.traffic().values())


def test_a_small_group_knows_everyone_and_a_leave_is_seen_at_once():
    sim = Simulation(1)
    *nodes, leaver = group(sim, 13)
    assert [len(each.peers) for each in nodes] == [12] * 12
    leaver.close()
    sim.run(0.1)
    assert [len(each.peers) for each in nodes] == [11] * 12


@pytest.mark.parametrize("view", [4, 12])
def test_views_stay_partial_mutual_and_connected_without_traffic(view):
    sim = Simulation(1)
    nodes = group(sim, 60, settings={"lpbcast.view": view})
    for victim in nodes[::3]:
        sim.crash(victim)
    sim.run(70)
    alive = {each.address: each.peers for n, each in enumerate(nodes) if n % 3}
    assert all(view // 2 <= len(peers) <= view for peers in alive.values())
    assert all(name in alive[peer] for name, peers in alive.items() for peer in peers)
    assert networkx.is_connected(networkx.Graph(alive))


def test_a_payload_crosses_about_one_link_per_node():
    sim = Simulation(1)
    nodes = group(sim, 50)
    before = sent_bytes(sim)
    for number in range(10):
        nodes[number].send(bytes(20_000))
        sim.run(0.5)
    sim.run(3)
    assert sum(len(each.received) for each in nodes) == 490
    assert sent_bytes(sim) - before < 1.25 * 490 * 20_000


@pytest.mark.parametrize(("fanout", "rounds", "reached"), [(3, 1, [3]), (2, 2, range(3, 7))])
def test_fanout_and_rounds_bound_the_spread(fanout, rounds, reached):
    sim = Simulation(1)
    nodes = group(
        sim, 13, "gossip-eager", settings={"gossip.fanout": fanout, "gossip.rounds": rounds}
    )
    nodes[0].send("x")
    sim.run(2)
    assert sum(len(each.received) for each in nodes) in reached


def test_repair_brings_back_what_was_missed_but_not_the_obsolete():
    sim = Simulation(1)
    a, b, c = group(sim, 3)
    sim.partition([c])
    sim.run(30)
    for number in range(50):
        a.send(number, key="price")
        a.send(f"sale {number}")
    sim.run(10)
    sim.crash(a)
    sim.heal()
    sim.run(90)
    assert len(b.received) == 100
    assert [m.payload for m in c.received if m.key] == [49]
    assert [m.payload for m in c.received if not m.key] == [f"sale {n}" for n in range(50)]


def test_a_joiner_gets_nothing_from_before_its_time():
    sim = Simulation(1)
    a, _ = group(sim, 2)
    a.send("old")
    sim.run(1)
    late = sim.open("gossip", listen="late:1", join="n1:1")
    late.ready()
    a.send("new")
    sim.run(200)
    assert (payloads(late), late.notices()) == (["new"], [])


def test_what_has_left_every_history_is_a_gap():
    sim = Simulation(1)
    a, _, c = group(sim, 3, settings={"repair.keep": 5})
    a.send("before")
    sim.run(1)
    sim.partition([c])
    sim.run(30)
    a.send("missed")
    sim.run(30)
    sim.heal()
    sim.run(70)
    a.send("after")
    sim.run(130)
    assert payloads(c) == ["before", "after"]
    assert notices.Gap("n0:1", 1) in c.notices()


def test_a_burst_waits_for_the_group_and_loses_nothing():
    sim = Simulation(1, Wired(bandwidth=20e6))
    sender, *others = group(sim, 4)
    for number in range(3000):
        sender.send([number, bytes(2000)])
    assert sender.stats()["app"]["backlog"] > 2000
    sim.run(20)
    assert all(sorted(n for n, _ in payloads(each)) == list(range(3000)) for each in others)


def test_eager_gossip_never_waits():
    sim = Simulation(1)
    sender, receiver = group(sim, 2, "gossip-eager")
    sim.slow(receiver, math.inf)
    for _ in range(3000):
        sender.send(bytes(2000))
    assert sender.stats()["app"]["backlog"] == 0
    assert drops(sender)["overflow"] > 2000


def test_a_node_that_is_alone_keeps_its_latest_sends_and_does_not_hang():
    sim = Simulation(1)
    (alone,) = group(sim, 1)
    for number in range(5000):
        alone.send([number, bytes(1000)])
    assert alone.stats()["app"]["backlog"] <= 1024
    assert any(isinstance(each, notices.Undelivered) for each in alone.notices())
    late = sim.open("gossip", listen="late:1", join="n0:1")
    sim.run(10)
    assert len(late.received) + drops(alone)["no_peer"] == 5000
    assert payloads(late)[-1][0] == 4999


@pytest.mark.parametrize(("stalled", "left"), [(0, 0), (1, 0), (2, 500)])
def test_close_waits_until_the_group_has_everything(stalled, left):
    sim = Simulation(1)
    sender, *others = group(sim, 3, settings={"app.inbox": 1})
    for each in others[:stalled]:
        sim.slow(each, math.inf)
    for number in range(500):
        sender.send([number, bytes(3000)])
    sender.close()
    sim.run(6)
    assert sender.left == left
    sim.slow(others[0], 0)
    sim.run(10)
    assert left or [len(each.received) for each in others] == [500, 500]


def test_receivers_that_leave_first_still_confirm():
    sim = Simulation(1)
    sender, receiver = group(sim, 2)
    sender.send("x")
    sim.run(0.03)
    receiver.close()
    sim.run(0.1)
    assert sender.close() == 0


def test_to_names_one_member():
    sim = Simulation()
    nodes = [sim.open("gossip", listen=f"n{n}:1", join=["n0:1"][:n]) for n in range(30)]
    sim.run(10)
    stranger = next(each for each in nodes[1:] if each.address not in nodes[0].peers)
    nodes[0].send("x", to=stranger.address)
    sim.run(1)
    assert [each for each in nodes if each.received] == [stranger]


@attrs.define
class Ring(Layer):
    """A membership in which each node knows only its contact."""

    provides = (events.ViewChange, events.Joined)

    @down(events.Join)
    def join(self, event, ctx):
        ctx.up(events.ViewChange(event.contacts))
        ctx.up(events.Joined())
        return STOP


def test_any_membership_layer_can_sit_under_gossip():
    sim = Simulation(1)
    stack = ["gossip", Ring, "tcp"]
    nodes = [sim.open(stack, listen=f"n{n}:1", join=f"n{(n + 1) % 6}:1") for n in range(6)]
    nodes[2].send("round")
    sim.run(2)
    assert [len(each.received) for each in nodes] == [1, 1, 0, 1, 1, 1]


def test_two_channels_can_share_one_membership():
    shared = [{name: {"sharing": "global"}} for name in ("lpbcast", "semantic", "tcp")]
    stack = {"stacks": {"s": ["gossip", *shared]}, "channels": {"bids": {}, "chat": {}}}
    sim = Simulation(1)
    nodes = [sim.node(stack, listen=f"n{n}:1", join=["n0:1"] * (n > 0)) for n in range(3)]
    sim.run(5)
    for node in nodes:
        node.channel("bids").close()
    sim.run(60)
    nodes[1].channel("chat").send("hi")
    sim.run(1)
    assert [payloads(node.channel("chat")) for node in nodes] == [["hi"], [], ["hi"]]


def test_repair_above_gossip_promises_nothing():
    def loss(*layers):
        return Simulation().open([*layers, "lpbcast", "tcp"])._core.promises.loss

    assert (loss("gossip", "repair"), loss("repair", "gossip")) == ("repaired", "best effort")
