import pytest
from hypothesis import given
from hypothesis import strategies as st

from layerkit.layers.common.filters import parse
from layerkit.layers.livefeeds.view import EntryKind, MemberView, make_entry, split
from tests.layers.livefeeds.feeds import BARE, Feed, total
from tests.support import payloads

ENTRIES = st.builds(
    lambda name, version, kind, bound: make_entry(
        f"n{name}:1", version, kind, parse(f"a < {bound}") if kind else None
    ),
    *(st.integers(0, 20), st.integers(0, 2), st.integers(0, 3), st.integers(0, 3)),
)


def view_of(entries):
    view = MemberView()
    view.matching(None, {}, 0, 0)  # The index is kept up from here on.
    for entry in entries:
        if view.is_news(entry):
            view.apply(entry, 0)
    return view


@given(st.lists(ENTRIES), st.randoms())
def test_the_order_of_entries_does_not_matter(entries, random):
    one, other = view_of(entries), view_of(random.sample(entries, len(entries)))
    assert ([e.data for e in one.ring], one.checksum) == (
        [e.data for e in other.ring],
        other.checksum,
    )
    matching = [e for e in one.ring if e.filter and e.filter.matches(None, {"a": 1})]
    assert one.matching(None, {"a": 1}, 0, 0) == matching


@given(st.integers(0, 60), st.integers(1, 5), st.integers(0, 2**48 - 1))
def test_a_tree_of_ranges_reaches_each_member_once(count, fanout, offset):
    view = view_of(make_entry(f"n{n}:1", 0, EntryKind.SUPER, parse("true")) for n in range(count))

    def reached(low, high):
        for head, end, others in split(view.between(low, high), high, fanout):
            below = list(reached(head.key, end))
            assert len(below) == others
            yield from (head.address, *below)

    assert sorted(reached(offset, offset)) == sorted(view.members)


def test_a_departure_beats_its_own_version_only():
    def alive(version):
        return make_entry("a:1", version, EntryKind.SUPER, parse("true"))

    assert not view_of([make_entry("a:1", 1, EntryKind.GONE), alive(1)]).members
    assert view_of([alive(2), make_entry("a:1", 1, EntryKind.GONE)]).members


def everyone_knows(nodes):
    names = {each.address for each in nodes}
    return all({*each.peers, each.address} == names for each in nodes)


def test_joins_and_departures_travel_in_batches():
    feed = Feed(BARE)
    nodes = feed.add(*[None] * 30)
    before = total(nodes, "full-view", "batches")
    nodes += feed.add(*[None] * 30, wait=False)
    feed.run(30)
    assert everyone_knows(nodes)
    assert total(nodes, "full-view", "batches") - before <= 8
    assert total(nodes, "full-view", "sequencer") == 4
    for number, node in enumerate(nodes[40:]):
        node.close() if number % 2 else feed.sim.crash(node)
    feed.run(90)
    assert everyone_knows(nodes[:40])


def test_stamps_make_up_a_missed_batch_without_a_download():
    feed = Feed(BARE, {"courier.patience": 0.5, "full-view.slices": 1})
    nodes = feed.add(*[None] * 8)
    missing = next(each for each in nodes[1:] if not each.stats()["full-view"]["sequencer"])
    feed.sim.partition([missing])
    nodes += feed.add(None)
    feed.sim.heal()
    assert nodes[-1].address not in missing.peers
    feed.run(40)
    assert everyone_knows(nodes)
    assert total(nodes, "full-view", "batches_served") > 0
    assert missing.stats()["full-view"]["downloads"] == 1


def test_a_long_partition_of_a_larger_group_heals():
    feed = Feed(BARE)
    nodes = feed.add(*[None] * 24)
    feed.sim.partition(nodes[:12], nodes[12:])
    feed.run(700)
    assert everyone_knows(nodes[12:])
    feed.sim.heal()
    feed.run(120)
    assert everyone_knows(nodes)


@pytest.mark.parametrize("links", [["semantic", "tcp"], ["courier", "udp"]], ids=["tcp", "udp"])
def test_it_works_under_gossip(links):
    feed = Feed([{"gossip": {"push": "ids"}}, "repair", "full-view", *links])
    nodes = feed.add(*[None] * 16)
    assert everyone_knows(nodes)
    feed.sim.crash(nodes.pop(0))
    nodes[3].send("hello")
    feed.run(90)
    assert [payloads(each) for each in nodes] == [["hello"] * (n != 3) for n in range(15)]
    assert everyone_knows(nodes)
