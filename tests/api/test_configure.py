"""Changing the parameters of a stack while it runs."""

import attrs
import pytest

import layerkit
from layerkit import ConfigError, Duration, Layer, Message, param, up
from layerkit.sim import Simulation
from layerkit.testing import Harness
from tests.support import payloads


@attrs.define
class Dial(Layer):
    hides = ()
    period: Duration = param(1.0, "how often", least=0.1, live=True)
    limit: int = param(10, "how many", live=True)
    sorts: bool = param(False, "whether it promises order", live=True)
    size: int = param(1, "how large")
    seen: list = attrs.field(factory=list, init=False)

    def __attrs_post_init__(self):
        if self.limit < self.size:
            raise ValueError("`limit` is below `size`")

    def link_gives(self):
        return ("sorted",) if self.sorts else ()

    def on_configure(self, ctx):
        self.seen.append((self.period, self.limit))

    def stats(self):
        return {"now": (self.period, self.limit), "seen": self.seen}


STACK = [{Dial: {"session": "dial"}}, "drop", "tcp"]


def test_a_change_reads_units_and_calls_the_layer_once():
    with layerkit.open(STACK) as channel:
        channel.configure({"dial.period": "200ms", "dial": {"limit": 3}})
        assert channel.stats()["dial"]["seen"] == [(0.2, 3)]
    with pytest.raises(layerkit.ChannelClosed):
        channel.configure({"dial.limit": 4})


@pytest.mark.parametrize(
    ("wrong", "says"),
    [
        ({"dial.size": 2}, "`size` of `dial` cannot change while it runs; `period`, `limit`"),
        ({"tcp.window": 2**20}, "`window` of `tcp` cannot change while it runs$"),
        ({"dial.limit": "many"}, "`limit` of `dial` must be"),
        ({"dial.limit": 0}, "`limit` is below `size`"),
        ({"dial.sorts": True}, "would change what `dial` promises"),
        ({"dial.limt": 3}, "no parameter `limt`.*limit"),
        ({"dail.limit": 3}, "no session `dail`.*dial"),
        ({"limit": 3}, "a setting is `session.parameter`"),
    ],
)
def test_one_wrong_setting_changes_nothing(wrong, says):
    channel = Simulation().open(STACK)
    with pytest.raises(ConfigError, match=says):
        channel.configure({"dial.period": 5, **wrong})
    assert channel.stats()["dial"] == {"now": (1.0, 10), "seen": [], "dropped": {}}


def test_a_layer_changes_its_neighbour():
    @attrs.define
    class Valve(Layer):
        hides = ()

        @up(Message)
        def obey(self, message, ctx):
            ctx.configure({"drop.probability": message.payload})

    sim = Simulation()
    a = sim.open([Valve, {"drop": {"probability": 0}}, "tcp"], listen="a:1")
    b = sim.open(["tcp"], listen="b:1", join="a:1")
    for probability, word in [(1, "lost"), (0, "kept")]:
        b.send(probability)
        sim.run(1)
        a.send(word)
        sim.run(1)
    assert payloads(b) == ["kept"]


def test_a_new_rate_holds_from_then_on():
    sim = Simulation()
    a = sim.open([{"rate-limit": {"messages": 10}}, "tcp"], listen="a:1")
    b = sim.open("tcp", listen="b:1", join="a:1")
    sim.run(1)
    for number in range(1000):
        a.send(number)
    sim.run(5)
    a.configure({"rate-limit.messages": 100})
    sim.run(5)
    assert 520 <= len(b.received) <= 560


def test_a_new_fanout_holds_from_then_on():
    sim, given = Simulation(), {"gossip.fanout": 2, "gossip.rounds": 1}
    first = sim.open("gossip-plain", listen="n0:1", settings=given)
    others = [
        sim.open("gossip-plain", listen=f"n{n}:1", join="n0:1", settings=given) for n in range(1, 9)
    ]
    sim.run(20)
    first.send("few")
    first.configure({"gossip.fanout": 6})
    first.send("many")
    sim.run(1)
    got = [payload for each in others for payload in payloads(each)]
    assert (got.count("few"), got.count("many")) == (2, 6)


def test_a_harness_changes_its_layer():
    harness = Harness(Dial())
    harness.configure(limit=4)
    assert harness.layer.seen == [(1.0, 4)]
