import math

import pytest

from layerkit import Message, notices
from layerkit.layers.manet.dsr import packets
from layerkit.layers.manet.events import RouteQuery
from layerkit.sim import Radio, Simulation, Wired
from tests.layers.manet.networks import DIAMOND, grid, inject, line, on_radio, on_wires, total
from tests.support import drops, payloads


def route(sender, receiver):
    return sender.stats()["dsr"]["routes"].get(receiver.address)


def unreachable(channel):
    return [each.peer for each in channel.notices() if isinstance(each, notices.Unreachable)]


def test_a_route_is_found_once_and_only_when_needed():
    sim, nodes = on_radio(line(5))
    sim.run(60)
    assert sim.network.stats()["frames"] == 0
    for number in range(50):
        nodes[0].send(number, to="n4:1")
        sim.run(1)
    assert payloads(nodes[4]) == list(range(50))
    assert {each.source for each in nodes[4].received} == {"n0:1"}
    assert not any(each.received for each in nodes[:4])
    assert route(nodes[0], nodes[4]) == [each.address for each in nodes]
    assert total(nodes, "dsr", "control_sent") == 1 + 4 + 4  # Neighbours; everyone; the reply.
    assert total(nodes, "dsr", "acks_sent") == 0


def test_layers_above_ask_the_cache_and_it_expires():
    sim, nodes = on_radio(line(4))
    nodes[0].send("hi", to="n3:1")
    sim.run(1)
    inject(nodes[1], "flood", query := RouteQuery())
    assert query.hops == {"n0:1": 1, "n2:1": 1, "n3:1": 2}
    sim.run(28)
    inject(nodes[1], "flood", query)
    assert query.hops == {} and nodes[1].peers == []


@pytest.mark.parametrize("overhear", [True, False])
def test_a_bystander_learns_by_overhearing_or_asks_a_neighbours_cache(overhear):
    sim, (*chain, bystander) = on_radio([*line(4), (200, 200)], settings={"udp.overhear": overhear})
    chain[0].send("first", to="n3:1")
    sim.run(1)
    bystander.send("second", to="n3:1")
    sim.run(1)
    assert payloads(chain[3]) == ["first", "second"]
    assert total([bystander], "dsr", "discoveries") == (not overhear)
    assert total(chain, "dsr", "cached_replies") == (not overhear)


def test_a_relay_salvages_and_the_source_hears_of_the_break():
    sim, (*diamond, tail) = on_radio(DIAMOND)
    tail.send("before", to="n0:1")
    sim.run(1)
    used = route(tail, diamond[0])[2]
    sim.crash(used)
    tail.send("after", to="n0:1")
    sim.run(2)
    assert payloads(diamond[0]) == ["before", "after"]
    assert diamond[0].received[1].source == tail.address
    fork = diamond[3].stats()["dsr"]
    assert (fork["salvaged"], fork["errors_sent"]) == (1, 1)
    assert used not in (route(tail, diamond[0]) or ())


def test_requests_back_off_and_the_sender_is_told():
    sim, nodes = on_radio(line(3))
    nodes[0].send("anyone?", to="absent:1")
    sim.run(19)
    assert nodes[0].notices() == []
    sim.run(3)
    assert nodes[0].notices() == [
        notices.Unreachable("absent:1", "no route was found"),
        notices.Undelivered("absent:1", 1, 0, "no route was found"),
    ]
    assert 7 <= nodes[0].stats()["dsr"]["requests_sent"] <= 10
    assert drops(nodes[0])["no_route"] == 1


@pytest.mark.parametrize("stack", ["dsr", "dsr-walk", "dsr-walk-symmetric"])
@pytest.mark.parametrize("key", [None, "k"])
def test_the_sender_is_told_when_it_is_a_relay_that_gives_up(stack, key):
    sim, nodes = on_radio(line(4), stack)
    nodes[3].subscribe()
    nodes[0].send("there?", to="n3:1", key=key)
    sim.run(1)
    assert payloads(nodes[3]) == ["there?"]
    sim.crash(nodes[3])
    nodes[0].send("still there?", to="n3:1", key=key)
    sim.run(25)
    # An overlay may also have said that its last peer is gone.
    assert [(type(each), each.peer) for each in nodes[0].notices()][-2:] == [
        (notices.Unreachable, "n3:1"),
        (notices.Undelivered, "n3:1"),
    ]


def test_the_send_buffer_bridges_a_partition():
    sim, nodes = on_radio(line(3))
    sim.partition([nodes[2]])
    for number in range(10):
        nodes[0].send(number, to="n2:1")
        sim.run(1)
    sim.heal()
    sim.run(6)
    assert payloads(nodes[2]) == list(range(10))


