"""Every source of contacts, on every stack of equals, in the simulator."""

import pytest

import layerkit
from layerkit import notices
from layerkit.sim import Simulation
from tests.support import drops, payloads

STACKS = ["tcp", "udp", "cluster", "gossip", "gossip-eager", "livefeeds", "dsr", "dsr-walk"]
FORMS = ["local", "dir", "range", "name", "function"]
SEALED = ["frag", "fifo", {"secure": {"secret": "long enough to draw no warning"}}, "udp"]


class Group:
    """Nodes that are all opened with the same arguments."""

    def __init__(self, stack, form, seed=0):
        self.sim, self.stack, self.form = Simulation(seed), stack, form
        self.nodes = []

    def start(self, count=1):
        for _ in range(count):
            join = {
                "local": "local:shop",
                "dir": "dir:/mnt/shop",
                "range": "box:7000-7015",
                "name": "shop:7000",
                "function": lambda: [each.address for each in self.nodes],
            }[self.form]
            self.nodes.append(self.sim.open(self.stack, listen="box:7000-7015", join=join))
            self.nodes[-1].subscribe()
            self.sim.alias("shop:7000", *(each.address for each in self.nodes))
        return self.nodes[-1]


def all_hear(sim, senders, nodes, seconds=5):
    for sender in senders:
        sender.send(f"from {sender.address} at {sim.now}")
    sent = {each: f"from {each.address} at {sim.now}" for each in senders}
    sim.run(seconds)
    missed = [
        (sender.address, node.address)
        for sender, text in sent.items()
        for node in nodes
        if node is not sender and text not in payloads(node)
    ]
    assert not missed


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stack", [*STACKS, pytest.param(SEALED, id="sealed")])
def test_nodes_with_the_same_arguments_form_one_group(stack, form):
    group = Group(stack, form)
    group.start(4)
    group.sim.run(2)
    assert all(each.is_ready for each in group.nodes)
    group.sim.run(20)
    group.start().ready(2)
    group.sim.run(20 if stack == "dsr-walk" else 1)
    all_hear(group.sim, group.nodes, group.nodes)
    assert [each.notices() for each in group.nodes] == [[]] * 5


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stack", STACKS)
def test_a_node_that_finds_only_itself_is_ready_alone_and_quiet(stack, form):
    group = Group(stack, form)
    alone = group.start()
    alone.ready(1.5)
    group.sim.run(100)
    assert (alone.peers, alone.notices()) == ([], [])


@pytest.mark.parametrize("form", ["local", "range", "function"])
@pytest.mark.parametrize("stack", ["tcp", "udp"])
def test_what_is_sent_at_once_reaches_every_node_that_is_found(stack, form):
    group = Group(stack, form)
    group.start(3)
    group.sim.run(10)
    all_hear(group.sim, [group.start()], group.nodes)


@pytest.mark.parametrize("stack", ["tcp", "udp", pytest.param(SEALED, id="sealed")])
@pytest.mark.parametrize("form", ["local", "range"])
def test_a_node_that_has_closed_is_owed_nothing(stack, form):
    group = Group(stack, form)
    group.start(3)
    group.sim.run(10)
    leaver, sender, stayer = group.nodes
    leaver.close()
    for number in range(300):
        group.sim.run(0.2)
        sender.send(number)
    sender.close()
    group.sim.run(5)
    assert (payloads(stayer), sender.left, sender.notices()) == (list(range(300)), 0, [])


@pytest.mark.parametrize("shown_to", ["all", "the first", "the last"])
@pytest.mark.parametrize(
    ("stack", "size"),
    [
        ("cluster", 3),
        ("cluster", 15),
        ("gossip", 3),
        ("gossip", 20),
        ("livefeeds", 5),
        ("dsr", 3),
        ("dsr-walk", 3),
    ],
)
def test_groups_that_formed_apart_merge_when_a_source_shows_them_each_other(stack, size, shown_to):
    """On `livefeeds` the last node is a sub node, which has no view."""
    sim, known = Simulation(), {}
    sides = [[f"{side}{number}:1" for number in range(size)] for side in "ab"]
    nodes = []
    for side in sides:
        for number, name in enumerate(side):
            known[name] = side[:number]
            nodes.append(sim.open(stack, listen=name, join=lambda name=name: known[name]))
            nodes[-1].subscribe()
            nodes[-1].ready()
    sim.run(30)
    assert all(peer[0] == each.address[0] for each in nodes for peer in each.peers)
    if shown_to == "all":
        known.update(dict.fromkeys(known, sides[0] + sides[1]))
    else:
        index = 0 if shown_to == "the first" else -1
        known[sides[0][index]] = [sides[1][index]]
    sim.run(200 if stack == "dsr-walk" else 20)
    if stack == "cluster":
        assert {len(each.view.members) for each in nodes} == {2 * size}
    all_hear(sim, [nodes[0], nodes[-1]], nodes, seconds=20)


@pytest.mark.parametrize("form", ["dir", "range", "name"])
@pytest.mark.parametrize("stack", ["tcp", "cluster", "livefeeds"])
def test_nodes_that_started_in_a_partition_merge_when_it_heals(stack, form):
    group = Group(stack, form)
    group.start(6)
    group.sim.partition(group.nodes[:3], group.nodes[3:])
    group.sim.run(100)
    group.sim.heal()
    group.sim.run(70)
    all_hear(group.sim, group.nodes, group.nodes)


def test_a_newcomer_to_a_large_group_unsettles_few_views():
    sim = Simulation()
    nodes = [sim.open("gossip", join="local:shop") for _ in range(60)]
    sim.run(30)
    before = [set(each.peers) for each in nodes]
    nodes.append(sim.open("gossip", join="local:shop"))
    sim.run(10)
    assert sum(set(each.peers) != old for each, old in zip(nodes, before, strict=False)) < 40
    all_hear(sim, nodes[-1:], nodes)


