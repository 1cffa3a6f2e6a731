"""Steady publishers: searches, the history, bundles, and `dsr`'s trees."""

import attrs
import pytest

from layerkit import Layer, Sendable, notices, up
from layerkit.layers.manet.dsr.cache import RouteCache
from layerkit.layers.manet.dsr.packets import UNICAST, DsrData, Fork
from layerkit.layers.manet.dsr.tree_plan import plan_tree
from layerkit.layers.manet.walk.wire import Advertisement, WalkStep
from layerkit.sim import Radio, Simulation
from tests.layers.manet.networks import grid, inject, line, on_radio, total
from tests.support import drops, payloads

WALK = "walk-pubsub"
#: A publisher, a relay, and four nodes that only the relay reaches.
BROOM = [(0, 0), (200, 0), *((400, y) for y in (-60, -20, 20, 60))]
#: With these, a publisher is seldom a holder, and has to search.
FEW_HOLDERS = {f"{WALK}.fanout": 3}


def stream(sim, publisher, numbers, gap=0.5, **options):
    for number in numbers:
        publisher.send(number, **options)
        sim.run(gap)


def subscribed(places, stack="dsr-walk", chosen=slice(2, None), **options):
    sim, nodes = on_radio(places, stack, join=True, **options)
    for node in nodes[chosen]:
        node.subscribe()
    sim.run(5)
    return sim, nodes, nodes[chosen]


def have(subscribers, count):
    return all(sorted(payloads(each)) == list(range(count)) for each in subscribers)


def as_released(is_old=lambda address: True):
    """The stack, in which such nodes ignore the fields that the first release lacks."""

    @attrs.define
    class Ignoring(Layer):
        @up(Sendable)
        def ignore(self, event, ctx):
            if isinstance(event, WalkStep) and is_old(ctx.address):
                event.known = None
            if isinstance(event, Advertisement) and is_old(event.subscriber):
                event.age, event.reads_bundles = 0.0, False
            if hasattr(event, "reads_trees") and is_old(event.source):
                event.reads_trees = False
            if isinstance(event, DsrData) and event.fork and is_old(ctx.address):
                assert ctx.address not in [n for n, parent, *_ in event.fork.branches if not parent]

    return [WALK, Ignoring, "asymmetric-overlay", "dsr", Ignoring, "udp"]


def test_a_tree_prefers_a_node_that_transmits_already():
    cache = RouteCache("s", 3, 24, 64)
    for route in ("sax", "sby", "sbx", "sbz", "zw"):
        cache.learn(tuple(route), 0)
    cache.learn(tuple("sby"), 1)
    tree = plan_tree(cache, "s", ["x", "y", "w", "absent"], ["s"], 1)
    assert tree == {"b": "s", "x": "b", "y": "b", "z": "b", "w": "z"}
    assert plan_tree(cache, "s", ["x", "y"], ["s", "b"], 1) == {"a": "s", "x": "a"}


@pytest.mark.parametrize("relay", ["dsr-walk", "dsr"])
def test_one_broadcast_serves_all_the_children(relay):
    sim, nodes, subscribers = subscribed(BROOM, lambda n: relay if n == 1 else "dsr-walk")
    stream(sim, nodes[0], range(40))
    before = total(nodes, "dsr", "data_sent")
    stream(sim, nodes[0], range(40, 50))
    assert have(subscribers, 50)
    # Two packets a message, and some upkeep. Unicasts would take eight.
    assert 2 * 10 <= total(nodes, "dsr", "data_sent") - before < 3 * 10
    assert nodes[1].received == nodes[1].notices() == []


def test_what_noise_spoils_is_sent_again():
    sim = Simulation(1, Radio(places=BROOM, loss=0.15))
    nodes = [sim.open("dsr-walk", listen=f"n{n}:1", join=["n0:1"][:n]) for n in range(6)]
    for node in nodes[2:]:
        node.subscribe()
    sim.run(10)
    stream(sim, nodes[0], range(60))
    sim.run(3)
    assert have(nodes[2:], 60) and total(nodes, "dsr", "tree_resent") > 5


def test_a_tree_goes_round_a_relay_that_dies():
    sim, nodes, subscribers = subscribed([*BROOM, (200, 30)], chosen=slice(2, 6))
    stream(sim, nodes[0], range(20))
    sim.crash(max(nodes[1], nodes[6], key=lambda each: total([each], "dsr", "tree_broadcasts")))
    stream(sim, nodes[0], range(20, 30))
    sim.run(3)
    assert have(subscribers, 30)


