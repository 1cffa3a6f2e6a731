"""The family's scenarios, cut short. The figures in the manual come from whole runs."""

import json
import os
import subprocess

import pytest

from layerkit.lab import Run
from layerkit.lab.scenario import ScenarioFile
from tests.support import LAYERKIT, ROOT, SHARED, needs_shared

SCENARIOS = ROOT / "examples/scenarios"


def figures(name, variant=None, **settings):
    file = ScenarioFile(SCENARIOS / f"{name}.yaml", settings)
    case = next(each for each in file.cases if each.variant == variant)
    return Run(file.scenario(case), 1).execute()


@pytest.mark.parametrize("path", sorted(SCENARIOS.glob("dsr-walk*.yaml")), ids=lambda p: p.stem)
def test_each_experiment_has_flooding_beside_it(path):
    file = ScenarioFile(path)
    assert "flood" in file.variants and "frames_per_delivery" in file.show


@needs_shared
def test_dsr_matches_ns_2_on_its_movement():
    measured = figures("dsr-flows", movement=str(SHARED / "data/movement/waypoint-10mps.tcl"))
    assert measured["messages"] == 11_020
    assert measured["delivery_ratio"] >= 0.991 - 0.02
    assert measured["control_packets"] <= 2 * 3864


def test_walks_deliver_among_moving_nodes():
    measured = figures("dsr-walk", "walks-only", speed=3, duration=66)
    assert measured["delivery_ratio"] >= 0.97 and measured["duplicates"] == 0
    assert measured["walk_length"] <= 18 and measured["holders"] <= 20
    assert measured["load_min"] < measured["load_median"] < measured["load_max"]


def test_streams_keep_up_with_ten_messages_a_second():
    measured = figures("dsr-walk-busy", "walk", speed=10, duration=70)
    assert measured["delivery_ratio"] >= 0.9 and measured["duplicates"] == 0


@pytest.mark.parametrize("variant", ["walk", "symmetric"])
def test_one_seed_gives_one_history_in_any_process(variant):
    settings = ["speed=20", "duration=32", "workload.begin=20", "groups.others.count=5"]
    command = [*LAYERKIT, "sim", SCENARIOS / "dsr-walk.yaml", "--json", "--seed", "1"]
    command += ["--variant", variant, *(f"--set={each}" for each in settings)]

    def history(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        return json.loads(done.stdout)["runs"][0]["metrics"]

    first = history("1")
    assert first["deliveries"] > 0 and first == history("2")


def test_flooding_is_credited_only_with_deliveries_to_subscribers():
    measured = figures("dsr-walk", "plain-flood", speed=0, duration=62)
    assert measured["deliveries"] <= 10 * measured["messages"]
    assert measured["packets_per_delivery"] == pytest.approx(50 / 10, rel=0.05)
