"""What layers see of an arriving message's `to`, and what peers learn of each other's stacks."""

import attrs
import pytest

from layerkit import Layer, Message, down, notices, up
from layerkit.sim import Simulation, Wired
from tests.composition.stacks import SHIPPED, SHIPPED_LAYERS, WrapsCarelessly, WrapsPayload

MEMBERS = ["a:1", "b:1", "c:1"]


@attrs.define
class Watch(Layer):
    hides = ()
    seen: dict = attrs.field(factory=dict, init=False)

    @up(Message)
    def watch(self, event, ctx):
        self.seen[str(event.payload)[:8]] = event.to

    def stats(self):
        return self.seen


UNICASTING = {name: SHIPPED[name] for name in SHIPPED.keys() - {"dimi", "replicated", "durable"}}
UNICASTING |= {
    "bare udp": ["udp"],
    "wrapped": [WrapsCarelessly, "compress", "frag", SHIPPED_LAYERS["secure"], "tcp"],
    "ordered": ["sender-order", "loopback", *SHIPPED["gossip"]],
}


@pytest.mark.parametrize("name", sorted(UNICASTING))
def test_a_layer_tells_a_unicast_from_a_broadcast_and_the_application_sees_no_to(name):
    sim = Simulation(1)
    a, b, _ = (sim.open([Watch, *UNICASTING[name]], listen=e, join=MEMBERS) for e in MEMBERS)
    b.subscribe()
    sim.run(15)
    a.send("everyone")
    for payload, key in (("only you", None), ("with key", "k"), ("very big" * 2000, None)):
        a.send(payload, to="b:1", key=key)
    a.send(["packed"], to="b:1")
    sim.run(5)
    unicasts = dict.fromkeys(["only you", "with key", "very big", "['packed"], "b:1")
    assert b.stats()["Watch"] == {"everyone": None, **unicasts, "dropped": {}}
    assert [each.to for each in b.received] == [None] * 5


def test_a_burst_of_unicasts_and_broadcasts_arrives_whole():
    sim = Simulation(1)
    a, b = (sim.open("tcp", listen=each, join="a:1") for each in MEMBERS[:2])
    sim.run(1)
    for destinations in (["b:1"] * 8, ["b:1", None] * 4, [None, "b:1"] * 4):
        for number, to in enumerate(destinations):
            a.send(number, to=to)
        sim.run(1)
    assert [(each.payload, each.to) for each in b.received] == [(n, None) for n in range(8)] * 3


def test_a_request_and_its_reply_are_unicasts_to_the_layers_below_rpc():
    sim = Simulation(1)
    a = sim.open(["rpc", Watch, "tcp"], listen="a:1", on_request=lambda message: "answer")
    b = sim.open(["rpc", Watch, "tcp"], listen="b:1", join="a:1")
    b.request("question", to="a:1")
    assert (a.stats()["Watch"]["question"], b.stats()["Watch"]["answer"]) == ("a:1", "b:1")


def header_layer(name, value):
    def mark(self, event, ctx):
        event.push(value)

    def read(self, event, ctx):
        event.pop(int)

    members = {"mark": down(Message)(mark), "read": up(Message)(read)}
    return attrs.define(type(name, (Layer,), members))


Colour, Weight = header_layer("Colour", 1), header_layer("Weight", 2)


@attrs.define
class CountedColour(Colour):
    def stats(self):
        return {"counted": True}


def mismatches(ours, theirs, transport, loss=0.0):
    sim = Simulation(2, Wired(loss=loss))
    a = sim.open([*ours, transport], listen="a:1")
    b = sim.open([*theirs, transport], listen="b:1", join="a:1")
    for number in range(20):
        b.send(number)
        sim.run(0.5)
    assert a.received
    return [[n for n in each.notices() if isinstance(n, notices.Mismatch)] for each in (a, b)]


@pytest.mark.parametrize("transport", ["tcp", "udp"])
@pytest.mark.parametrize(
    ("ours", "theirs"), [([Colour], [Weight]), ([Colour, Weight], [Weight, Colour])]
)
def test_both_peers_are_told_once_that_their_headers_differ(ours, theirs, transport):
    (here,), (there,) = mismatches(ours, theirs, transport)
    assert (here.peer, there.peer) == ("b:1", "a:1")
    assert "'Weight'" in here.detail and "'Colour'" in here.detail


def test_a_lost_greeting_is_repeated():
    assert all(mismatches([Colour], [Weight], "udp", loss=0.3))


@pytest.mark.parametrize("transport", ["tcp", "udp"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([Watch, Colour], [Colour, "meter"]),
        ([Colour], [CountedColour]),
        ([Colour], [header_layer("Renamed", 1)]),
        ([Colour], [header_layer("Colour", 3)]),
        ([WrapsPayload, Colour], [Colour, WrapsPayload]),
    ],
)
def test_stacks_that_work_together_raise_no_alarm(ours, theirs, transport):
    assert mismatches(ours, theirs, transport) == [[], []]
