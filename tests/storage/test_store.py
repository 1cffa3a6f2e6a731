"""`ctx.store`, on a real disk and on a simulated one."""

import contextlib
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import attrs
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import layerkit
from layerkit import ConfigError, PayloadError, StoreError
from layerkit.lab import Run
from layerkit.lab.scenario import ScenarioFile
from layerkit.sim import Simulation
from layerkit.storage import keys
from tests.calls.layers import Do, Service
from tests.faults.apis import EVERY_API, on
from tests.support import ROOT, SOAK, cli

STACK = [Service, "tcp"]


def write(put=None, delete=()):
    return Do(lambda call, ctx: ctx.store.write(put, delete, then=call.succeed))


def read(reading=lambda store: dict(store.scan())):
    return Do(lambda call, ctx: call.succeed(reading(ctx.store)))


texts = st.text(st.sampled_from("\0a\xffé😀"), max_size=3)
some_keys = texts | st.lists(texts | st.integers(-(2**63), 2**64 - 1), max_size=3).map(tuple)


def rank(key):
    return (0, key) if isinstance(key, str) else (1, [(isinstance(e, str), e) for e in key])


@given(some_keys, some_keys)
def test_keys_come_back_and_sort_as_they_are_said_to(one, other):
    assert keys.decode(keys.encode(one)) == one
    assert (keys.encode(one) < keys.encode(other)) == (rank(one) < rank(other))


few_keys = st.sampled_from(["a", "b", (), ("a",), ("a", -1), ("a", 2), ("a", 10), ("b", "c")])
writes = st.tuples(st.dictionaries(few_keys, st.integers(0, 9)), st.lists(few_keys), st.booleans())
scans = st.tuples(st.none() | few_keys, st.none() | few_keys, st.integers(0, 9), st.booleans())


@pytest.mark.parametrize("opener", [lambda: Simulation().open, lambda: layerkit.open])
@settings(max_examples=15)
@given(st.lists(writes, max_size=6), scans)
def test_reads_see_every_write_at_once(tmp_path_factory, opener, steps, scan):
    def look(store):
        return store.scan(start, stop, limit=limit, reverse=reverse), store.get("a", "none")

    (start, stop, limit, reverse), expected = scan, {}
    channel = opener()(STACK, data=tmp_path_factory.mktemp("data"))
    for put, delete, waits in steps:
        expected = {key: value for key, value in expected.items() if key not in delete} | put
        channel.call(write(put, delete)) if waits else channel.start(write(put, delete))
        low = [key for key in expected if start is None or rank(key) >= rank(start)]
        within = sorted((k for k in low if stop is None or rank(k) < rank(stop)), key=rank)
        rows = [(key, expected[key]) for key in (within[::-1] if reverse else within)][:limit]
        assert channel.call(read(look)) == (rows, expected.get("a", "none"))
    channel.close()


@on(*EVERY_API)
async def test_each_session_finds_its_own_table_again(api, tmp_path):
    @attrs.define
    class Epoch(layerkit.Layer):
        def on_open(self, ctx):
            self.seen.append(ctx.store.get("epoch", 0))

        def on_close(self, ctx):
            ctx.store.write({"epoch": self.seen[-1] + 1})

        seen = []  # noqa: RUF012

    for number in range(2):
        channel = await api.open([Epoch, *STACK], data=tmp_path / "new" / "folder")
        with pytest.raises(StoreError, match="is in use: another channel has its lock"):
            await api.open(STACK, data=tmp_path / "new" / "folder")
        await api.wait(channel.call(write({("n", number): {"list": (1, None)}})))
        found = await api.wait(channel.call(read()))
        assert await api.close(channel) == 0
    assert found == {("n", number): {"list": [1, None]} for number in range(2)}
    assert Epoch.seen == [0, 1]


def test_misuse_is_refused_and_changes_nothing():
    @attrs.define
    class Declares(layerkit.Layer):
        store_use = "required"

    @attrs.define
    class Uses(layerkit.Layer):
        def on_open(self, ctx):
            ctx.store.get("x")

    sim = Simulation()
    for layer in Declares, Uses:
        with pytest.raises(ConfigError, match=f"`{layer.__name__}` keeps state on disk.*`data=`"):
            sim.open([layer, "tcp"])
    with pytest.raises(ConfigError, match="data: give the path"):
        sim.open(STACK, data=7)
    channel = sim.open(STACK, data="d")
    for put, error in ({1: 1}, TypeError), ({(1.5,): 1}, TypeError), ({"k": {1}}, PayloadError):
        with pytest.raises(error):
            channel.call(write({"good": 1} | put))
    assert channel.call(read()) == {}