def test_a_burst_is_bundled_and_close_waits_until_its_subscribers_are_found():
    sim, nodes, subscribers = subscribed(grid(4), chosen=slice(3, None, 3), settings=FEW_HOLDERS)
    for number in range(300):
        nodes[0].send(number)
    assert nodes[0].close(20) > 0
    sim.run(10)
    assert have(subscribers, 300) and nodes[0].left == 0
    assert total(nodes[1:], "dsr", "data_sent") < 5 * 300


def test_each_subscriber_gets_only_what_matches():
    sim, nodes = on_radio(BROOM, "dsr-walk", join=True)
    nodes[2].subscribe(where="n < 10")
    nodes[3].subscribe(where="n >= 10")
    sim.run(5)
    stream(sim, nodes[0], ({"n": n % 20} for n in range(0, 140, 7)), gap=0.05)
    sim.run(5)
    got = [sorted(each["n"] for each in payloads(node)) for node in nodes[2:5]]
    assert got == [list(range(10)), list(range(10, 20)), []]
    assert "not_subscribed" not in drops(nodes[2]) | drops(nodes[3])


def test_a_late_subscriber_gets_all_from_ready_on_and_a_cancelled_one_is_dropped():
    sim, nodes = on_radio(grid(4), "dsr-walk", join=True)
    stream(sim, nodes[0], range(70))
    subscription = nodes[15].subscribe()
    nodes[15].ready()
    stream(sim, nodes[0], range(70, 80))
    assert set(range(70, 80)) <= set(payloads(nodes[15])) <= set(range(65, 80))
    subscription.cancel()
    stream(sim, nodes[0], range(4))
    before = total(nodes, WALK, "streamed")
    stream(sim, nodes[0], range(10))
    assert total(nodes, WALK, "streamed") == before


def test_a_subscriber_that_was_cut_off_calls_and_gets_what_it_missed():
    sim, nodes, subscribers = subscribed(BROOM)
    stream(sim, nodes[0], range(70))
    sim.partition(nodes[:-1], nodes[-1:])
    stream(sim, nodes[0], range(70, 110))
    assert notices.Undelivered in map(type, nodes[0].notices())
    sim.heal()
    stream(sim, nodes[0], range(110, 130))
    assert have(subscribers, 130) and total(nodes[-1:], WALK, "calls")


def test_a_stream_outlasts_the_subscriptions_that_it_first_found():
    settings = FEW_HOLDERS | {f"{WALK}.refresh": 2}
    sim, nodes, subscribers = subscribed(grid(3), chosen=slice(6, None), settings=settings)
    stream(sim, nodes[0], range(100), gap=1)
    assert have(subscribers, 100)


def test_a_restarted_subscriber_is_not_taken_for_its_old_self():
    sim, nodes = on_radio(grid(4), "dsr-walk", join=True)
    nodes[15].subscribe(topic="old")
    sim.run(10)
    sim.crash(nodes[15])
    again = sim.open("dsr-walk", listen="n15:1", join=["n0:1"])
    again.subscribe(topic="new")
    sim.run(10)
    stream(sim, nodes[1], range(40), topic="new")
    assert have([again], 40)


@pytest.mark.parametrize("old", ["0123456789", "2357"])
def test_among_released_nodes_a_stream_arrives_all_the_same(old):
    stack = as_released(lambda address: address != "n0:1" and address[-3] in old)
    sim, nodes, subscribers = subscribed(grid(4), stack, slice(3, None, 2))
    stream(sim, nodes[0], range(40))
    sim.run(10)
    assert have(subscribers, 40)


def test_with_streams_off_every_publication_walks():
    sim, nodes, subscribers = subscribed(line(4), settings={f"{WALK}.streams": False})
    stream(sim, nodes[0], range(10))
    assert have(subscribers, 10) and total(nodes, WALK, "visited") >= 2 * 10
    assert total(nodes, WALK, "streamed") == 0


@pytest.mark.parametrize(
    "branches",
    [(("n1:1", 1, 0, True),), (("nonsense", 0, 0, True),), (("n1:1", 0, 0, False),) * 200],
)
def test_an_unsound_tree_is_dropped_and_counted(branches):
    sim, (sender, receiver) = on_radio(line(2))
    packet = DsrData(("n0:1",), 0, None, 1, 1, 1000, 0, UNICAST, b"", fork=Fork(branches, 1, ()))
    inject(sender, "dsr", packet)
    sim.run(1)
    assert drops(receiver)["malformed"] == 1
