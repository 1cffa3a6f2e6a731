import attrs
import pytest

import layerkit
from layerkit import STOP, Layer, notices, up
from layerkit.layers.livefeeds.full_view.wire import AnnounceEntries, ViewBatch
from layerkit.layers.livefeeds.repair import OfferRequest
from layerkit.layers.livefeeds.supernode.wire import Chain
from layerkit.notices import Gap
from layerkit.wire.codec import pack
from tests.layers.livefeeds.feeds import BARE, FLAT, UNREPAIRED, Feed, total
from tests.support import drops, payloads

K1 = {"supernode.k": 1}


@pytest.mark.parametrize("stack", ["livefeeds", FLAT, BARE], ids=["shipped", "flat", "bare"])
def test_an_event_crosses_the_wire_once_to_each_match_and_to_nobody_else(stack):
    feed = Feed(stack)
    publisher, *nodes = feed.add(None, *[f"price < {n % 15}" for n in range(30)])
    carriers = feed.carriers(b"the-news")
    publisher.send({"price": 6, "text": "the-news"})
    feed.run(60)
    matching = [each.address for n, each in enumerate(nodes) if n % 15 > 6]
    assert carriers == dict.fromkeys(matching, 1)
    assert [each.address for each in nodes if each.received] == matching


def test_a_sub_node_without_a_subscription_publishes_through_its_super_node():
    feed = Feed(settings=K1)
    parent, publisher, reader = feed.add(None, None, "a == 1")
    carriers = feed.carriers(b"the-news")
    publisher.send({"a": 1, "text": "the-news"})
    feed.run(30)
    assert carriers == {parent.address: 1, reader.address: 1}
    assert ([m.source for m in reader.received], parent.received) == ([publisher.address], [])


def test_missing_and_ill_typed_fields_are_no_error():
    feed = Feed()
    publisher, reader = feed.add(None, "not (price >= 5) or 'x' in tags")
    for payload in ("text", None, {}, {"price": "4"}, {"price": [4], "tags": 3}, {"price": 4}):
        publisher.send(payload)
    feed.run(1)
    assert payloads(reader) == [{"price": 4}]
    assert publisher.notices() == reader.notices() == []


@attrs.define
class Deaf(Layer):
    """Loses the batches and chains that come to a node in `DEAF`."""

    @up(ViewBatch, Chain)
    def lose(self, event, ctx):
        return STOP if ctx.address in DEAF else None


DEAF = set()


@pytest.fixture
def deaf():
    yield DEAF
    DEAF.clear()


def deafened(stack):
    return [*stack[:-2], Deaf, *stack[-2:]]


def test_a_stale_view_hands_its_range_back(deaf):
    feed = Feed(deafened(BARE), {"filtered-broadcast.fanout": 1, "full-view.fanout": 16})
    publisher, *stale = feed.add(None, *["a == 1"] * 4)
    deaf.update(each.address for each in stale)
    fresh = feed.add(*["a == 1"] * 3)
    for _ in range(10):
        publisher.send({"a": 1})
    feed.run(0.5)
    assert total(stale, "filtered-broadcast", "handed_back") > 0
    assert [len(each.received) for each in stale + fresh] == [10] * 7


def test_the_range_of_a_dead_node_stays_with_the_sender():
    feed = Feed(BARE, {"filtered-broadcast.fanout": 1})
    publisher, dead, *nodes = feed.add(None, *["a == 1"] * 6)
    feed.sim.crash(dead)
    for _ in range(10):
        publisher.send({"a": 1})
    feed.run(6)
    assert [len(each.received) for each in nodes] == [10] * 5


@pytest.mark.parametrize(("stack", "count"), [("livefeeds", 1), (UNREPAIRED, 0)])
def test_what_is_published_while_a_filter_has_no_super_node_is_repaired(stack, count):
    feed = Feed(stack, K1)
    publisher, _, parent, *subs = feed.add(None, "a > 0", *["a == 1"] * 3)
    feed.sim.crash(parent)
    publisher.send({"a": 1})
    feed.run(55)
    assert [len(each.received) for each in subs] == [count] * 2


def test_what_reached_nobody_is_sent_again_when_a_member_appears():
    feed = Feed(UNREPAIRED, K1)
    publisher, parent, *subs = feed.add(None, *["a == 1"] * 3)
    feed.sim.crash(parent)
    publisher.send({"a": 1})
    feed.run(55)
    assert [len(each.received) for each in subs] == [1, 1]
    assert publisher.close() == 0


