"""Cells, disconnection, handover and mobile producers."""

import itertools

import pytest

from layerkit import ConfigError, dimi
from layerkit.notices import Gap, Undelivered
from layerkit.sim import Wired
from layerkit.testing import assert_nothing_left
from tests.support import drops, payloads

ROOT = "dimi://root:1/default"


@pytest.fixture
def bases(net):
    return [net.open(name, name="own", mobility_serve=True) for name in ("a", "b")]


def proxies(base):
    return base.stats()["mobility"]["proxies"]


def mobile_producer(net, **settings):
    producer = net.open("p", mobility_base="a:1", **settings)
    producer.ready()
    return producer, net.enter("c", dimi.url(producer))


def test_a_base_enters_once_for_its_nodes_and_leaves_after_them(net, bases):
    producer = net.open("root")
    nodes = [net.enter(f"n{n}", ROOT, mobility_base="dimi://a:1") for n in range(6)]
    producer.send("hello")
    net.run(1)
    assert [payloads(each) for each in nodes] == [["hello"]] * 6
    assert (net.tree(producer)["children"], len(proxies(bases[0]))) == (["a:1"], 1)
    assert nodes[0].stats()["tcp"]["links"] == ["a:1"]
    for node in nodes:
        node.close()
    net.run(7)
    assert (proxies(bases[0]), producer.peers) == ([], [])
    bases[0].close()
    net.run(1)
    assert_nothing_left(bases[0])


def test_a_base_that_is_a_member_already_opens_nothing(net):
    producer = net.open("root")
    base = net.enter("a", mobility_serve=True)
    net.sim.alias("gateway:1", "a:1")
    node = net.enter("n", mobility_base="gateway:1")
    producer.send("hello")
    net.run(1)
    assert (payloads(base), payloads(node), proxies(base)) == (["hello"], ["hello"], [])
    assert net.tree(base)["leaves"] == ["n:1"]


def test_a_nodes_url_names_the_channel_even_while_it_is_away(net, bases):
    producer, node = net.open("root"), net.enter("n", ROOT, name="mine", mobility_base="a:1")
    assert dimi.url(node) == "dimi://a:1/n:1/mine"
    dimi.disconnect(node)
    net.run(1)
    net.sim.partition([node])
    other = net.enter("other", dimi.url(node))
    producer.send("hello")
    net.run(1)
    assert payloads(other) == ["hello"]


@pytest.mark.parametrize("base", ["a:1", "b:1"])
@pytest.mark.parametrize("way", ["planned", "abrupt", "old base dies"])
def test_a_consumer_that_disconnects_and_moves_misses_nothing(net, bases, base, way):
    if way == "old base dies":
        base = "b:1"
    producer, node = net.open("root"), net.enter("n", ROOT, mobility_base="a:1")
    net.stream(producer, range(700), period=0.1)
    net.run(5)
    dimi.disconnect(node)
    net.run(0 if way == "abrupt" else 1)
    net.sim.partition([node])
    before = len(node.received)
    net.run(45)
    assert len(node.received) == before < 60
    if way == "old base dies":
        net.sim.crash(bases[0])
    net.sim.heal()
    dimi.reconnect(node, base)
    net.run(30)
    assert payloads(node) == list(range(700))
    assert net.tree(node)["parents"] == [base]
    assert net.told(node, Gap) == []
    assert way == "old base dies" or bool(proxies(bases[0])) == (base == "a:1")


def test_what_the_root_no_longer_has_comes_from_the_old_base(net, bases):
    producer = net.open("root", stream_buffer="2kB")
    node = net.enter("n", ROOT, mobility_base="a:1")
    dimi.disconnect(node)
    net.stream(producer, range(300))
    net.run(2)
    dimi.reconnect(node, "b:1")
    net.run(5)
    assert (payloads(node), net.tree(node)["parents"]) == (list(range(300)), ["b:1"])


def test_a_consumer_that_stays_away_too_long_is_told_of_its_gap(net):
    net.open("a", name="own", mobility_serve=True, stream_buffer="10kB")
    producer, node = net.open("root"), net.enter("n", ROOT, mobility_base="a:1")
    dimi.disconnect(node)
    net.stream(producer, range(100))
    net.run(2)
    dimi.reconnect(node)
    net.run(1)
    (gap,) = net.told(node, Gap)
    assert payloads(node) == list(range(gap.count, 100))


def test_a_base_gives_up_on_a_node_that_never_returns(net):
    base = net.open("a", name="own", mobility_serve=True, mobility_absence=20)
    net.open("root")
    dimi.disconnect(net.enter("n", ROOT, mobility_base="a:1"))
    net.run(19)
    assert proxies(base)
    net.run(3)
    assert not proxies(base)


