"""`layerkit members`, and what `layerkit run` offers on the `cluster` stack."""

import json
import os

import pytest

import layerkit
from tests.support import Process, cli, eventually, free_address


@pytest.fixture
def join(tmp_path):
    return f"dir:{tmp_path}"


def test_members_prints_them_and_is_in_no_view(join):
    views = []
    with (
        layerkit.open("cluster", join=join, meta={"role": "wéb"}, on_view=views.append) as a,
        layerkit.open("cluster", join=join, meta=b"\x00") as b,
    ):
        b.ready(10)
        text, as_json = (
            cli("members", "--join", join),
            cli("members", "--join", a.address, "--json"),
        )
        assert {each for view in views for each in view.members} == {a.address, b.address}
        assert a.notices() == b.notices() == []
    lines = [f'{a.address} {{"role": "wéb"}}', f'{b.address} {{"$base64": "AA=="}}']
    assert (text.returncode, text.stdout.splitlines(), text.stderr) == (0, sorted(lines), "")
    members = {a.address: {"role": "wéb"}, b.address: {"$base64": "AA=="}}
    assert json.loads(as_json.stdout) == {"members": members, "joined": sorted(members), "left": []}


def test_members_watches_from_before_the_first_to_after_the_last(join, tmp_path):
    with Process("--join", join, "--watch", command="members") as watcher:
        with Process("cluster", "--join", join, "--meta", "role=web") as victim:
            expected = [f'+ {victim.address} {{"role": "web"}}']
            eventually(lambda: watcher.lines == expected)
            assert len(os.listdir(tmp_path)) == 1
        expected.append(f"- {victim.address}")
        eventually(lambda: watcher.lines == expected)
        with layerkit.open("cluster", join=join) as late:
            late.ready(10)
            expected.append(f"+ {late.address} {{}}")
            eventually(lambda: watcher.lines == expected)
        eventually(lambda: watcher.lines == [*expected, f"- {late.address}"])
        watcher.popen.terminate()
        assert watcher.wait() == 0


def test_members_says_why_it_has_none(join):
    cases = [
        (["--join", join], 0, "there are no members"),
        (["--join", free_address(), "--timeout", 0.1], 1, "no member answered within 0.1 s"),
        (["gossip", "--join", join], 2, "gossip has no `presence`"),
        ([], 2, "say where the members are"),
    ]
    for arguments, status, told in cases:
        done = cli("members", *arguments)
        assert (done.returncode, done.stdout, told in done.stderr) == (status, "", True), done


def test_run_has_meta_views_and_retained_values(join):
    options = "--meta", '{"cores": 2}', "--views", "--json", "--retain", "load"
    with Process("cluster", "--join", join, *options) as node:
        node.write('{"payload": 1}', '{"payload": 0, "key": "k"}', '{"payload": 2}')
        node.write('{"retract": "k"}', '{"payload": 3, "retain": 1}')
        eventually(lambda: "stdin:5: `retain` is true or false" in node.errors)
        with layerkit.open("cluster", join=join) as first:
            first.ready(10)
            assert first.view.members[node.address] == {"cores": 2}
            eventually(lambda: first.receive(10).payload == 2)
            with layerkit.open("cluster", join=join) as late:
                late.ready(10)
                assert (late.receive(0).payload, late.stats()["app"]["inbox"]) == (2, 0)
        eventually(lambda: f"- {late.address}" in node.errors)
        assert f"+ {late.address} {{}}" in node.errors


def test_run_makes_requests(join):
    with (
        layerkit.open(
            "cluster", join=join, on_request=lambda message: 6 // int(message.payload)
        ) as a,
        layerkit.open("cluster", join=join, on_request=lambda message: "yes") as b,
    ):
        b.ready(10)
        asking = "run", "cluster", "--join", join, "--request", "--exit"
        one = cli(*asking, "--to", a.address, input=b"2\n0\n3\n")
        everyone = cli(*asking, "--json", input=b'{"payload": 1}\n')
    assert (one.returncode, one.stdout) == (1, "3\n2\n")
    assert "stdin:2: " in one.stderr and "ZeroDivisionError" in one.stderr
    replies = {
        each["source"]: each["payload"] for each in map(json.loads, everyone.stdout.splitlines())
    }
    assert (everyone.returncode, replies) == (0, {a.address: 6, b.address: "yes"})


@pytest.mark.parametrize(
    ("option", "layer"), [("--views", "presence"), ("--request", "rpc"), ("--retain=k", "retain")]
)
def test_run_names_the_layer_that_an_option_needs(option, layer):
    done = cli("run", "gossip", option)
    assert (done.returncode, f"needs the layer `{layer}`" in done.stderr) == (2, True)