def test_the_send_buffer_is_bounded_and_close_counts_what_is_left():
    sim, (sender, _) = on_radio(line(2))
    for _ in range(300):
        sender.send(bytes(10_000), to="absent:1")
    sim.run(5)
    held = sender.stats()["dsr"]["awaiting_route"]
    assert 0 < held < 110 and held + drops(sender)["buffer_full"] == 300
    sender.close(1)
    sim.run(2)
    assert sender.left == held


@pytest.mark.parametrize("network", [Radio(places=line(2)), Wired()], ids=["radio", "wired"])
def test_a_burst_waits_for_the_link(network):
    sim, (receiver, sender) = on_wires(2, "dsr", network)
    for number in range(1500):
        sender.send([number, bytes(800)], to="n0:1")
    sim.run(20)
    assert sorted(number for number, _ in payloads(receiver)) == list(range(1500))


def test_its_own_acknowledgements_mask_loss_and_repeats():
    sim, nodes = Simulation(1, Wired(loss=0.1, duplication=0.1, jitter=0.01)), []
    for n in range(4):
        settings = {"udp.neighbours": [f"n{n + step}:1" for step in (-1, 1) if 0 <= n + step < 4]}
        nodes.append(sim.open("dsr", listen=f"n{n}:1", settings=settings))
    for number in range(200):
        nodes[0].send(number, to="n3:1")
        nodes[0].send(number, to="n3:1", key="latest")
        sim.run(0.05)
    sim.run(10)
    assert sorted(m.payload for m in nodes[3].received if m.key is None) == list(range(200))
    latest = [m.payload for m in nodes[3].received if m.key]
    assert latest == sorted(set(latest)) and latest[-1] == 199
    assert total(nodes, "dsr", "retransmitted") > 50
    assert route(nodes[0], nodes[3]) == [each.address for each in nodes]


def test_on_wires_the_mesh_outlives_the_contact_and_relays_round_a_cut():
    sim, (contact, *others) = on_wires(12, "dsr")
    sim.crash(contact)
    sim.run(30)
    assert not any("n0:1" in each.peers for each in others)
    others[0].send("all")
    sim.run(1)
    sim.partition([others[0]], [others[1]])
    others[0].send("round", to=others[1].address)
    sim.run(10)
    assert payloads(others[1]) == ["all", "round"]
    assert all(payloads(each) == ["all"] for each in others[2:])


def test_a_destination_may_go_by_another_name():
    sim, (first, second) = on_wires(2, "dsr")
    sim.alias("service:1", "n0:1")
    second.send("hi", to="service:1")
    sim.run(30)
    assert payloads(first) == ["hi"] and unreachable(second) == []


@pytest.mark.parametrize(
    ("nodes", "reason"),
    [
        (("n0:1", "n1:1", "n0:1", "n1:1", "n2:1"), "looping_route"),
        (("n0:1", "n1:1", "n2:1", "n1:1"), "looping_route"),
        ((), "bad_route"),
        (("n0:1", "n2:1"), "bad_route"),
        (("n1:1", "n2:1"), "bad_route"),
        (("other:1", "n1:1", "n2:1"), "bad_route"),
        (("n0:1", "n1:1", "not an address"), "bad_route"),
        (("n0:1", "n1:1", *(f"x:{n}" for n in range(1, 40))), "bad_route"),
        (("n0:1", "n1:1", 7), "malformed"),
        ("n0:1", "malformed"),
    ],
)
def test_a_bad_source_route_is_dropped_and_counted(nodes, reason):
    sim, (sender, relay, last) = on_radio(line(3))
    body = sender._core.bound.codec.encode(Message("smuggled"))
    packet = packets.DsrData(nodes, 0, None, 1, 1, 1000, 0, packets.UNICAST, body, to="n1:1")
    inject(sender, "dsr", packet)
    sim.run(1)
    assert drops(relay) == {reason: 1}
    assert relay.received == last.received == []
    assert sim.network.stats()["frames"] == 1
    assert relay.stats()["dsr"]["routes"] == {}


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (packets.RouteRequest((), "n2:1", 1, 1, 5), "bad_route"),
        (packets.RouteRequest(("a:1", "a:1", "n0:1"), "n2:1", 1, 1, 5), "looping_route"),
        (packets.RouteRequest(("n0:1",), "nonsense", 1, 1, 5), "malformed"),
        (packets.RouteReply(("n0:1", "n1:1"), 0, "z:1", ("z:1",), ()), "malformed"),
        (packets.RouteReply(("n0:1", "n1:1"), 0, "z:1", ("n0:1",), (0.0,)), "malformed"),
        (packets.DsrData(("n0:1", "n1:1"), 0, None, 1, 1, 0, 0, 2, b"\xc1"), "malformed"),
        (packets.DsrData(("n0:1", "n1:1"), 0, "nonsense", 1, 1, 0, 0, 2, b""), "bad_route"),
        (packets.Beacon(("z:1",), ()), "malformed"),
    ],
)
def test_other_bad_packets_are_dropped_and_counted(packet, reason):
    sim, (sender, receiver) = on_wires(2, "dsr")
    before = drops(receiver).get(reason, 0)
    inject(sender, "dsr", packet.copy_to("n1:1"))
    sim.run(1)
    assert drops(receiver)[reason] == before + 1


