"""The kinds of fault that users of peer systems report, as stories in the simulator."""

import gc
import math
import types

import attrs
import pytest

import layerkit
from layerkit import Layer, Sendable, down, notices
from layerkit.frontends.simulated import SimDriver
from layerkit.sim import SimChannel
from layerkit.sim.datagrams import SimSocket
from layerkit.sim.host import Host
from layerkit.sim.streams import SimListener, SimStream
from tests.support import SOAK, drops, layers_of, payloads

TINY_INBOX = {"app.inbox": 8}


def weight(channel):
    """The bytes of every object that the node holds."""
    outside = (type, types.ModuleType, Host, SimStream, SimListener, SimSocket, SimChannel)
    outside += (SimDriver,)
    seen, found, total = set(), [channel._core.node], 0
    while found:
        each = found.pop()
        if id(each) in seen or isinstance(each, outside) or type(each).__name__ == "Logger":
            continue
        seen.add(id(each))
        total += each.__sizeof__()
        is_function = isinstance(each, types.FunctionType)
        found += (each.__closure__ or ()) if is_function else gc.get_referents(each)
    return total


def buffered(channel):
    names = ("buffered_bytes", "backlog_bytes", "inbox_bytes")
    return sum(session.get(name, 0) for session in channel.stats().values() for name in names)


def test_slow_peer(group):
    sender, *healthy, stalled = group.start(4, settings={"app.inbox": 200} | group.profile.modest)
    group.sim.slow(stalled, math.inf)
    for number in range(10_000):
        sender.send([number, bytes(300)])
        if number % 10 == 9:
            group.sim.run(0.01)
    group.sim.run(1)
    for channel in healthy:
        assert sorted(number for number, _ in payloads(channel)) == list(range(10_000))
    assert buffered(sender) < 2_000_000
    assert buffered(stalled) < 2_000_000
    assert sum(sum(drops(each).values()) for each in (sender, *healthy, stalled)) > 1000


def test_stuck_waiter(group):
    sender, receiver = group.start(2, settings=TINY_INBOX | group.profile.small)
    group.sim.slow(receiver, math.inf)
    for _ in range(3000):
        sender.send(bytes(1000))
    group.sim.run(1)
    assert len(receiver.received) == 0
    group.sim.partition([sender], [receiver])
    group.sim.run(2 * group.profile.notices_within)
    group.sim.slow(receiver, 0)
    group.sim.heal()
    group.sim.run(group.profile.heals_within)
    assert sender.stats()["app"]["backlog"] == 0
    assert group.reaches(sender, receiver)


def test_drifting_counters(group):
    settings = TINY_INBOX | group.profile.small
    sender, receiver = group.start(2, settings=settings)
    for cycle in range(1000 if SOAK else 200):
        group.sim.slow(receiver, math.inf)
        for number in range(24):
            sender.send(bytes(500), key=f"k{number % 3}" if number % 2 else None)
        group.sim.run(0.05)
        if cycle % 50 == 25:
            group.sim.crash(receiver)
            receiver = group.open(1, settings=settings)
        group.sim.slow(receiver, 0)
        group.sim.run(0.2)
    group.sim.run(group.profile.heals_within)
    assert (buffered(sender), buffered(receiver)) == (0, 0)
    assert group.reaches(sender, receiver)


def test_keep_latest_per_key(group):
    sender, receiver = group.start(2, settings=TINY_INBOX | group.profile.small)
    group.sim.slow(receiver, math.inf)
    for _ in range(20):  # These fill the inbox, so that the rest wait further back.
        sender.send("filler")
    group.sim.run(1)
    sender.send("only", key="A")
    for value in range(1000):
        sender.send(value, key="B")
        group.sim.run(0.002)
    group.sim.slow(receiver, 0)
    group.sim.run(30)
    values = [m.payload for m in receiver.received if m.key == "B"]
    assert values[-1] == 999
    assert values == sorted(set(values))
    assert [m.payload for m in receiver.received if m.key == "A"] == ["only"]


