"""A layer that stands twice in a stack: each session talks to its namesake."""

import attrs
import pytest

from layerkit import STOP, ConfigError, Layer, Message, Sendable, down, param, up
from layerkit.sim import Simulation
from layerkit.testing import try_stack
from tests.composition.stacks import SHIPPED, SHIPPED_LAYERS


@attrs.define
class Word(Sendable):
    wire_name = "tests.twice.word"
    text: str


@attrs.define
class Chatter(Layer):
    """Says its word to its peers ahead of each message."""

    word: str = param("", "what it says")
    heard: list = attrs.field(factory=list, init=False)

    @down(Message)
    def say(self, event, ctx):
        ctx.down(Word(self.word))

    @up(Word)
    def hear(self, event, ctx):
        self.heard.append(event.text)
        return STOP

    def stats(self):
        return {"heard": self.heard}


@attrs.define
class DeclaredChatter(Chatter):
    provides = (Word,)
    hides = ()


@attrs.define
class Listener(Layer):
    hides = ()

    @up(Word)
    def hear(self, event, ctx):
        ctx.count("words")


def exchange(stack):
    sim, members = Simulation(1), ["a:1", "b:1"]
    a, b = (sim.open(stack, listen=each, join=members) for each in members)
    sim.run(8)
    a.send("hello")
    sim.run(4)
    assert ([each.payload for each in b.received], b.notices()) == (["hello"], [])
    return b.stats()


@pytest.mark.parametrize("layer", [Chatter, DeclaredChatter])
@pytest.mark.parametrize("below", ["tcp", "udp", "gossip", "group"])
def test_each_session_hears_only_its_namesake(layer, below):
    names = ["top", "middle", "bottom"]
    stats = exchange([*({layer: {"session": e, "word": e}} for e in names), {"include": below}])
    assert [stats[each]["heard"] for each in names] == [[each] for each in names]


def test_two_sessions_that_watch_the_events_of_another_layer_both_see_them():
    stats = exchange([DeclaredChatter, Listener, Listener, "tcp"])
    assert stats["Listener"]["words"] == stats["Listener-2"]["words"] == 1


@pytest.mark.parametrize("name", ["heartbeat", "sender-order", "frag", "compress"])
def test_a_shipped_layer_keeps_its_promises_twice(name):
    verdict = try_stack([SHIPPED_LAYERS[name]] * 2 + SHIPPED["udp"][1:])
    assert verdict and not verdict.refused, verdict


def test_it_is_refused_where_a_third_layer_would_mix_their_events():
    with pytest.raises(ConfigError, match="would take the Word events"):
        Simulation().open([DeclaredChatter, DeclaredChatter, Listener, "tcp"])
