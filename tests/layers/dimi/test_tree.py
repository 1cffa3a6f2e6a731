"""Entering, keeping and leaving the tree."""

import logging

import pytest

import layerkit
from layerkit import dimi
from layerkit.lab.families.dimi import has_cycle
from layerkit.layers.dimi.tree.neighbours import TreeNeighbours
from layerkit.sim import Graph
from tests.support import drops, payloads


class Line(dimi.Measure):
    """Units stand on a line, at the number in their names."""

    def describe(self, address):
        return int("0" + "".join(filter(str.isdigit, address.split(":")[0])))

    def distance(self, address, probe):
        return abs(self.describe(address) - probe.description)


LINE = {"tree_measures": {"line": Line}, "tree_measure": "line", "tree_improve": 0}


def line(net, *places, **settings):
    channels = {0: net.open("root", **LINE | settings)}
    for place in places:
        channels[place] = net.enter(f"at{place}", **LINE | settings)
        net.run(1)
    return channels


def test_opening_without_join_creates_the_channel_and_logs_it(net, caplog):
    with caplog.at_level(logging.INFO):
        producer = net.open("root", name="news", tree_description="headlines")
    assert "created the channel dimi://root:1/news: its producer is this unit" in caplog.text
    assert dimi.url(producer) == "dimi://root:1/news"
    consumer = net.enter("c", name="news")
    assert net.tree(consumer)["channel"]["description"] == "headlines"


def test_each_member_has_its_own_name_for_the_channel(net):
    producer = net.open("x", name="C1", tree_max_children=1)
    second = net.enter("y", "dimi://x:1/C1", name="C 2")
    third = net.enter("z", dimi.url(second))
    producer.send("hello")
    net.run(1)
    assert dimi.url(second) == "dimi://y:1/C%202"
    assert [(m.payload, m.source) for m in third.received] == [("hello", "x:1")]
    assert third.received[0].header.path == ("dimi://x:1/C1", "dimi://y:1/C%202")


def test_channels_of_one_unit_are_independent_even_with_swapped_names(net):
    one, two = net.sim.node(listen="one:1"), net.sim.node(listen="two:1")
    producers = {name: one.open("dimi", name=name) for name in "ab"}
    wants_b = two.open("dimi", name="a", join="dimi://one:1/b")
    wants_a = two.open("dimi", name="b", join="dimi://one:1/a")
    net.run(1)
    for name, producer in producers.items():
        producer.send(name)
    net.run(1)
    assert (payloads(wants_a), payloads(wants_b)) == (["a"], ["b"])


@pytest.mark.parametrize("through", ["root:1", "dimi://unit:1/first", "dimi://other:1/default"])
def test_a_unit_serves_several_consumers_from_one_connection(net, through):
    producer, _ = net.open("root"), net.enter("other")
    unit, called = net.sim.node(listen="unit:1"), []
    first = unit.open("dimi", name="first", join="dimi://root:1/default")
    through = through if "://" in through else "dimi://root:1/default"
    second = unit.open("dimi", name="second", join=through, on_message=called.append)
    net.run(2)
    net.stream(producer, range(200))
    net.run(1)
    assert net.tree(second)["parents"] == ["unit:1"]
    assert net.tree(producer)["children"].count("unit:1") == 1
    first.close()
    net.run(2)
    assert net.numbers(first) == list(range(len(first.received))) != []
    assert [m.payload for m in called] == list(range(200))


def test_the_search_walks_up_and_down_to_the_nearest_member(net):
    line(net, 100, 200, 300)
    joiner = net.enter("at90", "at300:1", **LINE)
    assert net.tree(joiner)["parents"] == ["at300:1"]  # The temporary parent.
    net.run(1)
    assert net.tree(joiner)["parents"] == ["at100:1"]
    assert net.tree(joiner)["ancestors"] == ["at100:1", "root:1"]
    assert net.tree(joiner)["known"][:2] == ["at100:1", "root:1"]