def test_a_layer_can_take_a_directory_over_when_it_is_free():
    @attrs.define
    class Patient(Service):
        store_use = "if free"

    def claim():
        return Do(lambda call, ctx: call.succeed(ctx.claim_store()))

    sim = Simulation()
    first, second = (sim.open([Patient, "tcp"], data="d") for _ in range(2))
    first.call(write({"k": 1}))
    assert (first.call(claim()), second.call(claim())) == (True, False)
    sim.crash(first)
    assert (second.call(claim()), second.call(read())) == (True, {"k": 1})


# Simulated disks


def test_the_writes_of_one_turn_share_a_sync_that_takes_the_disks_time():
    sim = Simulation()
    sim.disk("d").slow(0.5)
    channel = sim.open(STACK, data="d")
    futures = [channel.start(write({"k": number})) for number in range(10)]
    sim.run(0.49)
    assert not any(each.done() for each in futures)
    sim.run(0.02)
    assert (all(each.done() for each in futures), sim.disk("d").syncs) == (True, 1)


def test_a_crash_keeps_the_confirmed_writes_and_a_seeded_prefix_of_the_others():
    def survivors(seed):
        sim = Simulation(seed)
        channel = sim.open(STACK, data="d")
        channel.call(write({(0, "a"): 0, (0, "b"): 0}))
        for number in range(1, 4):
            channel.start(write({(number, "a"): 0, (number, "b"): 0}))
        sim.crash(channel)
        return tuple(key[0] for key in sim.open(STACK, data="d").call(read()))

    assert survivors(3) == survivors(3)
    assert set(map(survivors, range(30))) == {(0, 0, 1, 1, 2, 2, 3, 3)[:n] for n in (2, 4, 6, 8)}


@pytest.mark.parametrize(
    ("fault", "says", "afterwards"),
    [
        ("fill", "the disk is full", {"k": 1}),
        ("fail", "I/O error", {"k": 1}),
        ("wipe", "removed", {}),
        ("corrupt", "damaged", None),
    ],
)
def test_a_disk_fault_ends_the_channel_and_confirms_nothing(fault, says, afterwards):
    sim = Simulation()
    peer = sim.open("cluster", listen="a:1")
    channel = sim.open([Service, {"include": "cluster"}], listen="b:1", join="a:1", data="d")
    channel.ready()
    channel.call(write({"k": 1}))
    getattr(sim.disk("d"), fault)()
    for use in lambda: channel.call(write({"k": 2})), lambda: channel.send(1), channel.ready:
        with pytest.raises(StoreError, match=says):
            use()
    sim.run(2)
    assert list(peer.view.members) == ["a:1"]
    sim.disk("d").repair()
    if afterwards is None:
        with pytest.raises(StoreError, match="damaged"):
            sim.open(STACK, data="d")
    else:
        assert sim.open(STACK, data="d").call(read()) == afterwards


@pytest.mark.parametrize(("kind", "starts"), [("slow", 2), ("full", 3), ("corrupt", 3)])
def test_a_scenario_can_cause_disk_faults(tmp_path, kind, starts):
    (tmp_path / "diary.py").write_text(
        "import attrs, layerkit\n"
        "@attrs.define\n"
        "class Diary(layerkit.Layer):\n"
        "    def on_open(self, ctx):\n"
        "        ctx.every(0.5, lambda: ctx.store.write({str(ctx.now): 0}))\n"
    )
    (tmp_path / "stack.yaml").write_text("layers: [diary.py:Diary, tcp]")
    (tmp_path / "s.yaml").write_text(
        "duration: 5s\ngroups: {a: {count: 2, stack: stack.yaml}}\n"
        f"faults: [{{disk: {{kind: {kind}, at: 1s, until: 3s, count: 1}}}}]"
    )
    file = ScenarioFile(tmp_path / "s.yaml")
    run = Run(file.scenario(file.cases[0]), 1)
    run.execute()
    assert (len(run.members), [each.channel.left for each in run.alive()]) == (starts, [None] * 2)


