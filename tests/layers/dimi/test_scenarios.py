"""The family's scenarios, at a small scale."""

import json

from layerkit.lab.families.dimi import has_cycle
from layerkit.lab.run import Run
from layerkit.lab.scenario import ScenarioFile
from tests.support import ROOT, cli

SCENARIOS = ROOT / "examples/scenarios"


def figures(name, settings):
    file = ScenarioFile(SCENARIOS / f"dimi-{name}.yaml", settings)
    return {case.variant: Run(file.scenario(case), 1).execute() for case in file.cases}


def test_a_crowd_enters_sooner_through_any_member():
    small = {"groups.members.count": 40, "groups.crowd.count": 15, "network.routers": 100}
    ours, theirs = figures("crowd", small | {"workload.end": 5.3, "duration": 5.8}).values()
    assert ours["ready_mean"] < ours["join_mean"] < theirs["join_mean"]
    for each in (ours, theirs):
        assert (each["unjoined"], each["children_max"], each["delivery_ratio"]) == (0, 4, 1)


def test_discovery_finds_nearer_parents():
    small = {"cells": 40, "network.routers": 100}
    without, discovery = figures("discovery", small).values()
    assert discovery["stress_mean"] < without["stress_mean"]
    assert discovery["delivery_ratio"] == without["delivery_ratio"] == 1


def test_moving_consumers_and_their_moving_producer_lose_nothing():
    small = {"groups.consumers.count": 3, "workload.end": 20, "faults.until": 20, "duration": 26}
    for each in figures("mobility", small).values():
        assert (each["delivery_ratio"], each["duplicates"], each["out_of_order"]) == (1, 0, 0)
        assert each["mobility.handovers"] > 2


def test_one_seed_gives_one_history_whatever_the_hash_seed(monkeypatch):
    small = ["groups.consumers.count=15", "faults.count=3", "workload.rate=2", "duration=22"]
    runs = []
    for hash_seed in "12":
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        options = ["--json", "--seed=1", "--variant=two-parents", *(f"--set={x}" for x in small)]
        runs.append(json.loads(cli("sim", SCENARIOS / "dimi-crashes.yaml", *options).stdout))
    assert runs[0]["runs"] == runs[1]["runs"]
    assert runs[0]["runs"][0]["metrics"]["delivery_ratio"] == 1


def test_a_cycle_is_told_from_a_diamond():
    trees = {"a": {"parents": ["b", "c"]}, "b": {"parents": ["d"]}, "c": {"parents": ["d"]}}
    assert not has_cycle(trees)
    assert has_cycle(trees | {"d": {"parents": ["a"]}})
