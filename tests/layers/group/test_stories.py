"""Ten stories that broke other systems."""

import pytest

from layerkit import events, notices
from layerkit.testing import History
from layerkit.testing.history import Restored
from tests.layers.group.support import Members

pytestmark = pytest.mark.parametrize("transport", ["tcp", "udp"])


def addresses(*nodes):
    return {each.address for each in nodes}


def test_a_frozen_leader_is_told_that_it_was_out_and_gets_the_state_again(transport):
    group = Members(3, transport=transport)
    leader, second, _ = group.nodes
    before = leader.view
    group.sim.freeze(leader, 20)
    began = group.sim.now
    group.submit(second)
    assert group.sim.now - began < 5
    group.send(leader)  # It sends as it wakes, still believing that it leads.
    group.check(after=40)
    steps = group.history[leader].steps
    _, out, restored, back = steps[steps.index(before) + 1 :][:4]
    assert (out.primary, list(out.members)) == (False, [leader.address])
    assert restored == Restored(("m1",))
    assert (back.primary, back.leader) == (True, second.address)
    assert any(isinstance(each, notices.Excluded) for each in leader.notices())


@pytest.mark.parametrize("stack", ["group", "replicated"])
def test_two_sides_heal_in_one_step(transport, stack):
    group = Members(3, stack, transport)
    group.sim.partition(group.nodes[:1])
    group.sim.run(30)
    seen = [len(group.views(node)) for node in group.nodes]
    group.sim.heal()
    group.check()
    following = [group.views(node)[count:] for node, count in zip(group.nodes, seen, strict=True)]
    assert [len(each) for each in following] == [1, 1, 1]
    assert len({(each[0].epoch, *each[0].members) for each in following}) == 1


@pytest.mark.parametrize("moment", ["group.prepare", "group.promise", "group.install"])
def test_a_node_that_joins_and_dies_within_one_view_change_leaves_no_ghost(transport, moment):
    group = Members(3, transport=transport)
    joiner = group.open(3)
    died = group.when(moment, lambda packet: group.crash(joiner))
    group.sim.run(0.5)
    assert died
    asker, *others = group.nodes
    assert addresses(*others) <= asker.gather("who?", timeout=10).keys()
    group.check()
    assert asker.gather("who?") == {each.address: group.history[each].name for each in others}


@pytest.mark.parametrize("stack", ["group", "replicated"])
def test_a_coordinators_last_view_reaches_only_one_member(transport, stack):
    def lose_the_rest(packet):
        for node in rest:
            if node._host is not packet.target:
                group.sim.cut(coordinator, node)
        group.sim.at(group.sim.now + 0.01, lambda: group.crash(coordinator))

    group = Members(5, stack, transport)
    coordinator, *rest, last = sorted(group.nodes, key=lambda node: node.address)
    struck = group.when("group.install", lose_the_rest)
    group.send(*rest)
    last.close()
    group.history[last].is_alive = False
    group.sim.run(1)
    assert struck
    joiner = group.open(7)
    joiner.ready()
    group.check()
    assert set(joiner.view.members) == addresses(*rest, joiner)


@pytest.mark.parametrize("delay", [0.001, 0.003, 0.005])
def test_the_sequencer_dies_while_another_member_sends(transport, delay):
    group = Members(3, transport=transport)
    sequencer, sender, other = group.nodes
    group.sim.at(group.sim.now + 0.1 + delay, lambda: group.crash(sequencer))
    for _ in range(600):
        group.send(sender)
        group.sim.run(0.001 if group.sent < 200 else 0.01)
    group.check()
    assert group.history[other].applied == [f"m{number}" for number in range(1, 601)]


def test_a_partition_with_writers_on_both_sides_loses_no_acknowledged_write(transport):
    group = Members(5, transport=transport, settings={"primary.expect": 5})
    minority, majority = group.nodes[:2], group.nodes[2:]
    group.submit(minority[0])
    group.sim.partition(minority, majority)
    with pytest.raises(TimeoutError, match="may still be applied"):
        group.submit(minority[0])
    assert group.submit(majority[0]) == 2
    assert [each.view.primary for each in group.nodes] == [False] * 2 + [True] * 3
    assert "2 of the 5 voters" in str(minority[0].notices())
    group.sim.heal()
    group.check()
    assert group.history[minority[1]].applied == ["m1", "m3", "m2"]


def test_all_restart_one_by_one_and_then_all_but_one_at_once(transport):
    group = Members(3, transport=transport)
    for place, node in enumerate(group.nodes):
        group.submit(node)
        group.crash(node)
        group.nodes[place] = group.open(node)
        group.nodes[place].ready()
    group.check()
    survivor, *others = group.nodes
    assert group.history[survivor].applied == ["m1", "m2", "m3"]

    group.crash(*others)
    others = [group.open(each) for each in others]
    group.check(after=120)
    assert not any(each.view.primary or each.is_ready for each in (survivor, *others))
    assert group.history[survivor].applied == ["m1", "m2", "m3"]
    assert "events.Reset()" in str(others[0].notices()[-1])
    others[0].signal(events.Reset())
    others[1].ready()
    assert group.submit(others[1]) == 4
    group.check()


@pytest.mark.parametrize("accuser", range(3))
@pytest.mark.parametrize("lives", [3.6, 6])
def test_a_slow_node_accuses_a_healthy_one_and_then_dies(transport, accuser, lives):
    group = Members(3, transport=transport)
    slow = group.nodes.pop(accuser)
    group.sim.cut(group.nodes[0], slow)
    group.sim.run(lives)
    group.crash(slow)
    group.check()
    for node in group.nodes:
        assert node.view.primary
        assert {gone for view in group.views(node) for gone in view.left} == {slow.address}


@pytest.mark.parametrize("middle", range(3))
def test_a_chain_of_three_keeps_a_stable_primary(transport, middle):
    group = Members(3, transport=transport)
    between = group.nodes.pop(middle)
    group.sim.cut(*group.nodes)
    group.sim.cut(*reversed(group.nodes))
    seen = len(group.views(between))
    for _ in range(60):
        group.submit(between)
        group.sim.run(10)
    (view,) = group.views(between)[seen:]
    assert (view.primary, set(view.members)) == (True, addresses(between, group.nodes[0]))
    assert len(group.views(group.nodes[1])) <= seen + 1
    group.sim.heal()
    group.check()


class Large(History):
    def snapshot(self):
        return [self.applied, bytes(3_000_000)]

    def restore(self, snapshot):
        super().restore(snapshot[0])


@pytest.mark.parametrize("slow", ["link", "snapshot", "restore"])
def test_a_snapshot_takes_longer_than_every_timeout(transport, slow):
    settings = {"primary.expect": 1, "app.inbox": 20}
    group = Members(0, transport=transport, settings=settings, join="n0:1")
    for number in range(3):
        group.nodes.append(group.open(number, Large(f"large {number}")))
        group.nodes[-1].ready()
    sender, _, donor = group.nodes
    joiner = group.open(3, Large("joiner"))
    if slow == "link":
        group.sim.throttle(joiner, 400e3)
    else:  # The application's next call takes a minute.
        victim = donor if slow == "snapshot" else joiner
        group.when("primary.attempt", lambda packet: group.sim.slow(victim, 60))
        group.sim.at(group.sim.now + 59, lambda: group.sim.slow(victim, 0))
    for _ in range(500):
        group.send(sender)
        group.sim.run(0.1)
    assert not group.history[joiner].applied
    group.check(after=40)
    assert not any(view.left for node in group.history for view in group.views(node))
    assert len(group.history[joiner].applied) == 500
