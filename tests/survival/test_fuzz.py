"""Damaged input, under a cap on time and memory: it is refused or dropped, and nothing else."""

import contextlib
import random
import re
import resource
import signal
from collections import Counter

import attrs
import psutil
import pytest

from layerkit import STOP, ConfigError, Layer, Malformed, Sendable, down
from layerkit.api import node
from layerkit.config import loading
from layerkit.config.formats import xml, yaml
from layerkit.config.problems import Problems
from layerkit.filters import FilterError, parse
from layerkit.kernel.runtime import StreamOptions
from layerkit.lab.scenario import ScenarioFile
from layerkit.layers.group.synchrony.wire import Heartbeat
from layerkit.sim import Radio, Simulation
from layerkit.testing import Fault, Trial
from layerkit.wire import frames
from layerkit.wire.codec import pack, unpack
from tests.support import ROOT, SOAK, layers_of
from tests.survival.recording import FIXTURES, Listener

PROCESS = psutil.Process()
SCALE = 40 if SOAK else 1
#: Seconds without damage, in which the first nodes join.
CALM = 5
ODD_VALUES = [
    *(0, 1, -1, 2**31, 2**53, 2**62 - 1, 2**64 - 1, -(2**63), 0.0, 1e-300, 1e300, float("inf")),
    *(
        None,
        True,
        "",
        "x" * 400,
        "node1:1",
        "node0:1",
        "nobody:1",
        ":",
        "a >",
        b"",
        b"\xc1",
        [],
        {},
    ),
]
ODD_WORDS = [
    *(
        "",
        "-1",
        "0",
        "1e99",
        "9" * 5000,
        "[",
        "{",
        "]",
        "'",
        '"',
        "&a",
        "*a",
        "<<",
        "!!binary",
        "\0",
    ),
    *(
        "null",
        "$x",
        "[[]]",
        "{a: b}",
        "\t",
        "\n",
        "- ",
        ": ",
        "<",
        "nan",
        ".",
        "é",
        "(",
        "`",
        "not",
    ),
]


@contextlib.contextmanager
def capped(what, seconds=20, memory=2**30):
    def expire(*_):
        raise SystemExit(f"too slow: {what}")  # Which no handler contains.

    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (PROCESS.memory_info().vms + memory, limits[1]))
    before = signal.signal(signal.SIGVTALRM, expire)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    except BaseException as error:
        error.add_note(f"with {what!r}"[:3000])
        raise
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
        resource.setrlimit(resource.RLIMIT_AS, limits)


def mutated(value, draw):
    """`value` with one part changed, which may be inside an event that travels as bytes."""
    if isinstance(value, bytes) and draw.random() < 0.9:
        with contextlib.suppress(Malformed):
            return pack(mutated(unpack(value), draw))
    if isinstance(value, list) and value and draw.random() < 0.93:
        at = draw.randrange(len(value))
        middle = draw.choice([[], [value[at]] * 2, *[[mutated(value[at], draw)]] * 12])
        return [*value[:at], *middle, *value[at + 1 :]]
    if type(value) is int and abs(value) < 2**62 and draw.random() < 0.4:
        return value + draw.choice([-1, 1, 1000])
    alike = [each for each in ODD_VALUES if type(each) is type(value)]
    return draw.choice(alike if alike and draw.random() < 0.8 else ODD_VALUES)


@attrs.define
class Mutator(Layer):
    @down(Sendable)
    def damage(self, event, ctx):
        if ctx.now < CALM:
            return None
        for _ in range(ctx.random.choice([0, 0, 0, 1, 3])):
            with contextlib.suppress(Malformed):
                damaged = ctx.decode(mutated(ctx.encode(event), ctx.random))
                damaged.to = event.to
                ctx.count("damaged")
                ctx.down(damaged)
        return STOP if ctx.random.random() < 0.02 else None


def with_each_int(value, number):
    """`value` with each of its ints in turn replaced by `number`."""
    if type(value) is int:
        yield number
    elif isinstance(value, list):
        for at, part in enumerate(value):
            yield from (
                [*value[:at], each, *value[at + 1 :]] for each in with_each_int(part, number)
            )


@attrs.define
class Overflower(Layer):
    """Sends the first few events of each shape ahead with the largest int in each place."""

    seen: Counter = attrs.field(factory=Counter, init=False)

    @down(Sendable)
    def damage(self, event, ctx):
        records = list(with_each_int(unpack(ctx.encode(event)), 2**64 - 1))
        shape = type(event), len(records)
        self.seen[shape] += ctx.now >= CALM
        if 0 < self.seen[shape] <= 4:
            for record in reversed(records):
                with contextlib.suppress(Malformed):
                    ctx.down(ctx.decode(pack(record)).copy_to(event.to))
                    ctx.count("damaged")


SECURE = {"secure": {"secret": "a secret that is long enough"}}
STACKS = {name: layers_of(name) for name in loading.shipped_stacks()}
STACKS["everyday"] = ["compress", "frag", "fifo", "heartbeat", "udp"]
STACKS["secure"] = [SECURE, "tcp"]


