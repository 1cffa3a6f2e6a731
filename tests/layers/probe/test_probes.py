import json

import pytest

from layerkit import ConfigError, Message
from layerkit.layers.probe.faults import Delay, Drop, Duplicate, Reorder
from layerkit.sim import Simulation, Wired
from tests.support import payloads

GOSSIP = [{"gossip": {"push": "ids"}}, "repair", "lpbcast", "semantic", "tcp"]


def history(stack):
    sim = Simulation(1, Wired(loss=0.05))
    nodes = [sim.open(stack, listen=f"n{n}:1", join=["n0:1"] * (n > 0)) for n in range(4)]
    sim.run(5)
    for number in range(20):
        nodes[number % 4].send(number)
    sim.run(5)
    return nodes[0], ([payloads(each) for each in nodes], sim.traffic())


@pytest.mark.parametrize("place", range(len(GOSSIP)))
def test_probes_change_nothing_wherever_they_stand(place, tmp_path):
    probes = ["meter", {"trace": {"file": tmp_path / "trace.jsonl", "payloads": True}}]
    node, outcome = history([*GOSSIP[:place], *probes, *GOSSIP[place:]])
    assert outcome == history(GOSSIP)[1]
    lines = [json.loads(line) for line in (tmp_path / "trace.jsonl").read_text().splitlines()]
    passed = [each for each in lines if each["node"] == "n0:1" and "headers" in each]
    meter = node.stats()["meter"]
    for direction in ("down", "up"):
        assert (
            meter[f"messages_{direction}"] == sum(e["direction"] == direction for e in passed) > 0
        )
    if place == 0:
        assert [each["payload"] for each in passed[:2]] == ["0", "4"]


def test_meter_takes_rates():
    sim = Simulation()
    node = sim.open(["meter", "tcp"])
    for _ in range(30):
        node.send(bytes(100))
    sim.run(1.5)
    assert node.stats()["meter"]["messages_down_per_second"] == 30
    assert 3000 < node.stats()["meter"]["bytes_down_per_second"] < 3600


def test_a_trace_that_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="cannot write the trace"):
        Simulation().open([{"trace": {"file": tmp_path / "no" / "file"}}, "tcp"])


def through(node):
    for number in range(1000):
        node.down(Message(number))
        node.advance(0.001)
    node.advance(1)
    return [each.payload for each in node.below]


def test_drop_loses_its_share_and_counts_it(harness):
    node = harness(Drop(probability=0.3))
    passed = through(node)
    assert 650 < len(passed) < 750
    assert node.stats()["dropped"] == {"on_purpose": 1000 - len(passed)}
    node.up(Message("the other way"))
    assert len(node.above) == 1


def test_duplicate_repeats_its_share(harness):
    passed = through(harness(Duplicate(probability=0.3)))
    assert 1250 < len(passed) < 1350
    assert passed == sorted(passed)


def test_reorder_changes_only_the_order(harness):
    passed = through(harness(Reorder()))
    assert passed != sorted(passed) == list(range(1000))


def test_delay_keeps_order_and_lets_go_at_close(harness):
    node = harness(Delay(delay=0.5, jitter=0.1))
    assert through(node) == list(range(1000))
    node.down(Message("last"))
    node.advance(0.49)
    assert len(node.below) == 1000
    node.close()
    assert node.below[-1].payload == "last"
