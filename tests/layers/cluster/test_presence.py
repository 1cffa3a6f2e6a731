import math
from typing import ClassVar

import pytest

from layerkit import ConfigError, Layer, events
from layerkit.sim import Radio, Simulation, Wired
from tests.layers.cluster.support import Cluster
from tests.support import SOAK, layers_of

OTHER_STACKS = {name: ["presence", *layers_of(name)] for name in ("tcp", "udp", "livefeeds", "dsr")}


def kill(sim, node):
    """As SIGKILL does: the machine stays up, resets its connections and refuses new ones."""
    sim.crash(node)
    sim.open(["udp"], listen=node.address)


def test_every_view_has_every_member_and_its_meta():
    group = Cluster(30)
    for node in group.nodes:
        assert node.view.members == {f"n{n}:1": {"number": n} for n in range(30)}
        assert len(node.peers) == node.stats()["presence"]["members"] - 1 == 29
        joined = [each for _, view in group.views[node] for each in view.joined]
        assert sorted(joined) == sorted(node.view.members)
    with pytest.raises(TypeError):
        node.view.members["x:1"] = {}


def test_ready_means_that_the_view_has_all_that_the_contacts_had():
    group = Cluster(30)
    late = group.open(30, join="n17:1")
    late.ready()
    assert len(late.view.members) == len(group.views[late][-1][1].members) == 31


@pytest.mark.parametrize(("how", "within"), [("close", 1), ("kill", 3), ("crash", 15)])
@pytest.mark.parametrize("size", [2, 3, 200 if SOAK else 25])
def test_a_departure_is_seen_in_time(size, how, within):
    group = Cluster(size, network=Wired(loss=0.02))
    sim, (*stayers, leaver) = group.sim, group.nodes
    sim.run(10)
    if how == "close":
        leaver.close()
    else:
        (kill if how == "kill" else Simulation.crash)(sim, leaver)
    sim.run(within)
    assert group.agree(stayers)
    sim.run(30)
    assert {gone for *_, gone in group.departures(stayers)} == {leaver.address}
    assert len(group.departures(stayers)) == len(stayers)


@pytest.mark.parametrize("step", [0, 3600])
def test_a_restart_is_a_leave_and_then_a_join(step):
    group = Cluster(5)
    group.sim.crash(group.nodes.pop())
    if step:  # Its clock was far ahead in its last life.
        ahead = group.sim.node(listen="n4:1")
        group.sim.step_clock(ahead, step)
        ahead.open("cluster", join="n0:1").ready()
        group.sim.run(1)
        group.sim.crash(ahead)
    group.open(4, meta="again").ready()
    group.sim.run(1)
    for node in group.nodes:
        (_, before), (_, after) = group.views[node][-2:]
        assert (before.left, after.joined) == (("n4:1",), ("n4:1",))
        assert "n4:1" not in before.members
        assert after.members["n4:1"] == "again"


@pytest.mark.parametrize("few", [1, 2, 20])
def test_the_sides_of_a_partition_go_on_apart_and_merge(few):
    group = Cluster(200 if SOAK else 40)
    sides = group.nodes[:few], group.nodes[few:]
    group.sim.partition(*sides)
    group.sim.run(15)
    assert all(map(group.agree, sides))
    group.sim.run(60)
    group.sim.heal()
    group.sim.run(60)
    assert group.agree(group.nodes)
    for side in sides:
        own = {each.address for each in side}
        assert not [each for each in group.departures(side) if each[2] in own]


