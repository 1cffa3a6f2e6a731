"""Founding, meeting another group, resets, differing settings, and joins that go badly."""

import math

import attrs
import pytest

from layerkit import STOP, Layer, LayerkitError, Sendable, events, notices, up
from layerkit.sim import Wired
from tests.layers.group.support import Members

pytestmark = pytest.mark.parametrize("transport", ["tcp", "udp"])


def newcomers(group, count=3, first=10, **options):
    """They list each other, and the group's members."""
    numbers = range(first, first + count)
    contacts = [f"n{each}:1" for each in (*range(group.count), *numbers)]
    return [group.open(each, **{"join": contacts} | options) for each in numbers]


def told(node, kind):
    return " ".join(str(each) for each in node.notices() if isinstance(each, kind))


def rival_of(group, writes):
    """A second group, founded while the first was out of reach."""
    group.sim.partition(group.nodes)
    rivals = newcomers(group)
    rivals[0].ready()
    for _ in range(writes):
        group.submit(rivals[0])
    group.sim.run(1)
    return rivals


# Two histories


@pytest.mark.parametrize("late", [0.02, 2.5])
def test_newcomers_wait_for_contacts_that_answer_late(transport, late):
    group = Members(3, transport=transport)
    group.submit(group.nodes[0])
    for node in group.nodes:
        group.sim.freeze(node, late)
    assert group.submit(newcomers(group)[0]) == 2
    group.check()


def test_newcomers_that_reach_one_member_neither_found_a_group_nor_take_that_member(transport):
    group = Members(3, transport=transport)
    reached, *walled = group.nodes
    view, visitors = reached.view, newcomers(group, 4)
    for visitor in visitors:
        for member in walled:
            group.sim.cut(visitor, member)
            group.sim.cut(member, visitor)
    group.sim.run(20)
    assert reached.view == view
    assert not any(each.view.primary for each in visitors)
    assert "founds no group while one may exist" in told(visitors[0], notices.NoPrimary)
    group.crash(walled[0])  # Two of three voters still count for more than four newcomers.
    assert group.submit(reached) == 1
    group.sim.heal()
    group.check()


def test_a_contact_that_never_answers_delays_the_founding_by_its_timeout(transport):
    group = Members(1, transport=transport)
    group.sim.freeze(group.nodes[0], 100)
    founders = newcomers(group)
    group.sim.run(2.9)
    assert not founders[0].view.primary
    founders[0].ready(1.5)


def test_contacts_that_answer_under_other_names_do_not_delay_the_founding(transport):
    group = Members(0, transport=transport)
    for number in range(3):
        group.sim.alias(f"name{number}:1", f"n{10 + number}:1")
    newcomers(group, join=[f"name{each}:1" for each in range(3)])[0].ready(1)


@pytest.mark.parametrize("was_reset", ["older", "younger", None])
@pytest.mark.parametrize("writes", [0, 1])
def test_the_younger_group_ends_however_much_it_has_done(transport, was_reset, writes):
    def reset(nodes):
        group.crash(*nodes[1:])
        del nodes[1:]
        group.sim.run(6)
        nodes[0].signal(events.Reset())
        nodes[0].ready()

    group = Members(3, transport=transport)
    for _ in range(writes):
        group.submit(group.nodes[0])
    rivals = rival_of(group, writes=5)
    if was_reset:
        reset(group.nodes if was_reset == "older" else rivals)
    views = len(group.views(group.nodes[0]))
    group.sim.heal()
    group.sim.run(20)
    for rival in rivals:
        with pytest.raises(LayerkitError, match="began apart"):
            rival.ready()
        assert len(group.history[rival].applied) == 5
    assert len(group.views(group.nodes[0])) == views
    assert group.submit(group.nodes[0]) == writes + 1


def test_a_younger_group_that_has_applied_nothing_joins_the_older(transport):
    group = Members(3, transport=transport)
    group.submit(group.nodes[0])
    rivals = rival_of(group, writes=0)
    epoch = rivals[0].view.epoch
    group.sim.heal()
    group.sim.run(20)
    assert (group.submit(rivals[0]), len(rivals[0].view.members)) == (2, 6)
    assert rivals[0].view.epoch > epoch


