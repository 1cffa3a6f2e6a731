from random import Random

import pytest

from layerkit.layers.manet.walk import model
from layerkit.layers.manet.walk.wire import Advertisement, WalkStep
from layerkit.sim import Radio, Simulation
from tests.layers.manet.networks import grid, inject, line, on_radio, on_wires, total
from tests.support import drops, payloads

WALK = "walk-pubsub"
STACKS = ["dsr-walk", "dsr-walk-symmetric"]


def holders(nodes, subscriber):
    return [each for each in nodes if subscriber.address in each.stats()[WALK]["held"]]


def publish(sim, publisher, count):
    for number in range(count):
        publisher.send(number)
        sim.run(0.3)
    sim.run(3)


@pytest.mark.parametrize("stack", STACKS)
def test_topics_and_contents_are_routed_to_those_who_want_them(stack):
    sim, nodes = on_radio(grid(4), stack, join=True, settings={f"{WALK}.streams": False})
    publisher, cheap, news = nodes[0], nodes[15], nodes[12]
    cheap.subscribe(topic="bids", where="price < 100")
    news.subscribe(topic="news")
    cheap.ready()
    news.ready()
    publisher.send({"price": 12}, topic="bids")
    publisher.send({"price": 120}, topic="bids")
    publisher.send({"price": 1}, topic="news")
    sim.run(5)
    assert (payloads(cheap), payloads(news)) == ([{"price": 12}], [{"price": 1}])
    assert cheap.received[0].source == publisher.address
    assert total(nodes, "app", "delivered") == 2 and total(nodes, WALK, "routed") <= 2


@pytest.mark.parametrize("stack", STACKS)
def test_nodes_that_run_only_dsr_relay(stack):
    sim, (publisher, *relays, subscriber) = on_radio(
        line(5), lambda n: stack if n in (0, 4) else "dsr", join=True
    )
    subscriber.subscribe()
    subscriber.ready()
    publish(sim, publisher, 5)
    assert payloads(subscriber) == list(range(5))
    assert publisher.peers == [subscriber.address]
    assert all(each.received == each.notices() == [] for each in relays)


def test_a_subscription_is_spread_no_further_by_its_refreshes():
    sim, nodes = on_wires(40, "dsr-walk", settings={f"{WALK}.fanout": 3, f"{WALK}.refresh": 2})
    nodes[0].subscribe()
    for _ in range(5):
        sim.run(5)
        assert 4 <= len(holders(nodes, nodes[0])) <= 7


@pytest.mark.parametrize("horizon", [1, 2])
def test_limited_flooding_ends_at_the_horizon(horizon):
    sim, nodes = on_wires(30, "dsr-walk-symmetric", settings={f"{WALK}.horizon": horizon})
    sim.run(30)
    subscriber, peers = nodes[7], {each.address: each.peers for each in nodes}
    subscriber.subscribe()
    sim.run(2)
    expected = set(subscriber.peers)
    if horizon == 2:
        expected |= {far for near in subscriber.peers for far in peers[near]}
    assert {each.address for each in holders(nodes, subscriber)} == expected - {"n7:1"}


@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize("ending", ["cancel", "close", "crash"])
def test_a_subscription_is_refreshed_until_it_ends(stack, ending):
    sim, (*nodes, subscriber) = on_wires(8, stack, settings={f"{WALK}.refresh": 4})
    subscription = subscriber.subscribe()
    sim.run(40)
    assert len(holders(nodes, subscriber)) >= 5
    if ending == "crash":
        sim.crash(subscriber)
        sim.run(17)
        assert total(nodes, WALK, "expired") >= 5
    else:
        subscription.cancel() if ending == "cancel" else subscriber.close()
        sim.run(1)
    assert holders(nodes, subscriber) == []


def test_several_walks_deliver_once():
    settings = {f"{WALK}.walks": 3, f"{WALK}.length": 4}
    sim, (publisher, *nodes) = on_wires(16, "dsr-walk", settings=settings)
    for node in nodes:
        node.subscribe()
    sim.run(2)
    publish(sim, publisher, 10)
    assert all(sorted(payloads(each)) == list(range(10)) for each in nodes)
    assert total(nodes, WALK, "visited") == 10 * 3 * 4
    assert sum(each.stats()[WALK]["dropped"].get("duplicate", 0) for each in nodes) > 20


def test_a_walk_visits_no_member_twice_while_it_has_a_choice():
    sim, nodes = on_wires(8, "dsr-walk", settings={f"{WALK}.length": 7})
    sim.run(60)
    publish(sim, nodes[0], 20)
    assert [total([each], WALK, "visited") for each in nodes] == [0] + [20] * 7


def test_preferring_near_members_saves_hops():
    def hops_per_step(near):
        settings = {f"{WALK}.length": 5, f"{WALK}.prefer_near": near, f"{WALK}.streams": False}
        sim, nodes = on_radio(grid(5), "dsr-walk", join=True, settings=settings)
        before = total(nodes, "dsr", "data_sent")
        publish(sim, nodes[0], 40)
        return (total(nodes, "dsr", "data_sent") - before) / total(nodes, WALK, "visited")

    assert hops_per_step(True) < 0.7 * hops_per_step(False)


