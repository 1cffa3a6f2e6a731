import pytest

from layerkit import notices
from layerkit.sim import Simulation, Wired
from tests.support import payloads


def pair(**network):
    sim = Simulation(3, Wired(**network))
    return sim, *(sim.open(["courier", "udp"], listen=f"{name}:1") for name in "ab")


@pytest.mark.parametrize("network", [{}, {"loss": 0.2, "jitter": 0.02, "duplication": 0.2}])
def test_events_of_any_size_arrive_once(network):
    sim, a, b = pair(**network)
    sent = [sim.random.randbytes(size) for size in (1, 1100, 1200, 2400, 300_000, 7)]
    for payload in sent:
        a.send(payload, to="b:1")
    sim.run(60)
    assert sorted(payloads(b)) == sorted(sent)
    assert [each.stats()["courier"]["buffered_bytes"] for each in (a, b)] == [0, 0]


def test_a_small_event_costs_a_packet_and_its_receipt():
    sim, a, _ = pair()
    a.send("hi", to="b:1")
    sim.run(100)
    assert [each["packets_sent"] for each in sim.traffic().values()] == [1, 1]


def test_a_silent_peer_is_reported():
    sim, a, b = pair()
    sim.crash(b)
    a.send("hi", to="b:1")
    sim.run(5)
    assert a.notices() == [notices.Undelivered("b:1", 0, 1, "silent for 4 s")]
