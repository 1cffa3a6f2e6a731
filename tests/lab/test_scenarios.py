import json

import pytest

from layerkit import ConfigError
from layerkit.config.tree import Item
from layerkit.lab import Run
from layerkit.lab.scenario import ScenarioFile
from tests.support import ROOT, cli

BASE = """duration: 30s
parameters: {load: 2}
network: {wired: {latency: 50ms, bandwidth: 1Gbit}}
groups:
  peers: {count: 5, stack: tcp}
workload:
  - publish: {senders: 1, rate: $load, size: 1kB}
"""


def figures(folder, more="", **settings):
    (folder / "s.yaml").write_text(BASE + more)
    file = ScenarioFile(folder / "s.yaml", settings)
    return Run(file.scenario(file.cases[0]), 1).execute()


def test_a_clean_run(tmp_path):
    got = figures(tmp_path)
    counts = [got[name] for name in ("messages", "deliveries", "duplicates", "stale")]
    assert counts == [20, 80, 0, 0]
    assert got["delivery_ratio"] == got["atomicity"] == 1
    assert [got["latency_p50"], got["latency_max"]] == pytest.approx([0.05, 0.05], abs=1e-3)
    assert 1.1 < got["bytes_per_payload_byte"] < 1.3


def test_loss_and_repeats_are_measured_from_outside(tmp_path):
    stack = [{"duplicate": {"probability": 0.5}}, "udp"]
    got = figures(
        tmp_path, **{"groups.peers.stack": ["fifo", "udp"], "network.loss": 0.2, "load": 20}
    )
    assert (got["delivery_ratio"], got["latency_p99"] > 0.1) == (1, True)
    got = figures(tmp_path, **{"groups.peers.stack": [stack[0], "drop", "tcp"], "load": 50})
    assert 0.9 < got["delivery_ratio"] == got["atomicity"] < 0.98
    assert 600 < got["duplicates"] < 1000


@pytest.mark.parametrize(
    ("fault", "holds"),
    [
        ("crash: {at: 15s, count: 2, spare: 1}", lambda f: f["deliveries"] in range(58, 63)),
        (
            "leave: {at: 12s, until: 15s, count: 1, spare: 1}",
            lambda f: f["deliveries"] in (73, 74, 75),
        ),
        ("partition: {at: 12s, until: 15s}", lambda f: 2.5 < f["latency_max"] < 7),
        (
            "throttle: {at: 0s, count: 1, spare: 1, bandwidth: 32kbit}",
            lambda f: f["latency_max"] > 0.3,
        ),
        ("slow: {at: 0s, until: 25s, count: 1, spare: 1}", lambda f: f["latency_max"] > 14),
        ("churn: {group: peers, rate: 2, stay: 10s, spare: 1}", lambda f: f["deliveries"] > 150),
    ],
)
def test_faults(tmp_path, fault, holds):
    got = figures(tmp_path, f"faults:\n  - {fault}\n")
    assert holds(got)
    assert got["delivery_ratio"] == 1


def test_a_node_that_never_joins_is_still_owed_messages(tmp_path):
    late = {"groups.peers.join": "none", "duration": 60, "workload.begin": 35}
    assert figures(tmp_path, **late)["delivery_ratio"] == 0


def test_stress_and_stretch(tmp_path):
    got = figures(tmp_path, "metrics: [links]", network={"graph": {"routers": 30}})
    assert got["stretch_mean"] == pytest.approx(1, abs=0.05)
    assert 1 < got["stress_mean"] <= got["stress_max"] < 4.6


def test_a_users_own_workload_and_metric(tmp_path):
    text = (ROOT / "docs/scenarios.md").read_text()
    (tmp_path / "own.py").write_text(text.split("```python\n")[1].split("```")[0])
    got = figures(tmp_path, "  - own.py:Burst: {at: 5s, count: 7}\nmetrics: [own.py:Unserved]")
    assert (got["messages"], got["unserved"]) == (27, 1)


def test_mistakes_are_reported_with_their_lines(tmp_path):
    more = "faults:\n  - crsh: {}\n  - slow: {group: pears}\n  - crash: {at: soon}\nseedz: 2\n"
    with pytest.raises(ConfigError) as caught:
        figures(tmp_path, more + "variants:\n  x: {tcp.windw: 1, lod: 2, gossip.fanout: 1}\n")
    assert [each.split("s.yaml:")[1] for each in caught.value.problems] == [
        "9: there is no `crsh`; did you mean `crash`?",
        "10: there is no group `pears`; did you mean `peers`?",
        "11: `at` of `crash` must be a duration such as 50ms, 2s or 5min, not `soon`",
        "12: a scenario has no `seedz`; did you mean `seed`?",
        "14: the scenario has no `lod` to set; did you mean `load`?",
        "14: `tcp` has no parameter `windw`; did you mean `window`?",
        "14: no group has a session `gossip` (there is: app, tcp)",
    ]


def test_the_command_compares_variants_over_seeds(tmp_path):
    more = (
        "seeds: 2\nvary: {load: [1, 3]}\nvariants:\n  '[a]': {}\n  b: {groups.peers.stack: udp}\n"
    )
    (tmp_path / "s.yaml").write_text(BASE + more)
    table = cli("sim", tmp_path / "s.yaml").stdout.splitlines()
    assert [row.split()[:4] for row in table[2:]] == [
        [load, variant, "100.0", "%"] for load in "13" for variant in ("[a]", "b")
    ]
    done = cli(
        "sim", tmp_path / "s.yaml", "--json", "--seed", 7, "--variant", "b", "--set", "load=4"
    )
    (run,) = json.loads(done.stdout)["runs"]
    assert (run["variant"], run["seed"], run["metrics"]["messages"], done.stderr) == (
        "b",
        7,
        40,
        "",
    )


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/scenarios/*.yaml")), ids=lambda p: p.stem
)
def test_every_shipped_scenario_is_valid_and_described(path):
    assert ScenarioFile(path).description


def test_the_callers_vary_goes_over_the_files(tmp_path):
    (tmp_path / "s.yaml").write_text(BASE + "vary: {load: [1, 2], network.loss: [0.1]}")
    file = ScenarioFile(tmp_path / "s.yaml", vary={"load": [Item(5), Item(7)]})
    assert [case.labels for case in file.cases] == [
        {"load": 5, "network.loss": 0.1},
        {"load": 7, "network.loss": 0.1},
    ]


def test_a_step_changes_parameters(tmp_path):
    step = "faults:\n  - configure: {at: 5s, settings: {drop.probability: %s}}\n"
    stack = {"groups.peers.stack": [{"drop": {"probability": 0}}, "tcp"]}
    assert figures(tmp_path, step % 0.5, **stack)["delivery_ratio"] == pytest.approx(0.5, abs=0.15)
    with pytest.raises(ConfigError, match="`probability` of `drop` must be at most 1"):
        figures(tmp_path, step % 2, **stack)
