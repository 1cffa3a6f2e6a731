"""A user's layer that is listed on top of `durable` treats its commands, or is refused."""

import attrs
import pytest

from layerkit import ConfigError, Layer, Message, Sendable, down, header_on, up
from layerkit.sim import Simulation


@attrs.define
class Stamp(Layer):
    hides = header_on(Message)

    @down(Message)
    def stamp(self, message, ctx):
        message.push("stamp")

    @up(Message)
    def check(self, message, ctx):
        message.pop(str)


def test_a_layer_that_would_see_no_command_is_refused():
    with pytest.raises(ConfigError, match=r"`Stamp` has no place.*Let it handle Sendable"):
        Simulation().open([Stamp, {"include": "durable"}], data="a")


def test_a_layer_for_every_sendable_gets_the_commands():
    @attrs.define
    class Weigh(Layer):
        hides = (Sendable,)

        @down(Sendable)
        def weigh(self, event, ctx):
            ctx.count("bytes", len(ctx.encode(event)))

    sim, stack, got = Simulation(), [Weigh, {"include": "durable"}], []
    given = {"join": ["a:1", "b:1"], "settings": {"raft.voters": 2}, "on_message": got.append}
    a, _ = (sim.open(stack, listen=f"{name}:1", data=name, **given) for name in "ab")
    a.ready(10)
    a.submit("x" * 100_000)
    sim.run(1)
    assert [len(each.payload) for each in got] == [100_000] * 2
    assert a.stats()["Weigh"]["bytes"] > 100_000
