import re

import pytest

from layerkit import ConfigError
from layerkit.sim import Simulation, Wired
from tests.support import cli, payloads

BROKEN = """
import attrs, layerkit

@attrs.define
class Twice(layerkit.Layer):
    @layerkit.up(layerkit.Message)
    def repeat(self, event, ctx):
        ctx.up(event.copy())
"""


def promises(output):
    return dict(re.findall(r"^    ([a-z]+) +(.*)", output.split("routes:")[0], re.MULTILINE))


def test_check_prints_the_promises(tmp_path):
    (path := tmp_path / "stack.yaml").write_text("- compress\n- include: livefeeds\n")
    said = promises(cli("check", path).stdout)
    assert said["reach"] == "a send to all reaches the whole group"
    assert (said["order"], said["duplicates"]) == ("not kept", "none")
    assert said["loss"].startswith("repaired")
    assert said["routing"] == "by topic; `where` is applied at the receiver"
    assert said["payload"] == "up to 1,048,576 bytes"
    assert promises(cli("check", "dimi").stdout)["unicast"] == "no"


def test_try_says_whether_each_promise_was_kept(tmp_path):
    done = cli("check", "--try", "gossip", "--set", "gossip.fanout=2")
    assert (done.returncode, done.stdout.count(" kept\n")) == (0, 10)  # One is "order: not kept".

    (tmp_path / "twice.py").write_text(BROKEN)
    (path := tmp_path / "stack.yaml").write_text("- twice.py:Twice\n- tcp\n")
    done = cli("check", "--try", path)
    assert done.returncode == 1
    assert re.search(r"duplicates +BROKEN: message \d+ from n\d:1 at n\d:1 came twice", done.stdout)


@pytest.mark.parametrize(
    ("stack", "says"),
    [
        (["stream", "udp"], "`stream` requires LinkUp events .*: add `fifo` just below `stream`"),
        (["zip", "diff", "tcp"], "`zip` cannot stand above `diff`.*: remove `zip`"),
        (["lpbcast", "gossip", "tcp"], "no layer below it provides them: (move|add)"),
        (["heartbeat", {"include": "dimi"}], ": move `heartbeat` just below `tree`"),
        (["repair", "repair", "udp"], ", then "),
    ],
)
def test_a_refusal_names_its_cure(stack, says):
    with pytest.raises(ConfigError, match=says):
        Simulation().open(stack)


@pytest.mark.parametrize("stack", [["full-view", "tcp"], ["lpbcast", "udp"]])
def test_a_send_to_all_reaches_every_peer_that_a_membership_lists(stack):
    sim, nodes = Simulation(1, Wired(latency=0.01)), []
    for n in range(8):
        nodes.append(sim.open(stack, listen=f"n{n}:1", join=["n0:1"] if n else []))
        sim.run(0.2)
    sim.run(30)
    assert len(nodes[5].peers) == 7
    nodes[5].send("hello")
    sim.run(1)
    assert [payloads(each) for each in nodes if each is not nodes[5]] == [["hello"]] * 7