def test_a_node_gets_the_end_of_a_channel_that_ended_while_it_was_away(net, bases):
    producer, node = net.open("root"), net.enter("n", ROOT, mobility_base="a:1")
    dimi.disconnect(node)
    producer.send("last")
    producer.close()
    net.run(30)
    dimi.reconnect(node)
    net.run(3)
    assert (payloads(node), proxies(bases[0])) == (["last"], [])
    with pytest.raises(dimi.ChannelDestroyed):
        node.ready()


@pytest.mark.parametrize("away", [False, True])
def test_a_node_learns_that_the_root_is_gone(net, bases, away):
    producer = net.open("root")
    node, persistent = (
        net.enter(x, y, mobility_base="a:1") for x, y in [("n", ROOT), ("m", "root:1")]
    )
    if away:
        dimi.disconnect(node)
    net.sim.crash(producer)
    net.run(40)
    dimi.reconnect(node, "b:1" if away else None)
    net.run(40)
    with pytest.raises(dimi.ChannelDestroyed, match="root is gone"):
        node.ready()
    net.open("root").send("again")
    net.run(15)
    assert payloads(persistent) == ["again"]


def test_a_handover_overlaps_and_never_pauses_the_stream(net, bases):
    producer, times = net.open("root"), []
    node = net.sim.open(
        "dimi",
        join=ROOT,
        settings={"mobility.base": "a:1"},
        on_message=lambda message: times.append((message.payload, net.sim.now)),
    )
    node.ready()
    net.stream(producer, range(300))
    net.run(1)
    dimi.move(node, "b:1")
    seen = []
    for _ in range(1200):
        net.run(0.002)
        if (parents := sorted(net.tree(node)["parents"])) not in seen:
            seen.append(parents)
    assert seen == [["a:1"], ["a:1", "b:1"], ["b:1"]]
    assert [number for number, _ in times] == list(range(300))
    assert max(b[1] - a[1] for a, b in itertools.pairwise(times)) < 0.025


def test_a_node_that_turns_back_during_a_handover_keeps_one_base(net, bases):
    net.open("root")
    node = net.enter("n", ROOT, mobility_base="a:1")
    dimi.move(node, "b:1")
    while len(net.tree(node)["parents"]) < 2:
        assert net.sim.now < 5
        net.run(0.001)
    dimi.move(node, "a:1")
    net.run(1)
    assert net.tree(node)["parents"] == ["a:1"]


@pytest.mark.parametrize("role", ["consumer", "producer"])
def test_buffers_drain_by_channel_priority(net, bases, role):
    fixed = net.sim.node(listen="fixed:1")
    node, order = net.sim.node(listen="n:1"), []
    producers, consumers = {}, {}
    for name, priority in (("low", 3), ("high", 1), ("middle", 2)):
        mobile, given = {"mobility.base": "a:1"}, {"tree.priority": priority}
        source, sink = (fixed, node) if role == "consumer" else (node, fixed)
        producers[name] = source.open(
            "dimi", name=name, settings=given | mobile if source is node else given
        )
        producers[name].ready()
        consumers[name] = sink.open(
            "dimi",
            name=name,
            join=dimi.url(producers[name]),
            settings=mobile if sink is node else {},
            on_message=lambda message: order.append(message.payload[0]),
        )
        consumers[name].ready()
    dimi.disconnect(node.channel("low"))
    net.run(1)
    for _ in range(50):
        for name, producer in producers.items():
            producer.send([name, bytes(5000)])
    net.run(5)
    assert order == []
    net.sim.throttle(node, 5e6)
    dimi.reconnect(node.channel("high"))
    net.run(5)
    assert order == ["high"] * 50 + ["middle"] * 50 + ["low"] * 50


def test_a_producer_moves_and_its_channel_stays_where_it_was_made(net, bases):
    producer, consumer = mobile_producer(net)
    assert dimi.url(producer) == "dimi://a:1/p:1/default"
    by_address = net.enter("d", "p:1")
    net.stream(producer, range(600))
    net.run(1.001)
    dimi.move(producer, "b:1")
    net.run(1)
    dimi.disconnect(producer)
    net.run(1)
    dimi.reconnect(producer, "a:1")
    net.run(1)
    dimi.move(producer, "b:1")
    net.run(15)
    assert payloads(consumer) == payloads(by_address) == list(range(600))
    assert {message.source for message in consumer.received} == {"p:1"}
    assert (net.tree(consumer)["parents"], proxies(bases[1])) == (["a:1"], [])
    assert producer.stats()["tcp"]["links"] == ["b:1"]
    producer.close()
    net.run(7)
    assert (producer.left, proxies(bases[0])) == (0, [])
    with pytest.raises(dimi.ChannelDestroyed, match="producer ended it"):
        consumer.ready()


def test_a_producer_loses_nothing_when_its_link_breaks(net, bases):
    producer, consumer = mobile_producer(net)
    dimi.move(producer, "b:1")
    net.stream(producer, range(500), period=0.1)
    net.run(2)
    net.sim.partition([bases[0]], [bases[1]])
    net.run(40)
    net.sim.heal()
    net.run(30)
    assert payloads(consumer) == list(range(500))


