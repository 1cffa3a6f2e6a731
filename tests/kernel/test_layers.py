import attrs
import pytest

import layerkit
from layerkit import (
    STOP,
    ChannelClose,
    ChannelInit,
    ConfigError,
    Event,
    Layer,
    Message,
    Sendable,
    down,
    notices,
    up,
)
from layerkit.sim import Simulation
from tests.support import drops, payloads


@attrs.define
class Diary(Layer):
    step: int = 1
    entries: list = attrs.field(factory=list, init=False)

    def on_open(self, ctx):
        self.entries.append("open")
        ctx.every(1, lambda: self.entries.append(f"tick in {ctx.channel}"))

    def on_close(self, ctx):
        self.entries.append("close")

    @down(ChannelInit)
    @up(ChannelClose)
    def life(self, event, ctx):
        self.entries.append(f"{type(event).__name__} {ctx.channel}")
        return STOP

    def stats(self):
        return {"entries": self.entries}


def entries(channel):
    return channel.stats()["Diary"]["entries"]


def test_a_shared_session_lasts_until_its_last_channel_closes():
    sim = Simulation()
    node, stack = sim.node(), [{Diary: {"sharing": "global"}}, "tcp"]
    first, second = node.open(stack, name="x"), node.open(stack, name="y")
    sim.run(1.5)
    first.close()
    sim.run(1)
    second.close()
    sim.run(5)
    assert entries(first) is entries(second)
    assert entries(first) == [
        *("open", "ChannelInit x", "ChannelInit y", "tick in x"),
        *("ChannelClose x", "tick in y", "ChannelClose y", "close"),
    ]
    assert entries(node.open(stack, name="x")) == ["open", "ChannelInit x"]


@pytest.mark.parametrize(
    ("sharing", "groups"), [("private", "0123"), ("label", "0023"), ("global", "0000")]
)
def test_who_shares(sharing, groups):
    labels = {"0": {"label": "red"}, "1": {"label": "red"}, "2": {"label": "blue"}, "3": {}}
    stack = {"stacks": {"s": [{Diary: {"sharing": sharing}}, "tcp"]}, "channels": labels}
    node = Simulation().node(stack)
    diaries = [id(entries(node.channel(name))) for name in labels]
    assert "".join(str(diaries.index(each)) for each in diaries) == groups


def test_conflicts_over_a_shared_session_are_refused():
    node = Simulation().node([{Diary: {"sharing": "global", "step": 2}}, "tcp"])
    node.open([{Diary: {"sharing": "global"}}, "tcp"], name="silent on it")
    with pytest.raises(ConfigError, match="already has another `step`"):
        node.open([{Diary: {"sharing": "global", "step": 3}}, "tcp"], name="x")
    with pytest.raises(ConfigError, match="different layers"):
        node.open([{"meter": {"session": "Diary", "sharing": "global"}}, "tcp"], name="x")
    with pytest.raises(ConfigError, match="one channel only"):
        node.open([{"gossip": {"sharing": "global"}}, "lpbcast", "tcp"], name="x")
    both = [{Diary: {"sharing": "global"}}, {"meter": {"sharing": "global"}}]
    node.open([*both, "tcp"], name="one way")
    with pytest.raises(ConfigError, match="different orders"):
        node.open([*both[::-1], "tcp"], name="the other")


@attrs.define
class Touchy(Layer):
    @up(Message)
    def check(self, event, ctx):
        return 1 / event.payload and None


def touchy_pair(sim):
    a, b = sim.open([Touchy, "tcp"], listen="a:1"), sim.open("tcp", listen="b:1", join="a:1")
    for number in (1, 0, 2):
        b.send(number)
    return a


def test_a_failing_handler_loses_one_event(caplog):
    sim = Simulation(strict=False)
    a = touchy_pair(sim)
    sim.run(1)
    assert payloads(a) == [1, 2]
    assert (a.stats()["Touchy"]["errors"], drops(a)) == (1, {"handler_failed": 1})
    assert [type(each) for each in a.notices()] == [notices.HandlerFailed]
    assert "channel default: `Touchy` failed on Message: ZeroDivisionError" in caplog.text


def test_a_failing_handler_stops_a_simulation():
    sim = Simulation()
    touchy_pair(sim)
    with pytest.raises(ZeroDivisionError, match="`Touchy`, handling Message, on a:1"):
        sim.run(1)


