import networkx
import pytest

from layerkit import Message
from layerkit.layers.manet.overlay import symmetric_wire as events
from layerkit.layers.manet.overlay.symmetric import acceptance
from layerkit.sim import Wired
from tests.layers.manet.networks import grid, inject, line, losing, on_radio, on_wires, total
from tests.support import drops

ASYMMETRIC, SYMMETRIC = "asymmetric-overlay", "symmetric-overlay"


def stack(overlay, *between):
    return [overlay, *between, "dsr", {"udp": {"overhear": True}}]


def views(node, overlay=ASYMMETRIC):
    state = node.stats()[overlay]
    return set(state["active_view"]), set(state["passive_view"])


def graph(nodes):
    return networkx.DiGraph({node.address: node.peers for node in nodes})


def is_symmetric(nodes):
    links = graph(nodes).edges
    return all((other, one) in links for one, other in links)


def test_a_joiner_gets_a_sample_and_walks_make_it_known():
    settings = {f"{ASYMMETRIC}.sample": 3, f"{ASYMMETRIC}.probe": "1000min"}
    _, nodes = on_wires(20, stack(ASYMMETRIC), settings=settings)
    joiner = nodes[-1]
    knowers = [each for each in nodes if joiner.address in set.union(*views(each))]
    assert 3 <= len(knowers) <= 5  # The contact, and two walks of two steps.
    assert {each.address for each in knowers} < set.union(*views(joiner))


def test_views_follow_the_route_cache_with_no_messages():
    settings = {f"{ASYMMETRIC}.probe": "1000min"}
    sim, (first, second, _) = on_radio(line(3), stack(ASYMMETRIC), join=True, settings=settings)
    sim.run(3)
    assert views(first) == ({"n1:1", "n2:1"}, set())
    frames = sim.network.stats()["frames"]
    sim.run(30)
    assert views(first) == (set(), {"n1:1", "n2:1"}) and first.peers == []
    assert sim.network.stats()["frames"] == frames
    second.send("makes a route", to=first.address)
    sim.run(3)
    assert views(first) == ({"n1:1"}, {"n2:1"})


def test_members_are_learned_from_any_message_and_relays_are_not():
    sim, (first, relay, stranger) = on_radio(line(3), lambda n: "dsr" if n == 1 else "dsr-walk")
    relay.send("no member", to=first.address)
    stranger.send("a member", to=first.address, key="k")
    sim.run(1)
    assert views(first) == ({"n2:1"}, set())


def test_views_are_bounded_and_the_nearest_are_active():
    settings = {f"{ASYMMETRIC}.max_active": 2, f"{ASYMMETRIC}.max_passive": 3}
    sim, nodes = on_radio(line(8), stack(ASYMMETRIC), join=True, settings=settings)
    sim.run(3)
    active, passive = views(nodes[0])
    assert active == {"n1:1", "n2:1"} and len(passive) == 3


@pytest.mark.parametrize("overlay", [ASYMMETRIC, SYMMETRIC])
def test_without_a_route_cache(overlay):
    _, nodes = on_wires(12, [overlay, "tcp"])
    assert all(each.is_ready for each in nodes)
    assert networkx.is_strongly_connected(graph(nodes))


def test_acceptance_favours_the_near_the_expiring_and_the_lonely():
    assert acceptance(hops=2, ttl=1, degree=2, bias=0.1) == pytest.approx(0.5)
    assert acceptance(hops=9, ttl=9, degree=9, bias=0.1) == 0


@pytest.mark.parametrize("medium", ["radio", "lossy wires"])
def test_symmetric_views_are_mutual_bounded_and_connected(medium):
    if medium == "radio":
        sim, nodes = on_radio(grid(5), stack(SYMMETRIC), join=True)
    else:
        sim, nodes = on_wires(25, stack(SYMMETRIC), Wired(loss=0.1))
    sim.run(60)
    assert is_symmetric(nodes) and networkx.is_strongly_connected(graph(nodes))
    assert all(3 <= len(each.peers) <= 6 for each in nodes)
    assert total(nodes, SYMMETRIC, "evicted") > 0


@pytest.mark.parametrize("kind", [events.JoinAccept, events.JoinAck])
def test_a_receipt_is_repeated_until_its_closure(kind):
    sim, nodes = on_wires(2, stack(SYMMETRIC, losing(kind, 2)))
    sim.run(10)
    assert [each.peers for each in nodes] == [["n1:1"], ["n0:1"]]
    assert total(nodes, SYMMETRIC, "unanswered") == 0


@pytest.mark.parametrize(("retries", "mutual"), [(3, True), (0, False)])
def test_a_lost_leave_is_repeated(retries, mutual):
    quiet = {"period": "1000min", "probe": "1000min", "max_active": 2, "retries": retries}
    settings = {f"{SYMMETRIC}.{name}": value for name, value in quiet.items()}
    layers = stack(SYMMETRIC, losing(events.LeaveRequest, 1))
    sim, nodes = on_wires(3, layers, settings=settings)
    nodes.append(sim.open(layers, listen="n3:1", settings=settings))
    inject(nodes[3], SYMMETRIC, events.JoinRequest("n3:1", 1, 0, healing=True, to="n0:1"))
    sim.run(10)
    assert "n3:1" in nodes[0].peers and len(nodes[0].peers) == 2
    assert is_symmetric(nodes) == mutual


def test_fitness_outlasts_a_short_break_and_repair_follows_a_long_one():
    sim, nodes = on_wires(14, stack(SYMMETRIC))
    sim.run(20)
    before = graph(nodes).edges
    sim.partition(nodes[-1:])
    sim.run(3)
    sim.heal()
    sim.run(20)
    assert graph(nodes).edges == before
    for node in nodes[:6]:
        sim.crash(node)
    sim.run(30)
    survivors = nodes[6:]
    assert set(graph(survivors)) == {each.address for each in survivors}
    sim.run(60)
    assert is_symmetric(survivors) and min(len(each.peers) for each in survivors) >= 4


def test_fitness_falls_while_there_is_no_route():
    sim, (first, second) = on_radio(line(2), stack(SYMMETRIC), join=True)
    sim.run(10)
    assert first.stats()[SYMMETRIC]["fitness"] == {"n1:1": 5}
    sim.crash(second)
    first.send("finds the break", to=second.address)
    sim.run(4)
    assert first.stats()[SYMMETRIC]["fitness"] == {"n1:1": 3}
    sim.run(6)
    assert first.peers == []


@pytest.mark.parametrize("overlay", [ASYMMETRIC, SYMMETRIC])
def test_a_node_that_closes_is_gone_at_once(overlay):
    sim, (*stayers, leaver) = on_wires(4, stack(overlay))
    assert all(leaver.address in each.peers for each in stayers)
    leaver.close()
    sim.run(0.5)
    assert not any(leaver.address in set.union(*views(each, overlay)) for each in stayers)


def test_a_name_that_is_no_address_is_refused():
    sim, (first, second) = on_wires(2, stack(SYMMETRIC))
    inject(first, SYMMETRIC, events.JoinRequest("nonsense", 3, 0, to="n1:1"))
    inject(first, SYMMETRIC, Message("unharmed", to="n1:1"))
    sim.run(1)
    assert drops(second)["malformed"] == 1 and len(second.received) == 1
    assert views(second, SYMMETRIC) == ({"n0:1"}, set())
