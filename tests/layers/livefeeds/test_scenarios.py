"""The shipped scenarios, small and short."""

from layerkit.lab.run import Run
from layerkit.lab.scenario import ScenarioFile
from tests.support import ROOT


def figures(name, variant, **settings):
    settings |= {"nodes": 60, "stay": "300s", "faults.churn.rate": 0.2, "faults.churn.at": 5}
    file = ScenarioFile(ROOT / f"examples/scenarios/livefeeds-{name}.yaml", settings)
    case = next(each for each in file.cases if each.variant == variant)
    return Run(file.scenario(case), 1).execute()


def test_share():
    got = figures("share", "k1", redundancy=0.6, duration=120, window=[30, 120])
    assert 0.45 < got["redundancy"] < 0.75
    assert abs(got["share_error"]) < 0.06


def test_membership():
    got = figures("membership", "k2", duration=150, window=[20, 150])
    assert got["sub_upload"] < got["super_upload"] / 5
    assert got["takeovers"] > 0
    assert 3 < got["takeover_mean"] < 15


def test_uniform_stays_keep_the_group_at_its_size_and_end_by_twice_the_mean():
    settings = {"nodes": 100, "stay": "50s", "faults.churn.rate": 2, "faults.churn.at": 5}
    settings |= {"duration": 110, "window": [5, 110], "workload.size": 80}
    file = ScenarioFile(ROOT / "examples/scenarios/livefeeds-share.yaml", settings)
    run = Run(file.scenario(file.cases[-1]), 1)
    assert 85 < run.execute()["nodes"] < 115
    assert 90 < max((each.ended or 110) - max(each.started, 5) for each in run.members) <= 100


def test_delivery():
    news = {"workload.news.begin": 10, "workload.news.end": 70}
    got = figures("delivery", "repair", duration=150, **news)
    assert (got["delivery_ratio"], got["duplicates"], got["strays"]) == (1, 0, 0)
    assert got["event_packets"] >= got["deliveries"] > 50
