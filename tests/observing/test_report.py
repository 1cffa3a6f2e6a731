import json
import re
import shlex

import pytest

from layerkit.config.loading import shipped_stacks
from layerkit.lab import Run
from layerkit.lab.report import journeys
from layerkit.lab.report.recording import Recording
from layerkit.lab.scenario import ScenarioFile
from tests.support import cli

ODD = "</script><script>window.ran=1</script>$x$"
PLUGINS = f"""
import attrs
from layerkit import STOP, Layer, Message, up
from layerkit.lab import Workload

@attrs.define
class Picky(Layer):
    @up(Message)
    def refuse(self, event, ctx):
        if ctx.address == "units-3:1" and event.key:
            ctx.drop(event, "<b>no keys</b>")
            return STOP

class Odd(Workload):
    def start(self, run):
        run.sim.at(4, lambda: run.send(run.alive()[0], 100, key={ODD!r}))
        run.sim.at(4, lambda: run.mark({ODD!r}))
"""
CHAIN = f"""description: {ODD}
duration: 10s
seeds: 2
groups:
  units: {{count: 5, stack: dimi, spacing: 300ms, settings: {{tree.max_children: 1}}}}
workload:
  - publish: {{senders: 1, begin: 2.5s, end: 3.5s}}
  - plugins.py:Odd
faults:
  - crash: {{at: 8s, count: 1, spare: 4}}
variants:
  "<i>": {{}}
vary:
  groups.units.stack: [picky.yaml]
  network: [{{wired: {{latency: 10ms}}}}]
"""
RADIO = """duration: 12s
network: {radio: {speed: 20, area: [500, 500], loss: 0.3}}
groups:
  nodes: {count: 8, stack: %s, spacing: 100ms}
workload:
  - publish: {senders: 1, rate: 2, begin: 4s, end: 9s}
"""


def load(folder, text):
    (folder / "s.yaml").write_text(text)
    file = ScenarioFile(folder / "s.yaml")
    return Run(file.scenario(file.cases[0]), 1)