def test_the_search_backs_out_of_a_branch_that_refuses(net):
    net.open("root", **LINE, tree_max_children=2)
    net.enter("at100", **LINE, tree_max_children=0)
    net.enter("at900", **LINE)
    net.run(1)
    joiner = net.enter("at101", **LINE)
    net.run(1)
    assert net.tree(joiner)["parents"] == ["at900:1"]
    assert net.tree(joiner)["backtracks"] >= 1


@pytest.mark.parametrize(("entry", "asks_root"), [("member", False), ("root", True)])
def test_only_root_only_joining_involves_the_root(net, entry, asks_root):
    channels = line(net, 100, 200, 300)
    joiner = net.enter("at310", "at300:1", **LINE, tree_entry=entry)
    net.run(1)
    assert net.tree(joiner)["parents"] == ["at300:1"]
    assert ("at310:1" in channels[0].stats()["tcp"]["links"]) == asks_root


def test_a_crowd_keeps_to_the_limit_on_children(net):
    producer = net.open("root", tree_max_children=3)
    crowd = [net.open(f"c{n}", "root:1", tree_max_children=3) for n in range(40)]
    for _ in range(30):
        net.run(0.05)
        assert max(len(net.tree(each)["children"]) for each in (producer, *crowd)) <= 3
    assert {net.tree(each)["state"] for each in crowd} == {"member"}
    assert max(net.tree(each)["depth"] for each in crowd) <= 6
    assert len(producer.peers) == 40


@pytest.mark.parametrize("load", [{"cpu": 0.71}, {"memory": 0.61}])
def test_a_loaded_unit_takes_no_child(net, load):
    producer, first = net.group(1, tree_max_cpu="70%", tree_max_memory="60%")
    net.sim.set_load(producer, **load)
    assert net.tree(net.enter("second"))["parents"] == [first.address]
    net.sim.set_load(producer, cpu=0.7, memory=0.6)
    net.run(1)
    assert net.tree(net.enter("third"))["parents"] == ["root:1"]


def test_with_two_parents_the_loss_of_one_delays_nothing(net):
    producer, *others = net.group(5, tree_improve=0)
    last = net.enter("last", tree_parents=2, tree_improve=0)
    net.run(10)
    parents = net.tree(last)["parents"]
    assert len(parents) == 2
    ancestors = net.tree(last)["ancestors"]
    assert set(parents) <= set(ancestors)
    inner = [x for x in others if x.address in parents]
    net.sim.crash(max(inner, key=lambda each: net.tree(each)["depth"]))
    net.stream(producer, range(50))
    net.run(0.6)
    assert net.numbers(last) == list(range(50))
    net.run(15)
    assert len(net.tree(last)["parents"]) == 2


def test_a_cut_off_unit_is_not_shut_out_by_those_who_have_it_as_a_second_parent(net):
    producer = net.open("root", tree_max_children=2)
    lost = net.enter("lost", tree_max_children=1, tree_improve=0)
    orphan = net.enter("orphan", "lost:1", tree_improve=0)
    net.run(1)
    other = net.enter("other", tree_improve=0, tree_parents=2)
    net.run(1)
    graft(net, other, orphan)
    net.run(1)
    assert {"root:1", "orphan:1"} <= set(net.tree(other)["parents"])
    net.member(producer).settings.max_children = 1
    lost.close()
    net.run(5)
    assert net.tree(orphan)["ancestors"] == ["other:1", "root:1"]


@pytest.mark.parametrize(("directness", "parent"), [(0, "at200:1"), (1, "root:1")])
def test_a_unit_moves_to_a_better_parent_and_misses_nothing(net, directness, parent):
    producer = net.open("root", **LINE, tree_max_children=1)
    net.enter("at900", **LINE)
    settings = LINE | {"tree_improve": 1, "tree_directness": directness}
    mover = net.enter("at210", **settings)
    net.run(1)
    assert net.tree(mover)["parents"] == ["at900:1"]
    net.stream(producer, range(2000))
    net.member(producer).settings.max_children = 3
    net.enter("at200", **LINE)
    net.run(21)
    assert net.tree(mover)["parents"] in ([parent], ["at200:1"])
    assert net.tree(mover)["distance"] == 210
    assert net.tree(mover)["moves"] >= 1
    assert net.numbers(mover) == list(range(2000))