def test_a_walk_falls_back_to_the_passive_view_and_goes_round_the_dead():
    settings = {"asymmetric-overlay.probe": "1000min", f"{WALK}.refresh": "1000s"}
    places = [(0, 0), (100, 0), (0, 100), (100, 100)]
    sim, (publisher, *dead, subscriber) = on_radio(places, "dsr-walk", join=True, settings=settings)
    sim.run(40)
    assert publisher.peers == []
    for node in dead:
        sim.crash(node)
    publisher.send("hi")
    sim.run(15)
    assert total([subscriber], WALK, "visited") == 1
    assert total([publisher, subscriber], WALK, "detours") >= 2


def test_routed_copies_branch_at_the_holders_that_relay_them():
    def delivered(branch):
        settings = {"streams": False, "length": 1, "fanout": 3, "branch": branch}
        settings = {f"{WALK}.{name}": value for name, value in settings.items()}
        sim, nodes = on_radio(grid(5), "dsr-walk", join=True, settings=settings)
        for node in nodes[1::2]:
            node.subscribe()
        sim.run(5)
        publish(sim, nodes[0], 20)
        assert all(len(set(payloads(each))) == len(each.received) for each in nodes)
        return total(nodes, "app", "delivered"), total(nodes, WALK, "branched")

    (plain, none), (more, branched) = delivered(False), delivered(True)
    assert none == 0 < branched and more > 1.1 * plain


def test_walks_shorten_while_links_break():
    def steps(speed, shorten):
        sim = Simulation(1, Radio(area=(600, 600), speed=speed, connected=20))
        settings = {f"{WALK}.streams": False, f"{WALK}.shorten": shorten, f"{WALK}.fanout": 3}
        nodes = [
            sim.open("dsr-walk", listen=f"n{n}:1", join=["n0:1"][:n], settings=settings)
            for n in range(20)
        ]
        sim.run(10)
        publish(sim, nodes[0], 60)
        return total(nodes, WALK, "visited")

    assert steps(30, True) < 0.9 * min(steps(30, False), steps(0, True))


def test_it_runs_on_any_layer_that_keeps_a_view():
    sim, (publisher, *nodes) = on_wires(10, [WALK, "lpbcast", "tcp"])
    for node in nodes:
        node.subscribe()
    sim.run(2)
    publish(sim, publisher, 3)
    assert all(sorted(payloads(each)) == [0, 1, 2] for each in nodes)


@pytest.mark.parametrize(
    "event",
    [
        Advertisement("n0:1", 1, 1, "price <", 0, 10.0),
        Advertisement("nonsense", 1, 1, "true", 0, 10.0),
        WalkStep("n0:1", 1, 1, b"\xc1", 3, (), ()),
        WalkStep("n0:1", 1, 1, b"", 3, ("a:1",) * 1000, ()),
    ],
)
def test_bad_events_are_dropped_and_counted(event):
    sim, (sender, receiver) = on_wires(2, "dsr-walk")
    inject(sender, WALK, event.copy_to("n1:1"))
    sim.run(1)
    assert drops(receiver)["malformed"] == 1


def test_the_model_is_equation_3_5():
    assert model.delivery_probability(50, 10, 1) == pytest.approx(10 / 49)
    three = 10 / 49 * (39 / 49) ** 2 + 10 / 48 * 38 / 48 + 10 / 48
    assert model.delivery_probability(50, 10, 3) == pytest.approx(three)
    assert model.delivery_probability(3, 2, 1) == model.delivery_probability(1, 0, 1) == 1


@pytest.mark.parametrize("hops", [1, 4, 12])
def test_the_model_agrees_with_walks_on_a_complete_graph(hops):
    random, met = Random(1), 0
    for _ in range(3000):
        path = [49, 49]
        while len(path) < hops + 2:
            path += {random.randrange(50)} - set(path[-2:])
        met += min(path) < 10
    assert met / 3000 == pytest.approx(model.delivery_probability(50, 10, hops), abs=0.025)


@pytest.mark.parametrize("wanted", [0.5, 0.9, 0.99])
def test_the_length_is_the_least_that_the_model_allows(wanted):
    length, informed = model.walk_length(wanted, 50, 16, 1, 18), model.expected_informed(50, 16)
    chances = [model.delivery_probability(50, informed, hops) for hops in (length - 1, length)]
    assert chances[0] < wanted <= chances[1]
    assert model.walk_length(wanted, 50, 16, 2, 18) < length
    assert model.walk_length(wanted, 5000, 16, 1, 18) == 18


def test_the_layer_takes_its_length_from_the_wanted_ratio():
    def length(wanted):
        _, nodes = on_wires(30, "dsr-walk", settings={f"{WALK}.delivery": wanted})
        return nodes[0].stats()[WALK]["walk_length"]

    assert (length(0.9), length(0.9999)) == (6, model.walk_length(0.9999, 30, 16, 1, 18))
