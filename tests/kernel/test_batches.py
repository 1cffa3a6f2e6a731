"""Batches change nothing but the time that messages take."""

import random

import attrs
import pytest

import layerkit
from layerkit import SPLIT, STOP, Batch, Event, Layer, Message, down, up
from layerkit.api import outbox
from layerkit.sim import Simulation
from layerkit.testing import Harness
from layerkit.wire import batches
from layerkit.wire.codec import Codec
from tests.support import drops, payloads


def drafts(count, odd, peer=None):
    draw, keyed, to = random.Random(1), False, None
    for n in range(count):
        body = draw.choice([{"n": n}, [n, "é"], b"%d" % n * 9, str(n), n])
        if draw.random() < odd:
            body = draw.choice([None, bytes(5000), {"n": bytes(40_000)}])
            keyed, to = draw.random() < 0.3, draw.choice([None, None, peer])
        yield body, to, draw.choice([None, "bids"]), f"k{n}" if keyed else None


def one_by_one(monkeypatch):
    monkeypatch.setattr(outbox, "BURST", -1)
    for module in outbox, batches:
        monkeypatch.setattr(module, "LARGE", 2**40)
    monkeypatch.setattr(batches, "MIN_ROWS", 2**40)


@attrs.define
class Sizes(Layer):
    """It handles only batches."""

    hides = ()
    seen: list = attrs.field(factory=list, init=False)

    @down(Batch)
    @up(Batch)
    def note(self, batch, ctx):
        self.seen.append(len(batch))

    def stats(self):
        return {"seen": self.seen}


@attrs.define
class Fussy(Layer):
    """It handles only messages, and now and then drops, emits, turns back or raises."""

    hides = (layerkit.header_on(Message),)
    log: list = attrs.field(factory=list, init=False)

    @down(Message)
    def send(self, event, ctx):
        event.push(len(self.log))
        return self.judge(event, ctx, ctx.down, 0)

    @up(Message)
    def receive(self, event, ctx):
        event.pop(int)
        return self.judge(event, ctx, ctx.up, 1)

    def judge(self, event, ctx, emit, salt):
        self.log.append(event.payload)
        draw = random.Random(f"{event.payload!r:.50}{ctx.name}{salt}").randrange(200)
        if draw in (0, 1):
            emit(extra := attrs.evolve(event, payload=f"before {event.payload!r:.9}", key=None))
            extra.header_stack = event.header_stack[:]
        if draw == 2:
            ctx.up(layerkit.events.Receiving("nobody:1"))
        if draw == 3:
            raise KeyError
        return STOP if draw in (1, 4) else None

    def stats(self):
        return {"log": self.log}


def history(stack, window):
    sim = Simulation(1, strict=False)
    layers = [Sizes, Fussy, Fussy, {"include": stack}]
    settings = {"tcp.window": window, "app.backlog": 2500, "app.backlog_bytes": "4MiB"}
    a, b = (
        sim.open(layers, listen=f"n{n}:1", join=["n0:1"][:n], settings=settings) for n in range(2)
    )
    b.subscribe(topic="bids")
    sim.run(5)
    for n, draft in enumerate(drafts(2500, odd=0.004, peer=b.address if stack == "tcp" else None)):
        a.send(*draft)
        if n % 1000 == 0:
            sim.run(0.01)
    sim.run(20)
    got = [(m.payload, m.topic, m.key, m.source, m.to) for m in b.received]
    seen = [each.stats()[name]["log"] for each in (a, b) for name in ("Fussy", "Fussy-2")]
    counts = [(drops(e), e.stats()["app"]["sent"], e.stats()["app"]["delivered"]) for e in (a, b)]
    return (got, seen, counts), [each.stats()["Sizes"]["seen"] for each in (a, b)]


@pytest.mark.parametrize("window", ["4KiB", "1MiB"])
@pytest.mark.parametrize("stack", ["tcp", "gossip", "cluster", "dimi"])
def test_every_layer_and_application_sees_the_same_without_them(stack, window, monkeypatch):
    together, sizes = history(stack, window)
    one_by_one(monkeypatch)
    apart, single_sizes = history(stack, window)
    assert together == apart
    assert len(together[0]) > 1100
    assert single_sizes[0] == [1] * 2500
    assert len(sizes[0]) < 120 and len(sizes[1]) < 900


