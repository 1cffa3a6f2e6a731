"""Bursts cross `udp`, `livefeeds`, `secure` and `replicated` in few packets, and arrive whole."""

import math

import attrs
import pytest

from layerkit import STOP, Layer, Message, Sendable, down, up
from layerkit.layers.link.fifo.events import FifoData
from layerkit.layers.livefeeds import publication
from layerkit.layers.livefeeds.broadcast import layer as broadcast
from layerkit.layers.livefeeds.broadcast.wire import READS_RUNS, Delegate, HandBack
from layerkit.notices import Gap, Undelivered
from layerkit.sim import Simulation
from tests.support import drops, payloads

SECURE = [{"secure": {"secret": "a secret that is long enough"}}, "tcp"]
FEEDS = ["feed-repair", "supernode", "full-view", "courier", "udp"]


def group(stack, filters):
    sim, nodes = Simulation(), []
    for number, where in enumerate(filters):
        nodes.append(sim.open(stack, listen=f"n{number}:1", join=["n0:1"] * (number > 0)))
        nodes[-1].subscribe(None, where)
        sim.run(5)
    sim.run(10)
    return sim, nodes


def burst(sim, node, numbers):
    for number in numbers:
        node.send({"n": number})
    sim.run(5)


def numbers(node):
    return [each["n"] for each in payloads(node)]


@pytest.mark.parametrize("stack", ["udp", "livefeeds"])
def test_a_burst_fills_its_datagrams(stack):
    sim, (a, b) = group(stack, ["n < 0", None])
    burst(sim, a, range(10))
    before = a.stats()["udp"]["sent"]
    burst(sim, a, range(10, 1010))
    assert numbers(b) == list(range(1010))
    assert a.stats()["udp"]["sent"] - before < 50


def test_a_bad_row_in_a_packet_of_fifo_is_one_drop():
    @attrs.define
    class Spoil(Layer):
        hides = ()

        @down(FifoData)
        def spoil(self, event, ctx):
            if len(event.events) == 19:
                event.events = [*event.events[:4], b"\xc1", *event.events[5:]]

    sim, (a, b) = group(["fifo", Spoil, "udp"], [None, None])
    burst(sim, a, range(20))
    assert numbers(b) == [n for n in range(20) if n != 5]
    assert b.stats()["fifo"]["dropped"] == {"malformed": 1}


def test_the_loss_of_a_sealed_batch_counts_each_message():
    sim, (a, b) = group(SECURE, [None, None])
    burst(sim, a, range(500))
    assert numbers(b) == list(range(500))
    assert a.stats()["tcp"]["sent"] < 20
    sim.crash(b.address)
    for number in range(500):
        a.send(number)
    sim.run(120)
    lost = [each for each in a.notices() if isinstance(each, Undelivered) and each.peer]
    assert sum(each.unsent + each.unknown for each in lost) == 500


@pytest.mark.parametrize("publisher", [0, 2])
def test_runs_reach_exactly_the_filters_that_match(publisher):
    """Nodes 1 to 3 form a chain, and there are enough filters for relays and for the index."""
    limits = [0, 900, 900, 900, *range(100, 900, 80)]
    sim, nodes = group("livefeeds", [f"n < {limit}" for limit in limits])
    for start in range(0, 1000, 100):
        burst(sim, nodes[publisher], range(start, start + 100))
    for node, limit in zip(nodes, limits, strict=True):
        assert sorted(numbers(node)) == ([] if node is nodes[publisher] else list(range(limit)))
        assert "recovered" not in node.stats()["feed-repair"]


def test_runs_that_a_stuck_reader_loses_are_counted_by_message():
    stack = [{"filtered-broadcast": {"hold": "4MiB"}}, *FEEDS]
    sim, (a, b) = group(stack, ["n < 0", None])
    burst(sim, a, range(10))
    sim.slow(b, math.inf)
    burst(sim, a, range(10, 30_000))
    sim.slow(b, 0)
    sim.run(5)
    lost = sum(each.count for each in b.notices() if isinstance(each, Gap))
    assert 0 < lost == b.stats()["filtered-broadcast"]["dropped"]["not_read"]
    assert lost + len(b.received) == 30_000


