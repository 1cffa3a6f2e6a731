import math
import socket

import attrs
import pytest

import layerkit
from layerkit import STOP, Layer, Message, Sendable, down, events, notices, up
from layerkit.sim import Simulation, Wired
from layerkit.wire import address
from tests.support import drops, eventually, free_address, payloads


def pair(sim, first="tcp", second="tcp", **options):
    a = sim.open(first, listen="a:1", **options)
    b = sim.open(second, listen="b:1", join="a:1", **options)
    b.ready()
    return a, b


def test_small_messages_share_writes():
    sim = Simulation()
    a, b = pair(sim)
    before = sim.traffic()["b:1"]["packets_sent"]
    for number in range(1000):
        b.send(number)
    sim.run(1)
    assert payloads(a) == list(range(1000))
    assert sim.traffic()["b:1"]["packets_sent"] - before < 20


@pytest.mark.parametrize("seed", range(20))
def test_two_nodes_that_dial_at_once_keep_one_link_and_every_message(seed):
    sim = Simulation(seed, Wired(jitter=0.05, loss=0.1))
    sim.alias("first:1", "a:1")
    a, b = sim.open("tcp", listen="a:1"), sim.open("tcp", listen="b:1")
    for number in range(30):
        a.send(number, to="b:1")
        b.send(number, to="first:1" if seed % 2 else "a:1")
        sim.run(0.01)
    sim.run(9)
    assert payloads(a) == payloads(b) == list(range(30))
    assert a.notices() == b.notices() == []


def test_a_message_waits_for_a_peer_that_comes_up_in_time_and_redials_back_off():
    sim = Simulation()
    a = sim.open("tcp", listen="a:1")
    a.send("patient", to="b:1")
    sim.run(5)
    assert 4 <= a.stats()["tcp"]["dials"] <= 10
    b = sim.open("tcp", listen="b:1")
    sim.run(4.5)
    assert payloads(b) == ["patient"]


def test_what_cannot_be_sent_is_reported():
    sim = Simulation()
    a, b = pair(sim)
    a.send("to the void", to="c:1")
    sim.crash(b)
    a.send("in flight", to="b:1")
    sim.run(30)
    reports = {n.peer: (n.unsent, n.unknown) for n in a.notices() if hasattr(n, "unsent")}
    assert reports == {"c:1": (1, 0), "b:1": (0, 1)}
    assert a.stats()["tcp"]["links"] == []


def test_a_clean_close_is_no_loss():
    sim = Simulation()
    a, b = pair(sim)
    a.send("last")
    sim.run(0.1)
    b.close()
    sim.run(60)
    assert (a.peers, a.notices(), b.left) == ([], [], 0)


def test_a_blocked_peer_does_not_hold_up_another():
    sim = Simulation()
    a, b = pair(sim, settings={"app.inbox": 1, "tcp.window": "4kB"})
    c = sim.open("tcp", listen="c:1", join="a:1")
    c.ready()
    sim.slow(b, math.inf)
    for _ in range(100):
        a.send(bytes(1000), to="b:1")
    a.send("through", to="c:1")
    a.send("for both")
    a.send("behind that", to="c:1")
    sim.run(100)
    assert payloads(c) == ["through"]
    sim.slow(b, 0)
    sim.run(5)
    assert payloads(c) == ["through", "for both", "behind that"]
    assert payloads(b) == [bytes(1000)] * 100 + ["for both"]


def test_channels_share_one_connection_and_do_not_hold_each_other_up():
    sim = Simulation()
    stack = {"stacks": {"s": [{"app": {"inbox": 1}}, "tcp"]}, "channels": {"x": {}, "y": {}}}
    a, b = sim.node(stack, listen="a:1"), sim.node(stack, listen="b:1", join="a:1")
    sim.slow(a.channel("x"), math.inf)
    for _ in range(30):
        b.channel("x").send(bytes(100_000))
    sim.run(5)
    b.channel("y").send("quick")
    sim.run(0.1)
    assert payloads(a.channel("y")) == ["quick"]
    assert b.channel("y").stats()["tcp"]["dials"] == 1