def record(run, *follow):
    recording = Recording(run, follow)
    return recording, run.execute(lambda share: recording.sample())


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """A folder with the report of a chain of five units, of which the fourth drops a message."""
    folder = tmp_path_factory.mktemp("chain")
    (folder / "in").mkdir()
    (folder / "in/plugins.py").write_text(PLUGINS)
    (folder / "in/picky.yaml").write_text("layers: [plugins.py:Picky, stream, tree, tcp]")
    (folder / "in/s.yaml").write_text(CHAIN)
    done = cli(
        "sim", "in/s.yaml", "--set", "workload.publish.size=1kB", "--report", "r.html", cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return folder


@pytest.mark.parametrize("stack", shipped_stacks())
def test_a_recording_changes_nothing(stack, tmp_path):
    text = RADIO % stack
    if stack == "durable":
        text = text.replace("stack: durable", "stack: durable, settings: {raft.voters: 3}")
    if not stack.startswith("dsr"):
        text = re.sub("network: .*", "network: {wired: {loss: 0.05, jitter: 5ms}}", text)
    plain, watched = load(tmp_path, text), load(tmp_path, text)
    recording, figures = record(watched)
    assert figures == plain.execute() and figures["deliveries"] > 0
    assert len(recording.lags) == (8 if stack == "durable" else 0)
    assert watched.sim.traffic() == plain.sim.traffic()
    for sent in watched.sent:
        steps = recording.follower.journeys[sent.number].steps
        at_apps = {each.node for each in steps if (each.session, each.action) == ("app", "up")}
        assert at_apps == {each.address for each in sent.arrivals}


def test_a_datagram_that_the_network_loses_is_placed(tmp_path):
    text = RADIO.replace("{radio: {speed: 20, area: [500, 500], loss: 0.3}}", "wired") % "udp"
    recording, _ = record(
        load(tmp_path, text + "faults: [partition: {at: 3s, until: 5s, count: 1}]")
    )
    lost = {x[1:5] for x in recording.follower.journeys[0].steps if x.action == "lost"}
    assert lost == {("nodes-0:1", "network", "lost", "partition")}


def test_a_long_run_is_thinned_but_keeps_what_was_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(journeys, "MAX_STEPS", 100)
    text = "duration: 9s\ngroups: {a: {count: 2, stack: tcp}}\n"
    text += "workload: [publish: {senders: 1, rate: 100, begin: 1s, end: 5s}]"
    follower = record(load(tmp_path, text), 77)[0].follower
    assert sorted(follower.journeys) == sorted([77, *range(0, 400, 8)])
    assert all(len(each.steps) == 2 for each in follower.journeys.values())
    chosen = follower.choose({392})
    assert chosen[:2] == [77, 392] and len(chosen) == 1 + journeys.SHOWN


def test_the_page_shows_views_over_time(tmp_path, browser):
    text = "duration: 20s\ngroups: {a: {count: 3, stack: replicated}}\n"
    (tmp_path / "s.yaml").write_text(text + "faults: [partition: {at: 5s, count: 1, spare: 2}]")
    assert cli("sim", "s.yaml", "--report", "r.html", cwd=tmp_path).returncode == 0
    browser.open((tmp_path / "r.html").as_uri())
    labels = [each.partition(": ")[2] for each in browser.texts("#views text") if ": " in each]
    assert sorted(labels) == ["1", "2", "2 ★", "3", "3", "3 ★"]
    ticks = """return [...document.querySelectorAll(`${arguments[0]} [id^=xtick] text`)].map(
        (each) => Math.round(each.getBoundingClientRect().x))"""
    assert browser.run(ticks, "#views") == browser.run(ticks, "#charts") != []


def test_the_page_counts_messages_that_a_stopped_group_never_delivered(tmp_path, browser):
    (tmp_path / "s.yaml").write_text(
        "duration: 8s\ngroups: {a: {count: 3, stack: replicated}}\n"
        "workload: [publish: {senders: 3, rate: 1, begin: 2s, end: 6s}]\n"
        "faults: [crash: {at: 4s, count: 2}]"
    )
    assert cli("sim", "s.yaml", "--report", "r.html", cwd=tmp_path).returncode == 0
    browser.open((tmp_path / "r.html").as_uri())
    tiles = dict(zip(browser.texts(".tiles dt"), browser.texts(".tiles dd"), strict=True))
    assert (tiles["delivery_ratio"], tiles["reached_nobody"]) == ("100.0 %", "2")
    assert "No node was owed 2 of them" in browser.find("#unheard").text
    assert "at the end of the run" in browser.find("#owed").text


def test_the_page(chain, browser):
    browser.open((chain / "r.html").as_uri())
    assert browser.texts(".stack b") == ["app", "Picky", "stream", "tree", "tcp"]
    assert {ODD, "latency, ms"} <= set(browser.texts("#charts text"))
    assert any(re.fullmatch(r"crash of \S+-\d:1", each) for each in browser.texts("#charts text"))
    assert len(browser.texts("#topology circle.down")) == 1
    browser.set("#time", 4)
    assert (browser.find("#clock").text, len(browser.texts("#topology circle"))) == ("0.50 s", 2)
    browser.set("#time", 50)
    assert len(browser.texts("#topology line.parent")) == 4

    outcome = browser.find("#outcome").text
    assert f"with the key {ODD}. It reached 2 of the 3" in outcome
    assert "units-3:1 (dropped at units-3:1, Picky: <b>no keys</b>)" in outcome
    assert browser.texts("#path circle.missing") == ["units-3:1"]
    assert len(browser.texts("#path line.hop")) == 4
    browser.find("#path circle.missing").click()
    assert browser.texts("#steps td")[1:3] == ["units-3:1", "units-2:1"]
    assert "✕ dropped by Picky: <b>no keys</b>" in browser.texts("#steps span")
    browser.set("#message", 1)
    assert "1000 bytes" in browser.find("#outcome").text and "↑ app" in browser.texts("#steps span")
    assert browser.run("return [window.ran, performance.getEntriesByType('resource')]") == [
        None,
        [],
    ]
    assert browser.errors() == []


def test_the_pages_command_makes_the_same_page(chain, browser):
    before = (chain / "r.html").read_text()
    browser.open((chain / "r.html").as_uri())
    _, *arguments = shlex.split(browser.find("#command").text)
    done = cli(*arguments, "--json", cwd=chain)
    assert [run["seed"] for run in json.loads(done.stdout)["runs"]] == [1]

    def history(page):
        return page[page.index("<dl") : page.index('<pre id="command">')]

    assert history((chain / "r.html").read_text()) == history(before)


def test_radios_move(tmp_path, browser):
    (tmp_path / "s.yaml").write_text(RADIO % "[flood, udp]")
    done = cli("sim", "s.yaml", "--report", "r.html", "--follow", 3, "--follow", 99, cwd=tmp_path)
    assert "no layer saw a message 99; 10 were sent" in done.stderr
    browser.open((tmp_path / "r.html").as_uri())
    assert browser.find("#outcome").text.startswith("Message 3:")
    last = browser.find("#topology circle").get_attribute("cx")
    browser.set("#time", 20)
    assert browser.find("#topology circle").get_attribute("cx") != last
    assert browser.texts("#topology line.range") and browser.errors() == []


def test_an_empty_run_and_wrong_calls(tmp_path):
    (tmp_path / "s.yaml").write_text("duration: 0\ngroups: {a: {stack: tcp}}")
    assert cli("sim", "s.yaml", "--report", "r.html", cwd=tmp_path).returncode == 0
    for arguments, cure in (
        (["--report", "no/r.html"], "no folder"),
        (["--follow", 1], "--report"),
    ):
        done = cli("sim", "s.yaml", *arguments, cwd=tmp_path)
        assert done.returncode == 2 and cure in done.stderr