@pytest.mark.parametrize("stack", ["dsr", ["flood", "udp"]])
def test_a_plain_flood_costs_one_transmission_a_node(stack):
    sim, (sender, *others) = on_radio(grid(4), stack, settings={"flood.copies": 0})
    sender.send("all", topic="news")
    sim.run(1)
    assert all(payloads(each) == ["all"] for each in others) and sender.received == []
    assert {(each.received[0].source, each.received[0].topic) for each in others} == {
        ("n0:1", "news")
    }
    assert sim.network.stats()["frames"] == 16


@pytest.mark.parametrize("stack", ["dsr", ["flood", "udp"]])
def test_a_flood_keeps_quiet_after_three_copies(stack):
    sim, (sender, *others) = on_radio([(10 * n, 0) for n in range(12)], stack)
    sender.send("all")
    sim.run(1)
    assert all(payloads(each) == ["all"] for each in others)
    assert (sim.network.stats()["frames"], total(others, "flood", "suppressed")) == (3, 9)


def test_a_flood_over_separate_links_is_never_suppressed():
    sim, (sender, *others) = on_wires(8, "dsr", settings={"flood.copies": 1})
    sender.send("all")
    sim.run(1)
    assert total(others, "flood", "repeated") == 7


def test_a_flood_ends_with_its_ttl():
    sim, nodes = on_radio(line(5), settings={"flood.ttl": 2})
    nodes[0].send("near")
    sim.run(1)
    assert [len(each.received) for each in nodes] == [0, 1, 1, 0, 0]


@pytest.mark.parametrize("stack", [["flood", "udp"], ["flood", "tcp"], ["flood", "dsr", "tcp"]])
def test_in_other_company(stack):
    sim, nodes = on_wires(4, stack)
    nodes[1].send("all")
    sim.run(2)
    assert [payloads(each) for each in nodes] == [["all"], [], ["all"], ["all"]]


@pytest.mark.parametrize(
    ("stack", "size"),
    [(["frag", "fifo", "dsr", "udp"], 100_000), (["dsr", "frag", "udp"], 30_000)],
)
def test_it_carries_other_layers_and_is_carried_by_them(stack, size):
    sim, nodes = on_radio(line(3), stack)
    nodes[0].send(bytes(size), to="n2:1")
    sim.run(20)
    assert payloads(nodes[2]) == [bytes(size)]


def test_gossip_runs_over_routes():
    sim, nodes = on_radio(line(5), ["gossip", "asymmetric-overlay", "dsr", "udp"], join=True)
    nodes[4].send("all")
    sim.run(5)
    assert [payloads(each) for each in nodes[:4]] == [["all"]] * 4


def test_a_node_relays_while_its_application_does_not_read():
    sim, (sender, stalled, last) = on_radio(line(3), settings={"app.inbox": 4})
    sim.slow(stalled, math.inf)
    sender.send("only", key="A")
    sim.run(1)
    for number in range(100):
        sender.send([number, bytes(10_000)], to=stalled.address)
        sender.send(number, key="B")
        sim.run(0.3)
    assert payloads(last) == ["only", *range(100)]
    sim.slow(stalled, 0)
    sim.run(1)
    assert [m.payload for m in stalled.received if m.key][-1] == 99
    (notice,) = stalled.notices()
    kept = sum(m.key is None for m in stalled.received)
    assert notice.count == drops(stalled)["not_read"] == 100 - kept > 0


def test_an_ip_group_needs_no_contact():
    sim, settings = Simulation(1), {"udp.group": "239.1.1.1:9"}
    nodes = [sim.open("dsr", listen=f"n{n}:1", settings=settings) for n in range(3)]
    sim.partition(nodes[:1], nodes[2:])
    nodes[0].send("all")
    nodes[0].send("you", to="n2:1")
    sim.run(3)
    assert [sorted(payloads(each)) for each in nodes] == [[], ["all"], ["all", "you"]]
    assert route(nodes[0], nodes[2]) == ["n0:1", "n1:1", "n2:1"]