def run_damaged(name, layer, seed):
    *upper, transport = STACKS[name]
    with capped((name, seed)):
        trial = Trial([*upper, layer, transport], 5, seed=seed, trace=False)
        trial.sim.run(CALM)
        faults = [Fault("restart", 5, 3, (2,)), Fault("partition", 8, 25, (3,))]
        trial.run(faults, keys=2, size=3000, settle=30)
    return trial.lives[0].stats()[layer.__name__].get("damaged", 0)


@pytest.mark.parametrize("name", STACKS)
def test_every_layers_events_and_headers(name):
    for seed in range(80 if SOAK else 1):
        assert run_damaged(name, Mutator, seed) > 0


@pytest.mark.parametrize("name", [name for name in STACKS if name != "tcp"])
def test_numbers_that_cannot_be_raised(name):
    assert run_damaged(name, Overflower, 0) > 0


@attrs.define
class Accuser(Layer):
    @down(Heartbeat)
    def damage(self, event, ctx):
        if event.row is not None and CALM < ctx.now < CALM + 10:
            event.row = attrs.evolve(event.row, accuses=2**64 - 1)
            ctx.count("damaged")


def test_rows_that_cannot_be_added_up():
    assert run_damaged("group", Accuser, 0) > 0


def test_frames():
    recorded = (FIXTURES / "tcp-client.bin").read_bytes()
    reader, whole = frames.FrameReader(), []
    reader.feed(recorded)
    while frame := reader.next():
        whole.append(frame)
    for seed in range(300 * SCALE):
        draw, sim = random.Random(seed), Simulation(seed)
        server, peer = (sim.open("tcp", listen=f"{n}:1", join="server:1") for n in ("server", "b"))
        parts = [list(draw.choice(whole) if draw.random() < 0.1 else each) for each in whole]
        part, field = draw.choice(parts), draw.choice([0, 1, 2, 2, 2, 2])
        part[field] = mutated(part[2], draw) if field == 2 else draw.choice([0, 1, 2, 2**32 - 1])
        data = b"".join(frames.frame(a, b, c if type(c) is bytes else pack(c)) for a, b, c in parts)
        with capped(data):
            peer._host.connect("server:1", Listener(frames.PREAMBLE + data), StreamOptions())
            sim.run(30)
            peer.send("alive")
            sim.run(1)
            assert server.received[-1].payload == "alive"


def damaged(texts, count):
    for seed in range(count * SCALE):
        draw = random.Random(seed)
        words = re.findall(r"[\w.$]+|\s+|.", draw.choice(texts))
        for _ in range(draw.randint(1, 3)):
            words[draw.randrange(len(words))] = draw.choice(
                [*ODD_WORDS, *draw.choices(words, k=20)]
            )
        yield "".join(words)


def uncommented(paths):
    texts = (
        re.sub(r"#.*|description:.*\n(  .*\n)*", "", path.read_text()) for path in sorted(paths)
    )
    return [text for text in texts if ".py:" not in text]


def test_stack_files(tmp_path):
    refused = 0
    for text in damaged(uncommented([*ROOT.glob("stacks/*"), *FIXTURES.glob("stacks/*")]), 400):
        (tmp_path / "stack").write_text(text)
        with capped(text):
            try:
                document = loading.load(tmp_path / "stack", problems := Problems())
                problems.check()
                yaml.write(document), xml.write(document)
                node.plan(document, document.channels, {}, problems)
                problems.check()
            except ConfigError as error:
                refused += 1
                assert all(each.startswith(str(tmp_path)) for each in error.problems)
    assert refused > 100


def test_scenario_files(tmp_path):
    refused = 0
    for text in damaged(uncommented(ROOT.glob("examples/scenarios/*.yaml")), 150):
        (tmp_path / "s.yaml").write_text(text)
        with capped(text):
            try:
                ScenarioFile(tmp_path / "s.yaml")
            except ConfigError:
                refused += 1
    assert refused > 50


def test_filters():
    texts = ['a.b > 1.5 and not (c in [1, "x\\n", null] or `d e` != $topic) or "y" not in f']
    for text in damaged(texts, 500):
        with capped(text), contextlib.suppress(FilterError):
            parsed = parse(text)
            assert parse(parsed.text) == parsed
            assert parsed.matches("t", {"a": {"b": 2}, "c": [1], "f": "xyz"}) in (True, False)


def test_movement_files(tmp_path):
    places = "".join(f"$node_({n}) set X_ {n}0.5\n$node_({n}) set Y_ 7\n" for n in (0, 1))
    for text in damaged([places + '$ns_ at 1.0 "$node_(1) setdest 90 40 3.5"\n'], 300):
        (tmp_path / "moves.tcl").write_text(text)
        with capped(text), contextlib.suppress(ConfigError):
            sim = Simulation(network=Radio(movement=tmp_path / "moves.tcl"))
            a, _ = (sim.open(["udp"], listen=f"{n}:1") for n in "ab")
            sim.at(2, lambda a=a: a.send("x"))
            sim.run(3)
            assert sim.traffic()["a:1"]["packets_sent"] == 1