@pytest.mark.parametrize(("form", "seconds"), [("local", 0), ("dir", 17)])
def test_a_dead_nodes_file_is_counted_and_holds_nobody_up_for_long(form, seconds):
    group = Group("gossip", form)
    group.start()
    group.sim.crash(dead := group.start())
    group.sim.crash(group.nodes[0])
    heir = group.start()
    assert heir.address != dead.address
    heir.ready(seconds)
    assert drops(heir)["stale_contact_file"] == 2


@pytest.mark.parametrize("stack", ["tcp", "udp"])
@pytest.mark.parametrize("join", ["local:shop", "box:7000-7003"])
def test_only_nodes_with_the_same_channel_are_contacts(stack, join):
    sim = Simulation()
    both = sim.node(listen="box:7000-7003", join=join)
    news, bids = both.open(stack, name="news"), both.open(stack, name="bids")
    reader, other = (
        sim.open(stack, name=name, listen="box:7000-7003", join=join) for name in ("news", "other")
    )
    sim.run(30)
    assert all(each.is_ready and not each.notices() for each in (news, bids, reader, other))
    assert (news.peers, bids.peers, other.peers) == ([reader.address], [], [])


@pytest.mark.parametrize("stack", ["tcp", "udp", pytest.param(SEALED, id="sealed")])
def test_every_address_behind_a_name_is_a_contact(stack):
    sim = Simulation()
    pods = [sim.open(stack, listen=f"pod{number}:1") for number in range(4)]
    sim.alias("shop:1", "pod0:1", "pod1:1", "pod2:1", "[2001:db8::1]:1")
    client = sim.open(stack, join="shop:1")
    client.ready()
    all_hear(sim, [client], pods[:3])
    sim.alias("shop:1", "pod1:1", "pod3:1")
    sim.run(11)
    all_hear(sim, [client], pods)
    assert ([len(each.received) for each in pods], client.notices()) == ([2, 2, 2, 1], [])


def test_a_link_outlasts_a_source_that_stops_showing_its_peer():
    sim, shown = Simulation(), ["a:1"]
    a = sim.open("tcp", listen="a:1")
    b = sim.open("tcp", listen="b:1", join=lambda: shown)
    b.ready()
    shown.clear()
    sim.run(60)
    assert (a.peers, b.peers) == (["b:1"], ["a:1"])
    a.close()
    sim.run(5)
    dials = b.stats()["tcp"]["dials"]
    sim.run(60)
    assert b.stats()["tcp"]["dials"] == dials


@pytest.mark.parametrize(
    ("answer", "told"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: None, "it returned NoneType, not a list of addresses"),
        (lambda: [("a", 1)], "is not an address"),
    ],
)
def test_a_function_that_fails_is_a_notice_and_is_asked_again(answer, told):
    sim = Simulation()
    sim.open("gossip", listen="a:1")

    def registry():
        return answer() if sim.now < 20 else ["a:1"]

    node = sim.open("gossip", join=registry)
    sim.run(19)
    failure, waiting = node.notices()
    assert isinstance(failure, notices.HandlerFailed) and told in str(failure)
    assert str(waiting) == "not joined yet; still trying registry()"
    assert not node.is_ready
    node.ready(4)
    assert node.peers == ["a:1"]


def test_a_source_that_fails_does_not_hold_up_the_other_contacts():
    sim = Simulation()
    sim.open("gossip", listen="a:1")
    sim.open("gossip", join=["a:1", lambda: 1 / 0]).ready(1)


def test_a_plain_contact_is_waited_for_beside_an_empty_source():
    sim = Simulation()
    node = sim.open("gossip", join=["local:shop", "a:1"])
    sim.run(10)
    assert not node.is_ready


def test_a_range_gives_its_first_free_port_and_says_when_it_is_full():
    sim = Simulation()
    nodes = [sim.open("udp", listen="box:7000-7002") for _ in range(3)]
    assert [each.address for each in nodes] == ["box:7000", "box:7001", "box:7002"]
    with pytest.raises(layerkit.ListenError, match="box:7000-7002: all 3 ports are in use"):
        sim.open("udp", listen="box:7000-7002")
    sim.crash(nodes[1])
    assert sim.open("udp", listen="box:7000-7002").address == "box:7001"


@pytest.mark.parametrize("join", ["local:shop", "dir:shop", "box:1-9", list])
def test_dimi_refuses_sources(join):
    with pytest.raises(layerkit.ConfigError, match="this stack has one producer"):
        Simulation().open("dimi", join=join)


async def coroutine():
    return []


@pytest.mark.parametrize(
    ("join", "told"),
    [
        ("local:", "a name has up to 60 letters"),
        ("local:../x", "a name has up to 60 letters"),
        ("dir:", "names no folder"),
        ("box:9-1", "not a range of ports"),
        ("box:0-9", "not a range of ports"),
        ("box:1-5000", "at most 1024"),
        ("box:65535-65536", "not a range of ports"),
        ("0.0.0.0:1-9", "give its host"),
        (coroutine, "cannot be async"),
        (7000, "not an address"),
    ],
)
def test_a_mistake_in_join_is_explained(join, told):
    with pytest.raises(layerkit.ConfigError, match=f"^join: .*{told}"):
        Simulation().open("gossip", join=join)


def test_hosts_named_local_and_dir_are_still_hosts():
    sim = Simulation()
    for name in ("local:7000", "dir:7000"):
        sim.open("tcp", listen=name)
    node = sim.open("tcp", join=["local:7000", "dir:7000"])
    node.ready()
    assert sorted(node.peers) == ["dir:7000", "local:7000"]
