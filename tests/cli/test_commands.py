import contextlib
import json
import signal
from collections import Counter

import pytest

import layerkit
from tests.support import ROOT, Process, cli, eventually, free_address


def real_text():
    """The project's own prose and code, which has blank and repeated lines, and some more."""
    files = sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("layerkit/**/*.py")])
    lines = [line for path in files for line in path.read_text().split("\n")][:9996]
    return [*lines, "difusão probabilista", "可靠", " \t ", "ends in a carriage return\r"]


def test_five_processes_print_every_line_exactly_once():
    text = real_text()
    assert len(text) == 10_000
    with contextlib.ExitStack() as running:
        contact = running.enter_context(Process("gossip"))
        joining = "gossip", "--join", contact.address
        others = [running.enter_context(Process(*joining, "--count", 10_000)) for _ in range(3)]
        sender = running.enter_context(Process(*joining, "--wait", 4, "--exit"))
        sender.write(*text, end=True)
        assert [each.wait() for each in (sender, *others)] == [0] * 4
        eventually(lambda: len(contact.lines) >= 10_000)
        contact.popen.terminate()
        assert contact.wait() == 0
    assert all(Counter(each.lines) == Counter(text) for each in (contact, *others))
    assert sender.lines == []


def test_json_lines_filters_and_bad_lines():
    with Process("tcp", "--json", "--topic", "bids", "--where", "price < 100") as receiver:
        lines = [
            '{"payload": {"price": 500}}',
            "not json",
            '{"payload": {"price": 5}, "topic": "chat"}',
            "",
            '{"payload": 1, "topik": "x"}',
            '{"payload": {"price": 5, "raw": {"$base64": "/w=="}}, "key": "lot"}',
        ]
        options = "--json", "--topic", "bids", "--to", receiver.address, "--exit"
        done = cli("run", "tcp", *options, input="\n".join(lines).encode())
        (line,) = eventually(lambda: receiver.lines)
    source = done.stderr.split()[2]
    assert json.loads(line) == json.loads(lines[-1]) | {"topic": "bids", "source": source}
    assert [each[:8] for each in done.stderr.splitlines()[1:]] == ["stdin:2:", "stdin:5:"]
    assert done.returncode == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_group_cleanly(number):
    with layerkit.open("gossip") as member, Process("gossip", "--join", member.address) as process:
        process.popen.stdin.write(b"\xff not UTF-8\n")
        process.write(end=True)
        assert member.receive(30).payload == b"\xff not UTF-8"
        process.popen.send_signal(number)
        assert process.wait() == 0
        eventually(lambda: not member.peers)
        assert member.stats()["lpbcast"]["lost"] == []
    assert len(process.errors) == 1


def test_an_unreachable_contact_is_said_in_plain_words():
    contact = free_address()
    with Process("gossip", "--join", contact) as process:
        eventually(lambda: any("not joined yet" in line for line in process.errors))
    assert any(f"cannot reach {contact}: connection refused" in line for line in process.errors)


def test_a_port_in_use():
    with layerkit.open("tcp") as holder:
        done = cli("run", "tcp", "--listen", holder.address)
    expected = f"cannot listen on {holder.address}: the port is already in use\n"
    assert (done.returncode, done.stderr) == (1, expected)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("run absent.yaml", "absent.yaml: cannot read the file"),
        (
            "run gossip --set gossip.fanout=many",
            "--set gossip.fanout: `fanout` of `gossip` must be",
        ),
        ("run gossip --set fanout", "KEY=VALUE"),
        ("run gossip --where price=1", "column 6"),
        ("run dimi --to 127.0.0.1:1", "cannot honour `to`"),
        ("layers gosip", "did you mean `gossip`"),
        ("sim stacks/tcp.yaml", "tcp.yaml:3: a scenario has no `layers`"),
        ("frobnicate", "No such command"),
    ],
)
def test_a_wrong_call(arguments, says):
    done = cli(*arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert says in done.stderr
    assert "Traceback" not in done.stderr


def test_check_draws_shared_sessions_and_routes():
    out = " ".join(cli("check", "examples/two_channels/stack.yaml").stdout.split())
    assert "| order | [global, shared with cancellations]" in out
    assert "Message down order > drop > reorder > socket" in out
    assert "| own={zip: Zip} shipped=[]" in cli("check", "examples/dimi/unit.xml").stdout


def test_layers_describes_a_users_layer_and_the_reference_is_current():
    out = cli("layers", "examples/custom_layer/every_nth.py:EveryNth").stdout
    assert "Delivers every nth message.\n\nparameters:\n  n  2\naccepts going down: Message" in out
    assert "\nsemantic " in cli("layers").stdout
    assert cli("layers", "--markdown").stdout == (ROOT / "docs/layers.md").read_text(), (
        "make reference"
    )


def test_demo():
    done = cli("demo")
    rows = {
        line.split()[0]: line.split()[1:] for line in done.stdout.splitlines() if "lots" in line
    }
    assert done.returncode == 0
    assert rows.pop("slow")[2:] == ["8", "of", "8", "lots"]
    assert list(rows.values()) == [["4000", "0", "8", "of", "8", "lots"]] * 3