def test_a_survivor_without_its_majority_and_a_younger_group_both_wait_for_the_operator(transport):
    group = Members(3, transport=transport)
    survivor = group.nodes[0]
    group.submit(survivor)
    group.crash(*group.nodes[1:])
    rivals = rival_of(group, writes=2)
    group.sim.heal()
    group.sim.run(30)
    assert (group.submit(rivals[0]), group.history[survivor].applied) == (3, ["m1"])
    assert "another group" in told(survivor, notices.Refused)
    assert "another group" in told(rivals[0], notices.Refused)
    survivor.signal(events.Reset())
    group.sim.run(5)
    assert group.submit(survivor) == 2
    with pytest.raises(LayerkitError, match="began apart"):
        rivals[0].ready()


def test_sides_that_were_both_reset_do_not_overwrite_each_other(transport):
    group = Members(3, transport=transport)
    once, twice, lost = group.nodes
    group.crash(lost)
    group.sim.partition([once])
    group.sim.run(6)
    for node in (once, twice):
        node.signal(events.Reset())
        group.submit(node)
    guest = group.open(5, join=twice.address)
    guest.ready()
    group.crash(guest)
    group.sim.run(6)
    twice.signal(events.Reset())
    twice.ready()
    group.sim.heal()
    group.sim.run(30)
    with pytest.raises(LayerkitError, match="began apart"):
        once.ready()
    assert [group.history[each].applied for each in (once, twice)] == [["m1"], ["m2"]]


# The fence


@pytest.mark.parametrize(("clock", "step"), [(True, 0), (True, -3600), (False, 0)])
def test_the_epoch_rises_across_a_reset(transport, clock, step):
    group = Members(3, transport=transport, settings={"primary.clock": clock})
    survivor, *lost = group.nodes
    group.sim.partition([survivor])
    group.sim.run(6)
    for number in range(5, 8):
        lost.append(group.open(number))
        lost[-1].ready()
    group.crash(*lost)
    group.sim.step_clock(survivor, step)
    survivor.signal(events.Reset())
    survivor.ready()
    assert survivor.view.epoch > lost[-1].view.epoch


def test_the_epoch_rises_across_a_restart_of_all(transport):
    group, epochs = Members(0, transport=transport), []
    for size in (6, 3):
        nodes = newcomers(group)
        nodes[0].ready()
        for number in range(3, size):
            nodes.append(group.open(number, join=nodes[0].address))
            nodes[-1].ready()
        epochs.append(nodes[-1].view.epoch)
        group.crash(*nodes)
    assert epochs[0] < epochs[1]


# Settings


def test_members_that_expect_different_sizes_decide_alike(transport):
    group = Members(3, transport=transport)
    for place, node in enumerate(group.nodes):
        group.crash(node)
        group.nodes[place] = group.open(node, settings={"primary.expect": 5})
        assert group.submit(group.nodes[place]) == place + 1
        if not place:
            assert "`primary.expect` is 5" in told(group.nodes[1], notices.Mismatch)
            assert "the view uses 5" in told(group.nodes[0], notices.Mismatch)
    group.check()


def test_the_largest_expect_counts_at_the_founding(transport):
    group = Members(2, transport=transport, settings={"primary.expect": 4})
    hasty = group.open(2, settings={"primary.expect": 3})
    group.sim.run(10)
    assert "3 of the 4 members" in told(hasty, notices.NoPrimary)
    group.open(3).ready()
    group.check()


@pytest.mark.parametrize(
    ("key", "value"), [("timeout", 30), ("timeout", 0.3), ("window", 1024), ("max_members", 2)]
)
def test_a_member_with_another_setting_of_group_stays_in_and_keeps_pace(transport, key, value):
    group = Members(3, transport=transport)
    odd = group.open(3, settings={f"group.{key}": value})
    odd.ready()
    view = odd.view
    for _ in range(200):
        group.send(odd)
    group.sim.run(1)
    assert len(group.history[group.nodes[0]].applied) == 200
    group.check(after=30)
    assert odd.view == view
    assert f"`group.{key}`" in told(group.nodes[0], notices.Mismatch)


# Holds


class Probe(Sendable):
    wire_name = "test.probe"
    is_control = True


