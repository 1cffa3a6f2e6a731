import tracemalloc
import zlib

import pytest
import zstandard

from layerkit import Message, events, notices
from layerkit.layers.link.compress import Compress, Compressed
from layerkit.layers.link.frag import Frag, Fragment
from layerkit.layers.link.heartbeat import Heartbeat
from layerkit.sim import Simulation
from tests.support import payloads


def pair(stack):
    sim = Simulation(1)
    a, b = sim.open(stack, listen="a:1"), sim.open(stack, listen="b:1", join="a:1")
    sim.run(1)
    return sim, a, b


def test_fragments_that_never_complete_are_refused_in_bounded_memory(harness):
    sender, receiver = harness(Frag(), address="a:1"), harness(Frag(capacity=200_000))
    for serial in range(5000):
        receiver.up(Fragment(serial, 0, 2**40, bytes(1000), source="b:1"))
        assert receiver.stats()["buffered_bytes"] < 300_000
    sender.down(Message(bytes(50_000)))
    sender.transfer(receiver)
    assert [each.payload for each in receiver.above if isinstance(each, Message)] == [bytes(50_000)]
    receiver.advance(80)
    assert receiver.stats()["buffered_bytes"] == 0
    assert sum(receiver.stats()["dropped"][each] for each in ("no_room", "incomplete")) == 5000


def test_an_event_that_grows_past_the_limit_is_dropped(harness):
    receiver = harness(Frag(max_size=1000))
    for index in range(100):
        receiver.up(Fragment(1, index, 100, bytes(1000), source="b:1"))
    receiver.up(Fragment(2, 5, 5, b"", source="b:1"))
    assert not any(isinstance(each, Message) for each in receiver.above)
    assert {"too_large": 1, "malformed": 1}.items() <= receiver.stats()["dropped"].items()


@pytest.mark.parametrize("method", ["zlib", "zstd"])
def test_a_compression_bomb_is_refused_in_bounded_memory(harness, method):
    sender = harness(Compress(method), address="a:1")
    receiver = harness(Compress(max_size=2**20))
    packer = (
        zlib.compressobj(1, wbits=-15)
        if method == "zlib"
        else zstandard.ZstdCompressor().compressobj()
    )
    bomb = b"".join(packer.compress(bytes(2**20)) for _ in range(200)) + packer.flush()
    tracemalloc.start()
    receiver.up(Compressed(method, bomb, source="b:1"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2**20
    receiver.up(Compressed(method, b"not compressed at all", source="b:1"))
    sender.down(Message("text " * 1000))
    assert len(sender.below[0].data) < 200
    sender.transfer(receiver)
    assert [each.payload for each in receiver.above] == ["text " * 1000]
    assert receiver.stats()["dropped"] == {"too_large": 1, "malformed": 1}


def test_loopback_delivers_a_nodes_own_messages():
    sim, a, b = pair(["loopback", "tcp"])
    a.send("all")
    a.send("me", to="a:1")
    a.send("you", to="b:1")
    sim.run(1)
    assert (payloads(a), payloads(b)) == (["all", "me"], ["all", "you"])


@pytest.mark.parametrize("limit", [{"rate": "80kbit"}, {"messages": 10}])
@pytest.mark.parametrize("above", [[], ["gossip", "lpbcast"]])
def test_rate_limit_holds_the_rate_and_the_sender(limit, above):
    sim, a, b = pair([*above, {"rate-limit": limit}, "tcp"])
    for number in range(200):
        a.send([number, bytes(950)])
    sim.run(10)
    assert 90 <= len(b.received) <= 105
    assert a.stats()["rate-limit"]["buffered"] <= 3
    sim.run(12)
    assert [number for number, _ in payloads(b)] == list(range(200))


def test_heartbeat_suspects_the_silent_and_forgives_them(harness):
    node = harness(Heartbeat(period=1, timeout=5))
    node.up(Message("hello", source="b:1"))
    node.advance(5.5)
    assert events.Suspect("b:1") not in node.above
    node.advance(1)
    node.up(Message("back", source="b:1"))
    verdicts = [each for each in node.above if not isinstance(each, Message)]
    assert verdicts == [events.Alive("b:1"), events.Suspect("b:1"), events.Alive("b:1")]


@pytest.mark.parametrize("above", [["fifo"], ["gossip", "lpbcast"]])
def test_other_layers_act_on_heartbeats_verdicts(above):
    sim, a, b = pair([*above, {"heartbeat": {"timeout": "1s"}}, "udp"])
    sim.run(30)
    assert (a.peers, a.notices()) == (["b:1"], [])
    sim.crash(b)
    sim.run(2)
    assert a.peers == []
    assert notices.Unreachable("b:1", "silent for 1 s") in a.notices()
