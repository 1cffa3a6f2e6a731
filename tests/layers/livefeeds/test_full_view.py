from random import Random
from statistics import median

import pytest
from hypothesis import given
from hypothesis import strategies as st

from layerkit.filters import parse, read_filter
from layerkit.layers.livefeeds.view import EntryKind, MemberView, make_entry, split
from tests.layers.livefeeds.feeds import BARE, Feed, state, total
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
    feed = Feed(BARE, {"full-view.slices": 4})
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


def long_filter(number):
    return f'a == {number} and b != "{Random(number).randbytes(200).hex()}"'


def text_of(number):
    return long_filter(number)[-40:-1].encode()


def test_a_short_entry_is_read_only_with_its_filter():
    entry = make_entry("a:1", 1, EntryKind.SUPER, read_filter(long_filter(1)), reads_short=True)
    view = MemberView()
    assert len(entry.short) < 30 and view.read_entries([entry.short]) is None
    view.apply(make_entry("b:1", 1, EntryKind.SUPER, entry.filter), 0)
    assert view.read_entries([entry.short]) == [entry]
    view.clear()
    assert view.read_entries([entry.short]) == [entry]


@pytest.mark.parametrize("compact", [True, False])
def test_a_successor_is_announced_by_its_filters_digest(compact):
    feed = Feed(settings={"full-view.compact": compact})
    *others, leaving, standby = feed.add(*map(long_filter, [*range(8), 7]))
    carriers = feed.carriers(text_of(7))
    leaving.close()
    feed.run(2)
    assert len(carriers) <= 1 if compact else len(carriers) >= 7
    others[0].send({"a": 7, "b": ""})
    feed.run(1)
    assert len(standby.received) == 1


def test_a_member_that_lacks_the_filter_is_sent_its_text():
    feed = Feed(settings={"full-view.fanout": 1})
    *_, leaving = feed.add(*map(long_filter, range(4)))
    leaving.close()
    feed.run(2)
    *others, newcomer = feed.add(*map(long_filter, range(9, 13)))
    (successor,) = feed.add(long_filter(3))
    assert total([*others, newcomer], "full-view", "batches_unread") > 0
    newcomer.send({"a": 3, "b": ""})
    feed.run(1)
    assert len(successor.received) == 1


def test_a_node_that_has_had_the_view_downloads_only_what_it_lacks():
    feed = Feed(settings={"supernode.k": 1})
    feed.add(*map(long_filter, range(20)))
    sizes = []
    feed.sim.network.taps.append(lambda packet: sizes.append(packet.size * (packet.to == "x:1")))
    mover = feed.sim.open("livefeeds", listen="x:1", join="n0:1", settings=feed.settings)
    own = mover.subscribe(where=long_filter(50))
    feed.run(2)
    whole = sum(sizes)
    own.cancel()
    mover.subscribe(where=long_filter(3))
    feed.run(2)
    assert state(mover)["role"] == "sub"
    sizes.clear()
    mover.subscribe(where=long_filter(51))
    feed.run(2)
    assert state(mover)["announced"] and total([mover], "full-view", "downloads") == 2
    assert sum(sizes) < whole / 2


def test_recent_members_take_more_of_the_work():
    feed, nodes = Feed(), []
    for number in range(16):
        nodes += feed.add(long_filter(number))
    before = feed.sim.traffic()
    for number in range(40):
        feed.add(long_filter(number % 16), via=number % 16)[0].close()
    after = feed.sim.traffic()
    sent = [after[x.address]["bytes_sent"] - before[x.address]["bytes_sent"] for x in nodes]
    assert median(sent[-4:]) > 1.3 * median(sent[:4])