@pytest.mark.parametrize("fault", ["none", "freezes", "cuts"])
def test_no_false_departure(fault):
    size, minutes = (200, 60) if SOAK else (16, 3)
    group = Cluster(size, network=Wired(loss=0.02))
    sim, draw = group.sim, group.sim.random
    for _ in range(minutes):
        if fault == "freezes":
            sim.freeze(draw.choice(group.nodes), 5)
        elif fault == "cuts":
            sim.heal()
            for node in draw.sample(group.nodes, size // 8):
                presence = node._core.bound.contexts[3].session.layer
                watched = next(presence._table.successors(0))
                sim.cut(*draw.sample([node, watched], 2))
        sim.run(60)
    assert group.departures() == []
    assert group.agree(group.nodes)


def test_a_node_that_was_frozen_for_long_accuses_nobody_and_comes_back():
    group = Cluster(10)
    group.sim.freeze(frozen := group.nodes[4], 40)
    group.sim.run(55)
    assert {gone for *_, gone in group.departures()} == {frozen.address}
    assert group.agree(group.nodes)


def test_a_node_that_hears_nobody_accuses_nobody():
    group = Cluster(10)
    *others, deaf = group.nodes
    for other in others:
        group.sim.cut(other, deaf)
    group.sim.run(60)
    assert {gone for *_, gone in group.departures(others)} <= {deaf.address}
    assert list(deaf.view.members) == [deaf.address]


def test_a_member_whose_application_has_stopped_reading_stays():
    group = Cluster(6, settings={"app.inbox": 4})
    group.sim.slow(stuck := group.nodes[3], math.inf)
    for number in range(5000):
        group.nodes[0].send([number, bytes(500)])
    group.sim.run(20)
    late = group.open(6)
    group.sim.run(100)
    assert stuck._intake.paused
    group.sim.slow(stuck, 0)
    group.sim.run(20)
    assert group.departures() == []
    assert group.agree([*group.nodes, late])


def upkeep(size):
    group = Cluster(size)
    group.sim.run(70)  # Links that joining made have closed by then.
    before = sum(each["bytes_sent"] for each in group.sim.traffic().values())
    group.sim.run(60)
    return (sum(each["bytes_sent"] for each in group.sim.traffic().values()) - before) / 60 / size


def test_idle_upkeep_is_small_and_does_not_grow_with_the_group():
    small, large = upkeep(20), upkeep(200 if SOAK else 50)
    assert large < 2000
    assert large < 1.25 * small


def test_an_observer_sees_changes_and_is_not_seen():
    group = Cluster(5)
    observer = group.open(9, settings={"presence.observer": True})
    observer.ready()
    assert len(observer.view.members) == 5
    group.sim.run(30)
    group.nodes.pop().close()
    group.nodes.append(group.open(5))
    group.sim.run(1)
    assert group.agree(group.nodes)
    assert observer.view.members == group.nodes[0].view.members


@pytest.mark.parametrize("name", OTHER_STACKS)
def test_it_works_on_other_stacks(name):
    network = Radio(area=(300, 300)) if name == "dsr" else None
    group = Cluster(8, OTHER_STACKS[name], network=network)
    group.sim.run(5)
    assert group.agree(group.nodes)
    group.sim.crash(group.nodes.pop())
    group.sim.run(15)
    assert group.agree(group.nodes)


def test_a_stack_without_views_names_the_layer_to_add():
    sim = Simulation()
    for options in ({"meta": 1}, {"on_view": print}):
        with pytest.raises(ConfigError, match="needs the layer `presence`"):
            sim.open("gossip", **options)
    with pytest.raises(ConfigError, match="`view` needs the layer `presence`"):
        sim.open("gossip").view  # noqa: B018


@pytest.mark.parametrize(("meta", "says"), [("x" * 2000, "1024 at most"), ({1}, "a set cannot")])
def test_meta_is_a_small_payload(meta, says):
    with pytest.raises(ConfigError, match=f"meta: .*{says}"):
        Simulation().open("cluster", meta=meta)


def test_an_on_view_that_raises_is_a_notice_that_names_the_view():
    sim = Simulation(strict=False)
    node = sim.open("cluster", on_view=lambda view: 1 / 0)
    sim.run(1)
    assert str(node.notices()[0]).startswith("`app` failed on View: ZeroDivisionError")


class Verdicts(Layer):
    """A failure detector whose verdicts the test gives."""

    provides = (events.Suspect, events.Alive)
    hides = ()
    contexts: ClassVar = {}

    def on_open(self, ctx):
        self.contexts[ctx.address] = ctx


def with_detector(is_above):
    sim, members = Simulation(1), ["a:1", "b:1", "c:1"]
    stack = layers_of("cluster")
    stack.insert(0 if is_above else -1, Verdicts)
    settings = {"presence.timeout": 40}
    nodes = [sim.open(stack, listen=each, join=members, settings=settings) for each in members]
    sim.run(10)
    ctx = Verdicts.contexts["a:1"]
    return sim, nodes, ctx.down if is_above else ctx.up


@pytest.mark.parametrize("is_above", [False, True])
def test_a_suspect_leaves_this_view_alone_until_it_is_said_to_be_alive(is_above):
    sim, (a, _, c), say = with_detector(is_above)
    for peer in ("b:1", "a:1", "stranger:1"):
        say(events.Suspect(peer))
    for seconds in (0.1, 120):
        sim.run(seconds)
        assert (sorted(a.view.members), len(c.view.members)) == (["a:1", "c:1"], 3)
    assert a.stats()["presence"]["suspected"] == ["b:1"]
    say(events.Alive("b:1"))
    sim.run(0.1)
    assert len(a.view.members) == 3


def test_a_suspect_that_nobody_reaches_leaves_every_view_early():
    sim, (_, b, c), say = with_detector(is_above=False)
    sim.freeze(b, 100)
    say(events.Suspect("b:1"))
    sim.run(15)
    assert sorted(c.view.members) == ["a:1", "c:1"]


def test_suspicion_does_not_outlast_a_restart():
    sim, (a, b, _), say = with_detector(is_above=False)
    say(events.Suspect("b:1"))
    sim.crash(b)
    sim.open("cluster", listen="b:1", join="c:1")
    sim.run(5)
    assert len(a.view.members) == 3