@attrs.define
class Numbered(Layer):
    @down(Message)
    def add(self, event, ctx):
        event.push(1)

    @up(Message)
    def remove(self, event, ctx):
        event.pop()


def test_a_header_too_many_or_too_few_is_a_counted_drop_and_a_notice():
    sim = Simulation()
    a, b = sim.open([Numbered, "tcp"], listen="a:1"), sim.open("tcp", listen="b:1", join="a:1")
    a.send("x")
    b.send("y")
    sim.run(1)
    assert (drops(a), drops(b)) == ({"malformed": 1}, {"mismatch": 1})
    assert all("does not fit" in str(each.notices()[0]) for each in (a, b))


@attrs.define
class Bid(Message):
    price: int = 0


@attrs.define
class Bidder(Layer):
    @down(Message)
    def promote(self, event, ctx):
        ctx.down(Bid(event.payload, price=7))
        return STOP

    @up(Sendable)
    def any_event(self, event, ctx):
        ctx.count("general")

    @up(Message)
    def message(self, event, ctx):
        ctx.count("specific")


def test_a_subclass_crosses_the_network_and_meets_its_nearest_handler():
    sim = Simulation()
    a, b = (sim.open([Bidder, "tcp"], listen=f"{n}:1", join="a:1") for n in "ab")
    b.send("lot")
    sim.run(1)
    assert a.received == [Bid("lot", price=7, source="b:1")]
    assert a.stats()["Bidder"] == {"specific": 1, "dropped": {}}


@attrs.define
class Wanted(Event):
    pass


class BareEvent(Event):
    value: int


def layer(name="Mine", **members):
    return type(name, (Layer,), members)


@pytest.mark.parametrize(
    ("stack", "says"),
    [
        (
            [layer("diff", needs=("ordered",)), "udp"],
            "`diff` needs ordered links and `udp` does not give them: put `fifo` between the two",
        ),
        ([layer(needs=("reliable",)), "drop", "tcp"], "`drop` does not give them: put `fifo`"),
        (["gossip", "tcp"], "requires ViewChange events .* add .*`lpbcast`"),
        ([{"gossip": {"push": "ids"}}, "lpbcast", "tcp"], "put `repair` between"),
        ([layer(requires=(Wanted,)), "tcp"], "a layer that lists them in `provides`"),
        (["tcp", "frag"], "make `tcp` the bottom layer"),
        ([layer(provides=(type("Message", (Sendable,), {}),)), "tcp"], "another `wire_name`"),
        ([layer(provides=(BareEvent,)), "tcp"], "BareEvent has fields, so it needs @attrs.define"),
        ([layer(__annotations__={"n": int}), "tcp"], "Mine has fields, so it needs @attrs.define"),
        ([dict, "tcp"], "not a subclass of layerkit.Layer"),
    ],
)
def test_a_stack_that_cannot_work_is_refused_with_the_cure(stack, says):
    with pytest.raises(ConfigError, match=says):
        Simulation().open(stack)


def test_wrong_handlers_are_refused_as_they_are_written():
    async def waits(self, event, ctx):
        pass

    with pytest.raises(TypeError, match="cannot wait"):
        up(Message)(waits)
    with pytest.raises(TypeError, match="take event classes"):
        up(waits)


def test_a_layer_that_refuses_to_open_leaves_nothing_open():
    def refuse(self, ctx):
        raise layerkit.LayerkitError("not today")

    node = Simulation().node(listen="a:1")
    with pytest.raises(layerkit.LayerkitError, match="not today"):
        node.open([layer(on_open=refuse), "gossip", "lpbcast", "tcp"])
    assert node._core.kernel.services == {}
    assert node.open("tcp").address == "a:1"


def test_timers_can_be_cancelled_and_end_with_their_channel(harness):
    fired = []

    def start(self, ctx):
        ctx.after(1, lambda: fired.append(("once", ctx.now)))
        ctx.after(2, lambda: fired.append("cancelled")).cancel()
        ctx.every(2, lambda: fired.append(("again", ctx.now)))

    node = harness(layer(on_open=start)())
    node.advance(4.5)
    node.close()
    node.advance(10)
    assert (fired, node.timers) == ([("once", 1), ("again", 2), ("again", 4)], 0)


def test_notices_are_bounded():
    channel = Simulation().open(
        [layer(on_open=lambda _, ctx: [*map(ctx.notify, range(300))]), "tcp"]
    )
    assert channel.notices() == list(range(44, 300))
    assert (channel.notices(), drops(channel)) == ([], {"notice_overflow": 44})
