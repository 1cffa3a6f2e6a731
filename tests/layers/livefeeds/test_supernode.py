from random import Random

import pytest

from tests.layers.livefeeds.feeds import UNREPAIRED, Feed, roles, state, total
from tests.support import payloads

K1 = {"supernode.k": 1}


def test_equal_filters_share_a_super_node_however_they_are_spelt():
    feed = Feed(settings={"supernode.k": 3})
    spellings = ["a > 1 and b == 2", "b == 2 and 1 < a", "not (a <= 1 or b != 2)"]
    nodes = feed.add(*spellings, spellings[0], "a > 2")
    assert roles(nodes) == ["super", "standby", "standby", "sub", "super"]
    assert [each.stats()["full-view"]["members"] for each in nodes] == [4, 4, 4, 0, 4]


@pytest.mark.parametrize("via", [1, 2], ids=["standby", "sub"])
def test_a_joiner_is_redirected(via):
    feed = Feed()
    first, *_ = feed.add("a == 1", "a == 1", "a == 1")
    alike, other = feed.add("a == 1", "a == 2", via=via)
    assert (state(alike)["super"], state(other)["role"]) == (first.address, "super")


def test_concurrent_duplicates_work_and_then_merge():
    feed = Feed(settings=K1)
    (publisher,) = feed.add(None)
    nodes = feed.add(*["a == 1"] * 12, wait=False)
    assert total(nodes, "full-view", "downloads") > 1
    publisher.send({"a": 1})
    feed.run(5)
    assert sorted(roles(nodes)) == ["sub"] * 11 + ["super"]
    assert all(payloads(each) == [{"a": 1}] for each in nodes)


def test_a_full_super_node_gets_a_twin():
    feed = Feed(settings=K1 | {"supernode.max_subs": 3})
    publisher, *nodes = feed.add(None, *["a == 1"] * 8)
    feed.run(100)
    publisher.send({"a": 1})
    feed.run(1)
    assert roles(nodes).count("super") == 2
    assert all(len(each.received) == 1 for each in nodes)


@pytest.mark.parametrize(("succession", "heir"), [("first-in", 0), ("last-in", 2)])
def test_one_sub_node_is_promoted_after_a_keep_alive(succession, heir):
    feed = Feed(settings=K1 | {"supernode.succession": succession})
    _, parent, *subs = feed.add(None, *["a == 1"] * 4)
    feed.sim.crash(parent)  # Only the early keep-alive has told the subs of the last of them.
    feed.run(40)
    assert roles(subs) == ["sub"] * 3
    feed.run(10)
    assert set(state(subs[heir])["subs"]) == {each.address for each in subs} - {subs[heir].address}
    feed.run(200)
    assert total(subs, "supernode", "promotions") == 1


def test_the_next_sub_node_has_its_turn_if_the_first_is_dead_too():
    feed = Feed(settings=K1)
    _, parent, first, second, third = feed.add(None, *["a == 1"] * 4)
    feed.sim.crash(parent)
    feed.sim.crash(first)
    feed.run(60)
    assert (state(second)["role"], state(third)["super"]) == ("super", second.address)


def test_a_standby_takes_over_and_is_replaced_in_turn():
    feed = Feed(UNREPAIRED)
    publisher, parent, standby, sub = feed.add(None, *["a == 1"] * 3)
    feed.sim.crash(parent)
    feed.run(10)
    publisher.send({"a": 1})
    feed.run(1)
    assert roles([standby, sub]) == ["super", "standby"]
    assert payloads(standby) == payloads(sub) == [{"a": 1}]
    assert standby.stats()["full-view"]["downloads"] == 1


def test_a_dead_sequencer_does_not_hold_up_a_takeover():
    feed = Feed(UNREPAIRED, {"full-view.slices": 1, "courier.patience": 30})
    nodes = feed.add(*[f"a == {n // 2}" for n in range(6)])
    (sequencer,) = (each for each in nodes if each.stats()["full-view"]["sequencer"])
    parent, standby = nodes[:2] if sequencer not in nodes[:2] else nodes[2:4]
    feed.sim.crash(sequencer)
    feed.sim.crash(parent)
    feed.run(9)
    assert (state(standby)["role"], state(standby)["announced"]) == ("super", True)


def test_the_chain_skips_a_dead_sub_node_and_drops_it():
    feed = Feed(UNREPAIRED, K1)
    publisher, parent, first, dead, last = feed.add(None, *["a == 1"] * 4)
    feed.sim.crash(dead)
    publisher.send({"a": 1})
    feed.run(6)
    assert payloads(last) == [{"a": 1}]
    assert state(parent)["subs"] == [first.address, last.address]


def test_a_super_node_that_leaves_hands_over_at_once():
    feed = Feed(UNREPAIRED, K1)
    publisher, parent, *subs = feed.add(None, *["a == 1"] * 3)
    parent.close()
    feed.run(1)
    publisher.send({"a": 1})
    feed.run(1)
    assert [len(each.received) for each in subs] == [1, 1]


@pytest.mark.parametrize("mover", [0, 1, 2], ids=["super", "standby", "sub"])
def test_subscriptions_change_without_a_loss(mover):
    feed = Feed()
    publisher, *nodes = feed.add(None, *["a == 1"] * 3)
    publisher.send({"a": 2, "n": -1})
    feed.run(1)
    more = nodes[mover].subscribe(where="a == 2")
    for n in range(20):
        publisher.send({"a": 1, "n": n})
        feed.run(0.01)
    nodes[mover].ready()
    publisher.send({"a": 2, "n": 20})
    feed.run(15)
    more.cancel()
    nodes[mover].ready()
    publisher.send({"a": 2, "n": 21})
    feed.run(15)
    for number, node in enumerate(nodes):
        assert sorted(each["n"] for each in payloads(node)) == list(range(20 + (number == mover)))
    assert sorted(roles(nodes)) == ["standby", "sub", "super"]


def test_the_dimensioner_promotes_at_the_rate_that_its_budget_buys():
    def extras(budget, padding=0):
        feed = Feed(settings=K1 | {"supernode.budget": budget})
        nodes = feed.add(*[f"a == {n % 4}" for n in range(40)])
        for n in range(20):  # Slots ride on batches.
            feed.add(f"b == '{n}{Random(n).randbytes(padding).hex()}'")[0].close()
            feed.run(20)
        nodes[0].send({"a": 1})
        feed.run(1)
        assert [len(each.received) for each in nodes] == [n % 4 == 1 for n in range(40)]
        return sum(state(each)["extra"] for each in nodes)

    # An entry and its departure cost a member some 1,000 bytes, so 80 B/s buy 24 in 420 s.
    # Each new sequencer first has to measure, and slots that reach a leaf are lost.
    assert extras(0) == 0
    assert 5 <= (bought := extras(80)) <= 24
    # It measures that entries with long filters cost more.
    assert extras(80, padding=2000) < bought / 2