@pytest.mark.parametrize("stack", ["tcp", "gossip", "cluster", "dimi"])
@pytest.mark.parametrize("shape", ["plain", "key", "to"])
def test_a_burst_stays_in_batches_through_a_layer_that_handles_messages(stack, shape):
    if stack == "dimi" and shape != "plain":
        pytest.skip("its runs have no keys, and it has no unicast")
    sim, layers = Simulation(1), [Sizes, "meter", {"include": stack}]
    a, b = sim.open(layers, listen="a:1"), sim.open(layers, listen="b:1", join="a:1")
    sim.run(5)
    for n in range(1000):
        a.send(n, key=str(n) if shape == "key" else None, to="b:1" if shape == "to" else None)
    sim.run(1)
    assert payloads(b) == list(range(1000))
    assert len(b.stats()["Sizes"]["seen"]) < 25


def test_a_lone_message_does_not_wait_for_company():
    channel = Simulation().open([Sizes, "tcp"])
    seen = channel.stats()["Sizes"]["seen"]
    channel.send("alone")
    assert seen == [1]


def test_keys_in_a_batch_are_purged_one_by_one_when_the_link_is_congested():
    sim = Simulation(1)
    options = {"settings": {"tcp.window": "16KiB", "semantic.capacity": "64KiB"}}
    a = sim.open("gossip", listen="a:1", **options)
    b = sim.open("gossip", listen="b:1", join="a:1", **options)
    sim.run(5)
    sim.throttle(b, 200e3)
    for n in range(5000):
        a.send([n, bytes(100)], key=str(n % 10))
    sim.run(10)
    assert {m.key: m.payload[0] for m in b.received} == {str(n % 10): n for n in range(4990, 5000)}
    assert drops(a)["obsolete"] > 4000 and "overflow" not in drops(a)


@attrs.define
class Numbering(Layer):
    sent: int = attrs.field(default=0, init=False)

    @down(Batch)
    def number(self, batch, ctx):
        batch.push(range(self.sent, self.sent + len(batch)))
        self.sent += len(batch)

    @up(Batch)
    def thin(self, batch, ctx):
        ctx.drop(None, "odd", batch.select(n % 2 == 0 for n in batch.pop(int)))
        batch.replace(payload.upper() for payload in batch.payloads)


def test_a_layer_pushes_pops_selects_and_replaces_columns_and_a_bad_row_is_one_drop():
    sender, receiver = Harness(Numbering()), Harness(Numbering())
    sender.down(Message("a"))
    sender.down(Batch("bcdef", keys="uvwxy"))
    sender.below[2].header_stack[0] = "no number"
    receiver.up(Batch.of(sender.below))
    assert [(m.payload, m.key) for m in receiver.above] == [("A", None), ("E", "x")]
    assert receiver.stats()["dropped"] == {"odd": 3, "malformed": 1}


def test_which_handler_gets_a_batch():
    @attrs.define
    class Special(Message):
        pass

    @attrs.define
    class Both(Layer):
        calls: list = attrs.Factory(list)

        @down(Batch)
        def whole(self, batch, ctx):
            self.calls.append("whole")
            return SPLIT if "split" in batch.payloads else None

        @down(Message)
        def single(self, event, ctx):
            self.calls.append("single")

        @down(Special)
        def special(self, event, ctx):
            self.calls.append("special")

    @attrs.define
    class Derived(Both):
        def single(self, event, ctx):
            self.calls.append("derived")

    def calls(layer, *events):
        harness = Harness(layer)
        for event in events:
            harness.down(event)
        assert len(harness.below) == 2
        return layer.calls

    assert calls(Both(), Batch("ab")) == ["whole"]
    assert calls(Both(), Message(), Message()) == ["single"] * 2
    assert calls(Both(), Batch(["a", "split"])) == ["whole", "single", "single"]
    assert calls(Both(), Batch.of([Special(), Special()])) == ["special"] * 2
    assert calls(Derived(), Batch("ab")) == ["derived"] * 2


def test_a_handler_that_raises_on_a_whole_batch_has_each_row_counted():
    @attrs.define
    class Broken(Layer):
        @down(Batch)
        def fail(self, batch, ctx):
            raise KeyError

    channel = Simulation(strict=False).open([Broken, "tcp"])
    for n in range(10):
        channel.send(n)
    assert drops(channel) == {"handler_failed": 10}


@pytest.mark.parametrize("stack", ["tcp", "gossip"])
def test_the_blocking_api_keeps_the_order_of_mixed_sends(stack):
    with layerkit.open(stack) as a, layerkit.open(stack, join=a.address) as b:
        sent = list(drafts(10_000, odd=0.005, peer=a.address if stack == "tcp" else None))
        b.ready(10)
        for draft in sent:
            b.send(*draft)
        got = [a.receive(10) for _ in range(10_000)]
        assert [(m.payload, m.topic, m.key) for m in got] == [(d[0], *d[2:]) for d in sent]
        assert b.stats()["app"]["sent"] == 10_000