def test_the_channel_ends_when_its_producer_never_returns(net):
    net.open("a", name="own", mobility_serve=True, mobility_absence=10)
    producer, consumer = mobile_producer(net)
    dimi.disconnect(producer)
    producer.send("too late")
    net.run(20)
    with pytest.raises(dimi.ChannelDestroyed, match="root is gone"):
        consumer.ready()
    dimi.reconnect(producer)
    net.run(2)
    assert [each.unsent for each in net.told(producer, Undelivered) if each.peer is None] == [1]
    with pytest.raises(dimi.CantDisseminate, match="destroyed"):
        producer.send("more")


def overflowing(net, overflow):
    """A producer that is away, with room for exactly ten of these messages."""
    settings = {"mobility_buffer": "14kB", "mobility_overflow": overflow, "app_backlog": 1}
    producer, consumer = mobile_producer(net, **settings)
    dimi.disconnect(producer)
    for number in range(10):
        producer.send([number, bytes(1000)])
    return producer, consumer


def test_overflow_as_discard(net, bases):
    producer, consumer = overflowing(net, "discard")
    for number in range(10, 15):
        producer.send([number, bytes(1000)])
    assert drops(producer) == {"overflow": 5}
    dimi.reconnect(producer)
    producer.send(15)
    net.run(1)
    assert net.numbers(consumer) == [*range(10), 15]


@pytest.mark.parametrize("name", ["exception", "throw-exception"])
def test_overflow_as_exception(net, bases, name):
    producer, consumer = overflowing(net, name)
    with pytest.raises(dimi.CantDisseminate, match="buffer is full"):
        producer.send(10)
    dimi.reconnect(producer)
    producer.send(11)
    net.run(1)
    assert net.numbers(consumer) == [*range(10), 11]


def test_overflow_as_block(net, bases):
    producer, consumer = overflowing(net, "block")
    for number in range(10, 15):
        producer.send([number, bytes(1000)])
    net.run(60)
    assert not producer._app.outbox.has_room(None)
    assert (producer.stats()["mobility"]["buffered"], producer.stats()["app"]["backlog"]) == (10, 5)
    net.sim.throttle(producer, 1e5)
    dimi.reconnect(producer)
    while producer.stats()["app"]["backlog"]:
        assert net.sim.now < 70
        net.run(0.01)
    assert len(consumer.received) == 10  # It was held until the buffer had drained.
    net.run(2)
    assert net.numbers(consumer) == list(range(15))


def test_only_a_node_disconnects(net):
    with pytest.raises(ConfigError, match=r"mobility\.base"):
        dimi.disconnect(net.open("root"))
    with pytest.raises(ConfigError, match="names no unit"):
        dimi.move(net.open("n", ROOT, mobility_base="a:1"), "nowhere")


BOTH = ["a:1", "b:1"]


@pytest.mark.parametrize("ending", ["crash", "close"])
def test_a_node_with_several_bases_leaves_one_that_goes_silent(net, bases, ending):
    producer, node = net.open("root"), net.enter("n", ROOT, mobility_bases=BOTH)
    net.stream(producer, range(200), period=0.1)
    net.run(8)
    assert node.stats()["mobility"]["base"] == "a:1"
    net.sim.crash(bases[0]) if ending == "crash" else bases[0].close()
    net.run(13)
    assert node.stats()["mobility"]["base"] == "b:1"
    assert net.numbers(node) == list(range(200)) and not net.told(node, Gap)


@pytest.mark.parametrize("first", ["nobody:1", "root:1"])
def test_a_first_base_that_is_none_is_passed_over(net, bases, first):
    net.open("root")
    consumer = net.enter("n", ROOT, mobility_base=first, mobility_bases=["b:1"])
    producer = net.enter("p", None, mobility_bases=[first, "b:1"])
    assert [each.stats()["mobility"]["base"] for each in (consumer, producer)] == ["b:1"] * 2


@pytest.mark.parametrize(("to_a", "base"), [(0.007, "a:1"), (0.03, "b:1")])
def test_a_node_moves_only_to_a_base_that_is_clearly_nearer(make_net, to_a, base):
    class Uneven(Wired):
        def travel(self, packet, source, target, departure):
            is_far = {source.address, target.address} == {"n:1", "a:1"}
            return departure + (to_a if is_far else 0.005)

    net = make_net(Uneven())
    producer = net.open("root")
    for name in "ab":
        net.open(name, name="own", mobility_serve=True)
    node = net.enter("n", ROOT, mobility_bases=BOTH)
    net.stream(producer, range(300), period=0.1)
    net.run(31)
    stats = node.stats()["mobility"]
    assert (stats["base"], stats.get("handovers", 0)) == (base, base == "b:1")
    assert net.numbers(node) == list(range(300))
