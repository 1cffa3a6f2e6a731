import pytest

from layerkit.sim import Simulation, Wired
from layerkit.toolkit import History
from tests.layers.gossip.test_group import group
from tests.support import drops, payloads


def packets(sim):
    """TCP's bare acknowledgements are among them."""
    return sum(each["packets_sent"] for each in sim.traffic().values())


def data_packets(nodes):
    return sum(each._host.packets_sent for each in nodes)


def stream(sim, senders, count, first=0):
    for number in range(first, first + count):
        senders[number % len(senders)].send({"n": number})
        sim.run(0.1)


@pytest.mark.parametrize("senders", [1, 4, 40])
def test_a_delivery_takes_few_packets_however_many_send(senders):
    sim = Simulation(1)
    nodes = group(sim, 40)
    stream(sim, nodes[:1] * 2 + nodes[:senders][:4] * 2, 10)
    before = data_packets(nodes)
    stream(sim, nodes[:senders], 40)
    assert sum(len(each.received) for each in nodes) > 49 * 39
    assert data_packets(nodes) - before < 3 * 40 * 39


def test_a_tree_mends_at_once_when_relays_crash():
    sim = Simulation(1)
    sender, *others = group(sim, 40)
    stream(sim, [sender], 5)
    relays = [each for each in others if each.address in sender.peers][::2]
    for each in relays:
        sim.crash(each)
    stream(sim, [sender], 20, first=5)
    sender.send({"n": 25})
    sim.run(0.2)
    for each in set(others) - set(relays):
        assert sorted(payload["n"] for payload in payloads(each)) == list(range(26))


def test_a_slow_relay_does_not_hold_up_its_subtree():
    sim = Simulation(1)
    sender, *others = group(sim, 30)
    stream(sim, [sender], 5)
    slow = [each for each in others if each.address in sender.peers][:4]
    for each in slow:
        sim.throttle(each, 100e3)
    for _ in range(100):
        sender.send(bytes(4000))
        sim.run(0.05)
    sim.run(1)
    assert {len(each.received) for each in others if each not in slow} == {105}


def test_a_burst_travels_in_batches_and_is_repaired_by_the_message():
    sim = Simulation(1)
    a, b, c = group(sim, 3)
    sim.partition([c])
    sim.run(30)
    before = a.stats()["tcp"]["sent"]
    for number in range(2000):
        a.send({"n": number})
    sim.run(0.1)
    assert a.stats()["tcp"]["sent"] - before < 10
    assert b.stats()["repair"]["history"] == 2000
    sim.heal()
    sim.run(90)
    assert payloads(b) == payloads(c) == [{"n": number} for number in range(2000)]


def test_batches_that_overlap_what_was_fetched_deliver_each_message_once():
    sim = Simulation(1, Wired(jitter=0.3, loss=0.1, duplication=0.2))
    stack = [{"gossip": {"push": "tree"}}, "repair", "lpbcast", {"udp": {"max_datagram": 8192}}]
    sender, *others = group(sim, 10, stack)
    for number in range(1000):
        sender.send([number, bytes(100)])
        if number % 100 == 99:
            sim.run(0.2)
    sim.run(60)
    assert all(sorted(n for n, _ in payloads(each)) == list(range(1000)) for each in others)
    assert "too_large" not in drops(sender)


def test_nodes_that_push_ids_are_sent_nothing_of_trees():
    sim = Simulation(1)
    nodes = [
        sim.open("gossip", listen=f"n{n}:1", join=["n0:1"][:n], settings={"gossip.push": push})
        for n, push in enumerate(["tree", "tree", "ids"] * 8)
    ]
    sim.run(10)
    for number in range(60):
        nodes[number // 2 % 3].send(number)
        sim.run(0.1 * (number % 2))
    sim.run(15)
    assert [len(each.received) for each in nodes] == [40] * 3 + [60] * 21
    assert not any({"no_tree", "not_a_member"} & {*drops(each)} for each in nodes)


def test_a_batch_is_one_entry_of_the_history_and_is_forgotten_whole():
    history, origin = History(10_000), ("a:1", 1)
    history.add_batch(origin, 0, 50, "first", 6000, now=1)
    assert (len(history), history.first_of_batch(origin, 49)) == (50, 0)
    history.add_batch(origin, 50, 60, "second", 6000, now=2)
    assert (len(history), history.known(origin).edges) == (10, [50, 60])
    assert [history.first_of_batch(origin, n) for n in (49, 59, 60)] == [49, 50, 60]
    assert history.forgotten(origin) == (50, 1)