def test_no_healing(group):
    channels = group.start(6)
    group.sim.partition(channels[:3], channels[3:])
    group.sim.run(900)
    assert not group.reaches(channels[0], channels[5])
    group.sim.heal()
    group.sim.run(group.profile.heals_within)
    assert group.reaches(channels[0], *channels[1:])
    if group.profile.anyone_sends:
        assert group.reaches(channels[5], channels[0])


def test_late_contact(group):
    early = group.open(1, join=["n1:1", "n0:1"])
    group.sim.run(60)
    assert not early.is_ready
    assert any(isinstance(notice, notices.NotJoined) for notice in early.notices())
    contact = group.open(0)
    early.ready(timeout=30)
    assert group.reaches(contact, early)


def test_restart(group):
    first, second, third = group.start(3)
    assert group.reaches(first, second, third)
    if group.profile.anyone_sends:
        assert group.reaches(second, first)
    # The third is cut off, so what it has to say about the second's death comes late.
    group.sim.partition([third])
    group.sim.crash(second)
    second = group.open(1)
    second.ready(timeout=5)
    assert group.reaches(first, second, within=2)
    if group.profile.anyone_sends:
        assert group.reaches(second, first, within=2)
    group.sim.run(2 * group.profile.notices_within)
    group.sim.heal()
    for _ in range(int(group.profile.heals_within / 5)):
        assert group.reaches(first, second)
    assert group.reaches(first, second, third)


def test_half_open_link(group):
    sender, listener = group.start(2)
    assert group.reaches(sender, listener)
    assert listener.peers
    group.sim.crash(sender)
    group.sim.run(group.profile.notices_within)
    assert not listener.peers
    sender = group.open(0)
    group.sim.run(group.profile.heals_within)
    assert group.reaches(sender, listener)


def test_addresses_behind_a_forwarder(group):
    hidden = group.open(0, listen="0.0.0.0:7", advertise="gateway:9")
    other = group.open(1, listen="0.0.0.0:7", join=["gateway:9"])
    other.ready()
    assert group.reaches(hidden, other)
    assert other.received[0].source == hidden.address == "gateway:9"
    assert "0.0.0.0" not in str([other.address, hidden.peers, other.peers])


def test_addresses_of_one_name(group):
    group.sim.crash(group.open(7, join=[]))
    group.sim.alias("service:1", "n7:1")
    joiner = group.open(1, join=["service:1"])
    contact = group.open(0)
    group.sim.run(15)
    assert not joiner.is_ready
    group.sim.alias("service:1", "n7:1", "n0:1")
    joiner.ready(timeout=40)
    assert group.reaches(contact, joiner)
    assert joiner.peers == ["n0:1"]


@attrs.define
class Ticker(Layer):
    ticks: int = attrs.field(default=0, init=False)

    def on_open(self, ctx):
        ctx.every(1, lambda: self.tick(ctx))

    def tick(self, ctx):
        self.ticks += 1
        ctx.down(layerkit.Message(object() if self.ticks == 8 else self.ticks))


def test_dying_timer(group):
    group.sim = layerkit.sim.Simulation(strict=False)
    sender = group.open(0, [Ticker, *layers_of(group.profile.stack)])
    receiver = group.open(1)
    group.sim.run(14.5)
    assert {6, 7, 9, 10, 11} <= set(payloads(receiver))
    failures = [each for each in sender.notices() if isinstance(each, notices.HandlerFailed)]
    assert [type(each.error) for each in failures] == [TypeError]


def test_slow_joiner(group):
    first, joiner = group.open(0), group.open(1)
    if group.profile.anyone_sends:
        joiner.send("early")
    joiner.ready()
    first.send("at once")
    group.sim.run(5)
    own = group.profile.echoes
    assert sorted(payloads(joiner)) == ["at once", *["early"] * own]
    assert sorted(payloads(first)) == ["at once"] * own + ["early"] * group.profile.anyone_sends


@attrs.define
class Echo(Layer):
    """Sends again, much later, whatever carried the payload `old`."""

    @down(Sendable)
    def keep(self, event, ctx):
        if b"old-payload" in ctx.encode(event):
            twin = event.copy()
            ctx.after(900, lambda: (ctx.count("echoed"), ctx.down(twin)))


