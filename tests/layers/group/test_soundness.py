"""A member counts only while it has the whole state, and gets it from whoever can give it."""

import math

import attrs
import pytest

from layerkit import LayerkitError, notices
from layerkit.testing import History
from tests.layers.group.support import Members


@attrs.define(eq=False)
class Frail(History):
    """Each of its callbacks, and its codec, raises as many more times as its count says."""

    snapshots: float = 0
    restores: float = 0
    messages: float = 0
    decodes: float = 0

    def _fail(self, kind):
        if getattr(self, kind):
            setattr(self, kind, getattr(self, kind) - 1)
            raise OSError(f"no {kind} today")

    def snapshot(self):
        self._fail("snapshots")
        return super().snapshot()

    def restore(self, snapshot):
        self._fail("restores")
        super().restore(snapshot)

    def on_message(self, message):
        self._fail("messages")
        return super().on_message(message)

    def encode(self, value):
        return value

    def decode(self, value):
        self._fail("decodes")
        return value


class FrailMembers(Members):
    def open(self, number, history=None, *, fails=None, **options):
        history = Frail(f"frail {len(self.history)}", **fails or {})
        return super().open(number, history, codec=history, **options)


@pytest.fixture
def group():
    group = FrailMembers(3)
    group.submit(group.nodes[0])
    return group


def voters(node):
    return set(node.stats()["primary"]["voters"])


def test_a_member_has_no_vote_and_is_not_ready_until_its_restore_has_returned(group):
    joiner = group.open(3)
    group.sim.slow(joiner, math.inf)
    group.sim.run(9)
    assert group.submit(group.nodes[0]) == 2
    assert not (joiner.is_ready or joiner.address in voters(group.nodes[0]))
    group.sim.slow(joiner, 0)
    joiner.ready()
    assert joiner.address in voters(joiner)
    group.check()


def test_ready_raises_if_restore_always_does(group):
    joiner = group.open(3, fails={"restores": math.inf})
    group.sim.slow(joiner, 0.3)
    with pytest.raises(LayerkitError, match="`restore` has failed"):
        joiner.ready()
    assert joiner.address not in voters(group.nodes[0])
    assert group.submit(group.nodes[0]) == 2


@pytest.mark.parametrize("restores", [1, 2])
def test_a_restore_that_fails_is_tried_with_the_other_donors(group, restores):
    assert group.submit(group.open(3, fails={"restores": restores})) == 2
    group.check()


def test_a_view_that_changes_during_a_restore_leaves_the_replicas_equal(group):
    joiner = group.open(3)
    group.sim.slow(joiner, 1)
    for node in group.nodes[1:]:
        group.sim.run(1.7)
        group.submit(group.nodes[0])
        node.close()
        group.history[node].is_alive = False
    joiner.ready()
    group.sim.slow(joiner, 0)
    group.check()
    assert group.history[joiner].applied == ["m1", "m2", "m3"]


@pytest.mark.parametrize("sound", range(3))
def test_one_sound_donor_is_enough(group, sound):
    for node in group.nodes:
        group.history[node].snapshots = 0 if node is group.nodes[sound] else math.inf
    assert group.submit(group.open(3), timeout=1) == 2
    group.check()


def test_donors_that_all_fail_for_a_while_are_waited_for_and_the_group_goes_on():
    group = FrailMembers(3, settings={"uniform.capacity": 2000, "group.window": 2000})
    for node in group.nodes:
        group.history[node].snapshots = 4
    joiner = group.open(3)
    for _ in range(100):
        group.submit(group.nodes[0], timeout=0.2)
        group.sim.run(0.1)
    assert not joiner.is_ready
    joiner.ready()
    group.check()


def test_a_donor_whose_snapshot_never_returns_is_passed_over():
    group = FrailMembers(3, settings={"state-transfer.patience": 5})
    group.sim.slow(group.nodes[-1], math.inf)
    group.open(3).ready(6)


def test_a_founder_that_cannot_give_its_state_does_not_stop_the_founding():
    group = FrailMembers(0, join="n0:1")
    first = group.open(0, fails={"snapshots": math.inf})
    group.sim.run(0.1)
    others = [group.open(each) for each in (1, 2)]
    assert [group.submit(each) for each in (first, *others)] == [1, 2, 3]
    group.check()


def test_a_member_whose_codec_refuses_a_command_gets_the_state_that_has_it(group):
    sender, picky, _ = group.nodes
    group.history[picky].decodes = 1
    group.send(sender, sender, sender)
    group.check()
    assert group.history[picky].applied == ["m1", "m2", "m3", "m4"]
    assert any(isinstance(each, notices.Undecodable) for each in picky.notices())


def test_a_member_whose_codec_keeps_refusing_leaves(group):
    sender, picky, _ = group.nodes
    group.history[picky].decodes = math.inf
    for _ in range(2):
        group.submit(sender)
        group.sim.run(1)
    with pytest.raises(LayerkitError, match="has left the group"):
        picky.ready()
    assert (group.submit(sender), len(sender.view.members)) == (4, 2)


def test_a_refused_direct_message_costs_no_state(group):
    sender, picky, _ = group.nodes
    view, group.history[picky].decodes = picky.view, 1
    sender.send("for you", to=picky.address)
    group.sim.run(2)
    assert (picky.view, group.history[picky].decodes) == (view, 0)


def test_members_whose_callbacks_failed_wait_for_one_that_is_out_of_reach(group):
    *failing, sound = group.nodes
    for node in failing:
        group.history[node].messages = 1
        group.sim.slow(node, 1)
    group.submit(sound)
    group.sim.partition([sound])
    group.sim.run(60)
    assert "latest state" in str(failing[0].notices())
    group.sim.heal()
    group.check()
    assert [group.history[each].applied for each in group.nodes] == [["m1", "m2"]] * 3