# Real disks


def writer(folder, **options):
    command = [sys.executable, "-m", "tests.storage.writer", folder]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, **options)


def entries(folder):
    @attrs.define
    class Writer(Service):
        pass

    with layerkit.open([Writer, "tcp"], data=folder) as channel:
        return channel.call(read())


def check_whole(found, confirmed):
    last = found.pop("last", 0)
    assert last >= confirmed
    assert found == {("entry", n): bytes(n % 7 * 3000) for n in range(max(last - 49, 1), last + 1)}


def test_a_sigkill_at_any_moment_loses_no_confirmed_write(tmp_path):
    chance, confirmed = random.Random(1), 0
    for attempt in range(300 if SOAK else 4):
        with writer(tmp_path) as process:
            process.stdout.readline()
            if attempt % 3:  # Otherwise it dies while it opens the directory.
                confirmed = int(process.stdout.readline())
                with pytest.raises(StoreError, match="is in use"):
                    entries(tmp_path)
            time.sleep(chance.uniform(0, 0.3 if attempt % 3 else 0.6))
            process.kill()
            confirmed = max([confirmed, *map(int, process.stdout.read().split("\n")[:-1])])
        if attempt % 2:  # Otherwise the next writer recovers it.
            check_whole(entries(tmp_path), confirmed)
    assert confirmed


@contextlib.contextmanager
def small_disk(folder):
    mount = ["mount", "-t", "tmpfs", "-o", "size=512k", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a file system cannot be mounted here")
    try:
        yield
    finally:
        subprocess.run(["umount", folder], check=True)


def test_a_full_disk_is_a_clear_error_and_loses_no_confirmed_write(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    with small_disk(disk), writer(disk, stderr=subprocess.PIPE) as process:
        out, errors = process.communicate(timeout=60)
        shutil.copytree(disk, tmp_path / "larger")
    assert f"data: cannot write to {disk}: the disk is full" in errors.splitlines()
    check_whole(entries(tmp_path / "larger"), int(out.split()[-1]))


def contents(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def run_sql(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


DAMAGE = {
    "truncated": (lambda db: db.write_bytes(db.read_bytes()[:-4096]), "is damaged.*backup"),
    "emptied": (lambda db: db.write_bytes(b""), "is damaged.*backup"),
    "removed": (Path.unlink, "is damaged.*missing"),
    "altered": (lambda db: db.write_bytes(db.read_bytes().replace(b"green", b"grebn")), "altered"),
    "rolled back": (lambda db: run_sql(db, "UPDATE syncs SET count = 0"), "latest writes"),
    "garbage": (lambda db: db.write_bytes(b"hello" * 1000), "is damaged"),
    "foreign": (lambda db: run_sql(db, "PRAGMA application_id = 7"), "another program's"),
    "newer": (lambda db: run_sql(db, "PRAGMA user_version = 2"), "format 2.*upgrade layerkit"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_directory_is_refused_and_left_as_it_was(tmp_path, kind):
    with layerkit.open(STACK, data=tmp_path) as channel:
        channel.call(write({"colour": "green"}))
    damage, says = DAMAGE[kind]
    damage(tmp_path / "store.sqlite")
    before = contents(tmp_path)
    with pytest.raises(StoreError, match=says):
        layerkit.open(STACK, data=tmp_path)
    assert contents(tmp_path) == before


def test_a_file_in_place_of_the_directory_is_a_clear_error(tmp_path):
    (tmp_path / "file").touch()
    done = cli("run", "tcp", "--data", tmp_path / "file")
    assert (done.returncode != 0, "data: cannot use" in done.stderr) == (True, True)
    assert "Traceback" not in done.stderr


RECORDED = {"text": "é", ("log", -1): [1.5, None], ("log", 2**63, "a\0b"): {"bytes": b"\0"}}


def test_a_recorded_directory_of_format_1_opens(tmp_path):
    shutil.copytree(ROOT / "tests/survival/fixtures/store", tmp_path / "data")
    with layerkit.open(STACK, data=tmp_path / "data") as channel:
        assert channel.call(read()) == RECORDED
