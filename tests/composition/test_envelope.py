"""Topics, keys and filters hold through layers that compress, split, wrap or sign."""

import attrs
import pytest

from layerkit import STOP, Layer, Message, Sendable, down, up
from layerkit.sim import Simulation, Wired
from layerkit.testing import try_layer, try_stack
from tests.composition.stacks import SHIPPED_LAYERS, AddsHeader, Box, WrapsCarelessly, WrapsPayload
from tests.support import SOAK, drops, payloads


@attrs.define
class Scrambles(Layer):
    """Wraps as the manual says."""

    hides = (Message,)

    @down(Message)
    def wrap(self, event, ctx):
        ctx.down(event.wrap_in(Box(ctx.encode(event)[::-1])))
        return STOP

    @up(Box)
    def unwrap(self, event, ctx):
        ctx.up(event.unwrap(ctx.decode(event.data[::-1])))
        return STOP


@attrs.define
class ChangesInPlace(Layer):
    @down(Message)
    @up(Message)
    def negate(self, event, ctx):
        event.payload["n"] *= -1


def group(stack, count, **network):
    sim = Simulation(1, Wired(latency=0.01, **network))
    nodes = [sim.open(stack, listen=f"n{n}:1", join=["n0:1"] if n else []) for n in range(count)]
    return sim, nodes


TRANSFORMS = ["compress", "frag", WrapsPayload, WrapsCarelessly, Scrambles, ChangesInPlace]


@pytest.mark.parametrize("base", ["livefeeds", "dsr-walk"])
@pytest.mark.parametrize("layer", TRANSFORMS)
def test_filters_see_what_the_application_sent(layer, base):
    sim, (sender, by_content, by_topic) = group([layer, {"include": base}], 3)
    by_content.subscribe(topic="t", where="n > 1")
    by_topic.subscribe(topic="other")
    sim.run(20)
    for n in range(4):
        sender.send({"n": n, "text": "x" * 3000}, topic="t")
    sim.run(5)
    assert sorted(each["n"] for each in payloads(by_content)) == [2, 3]
    assert {each.source for each in by_content.received} == {"n0:1"}
    assert by_topic.received == []
    assert ("filtered" in drops(by_topic)) == (layer is WrapsCarelessly)


def test_nothing_that_a_layer_hid_leaks_through_routing():
    sim, (sender, receiver) = group([Scrambles, {"include": "livefeeds"}], 2)
    wire = []
    sim.network.taps.append(lambda packet: wire.append(packet.data))
    receiver.subscribe(topic="pay", where='salary > 5 and name == "Inês"')
    sim.run(10)
    sender.send({"salary": 10, "name": "Inês"}, topic="pay")
    sim.run(2)
    assert len(receiver.received) == 1
    assert not any(b"salary" in data or "Inês".encode() in data for data in wire)


def test_secure_above_a_transport_shows_neither_topic_nor_key():
    sim, (a, b) = group([SHIPPED_LAYERS["secure"], "frag", "udp"], 2)
    wire = []
    sim.network.taps.append(lambda packet: wire.append(packet.data))
    b.ready()
    b.send("x" * 3000, topic="the-topic", key="the-key")
    sim.run(1)
    assert len(a.received) == 1
    assert not any(b"the-topic" in data or b"the-key" in data for data in wire)


@pytest.mark.parametrize("base", ["gossip", "dsr", "livefeeds", "udp-only"])
@pytest.mark.parametrize("layer", ["compress", "frag", WrapsCarelessly, Scrambles, "reorder"])
def test_an_older_value_never_follows_a_newer_one(layer, base):
    stack = [layer, "udp" if base == "udp-only" else {"include": base}]
    sim, nodes = group(stack, 4, jitter=0.05)
    for node in nodes:
        node.subscribe()
    sim.run(20)
    for n in range(30):
        nodes[1].send({"n": n, "text": "x" * (3000 if n % 2 else 10)}, key="k")
        sim.run(0.005)
    sim.run(100)
    values = [each["n"] for each in payloads(nodes[0])]
    assert values == sorted(set(values))
    assert values[-1] == 29
    assert nodes[0].notices() == []


@pytest.mark.parametrize("layer", ["compress", "frag", Scrambles])
def test_wrapped_and_split_values_are_still_purged(layer):
    sim, (sender, slow) = group([layer, {"include": "gossip-eager"}], 2)
    sim.run(5)
    sim.throttle(slow, 200e3)
    for n in range(200):
        sender.send([n, sim.random.randbytes(2000) + bytes(2000)], key="k")
    sim.run(100)
    assert payloads(slow)[-1][0] == 199
    assert len(slow.received) < 20 < sender.stats()["semantic"]["dropped"]["obsolete"]
    assert slow.notices() == []


def test_a_layer_between_two_that_must_see_each_other_runs_below_them(caplog):
    stack = [{"gossip": {"push": "ids"}}, "compress", AddsHeader, "repair", "lpbcast", "tcp"]
    sessions = list(Simulation().open(stack).stats())
    assert sessions == ["app", "gossip", "repair", "compress", "AddsHeader", "lpbcast", "tcp"]
    assert "`compress` hides Rumor events, which `gossip` and `repair` must exchange" in caplog.text
    assert try_stack(stack)


@pytest.mark.parametrize("layer", [Scrambles, AddsHeader, WrapsCarelessly] if SOAK else [Scrambles])
def test_a_users_layer_is_safe_in_every_position(layer):
    verdicts = try_layer(layer)
    assert len(verdicts) >= 40
    if layer is WrapsCarelessly:  # It would lose `to`, which the layers above `group` read.
        verdicts = [each for each in verdicts if "call `unwrap`" not in str(each)]
    assert [str(each) for each in verdicts if each.refused or not each] == []


def faulty(handler, direction=up, **declared):
    members = {"hides": (), "handle": direction(Message)(handler), "held": None, **declared}
    return type("Faulty", (Layer,), members)


def loses_large(self, event, ctx):
    return STOP if len(event.payload["padding"]) > 20_000 else None


def repeats(self, event, ctx):
    ctx.up(event.copy())


def delays_some(self, event, ctx):
    if event.payload["number"] % 4 == 0:
        ctx.after(0.2, lambda: ctx.up(event))
        return STOP


def delays_keyed(self, event, ctx):
    if event.payload["number"] % 4 == 1:
        ctx.after(0.2, lambda: ctx.up(event))
        return STOP


def forgets_source(self, event, ctx):
    event.source = None


def forgets_to(self, event, ctx):
    event.to = None


def fails(self, event, ctx):
    raise KeyError("oops")


@attrs.define
class ForgetsTheEnvelope(WrapsCarelessly):
    hides = (Sendable,)


@pytest.mark.parametrize(
    ("layer", "base", "promise"),
    [
        (faulty(loses_large), "tcp", "payload"),
        (faulty(repeats), "gossip", "duplicates"),
        (faulty(delays_some), "dimi", "order"),
        (faulty(delays_keyed), "tcp", "keys"),
        (faulty(forgets_source), "udp", "loss"),
        (faulty(forgets_to, down), "gossip", "unicast"),
        (faulty(fails), "tcp", "running"),
        (ForgetsTheEnvelope, "livefeeds", "routing"),
    ],
)
def test_a_broken_promise_is_found(layer, base, promise):
    verdict = try_stack([layer, {"include": base}])
    assert not verdict
    assert promise in verdict.broken
