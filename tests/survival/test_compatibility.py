"""What released versions sent, stored and offered still works. Never edit the fixtures to pass."""

import json

import pytest

from layerkit.api import node
from layerkit.config import catalogue, loading
from layerkit.config.problems import Problems
from layerkit.kernel.runtime import DatagramOptions, StreamOptions
from layerkit.lab.scenario import ScenarioFile
from layerkit.sim import Simulation
from layerkit.wire.codec import Codec, unpack
from tests.support import payloads
from tests.survival.observed import observed
from tests.survival.recording import FIXTURES, PAYLOADS, Listener
from tests.survival.surface import field_names, offered


@pytest.mark.parametrize("stack", ["tcp", "gossip"])
def test_a_recorded_client_is_understood(stack):
    sim = Simulation()
    server, other = sim.open(stack, listen="server:1"), sim.open("tcp")
    recorded = (FIXTURES / f"{stack}-client.bin").read_bytes()
    other._host.connect("server:1", Listener(recorded, slowly=True), StreamOptions())
    sim.run(3)
    assert payloads(server) == PAYLOADS
    assert {(each.source, each.topic) for each in server.received} == {("client:1", "bids")}


def test_a_recorded_datagram_is_understood():
    sim = Simulation()
    server, other = sim.open(["udp"], listen="server:1"), sim.open("tcp")
    socket = other._host.bind("client:1", Listener(b""), DatagramOptions())
    socket.send((FIXTURES / "udp-datagram.bin").read_bytes(), "server:1")
    sim.run(1)
    assert payloads(server) == PAYLOADS[:1]


def without_appended(record, recorded):
    """Fields may have been appended to an event, and to the records within it."""
    if isinstance(record, list) and isinstance(recorded, list):
        return [without_appended(*each) for each in zip(record, recorded, strict=False)]
    return record


def test_recorded_events_keep_their_names_and_the_order_of_their_fields():
    catalogue.shipped_layers()
    for name, recorded in json.loads((FIXTURES / "events.json").read_text()).items():
        data, codec = bytes.fromhex(recorded["hex"]), Codec()
        event = codec.decode(data)
        assert field_names(type(event))[: len(recorded["fields"])] == recorded["fields"], name
        assert without_appended(unpack(codec.encode(event)), unpack(data)) == unpack(data), name


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("stacks/*")), ids=lambda path: path.name)
def test_a_stored_stack_file_loads(path):
    document = loading.load(path, problems := Problems())
    assert node.plan(document, document.channels[:1], {}, problems)
    problems.check()


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("scenarios/*")), ids=lambda path: path.name)
def test_a_stored_scenario_loads(path):
    assert ScenarioFile(path).cases


def test_names_arguments_flags_and_wire_fields_are_still_there():
    recorded, now = json.loads((FIXTURES / "names.json").read_text()), offered()
    for place, names in recorded["names"].items():
        assert set(names.split()) <= set(now["names"][place]), place
    del recorded["ordered"]["wire retain.keep"]  # It had a wire name, but never left its node.
    for place, names in recorded["ordered"].items():
        assert now["ordered"][place][: len(names.split())] == names.split(), place


def test_stats_keys_metrics_and_figures_keep_their_names():
    now = observed()
    for place, names in json.loads((FIXTURES / "observed.json").read_text()).items():
        assert set(names.split()) <= set(now[place].split()), place


def test_what_is_offered_has_been_recorded():
    """So a new name is a decision. `python -m tests.survival.recording` adds it."""
    recorded = json.loads((FIXTURES / "names.json").read_text())
    for kind, places in offered().items():
        for place, names in places.items():
            assert set(names) <= set(recorded[kind][place].split()), place