@pytest.mark.parametrize("swap", [True, False])
def test_a_near_unit_takes_the_place_of_a_full_parents_far_child(net, swap):
    settings = LINE | {"tree_improve": 1000, "tree_swap": swap}
    producer = net.open("root", **settings, tree_max_children=2)
    far = [net.enter("at3000", **settings, tree_max_children=0), net.enter("at2000", **settings)]
    net.run(0.3)
    near = net.enter("at100", **settings | {"tree_improve": 1})
    net.stream(producer, range(1000))
    for _ in range(110):
        net.run(0.1)
        assert len(net.tree(producer)["children"]) <= 2
    assert (net.tree(near)["parents"] == ["root:1"]) is swap
    assert net.tree(near).get("swaps", 0) == swap
    assert all(net.numbers(each) == list(range(1000)) for each in (near, *far))


def test_a_joiner_looks_only_at_the_local_members_of_its_channel(net):
    producers, consumers = net.sim.node(listen="root:1"), net.sim.node(listen="c:1")
    for number in range(5):
        producers.open("dimi", name=f"c{number}")
        consumers.open("dimi", name=f"c{number}", join="root:1")
    (channel := consumers.open("dimi", join="dimi://root:1/c3")).ready()
    local = net.member(channel).local_members
    assert [each.name for each in local.known_as(["root:1/c3"])] == ["c:1/c3", "c:1/default"]
    channel.close()
    net.run(1)
    assert [each.name for each in local.known_as(["root:1/c3", "c:1/default"])] == ["c:1/c3"]


def test_distance_by_bandwidth(net):
    net.open("root", tree_measure="bandwidth", tree_max_children=2)
    slow, fast = net.enter("slow"), net.enter("fast")
    net.run(1)
    net.sim.throttle(slow, 2e6)
    for number in range(3):
        joiner = net.enter(f"j{number}", tree_max_children=0)
        net.run(1)
        assert net.tree(joiner)["parents"] == [fast.address]
    assert net.tree(joiner)["distance"] == pytest.approx(2 * 0.08, rel=0.25)


def test_distance_by_hops(make_net):
    net = make_net(Graph(routers=40))
    channels = {each.address: each for each in net.group(6, tree_measure="hops")}
    for address, channel in channels.items():
        path = [address, *net.tree(channel)["ancestors"]]
        hosts = [channels[each]._host for each in path]
        assert net.tree(channel)["distance"] == sum(map(net.sim.network.hops, hosts, hosts[1:]))


def test_a_unit_without_the_channels_measure_takes_part(net):
    producer = line(net, 100)[0]
    plain = net.enter("plain")
    producer.send("hello")
    net.run(1)
    assert payloads(plain) == ["hello"]


def graft(net, channel, parent):
    """Make a unit ask for this parent, whatever it knows of it."""
    member = net.member(channel)
    member.ctx.soon(member.requests.request, f"{parent.address}/default", 0.0, lambda _: None)


def test_a_descendant_refuses_its_ancestor(net):
    _, first, _, third = net.chain(3)
    graft(net, first, third)
    net.run(1)
    assert net.tree(first)["parents"] == ["root:1"]
    assert net.tree(third)["declined"] == 1


def test_a_cycle_that_forms_all_at_once_is_broken(net):
    producer, *ring = net.group(3)
    for channel, parent in zip(ring, [*ring[1:], ring[0]], strict=True):
        graft(net, channel, parent)
    formed = 0
    for _ in range(200):
        net.run(0.002)
        formed = formed or has_cycle({each.address: net.tree(each) for each in ring})
    assert formed
    assert not has_cycle({each.address: net.tree(each) for each in ring})
    assert sum(net.tree(each).get("cycles_broken", 0) for each in ring) >= 1
    producer.send("still whole")
    net.run(1)
    assert [payloads(each) for each in ring] == [["still whole"]] * 3


