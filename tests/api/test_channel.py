import math

import pytest

import layerkit
from layerkit.sim import Simulation
from tests.support import drops, payloads


@pytest.fixture
def linked():
    sim = Simulation()
    a = sim.open("tcp", listen="a:1")
    b = sim.open("tcp", listen="b:1", join="a:1", settings={"app.inbox": 20})
    b.ready()
    return sim, a, b


def test_a_payload_is_copied_as_it_is_sent():
    sim = Simulation()
    a, body = sim.open("tcp", listen="a:1"), {"list": (1, bytearray(b"x")), 2: [None]}
    a.send(body)
    body[2].append("later")
    b = sim.open("tcp", listen="b:1", join="a:1")
    sim.run(1)
    assert payloads(b) == [{"list": [1, b"x"], 2: [None]}]


@pytest.mark.parametrize(
    "wrong",
    [
        {"topic": 1},
        {"key": b"k"},
        {"key": "k" * 2000},
        {"to": "nowhere"},
        {"to": "a:1"},
        {"to": ["b:1"]},
    ],
)
def test_wrong_arguments_fail_in_send(linked, wrong):
    with pytest.raises(layerkit.SendError):
        linked[1].send("x", **wrong)


def test_subscriptions_filter_from_the_first_one_on(linked):
    sim, a, b = linked

    def arrivals():
        b.received.clear()
        for topic, price in (("bids", 5), ("bids", 500), ("chat", 5), (None, "five")):
            a.send({"price": price}, topic=topic)
        sim.run(1)
        return [(m.topic, m.payload["price"]) for m in b.received]

    assert len(arrivals()) == 4
    cheap = b.subscribe(topic="bids", where="price < 100")
    assert arrivals() == [("bids", 5)]
    small = b.subscribe(where="not price > 5")
    assert arrivals() == [("bids", 5), ("chat", 5)]
    small.cancel()
    cheap.cancel()
    cheap.cancel()
    assert arrivals() == []


def test_a_full_inbox_sheds_the_obsolete_and_then_stops_reading(linked):
    sim, a, b = linked
    sim.slow(b, math.inf)
    for number in range(5000):
        a.send([number, bytes(1000)], key=f"k{number % 3}")
    sim.run(10)
    assert (a.stats()["app"]["backlog"], drops(b)["obsolete"] > 4900) == (0, True)
    for number in range(5000, 8000):
        a.send([number, bytes(1000)])
    sim.run(10)
    assert a.stats()["app"]["backlog"] > 1000
    assert b.stats()["app"]["inbox"] < 100
    sim.slow(b, 0)
    sim.run(10)
    assert [number for number, _ in payloads(b)][-3003:] == list(range(4997, 8000))


def test_close_flushes_and_counts_what_is_left(linked):
    sim, a, b = linked
    for number in range(10):
        a.send(number)
    sim.run(1)
    sim.partition([b])
    for number in range(7):
        a.send(number)
    a.close(timeout=2)
    with pytest.raises(layerkit.ChannelClosed):
        a.send("more")
    sim.run(3)
    assert (a.left, a.close()) == (7, 7)


@pytest.mark.parametrize(
    ("stack", "options", "says"),
    [
        ("gosip", {}, "did you mean `gossip`"),
        ("tcp", {"join": "nowhere"}, "join: .* not an address"),
        ("tcp", {"join": "dimi://a:1/x"}, "does not take"),
        ("tcp", {"advertise": "0.0.0.0:1"}, "wildcard"),
        ("tcp", {"settings": {"tpc.window": 1}}, "did you mean `tcp`"),
        ("tcp", {"settings": {"window": 1}}, "session.parameter"),
        ("tcp", {"name": ""}, "name is a text"),
        ({"stacks": {"x": ["tcp"], "y": ["udp"]}}, {}, "choose one"),
        (7, {}, "a stack is"),
    ],
)
def test_wrong_arguments_fail_in_open(stack, options, says):
    with pytest.raises(layerkit.ConfigError, match=says):
        Simulation().open(stack, **options)


def test_a_node_opens_declared_channels_when_they_are_asked_for():
    channels = [{"name": "now"}, {"name": "later", "initialized": False, "set": {"app.inbox": 3}}]
    node = Simulation().node({"stacks": {"s": ["tcp"]}, "channels": channels})
    assert list(node._core.kernel.channels) == ["now"]
    assert node.channel("later") is node.channel("later")
    assert node.open("s", name="third").address == node.address
    with pytest.raises(layerkit.ConfigError, match="did you mean `later`"):
        node.channel("latter")
    with pytest.raises(layerkit.ConfigError, match="already has a channel"):
        node.open("tcp", name="now")