def test_a_channel_that_opens_late_meets_its_peer():
    sim = Simulation()
    a, b = sim.node("tcp", listen="a:1"), sim.node("tcp", listen="b:1", join="a:1")
    early = b.open("tcp", name="late")
    early.send("held")
    sim.run(15)
    assert "it has no channel named `late`" in str(early.notices())
    late = a.open("tcp", name="late")
    early.ready(1)
    sim.run(1)
    assert payloads(late) == ["held"]


@pytest.mark.parametrize(("minimal", "least", "most"), [(False, 200, 1100), (True, 1, 20)])
def test_minimal_buffers_keep_the_backlog_above(minimal, least, most):
    sim = Simulation(network=Wired(bandwidth=1e5))
    a, _ = pair(sim, settings={"tcp.minimal_buffers": minimal})
    for _ in range(2000):
        a.send(bytes(1000))
    assert least <= 2000 - a.stats()["app"]["backlog"] <= most


def test_an_idle_link_closes_without_loss_whenever_a_message_comes():
    for moment in range(0, 100, 3):
        sim = Simulation()
        a, b = (sim.open([{"tcp": {"idle_timeout": 1}}], listen=f"{n}:1") for n in "ab")
        a.send("first", to="b:1")
        sim.run(5.02 + moment / 1000)
        a.send("second", to="b:1")
        b.send("reply", to="a:1")
        sim.run(30)
        assert (payloads(a), payloads(b)) == (["reply"], ["first", "second"])
        assert a.stats()["tcp"]["links"] == b.stats()["tcp"]["links"] == a.notices() == []


def test_a_peer_with_a_lower_limit_costs_the_message_and_not_the_link():
    sim = Simulation()
    a, b = pair(sim, first=[{"tcp": {"max_frame": "1kB"}}])
    b.send(bytes(200_000))
    b.send("small")
    sim.run(1)
    assert payloads(a) == ["small"]
    assert "too large" in str(b.notices())


@attrs.define
class Odd(Sendable):
    number: int


@attrs.define
class Oddities(Layer):
    @down(Message)
    def precede(self, event, ctx):
        ctx.down(Odd("not a number"))
        ctx.down(type("Unheard", (Sendable,), {})())

    @up(Odd)
    def take(self, event, ctx):
        return STOP


def test_an_unknown_or_malformed_event_costs_only_itself_and_both_sides_hear():
    sim = Simulation()
    a, b = pair(sim, [Oddities, "tcp"], [Oddities, "tcp"])
    b.send("fine")
    sim.run(1)
    assert payloads(a) == ["fine"]
    assert drops(a) == {"malformed": 1, "unknown_event": 1}
    assert {type(each) for each in a.notices()} == {type(b.notices()[0])} == {notices.Mismatch}


def test_stacks_that_do_not_fit_say_so_on_both_sides():
    sim = Simulation()
    a, b = sim.open("tcp", listen="a:1"), sim.open("gossip", listen="b:1", join="a:1")
    sim.run(3)
    assert "the stack of b:1 does not fit" in str(a.notices()[0])
    assert any("the stack of a:1 does not fit" in str(each) for each in b.notices())


def test_another_version_is_refused_in_plain_words():
    with layerkit.open("tcp") as a, socket.create_connection(address.split(a.address)) as later:
        later.sendall(b"LKIT\x09")
        assert "speaks version 9" in str(eventually(a.notices))


@attrs.define
class Listener(Layer):
    port: int

    def on_open(self, ctx):
        ctx.down(events.Listen(self.port))


def test_a_layer_can_ask_for_a_port():
    wanted = free_address()
    stack = [{Listener: {"port": address.split(wanted)[1]}}, "tcp"]
    with layerkit.open(stack) as a, layerkit.open("tcp", join=wanted) as b:
        b.ready(10)
        assert b.peers == [a.address] == [wanted]
        with pytest.raises(layerkit.LayerkitError, match="already in use"):
            layerkit.open(stack)
