"""Real directories: those that are refused, a recorded one, and the operator's commands."""

import contextlib
import json
import shutil
import sqlite3

import attrs
import pytest
from click.testing import CliRunner

import layerkit
from layerkit.cli import main
from tests.layers.raft.support import Journal
from tests.support import ROOT, eventually

RECORDED = ROOT / "tests/survival/fixtures/durable"


@contextlib.contextmanager
def member(data, **options):
    state = Journal()
    with layerkit.open(
        "durable", data=data, state=state, on_message=state.apply, **options
    ) as each:
        each.state = state
        yield each


def record(data):
    """How `RECORDED` was made: a snapshot, an id with its result, and entries after them."""
    with member(data, settings={"raft.snapshot_after": 2000}) as channel:
        channel.submit({"olá": [None, 1.5, b"\xff"]}, topic="first", id="order-17")
        for number in range(20):
            channel.submit(number)


def run(*arguments):
    return CliRunner().invoke(main, ["durable", *map(str, arguments)])


@pytest.fixture
def data(tmp_path):
    return shutil.copytree(RECORDED, tmp_path / "data")


def test_the_recorded_directory_opens_whole(data):
    with member(data) as channel:
        channel.ready(10)
        assert channel.state.payloads == [{"olá": [None, 1.5, b"\xff"]}, *range(20)]
        assert channel.state.restores == 1 and 0 < len(channel.state.messages) < 20
        assert channel.submit("again", id="order-17") == 1 and channel.submit("new") == 22


def edit(put=(), delete=()):
    """A change that leaves the store sound, and only Raft's table wrong."""

    @attrs.define
    class Editor(layerkit.Layer):
        def on_open(self, ctx):
            ctx.store.write(dict(put), delete)

    return lambda data: layerkit.open(["raft", "tcp"], layers={"raft": Editor}, data=data).close()


def sql(statement):
    def change(data):
        with contextlib.closing(sqlite3.connect(data / "store.sqlite")) as database:
            database.executescript(statement)

    return change


def truncate(data):
    path = data / "store.sqlite"
    path.write_bytes(path.read_bytes()[:6000])


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (truncate, "is damaged .* restore it from a backup"),
        (sql("UPDATE entries SET value = x'90' WHERE rowid % 2"), "has been altered.* restore it"),
        (sql("PRAGMA application_id = 7"), "another program's database: choose another"),
        (sql("PRAGMA user_version = 9"), "has format 9.* upgrade layerkit"),
        (edit({"identity": [2, "of a later release"]}), "log of format 2.* upgrade layerkit"),
        (edit(delete=[("log", 20)]), "entry 20 is missing.* move it away"),
        (edit(delete=["vote"]), "is damaged .* move it away"),
        (edit(delete=["identity"]), "is damaged .* move it away"),
        (edit({"backup": True}), "is a backup.* `layerkit durable refound`"),
    ],
)
def test_a_bad_directory_is_refused_and_left_as_it_was(data, damage, words):
    damage(data)
    before = {path.name: path.read_bytes() for path in data.iterdir()}
    with pytest.raises(layerkit.StoreError, match=words), member(data):
        pass
    eventually(lambda: {path.name: path.read_bytes() for path in data.iterdir()} == before)


def test_a_backup_of_a_live_directory_founds_a_new_group_with_a_higher_epoch(data, tmp_path):
    with member(data) as channel:
        channel.submit("saved")
        assert "through entry" in run("backup", data, tmp_path / "copy").output
        channel.submit("too late")
        epoch = channel.view.epoch
        assert "is in use" in run("refound", data, "--yes").output
    assert "exists already" in run("backup", data, tmp_path / "copy").output
    assert "is no data directory" in run("backup", tmp_path, tmp_path / "other").output
    assert run("refound", tmp_path / "copy").exit_code == 1  # It asks, and gets no yes.
    assert run("refound", tmp_path / "copy", "--yes").exit_code == 0
    with member(tmp_path / "copy") as channel:
        channel.ready(10)
        assert channel.state.payloads[-2:] == [19, "saved"] and channel.view.epoch > epoch
    assert sorted(each.name for each in tmp_path.iterdir()) == ["copy", "data"]


def test_an_operator_replaces_a_machine_and_then_refounds_from_the_last_survivor(tmp_path):
    def replicas():
        return json.loads(run("voters", "--join", join, "--json").stdout)["replicas"]

    def voters():
        return {each["address"] for each in replicas() if each["role"] == "voter"}

    join = f"dir:{tmp_path / 'meet'}"
    options = {"join": join, "settings": {"raft.voters": 3}}
    with member(tmp_path / "a", **options) as a, member(tmp_path / "b", **options) as b:
        with member(tmp_path / "c", **options) as c:
            c.submit("x")
            old = c.stats()["raft"]["directory"]
        with member(tmp_path / "d", **options) as d:
            d.ready(20)
            table = run("voters", "--join", join).stdout
            assert f"{old}  voter          -  absent" in table and "standby" in table
            assert "is no voter" in run("remove", "nobody", "--join", join).output
            assert run("remove", old, "--join", join).exit_code == 0
            eventually(lambda: voters() == {a.address, b.address, d.address})
            assert run("resize", 2, "--join", join).exit_code == 0
            assert len(a.view.members) == 3
    assert "no leader answered" in run("voters", "--join", join, "--timeout", 0.1).output
    assert run("refound", tmp_path / "d", "--yes").exit_code == 0
    with member(tmp_path / "d", **options) as d, member(tmp_path / "e", **options) as e:
        assert e.submit("y") == 2
        eventually(lambda: voters() == {d.address, e.address})
        with member(tmp_path / "a", **options) as a, pytest.raises(TimeoutError, match="foreign"):
            a.ready(0.5)
