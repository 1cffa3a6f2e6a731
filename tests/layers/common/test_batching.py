"""The shortcuts for runs of plain messages change nothing but the time that they take."""

import random

import pytest

import layerkit
from layerkit import Message
from layerkit.api import outbox
from layerkit.layers.common import batching
from layerkit.sim import Simulation
from layerkit.wire.codec import build_plain_messages
from tests.support import payloads


def drafts(count, odd):
    draw = random.Random(1)
    for n in range(count):
        body = draw.choice([{"n": n}, [n, "é"], b"%d" % n * 9, str(n)])
        if draw.random() < odd:
            body = draw.choice([n, None, bytes(5000), {"n": bytes(40_000)}])
        yield body, draw.choice([None, "bids"]), f"k{n}" if draw.random() < odd else None


def history(stack, settings):
    sim, wire = Simulation(1), []
    sim.network.taps.append(lambda packet: wire.append((sim.now, packet.data)))
    a, *others = (
        sim.open(stack, listen=f"n{n}:1", join=["n0:1"][:n], settings=settings) for n in range(3)
    )
    others[1].subscribe(topic="bids")
    sim.run(5)
    for n, (body, topic, key) in enumerate(drafts(6000, odd=0.002)):
        a.send(body, topic=topic, key=key)
        if n % 1500 == 0:
            sim.run(0.01)
    sim.run(20)
    got = [[(m.payload, m.topic, m.key, m.source) for m in each.received] for each in others]
    return wire, got, [each.stats() for each in (a, *others)]


@pytest.mark.parametrize("window", ["4KiB", "1MiB"])
@pytest.mark.parametrize("stack", ["tcp", "gossip", "cluster", "dimi"])
def test_packets_deliveries_and_counts_are_the_same_without_them(stack, window, monkeypatch):
    made, new_message = [], outbox.new_message
    monkeypatch.setattr(outbox, "new_message", lambda *a: made.append(1) or new_message(*a))
    with_shortcuts, one_by_one = history(stack, {"tcp.window": window}), len(made)
    monkeypatch.setattr(outbox, "append_below", lambda ctx: None)
    monkeypatch.setattr(batching.BatchDelivery, "build", lambda *_: None)
    assert history(stack, {"tcp.window": window}) == with_shortcuts
    assert len(with_shortcuts[1][0]) == len(made) - one_by_one == 6000
    assert one_by_one < (4000 if window == "1MiB" else 6000)


def test_a_layer_that_handles_messages_sees_every_one():
    sim, stack = Simulation(1), ["meter", "tcp"]
    a, b = sim.open(stack, listen="a:1"), sim.open(stack, listen="b:1", join="a:1")
    sim.run(1)
    before = a.stats()["meter"], b.stats()["meter"]
    for n in range(100):
        a.send({"n": n})
    sim.run(1)
    assert payloads(b) == [{"n": n} for n in range(100)]
    for then, node in zip(before, (a, b), strict=True):
        assert 100 in {
            now - then.get(key, 0) for key, now in node.stats()["meter"].items() if type(now) is int
        }


@pytest.mark.parametrize("stack", ["tcp", "gossip"])
def test_the_blocking_api_keeps_the_order_of_mixed_sends(stack):
    sent = list(drafts(10_000, odd=0.005))
    with layerkit.open(stack) as a, layerkit.open(stack, join=a.address) as b:
        b.ready(10)
        for body, topic, key in sent:
            b.send(body, topic=topic, key=key)
        got = [a.receive(10) for _ in range(10_000)]
        assert [(each.payload, each.topic, each.key) for each in got] == sent
        assert b.stats()["app"]["sent"] == 10_000


@pytest.mark.parametrize(
    "odd",
    [
        *(None, 5, "abcde", [], ["Message", [], 1, None], ["Other", [], 1, None, None]),
        *(["Message", [7], 1, None, None], ["Message", None, 1, None, None]),
        *(["Message", [], 1, 5, None], ["Message", [], 1, None, "key"]),
    ],
)
def test_one_record_that_is_not_plain_sends_the_frame_the_long_way(odd):
    plain = ["Message", [], {"n": 1}, "bids", None]
    assert build_plain_messages([plain], "a:1", Message) == [
        Message({"n": 1}, "bids", source="a:1")
    ]
    assert build_plain_messages([plain, odd], "a:1", Message) is None