def test_a_join_under_load_survives_a_stalled_link(transport):
    group = Members(3, transport=transport, settings={"uniform.capacity": 2000})
    sender, _, donor = group.nodes
    joiner = group.open(3)
    while joiner.stats()["group"]["members"] < 4:
        group.sim.run(0.0005)
    group.sim.cut(donor, joiner)
    for _ in range(50):
        group.send(sender)
    group.sim.run(1)
    assert joiner.stats()["uniform"]["held"] > 5
    group.sim.heal()
    assert group.submit(joiner) == 51
    group.check()


def test_control_events_pass_a_hold_once_and_a_long_hold_draws_notices(transport):
    @attrs.define
    class Prober(Layer):
        provides = (Probe,)

        @up(Probe)
        def note(self, event, ctx):
            if event.source != ctx.address:
                probes.append(event)
            return STOP

    probes = []
    settings = {"app.inbox": 10, "group.window": 2000, "group.patience": 100}
    group = Members(0, "group", transport, settings=settings)
    group.stack, group.count = [Prober, *group.stack], 2
    sender, stuck = group.open(0), group.open(1)
    group.sim.run(1)
    group.sim.slow(stuck, math.inf)
    for _ in range(100):
        group.send(sender)
    group.sim.run(1)
    sender.signal(Probe())
    group.sim.run(8)
    assert len(probes) == 1
    assert "the inbox can take no more" in told(stuck, notices.Stalled)
    assert f"`send` waits for {stuck.address}" in told(sender, notices.Stalled)
    group.sim.slow(stuck, 0)
    group.check()
    assert len(probes) == 1


# Failure detectors


@pytest.mark.parametrize("stack", ["group", "replicated"])
def test_a_detector_in_the_stack_excludes_a_member_before_the_timeout(transport, stack):
    group = Members(0, stack, transport, settings={"group.timeout": 60})
    place = group.stack.index("group") + 1
    group.stack.insert(place, {"heartbeat": {"timeout": 0.6}})
    group.count = 3
    first, second, frozen = (group.open(each) for each in range(3))
    group.sim.run(1)
    group.sim.freeze(frozen, 3)
    group.sim.run(1.5)
    assert set(first.view.members) == {first.address, second.address}
    group.sim.run(3)
    assert len(first.view.members) == 3
    group.check()


def test_a_suspect_stays_out_until_it_is_alive_or_restarts(transport):
    group = Members(3, transport=transport, network=Wired(latency=0.002))
    *others, suspect = group.nodes
    for restarts in (False, True):
        for node in others:
            node.signal(events.Suspect(suspect.address))
        group.sim.run(20)
        assert (len(others[0].view.members), suspect.view.primary) == (2, False)
        if restarts:
            group.crash(suspect)
            suspect = group.open(suspect)
        else:
            for node in others:
                node.signal(events.Alive(suspect.address))
        suspect.ready(5)
    group.check()


# Closing


@pytest.mark.parametrize("lost_for", [0, 0.5])
def test_members_that_close_are_not_counted_though_their_first_words_are_lost(transport, lost_for):
    group = Members(4, transport=transport, network=Wired(latency=0.005, jitter=0.02))
    staying, closing = group.nodes[:2], group.nodes[2:]
    group.sim.partition(closing)
    group.sim.at(group.sim.now + lost_for, group.sim.heal)
    for node in closing:
        node.close()
        group.history[node].is_alive = False
    group.check(after=10)
    assert ([each.left for each in closing], group.submit(staying[0])) == ([0, 0], 1)


@pytest.mark.parametrize(("timeout", "takes"), [(5, 2), (0.2, 0.2)])
def test_a_silent_member_delays_a_close_little_and_is_no_loss(transport, timeout, takes):
    group = Members(3, transport=transport)
    group.crash(group.nodes[0])
    group.nodes[1].close(timeout)
    group.sim.run(takes + 0.1)
    assert group.nodes[1].left == 0


def test_scaling_down_below_a_majority_of_expect_needs_a_lower_expect(transport):
    for expect, goes_on in ((3, False), (1, True)):
        group = Members(3, transport=transport)
        for place, node in enumerate(group.nodes):
            group.crash(node)
            group.nodes[place] = group.open(node, settings={"primary.expect": expect})
            group.nodes[place].ready()
        for node in group.nodes[1:]:
            node.close()
            group.sim.run(1)
        assert group.nodes[0].view.primary == goes_on