@pytest.mark.parametrize("stack", ["dimi", ["tree", "tcp"]])
def test_the_path_of_a_message_breaks_a_cycle_that_ancestors_miss(net, monkeypatch, stack):
    producer, *ring = net.group(3, stack=stack)
    monkeypatch.setattr(TreeNeighbours, "ancestors_changed", lambda *arguments: None)
    for channel, parent in zip(ring, [*ring[1:], ring[0]], strict=True):
        graft(net, channel, parent)
    net.run(1)
    assert has_cycle({each.address: net.tree(each) for each in ring})
    net.sim.throttle(producer, 1e5)  # So that the message is round before all have it directly.
    producer.send(bytes(2000))
    net.run(2)
    assert not has_cycle({each.address: net.tree(each) for each in ring})
    assert [len(each.received) for each in ring] == [1, 1, 1]


def test_units_leave_when_nobody_below_is_interested(net):
    producer, first, second, third = net.chain(3, tree_improve=0)
    dimi.leave(first)
    dimi.leave(second)
    producer.send("for the third")
    net.run(5)
    assert [payloads(each) for each in (first, second, third)] == [[], [], ["for the third"]]
    with pytest.raises(layerkit.ChannelClosed, match="has left"):
        first.ready()
    third.close()
    net.run(0.2)
    assert [net.tree(each)["state"] for each in (first, second)] == ["left", "left"]
    assert producer.peers == []


def test_the_channel_is_destroyed_when_its_root_is_gone(net):
    producer = net.open("root", tree_max_children=1)
    consumers = [net.enter(f"c{n}", dimi.url(producer), tree_max_children=1) for n in range(3)]
    producer.send("last")
    net.run(1)
    net.sim.crash(producer)
    net.run(30)
    for consumer in consumers:
        assert payloads(consumer) == ["last"]
        assert net.told(consumer, dimi.RootGone) == [dimi.RootGone("dimi://root:1/default")]
        assert (consumer.peers, net.tree(consumer)["state"]) == ([], "destroyed")
        with pytest.raises(dimi.ChannelDestroyed, match="root is gone"):
            consumer.ready()


def test_consumers_that_joined_by_address_follow_a_restarted_producer(net):
    producer, *consumers = net.chain(3)
    by_url = net.enter("url", dimi.url(producer))
    producer.send("old")
    net.run(1)
    net.sim.crash(producer)
    net.open("root").send("new")
    net.run(3)
    assert [payloads(each) for each in consumers] == [["old", "new"]] * 3
    assert [len(net.told(each, dimi.RootGone)) for each in consumers] == [1, 1, 1]
    assert (payloads(by_url), net.tree(by_url)["state"]) == (["old"], "destroyed")


def test_the_tree_alone_floods(net):
    producer, *consumers = net.group(6, stack=["tree", "tcp"], tree_parents=2)
    net.run(5)
    net.stream(producer, range(20))
    net.run(1)
    assert [sorted(payloads(each)) for each in consumers] == [list(range(20))] * 6
    assert consumers[-1].received[0].source == "root:1"
    assert drops(consumers[-1])["duplicate"] == 20


def test_the_tree_alone_does_not_blame_its_parent_while_it_reads_nothing(net):
    producer, consumer = net.group(1, stack=["tree", "tcp"], app_inbox=4)
    net.sim.slow(consumer, float("inf"))
    net.stream(producer, range(20))
    net.run(60)
    net.sim.slow(consumer, 0)
    net.run(1)
    assert payloads(consumer) == list(range(20))
    assert "parents_lost" not in net.tree(consumer)


def test_a_tree_with_and_one_without_a_stream_say_that_they_do_not_fit(net):
    producer, consumer = net.open("root", stack=["tree", "tcp"]), net.open("c", "root:1")
    net.run(1)
    assert "`stream`" in str(net.told(producer, layerkit.notices.Mismatch)[0])
    assert "`stream`" in str(net.told(consumer, layerkit.notices.Mismatch)[0])