def test_a_gap_counts_only_what_the_filter_matched():
    feed = Feed("livefeeds", K1 | {"feed-repair.keep": 20})
    publisher, _, cut_off = feed.add(None, "a >= 0", "a == 1")
    feed.sim.partition([cut_off])
    for number in range(10):
        publisher.send({"a": number % 2})
    feed.run(100)
    feed.sim.heal()
    feed.run(200)
    assert [each.count for each in cut_off.notices() if isinstance(each, Gap)] == [5]


def test_like_filters_repair_each_other_when_the_publisher_is_gone():
    feed = Feed(settings=K1)
    publisher, _, cut_off = feed.add(None, "a > 0", "a < 9")
    feed.sim.partition([cut_off])
    publisher.send({"a": 1})
    publisher.send({"a": 10})
    feed.run(1)
    feed.sim.crash(publisher)
    feed.sim.heal()
    feed.run(60)
    assert payloads(cut_off) == [{"a": 1}]
    assert cut_off.stats()["feed-repair"]["recovered"] == 1


def test_siblings_repair_each_other_and_a_joiner_gets_nothing_old(deaf):
    feed = Feed(deafened([UNREPAIRED[0], "feed-repair", *UNREPAIRED[1:]]), K1)
    publisher, _, _, last = feed.add(None, *["a == 1"] * 3)
    deaf.add(last.address)
    for _ in range(1500):
        publisher.send({"a": 1})
    feed.run(3)
    (late,) = feed.add("a == 1")
    feed.run(30)
    assert (len(last.received), len(late.received)) == (1500, 0)


def test_what_a_dead_super_node_was_given_is_published_again():
    feed = Feed(UNREPAIRED, K1)
    parent, publisher, reader = feed.add(None, None, "a == 1")
    feed.sim.crash(parent)
    publisher.send({"a": 1})
    feed.run(10)
    assert payloads(reader) == [{"a": 1}]


@pytest.mark.parametrize(
    ("text", "place"),
    [("a >> 1", "column 4"), ("a == 1 or " * 1700 + "b", "column 16385"), ("(" * 40, "column 34")],
    ids=["malformed", "long", "deep"],
)
def test_a_bad_filter_is_refused_with_its_place(text, place):
    feed = Feed()
    (node,) = feed.add("a == 1")
    with pytest.raises(layerkit.LayerkitError, match=place):
        node.subscribe(where=text)

    entry = pack(["stranger:1", 1, 1, text])
    for event in (
        AnnounceEntries([entry], True),
        ViewBatch("s:1", 1, 0, [entry]),
        OfferRequest(b"", 0, 0, 9, False, text),
    ):
        stranger = feed.sim.open(["courier", "udp"])
        event.to = node.address
        stranger._core.bound.contexts[0].down(event)
        feed.run(1)
        told = [each for each in node.notices() if isinstance(each, notices.Mismatch)]
        assert [place in each.detail for each in told] == [True]
    assert (drops(node)["malformed"], node.peers) == (3, [])


@pytest.mark.parametrize(
    "links",
    [["tcp"], ["courier", {"secure": {"secret": "a secret that is long enough"}}, "udp"]],
    ids=["tcp", "secure"],
)
def test_other_links(links):
    feed = Feed(["filtered-broadcast", "feed-repair", "supernode", "full-view", *links])
    publisher, parent, *subs = feed.add(None, *["a == 1"] * 4)
    publisher.send({"a": 1, "n": 0})
    feed.run(1)
    feed.sim.crash(parent)
    publisher.send({"a": 1, "n": 1})
    feed.run(60)
    assert [sorted(each["n"] for each in payloads(sub)) for sub in subs] == [[0, 1]] * 3


def test_repair_keeps_a_long_link_busy():
    feed = Feed(latency=0.1, bandwidth=1e8)
    publisher, witness, cut_off = feed.add(None, "a == 1", "a >= 1")
    feed.sim.partition([publisher, witness], [cut_off])
    feed.run(40)
    for _ in range(600):
        publisher.send({"a": 1, "data": bytes(10_000)})
    feed.run(20)
    feed.sim.heal()
    counts = []
    while len(cut_off.received) < 600 and len(counts) < 600:
        feed.run(0.1)
        counts.append(len(cut_off.received))
    seconds = sum(map(bool, counts)) / 10
    assert counts[-1] == 600 and 6e6 / seconds > 0.6e6