@pytest.mark.parametrize("to", [None, "b:1"])
@pytest.mark.parametrize("incarnation", [None, 7])
@pytest.mark.parametrize("keys", [[None, None], ["k", None]])
def test_rows_are_encoded_as_single_messages_are(to, incarnation, keys):
    def batch():
        packed = [layerkit.toolkit.pack(each) for each in ({"a": 1}, "é")]
        columns = layerkit.kernel.batch.Columns(packed, ["t", None], keys, (9,), 5, incarnation)
        return layerkit.kernel.batch.from_columns(columns, to, "a:1", 0)

    expanded = batch()
    singly = list(map(Codec().encode, expanded.messages))
    assert batches.encode_rows(batch()) == batches.encode_rows(expanded) == singly


@pytest.mark.parametrize(
    "bad",
    [
        *(None, 5, "abcde", [], ["Other", [], 1, None, None], ["Message", None, 1, None, None]),
        *(["Message", [], 1, 5, None], ["Message", [], 1, None, 5]),
    ],
)
def test_a_bad_record_among_good_ones_is_one_counted_drop(bad):
    @attrs.define
    class Arrive(Event):
        records: list

    @attrs.define
    class Transport(Layer):
        @up(Arrive)
        def arrive(self, event, ctx):
            batches.pass_up_encoded(ctx, event.records, "a:1")
            return STOP

    good = [layerkit.toolkit.pack(["Message", [], n, "bids", None]) for n in range(8)]
    for body in layerkit.toolkit.pack(bad), b"\xc1":
        harness = Harness(Transport())
        harness.up(Arrive([*good[:4], body, *good[4:]]))
        assert harness.above == [Message(n, "bids", source="a:1") for n in range(8)]
        assert harness.stats()["dropped"] == {"malformed": 1}


@attrs.define
class Stamped(Message):
    number: int = 0
    note: str | None = None


@pytest.mark.parametrize("to", [None, "b:1"])
@pytest.mark.parametrize("looks", [False, True])
def test_recast_rows_are_those_that_a_layer_would_make_one_by_one(to, looks):
    seen = []

    @attrs.define
    class Stamp(Layer):
        hides, provides = (), (Stamped,)

        @down(Batch)
        def stamp(self, batch, ctx):
            numbers = batch.payloads if looks else [int(key) for key in batch.keys]
            ctx.down(batch.recast(Stamped, number=numbers))
            return STOP

        @up(Batch.holding(Stamped))
        def read(self, batch, ctx):
            seen.extend((row.number, row.note, row.to) for row in batch)
            ctx.up(batch.recast(Message))
            return STOP

    sim = Simulation()
    a = sim.open([Stamp, "tcp"], listen="a:1")
    b = sim.open([Stamp, "tcp"], listen="b:1", join="a:1")
    sim.run(1)
    for number in range(50):
        a.send(number, to=to, topic="t", key=str(number))
    sim.run(1)
    assert seen == [(number, None, to) for number in range(50)]
    got = [(type(m), m.payload, m.topic, m.key, m.source) for m in b.received]
    assert got == [(Message, number, "t", str(number), "a:1") for number in range(50)]


@pytest.mark.parametrize("fields", [{"number": [1]}, {"colour": [1, 2]}])
def test_recast_refuses_a_column_that_does_not_fit(fields):
    with pytest.raises(ValueError, match="Stamped takes columns of 2 for: number, note"):
        Batch([1, 2]).recast(Stamped, **fields)


@pytest.mark.parametrize("stack", ["tcp", "udp", "cluster", "group"])
def test_a_trace_shows_each_row_and_changes_nothing(stack):
    def play(trace):
        sim = Simulation(trace=trace)
        a, b = sim.open(stack, listen="a:1"), sim.open(stack, listen="b:1", join="a:1")
        b.subscribe("wanted")
        b.ready()
        sim.run(1)
        for number in range(100):
            a.send(number, topic="wanted" if number % 2 else "other")
        sim.run(1)
        return sim, (a.stats(), b.stats(), [each.payload for each in b.received])

    (_, unwatched), (sim, watched) = play(False), play(True)
    assert watched == unwatched
    at_top = [step.action for step in sim.trace if step[1:3] == ("b:1", "app")]
    assert at_top.count("dropped (filtered)") == 50 and at_top.count("up") >= 100
