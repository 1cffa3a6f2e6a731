"""The row "ordinary text". Files are read before any stack or API has a part in it."""

import json

import pytest
from click.testing import CliRunner

import layerkit
from layerkit import cli as commands
from layerkit.config.text import decode
from layerkit.lab.results import Result
from layerkit.lab.scenario import ScenarioFile
from layerkit.lab.sweep.store import Store
from tests.support import SOAK, cli

COMMENTS = [
    "# Network coding: baseline without it",
    "# Payload encoding: msgpack",
    "# encoding: msgpack",
    "# coding: hex",
    "# coding: cp037",
    "# encoding: ascii",
    "# Peers use the encoding: latin-1",
    "# A stack\n# Erasure coding=rs",
    "# Erasure coding:",
]


@pytest.mark.parametrize("comment", COMMENTS)
def test_ordinary_text_a_comment_is_no_declaration(comment, tmp_path):
    text = f"{comment}\nlayers: [tcp]  # olá\n"
    assert decode(text.encode(), "file") == text
    (path := tmp_path / "stack.yaml").write_bytes(text.encode())
    layerkit.sim.Simulation().open(path)


@pytest.mark.parametrize(
    "comment",
    ["# coding: %s", "# -*- coding: %s -*-", "# vim: fileencoding=%s", "# Its coding: %s"],
)
def test_ordinary_text_a_declaration_still_holds(comment):
    text = f"{comment % 'latin-1'}\nname: olá\n"
    assert decode(text.encode("latin-1"), "file") == text
    with pytest.raises(layerkit.ConfigError, match="`latin-99` is unknown"):
        decode(text.replace("latin-1", "latin-99").encode("latin-1"), "file")


SCENARIO = """
parameters: {word: from the file itself}
duration: 2s
groups:
  peers: {count: 2, stack: [{secure: {secret: $word}}, tcp]}
workload: [{publish: {senders: 1, begin: 1s}}]
"""
SECRET, OTHER = "correct-horse-battery", "0071234567890123456"
WAYS = [
    f"secure.secret={SECRET}",
    f"secure.secret=[{SECRET}, {OTHER}]",
    f"word={SECRET}",
    f"groups.peers.settings.secure.secret={SECRET}",
    f"groups.peers.stack=[{{secure: {{secret: {SECRET}}}}}, tcp]",
]


@pytest.fixture
def scenario(tmp_path):
    (path := tmp_path / "scenario.yaml").write_text(SCENARIO)
    return path


def assert_no_secret(*texts):
    for text in texts:
        assert SECRET not in text
        assert OTHER.lstrip("0") not in text


@pytest.mark.parametrize("way", WAYS if SOAK else WAYS[1::3])
def test_ordinary_text_a_report_has_no_secret(scenario, way):
    report = scenario.with_name("run.html")
    arguments = [str(scenario), "--set", way, "--set", "duration=3s", "--report", str(report)]
    done = CliRunner().invoke(commands.main.get_command(None, "sim"), [*arguments, "--json"])
    assert done.exit_code == 0, done.output
    assert_no_secret(done.output, page := report.read_text())
    assert "--set duration=3s" in page


def test_ordinary_text_no_case_is_labelled_with_a_secret(scenario):
    late = f"vary: {{word: [first word of many, {SECRET}], groups.peers.count: {[*range(70)]}}}"
    scenario.write_text(SCENARIO + late)
    labels = [json.dumps(case.labels) for case in ScenarioFile(scenario).cases]
    assert len(set(labels)) == 140
    assert_no_secret(*labels)


def test_ordinary_text_a_journal_has_no_secret_and_notices_another(scenario):
    def store(secret):
        return Store(scenario.parent, ScenarioFile(scenario, {"word": secret}).redactor)

    first, files = store(SECRET), {"scenario.yaml": "digest"}
    first.begin({"word": SECRET}, files)
    first.add(Result(None, {}, 1, {}), None)
    first.add(Result(None, {}, 2, {}), f"ValueError: {SECRET} is wrong")
    assert_no_secret(scenario.with_name("runs.jsonl").read_text())
    store(SECRET).check({"word": SECRET}, files)
    with pytest.raises(layerkit.ConfigError, match="--set changed"):
        store(OTHER).check({"word": OTHER}, files)


@pytest.mark.skipif(not SOAK, reason="it starts Dask")
def test_ordinary_text_a_sweep_has_no_secret_and_still_resumes(scenario):
    out = scenario.with_name("out")

    def sweep(fixed):
        varied = f"word={OTHER},{OTHER}9"
        arguments = ["--set", f"secure.secret={fixed}", "--vary", "groups.peers.count=2"]
        arguments += ["--vary", varied.replace("word", "groups.peers.settings.secure.secret")]
        return cli("sweep", scenario, *arguments, "--out", out, "--workers", 1)

    done = sweep(SECRET)
    assert done.returncode == 0, done.stderr
    assert_no_secret(done.stdout, done.stderr, *(each.read_text() for each in out.iterdir()))
    assert "before --set changed" in sweep("another secret altogether").stderr
    # The first release wrote them out.
    head, *runs = map(json.loads, (out / "runs.jsonl").read_text().splitlines())
    head["settings"]["secure.secret"] = SECRET
    for run, secret in zip(runs, (OTHER, f"{OTHER}9"), strict=True):
        run["settings"]["groups.peers.settings.secure.secret"] = int(secret)
    (out / "runs.jsonl").write_text("".join(f"{json.dumps(each)}\n" for each in (head, *runs)))
    assert "0 runs to do; 2 are saved already" in sweep(SECRET).stderr
    assert_no_secret((out / "results.csv").read_text(), (out / "report.html").read_text())