def test_a_lost_run_is_repaired():
    @attrs.define
    class LoseRuns(Layer):
        hides = ()

        @down(Delegate)
        def lose(self, event, ctx):
            if event.carried_messages > 1:
                return ctx.drop(event, "lost_run")

    sim, (a, b) = group(["filtered-broadcast", LoseRuns, *FEEDS], ["n < 0", None])
    burst(sim, a, range(10))
    burst(sim, a, range(10, 300))
    sim.run(60)
    assert "lost_run" in drops(a)
    assert sorted(numbers(b)) == list(range(300))


def test_a_peer_that_has_not_said_that_it_reads_runs_gets_none():
    @attrs.define
    class Silent(Layer):
        hides = ()

        @down(HandBack)
        def hush(self, event, ctx):
            if event.ticket == READS_RUNS:
                return ctx.drop(event, "hushed")

    sim, (a, b) = group(["filtered-broadcast", Silent, *FEEDS], ["n < 0", None])
    burst(sim, a, range(10))
    burst(sim, a, range(10, 200))
    assert sorted(numbers(b)) == list(range(200))
    assert a.stats()["udp"]["sent"] > 200


def test_a_bad_row_in_a_run_is_one_drop(monkeypatch):
    def spoiled(bodies):
        if len(bodies) == 19:
            bodies = [*bodies[:4], b"\x90", *bodies[5:]]
        return publication.body_of(bodies)

    sim, (a, b) = group(["filtered-broadcast", *FEEDS[1:]], ["n < 0", None])
    burst(sim, a, range(10))
    monkeypatch.setattr(broadcast, "body_of", spoiled)
    burst(sim, a, range(10, 30))
    assert numbers(b) == [n for n in range(30) if n != 15]
    assert b.stats()["filtered-broadcast"]["dropped"] == {"malformed": 1}


def test_bursts_from_every_replica_get_one_order():
    sim, nodes = group("replicated", [None] * 3)
    for place, node in enumerate(nodes):
        for number in range(600):
            node.send({"n": 1000 * place + number})
    sim.run(5)
    assert numbers(nodes[0]) == numbers(nodes[1]) == numbers(nodes[2])
    for place, node in enumerate(nodes):
        assert [n % 1000 for n in numbers(node) if n // 1000 == place] == list(range(600))
        assert node.stats()["primary"]["position"] == 1800
        assert node.stats()["primary"]["unconfirmed"] == 0


@attrs.define
class Boxed(Sendable):
    body: bytes


@attrs.define
class Box(Layer):
    provides, hides = (Boxed,), (Message,)

    @down(Message)
    def wrap(self, message, ctx):
        ctx.down(message.wrap_in(Boxed(ctx.encode(message))))
        return STOP

    @up(Boxed)
    def unwrap(self, boxed, ctx):
        ctx.up(boxed.unwrap(ctx.decode(boxed.body)))
        return STOP


@pytest.mark.parametrize("stack", ["gossip", "dimi"])
@pytest.mark.parametrize("above", [Box, {"rate-limit": {"rate": "1Gbit"}}], ids=["wrap", "limit"])
def test_a_burst_stays_together_below_a_layer_that_takes_it_apart(stack, above):
    sim, (a, b) = group([above, {"include": stack}], [None, None])
    before = b.stats()["tcp"]["received"]
    burst(sim, a, range(1000))
    assert numbers(b) == list(range(1000))
    assert b.stats()["tcp"]["received"] - before < 60
    for number in range(1000, 1005):
        a.send({"n": number})
    a.close()
    sim.run(5)
    assert numbers(b) == list(range(1005))
