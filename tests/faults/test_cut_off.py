"""A member is cut off while a sender closes. It gets the message, or somebody is told."""

import pytest

from layerkit import notices
from layerkit.sim import Simulation
from tests.support import payloads


def group(stack, count, **options):
    sim = Simulation(seed=1)
    sender = sim.open(stack, listen="sender:1", **options)
    others = []
    for number in range(count):
        others.append(sim.open(stack, listen=f"n{number}:1", join="sender:1", **options))
        others[-1].subscribe()
        sim.run(1)
    sim.run(6)
    return sim, sender, others


def reported(channel):
    losses = (each for each in channel.notices() if isinstance(each, notices.Undelivered))
    return sum(each.unsent + each.unknown for each in losses)


@pytest.mark.parametrize("stack", ["dimi", "gossip", "cluster", "livefeeds", "group", "replicated"])
@pytest.mark.parametrize("pause", [1, 5, 20])
def test_close_hides_no_loss(stack, pause):
    sim, sender, (_, cut_off) = group(stack, 2)
    sim.partition([cut_off])
    sender.send("hello")
    sim.run(pause)
    sender.close()
    sim.run(10)
    sim.heal()
    sim.run(60)
    was_told = any(isinstance(each, notices.Gap | notices.Excluded) for each in cut_off.notices())
    assert payloads(cut_off) == ["hello"] or was_told or sender.left or reported(sender)


@pytest.mark.parametrize("is_cut", [True, False])
def test_dimis_close_counts_what_a_consumer_deep_in_the_tree_missed(is_cut):
    sim, sender, others = group("dimi", 5, settings={"tree.max_children": 2, "tree.parents": 1})
    deep = next(each for each in others if each.address not in sender.stats()["stream"]["lag"])
    if is_cut:
        sim.partition([deep])
    for number in range(3):
        sender.send(number)
    sender.close(60)
    sim.run(70)
    assert (sender.left, reported(sender)) == ((3, 3) if is_cut else (0, 0))
