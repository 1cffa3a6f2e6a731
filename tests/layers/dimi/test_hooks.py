"""What the family needs of the core: channels of other names, signals, hops, class parameters."""

import queue

import attrs
import pytest

import layerkit
from layerkit import STOP, ConfigError, Event, Layer, Message, SendError, down, events, up
from layerkit.net import hops
from layerkit.sim import Graph, Simulation


@attrs.define
class Run(Event):
    action: object


@attrs.define
class Tool(Layer):
    kind: type[Exception] | None = None
    seen: list = attrs.field(factory=list, init=False)

    @down(Run)
    def run(self, event, ctx):
        event.action(ctx)

    @up(events.LinkDown)
    def note(self, event, ctx):
        self.seen.append((event.peer, event.absent))
        return STOP

    def stats(self):
        return {"seen": self.seen, "kind": self.kind}


def tell(channel, peer, payload):
    channel.signal(Run(lambda ctx: ctx.down(Message(payload, to=peer))))


def test_a_layer_reaches_several_channels_of_other_names_on_one_node():
    sim = Simulation()
    a = sim.open([Tool, "tcp"], listen="a:1", name="one")
    node = sim.node(listen="b:1")
    one, two, three = (node.open([Tool, "tcp"], name=name) for name in ("one", "two", "x/y"))
    for peer in ("b:1", "b:1/two", "b:1/x/y", "b:1/none"):
        tell(a, peer, peer)
    sim.run(1)
    assert [(m.payload, m.source) for m in one.received] == [("b:1", "a:1")]
    assert [(m.payload, m.source) for m in two.received] == [("b:1/two", "a:1/one")]
    tell(three, three.received[0].source, "back")
    two.close()
    sim.run(1)
    assert [(m.payload, m.source) for m in a.received] == [("back", "b:1/x/y")]
    assert a.stats()["Tool"]["seen"] == [("b:1/none", True), ("b:1/two", True)]


def test_a_kept_link_reaches_a_channel_that_opens_later():
    sim = Simulation()
    a = sim.open([Tool, "tcp"], listen="a:1")
    node = sim.node(listen="b:1")
    node.open(["tcp"], name="first")
    a.signal(Run(lambda ctx: ctx.down(events.Connect("b:1/late"))))
    sim.run(1)
    node.open(["tcp"], name="late")
    sim.run(1)
    assert a.peers == ["b:1/late"]


def test_a_signal_raises_what_a_layer_refuses_it_with():
    def refuse(ctx):
        raise SendError("not now")

    sim = Simulation()
    with pytest.raises(SendError, match="not now"):
        sim.open([Tool, "tcp"]).signal(Run(refuse))
    with pytest.raises(ConfigError, match="takes Run"):
        sim.open("tcp").signal(Run(refuse))


def test_a_layer_opens_a_channel_like_its_own():
    sim = Simulation()
    node = sim.node(listen="a:1")
    first = node.open([{Tool: {"kind": "builtins:KeyError"}}, "tcp"])
    first.signal(Run(lambda ctx: ctx.runtime.call_later(0, lambda: ctx.open_companion("twin"))))
    sim.run(0)
    assert node.channel("twin").stats()["Tool"]["kind"] is KeyError


@pytest.mark.parametrize("given", ["KeyError", "builtins:int", "nowhere:Thing"])
def test_a_class_parameter_must_name_a_subclass(given):
    with pytest.raises(ConfigError, match="a subclass of Exception"):
        Simulation().open([{Tool: {"kind": given}}, "tcp"])


def test_hops_on_loopback():
    counts = queue.Queue()
    with layerkit.open([Tool, "tcp"]) as channel:
        place = channel.address
        channel.signal(Run(lambda ctx: ctx.runtime.hops(place, counts.put)))
        assert counts.get(timeout=10) == 1
    assert hops.count(place) is None


def test_hops_on_a_graph():
    sim, counts = Simulation(1, Graph(routers=60)), []
    a, *others = (sim.open([Tool, "tcp"], listen=f"n{n}:1") for n in range(10))
    a.signal(Run(lambda ctx: [ctx.runtime.hops(each.address, counts.append) for each in others]))
    sim.run(1)
    assert len(counts) == 9
    assert 1 <= min(counts) < max(counts)