def test_old_duplicate(group):
    layers = layers_of(group.profile.stack)
    if len(layers) == 1:
        pytest.skip("a stream never repeats what it has carried")
    sender, *others = group.start(3, [*layers[:-1], Echo, layers[-1]])
    sender.send("old-payload")
    group.sim.run(60)
    for number in range(2000):
        sender.send(number)
        group.sim.run(0.005)
    group.sim.run(820)
    assert "echoed" not in sender.stats()["Echo"]
    group.sim.run(20)
    echoed = [each.stats()["Echo"].get("echoed", 0) for each in (sender, *others)]
    assert echoed[0] > 0
    assert [payloads(each).count("old-payload") for each in others] == [1, 1]
    group.sim.run(910)  # A new flood would have been kept, and echoed by now.
    assert [each.stats()["Echo"].get("echoed", 0) for each in (sender, *others)] == echoed


def test_memory_creep_from_messages(group):
    group.sim = layerkit.sim.Simulation(network=group.sim.network, record=False)
    sender, receiver = group.start(2, settings=group.profile.small)
    weights = []
    for _ in range(4):
        for _ in range(2500 if SOAK else 300):
            sender.send(bytes(10_000))
            group.sim.run(0.05)
        weights.append(weight(sender) + weight(receiver))
    assert receiver.stats()["app"]["delivered"] == sender.stats()["app"]["sent"]
    assert weights[3] < 1.1 * weights[1] + 20_000


def test_memory_creep_from_peers(group):
    stayers = group.start(2)
    weights, number = [], 2
    for _ in range(4):
        for _ in range(250 if SOAK else 24):
            visitor = group.open(number := number + 1)
            group.sim.run(1)
            visitor.close() if number % 2 else group.sim.crash(visitor)
        group.sim.run(4 * group.profile.heals_within)
        for channel in stayers:
            channel.notices()
        weights.append(sum(map(weight, stayers)))
    assert stayers[0].peers == [stayers[1].address]
    assert weights[3] < 1.1 * weights[1] + 20_000


@attrs.define
class Padding(Layer):
    @down(layerkit.Message)
    def add(self, event, ctx):
        event.push("a header")

    @layerkit.up(layerkit.Message)
    def remove(self, event, ctx):
        event.pop()


def test_size_edge(group):
    sender, receiver = group.start(2, [Padding] * 20 + layers_of(group.profile.stack))
    limit = sender._core.limit
    for size in (limit - 100, limit):
        sender.send(bytes(size), topic="t" * 1024, key=str(size).ljust(1024))
        group.sim.run(30)
    with pytest.raises(layerkit.SendError, match=str(limit)):
        sender.send(bytes(limit + 1))
    assert [len(each) for each in payloads(receiver)] == [limit - 100, limit]
    assert group.reaches(sender, receiver)


@pytest.mark.parametrize(
    ("text", "line", "says"),
    [
        ("layers:\n  - {top}\nlayers:\n  - {top}\n", 3, "repeated"),
        ("layers:\n  - {top}: {{no_such_thing: 1}}\n", 2, "no parameter"),
        ("layers:\n\t- {top}\n", 2, "tab"),
        ("", 1, "empty"),
    ],
)
def test_silent_config(group, tmp_path, text, line, says):
    top = layers_of(group.profile.stack)[0]
    path = tmp_path / "stack.yaml"
    path.write_text(text.format(top=top if isinstance(top, str) else next(iter(top))))
    with pytest.raises(layerkit.ConfigError, match=f"stack.yaml:{line}: .*{says}"):
        group.open(0, path)


@pytest.mark.parametrize("step", [3600, -3600])
def test_clock_step(group, step):
    channels = group.start(3)
    group.sim.run(30)
    peers = [sorted(each.peers) for each in channels]
    group.sim.step_clock(channels[0], step)
    group.sim.step_clock(channels[1], -step)
    for _ in range(12):
        assert group.reaches(channels[0], *channels[1:])
        assert [sorted(each.peers) for each in channels] == peers
