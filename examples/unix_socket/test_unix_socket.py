import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

import layerkit
from examples.unix_socket.transport import UnixSockets
from layerkit.sim import Simulation

CLUSTER = Path(__file__).with_name("cluster.yaml")

pytestmark = pytest.mark.skipif(not hasattr(socket, "AF_UNIX"), reason="no Unix sockets")


@pytest.fixture
def place():
    with tempfile.TemporaryDirectory() as folder:  # A socket's path must be short.
        yield lambda name: f"unix:{folder}/{name}"


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_it_carries_cluster_between_processes(place):
    command = [sys.executable, "-m", "layerkit", "run", CLUSTER, "--listen", place("B")]
    with (
        layerkit.open(CLUSTER, listen=place("a"), on_request=lambda m: m.source) as a,
        subprocess.Popen([*command, "--join", a.address], stdin=subprocess.PIPE) as b,
    ):
        try:
            b.stdin.write(b"hello\n")
            b.stdin.flush()
            message = a.receive(30)
            assert (message.payload, message.source) == ("hello", place("B"))
            a.send(12, key="load", retain=True)
            with layerkit.open(CLUSTER, listen=place("c"), join=place("B")) as c:
                c.ready(30)
                assert set(c.view.members) == set(map(place, "aBc"))
                assert c.request("who am I?", to=a.address) == place("c")
                wait_for(lambda: c.receive(30).payload == 12)
        finally:
            b.kill()
        wait_for(lambda: list(a.view.members) == [a.address])
        with layerkit.open(CLUSTER, listen=place("B"), join=a.address) as again:  # A stale file.
            again.ready(30)
    assert not os.path.exists(place("a").removeprefix("unix:"))


def test_a_slow_reader_makes_the_sender_wait_and_loses_nothing():
    sim = Simulation()
    reader = sim.open([UnixSockets], listen="unix:/a", settings={"app.inbox": 10})
    writer = sim.open([UnixSockets], listen="unix:/b", join="unix:/a")
    writer.ready()
    sim.slow(reader, float("inf"))
    for number in range(200):
        writer.send([number, bytes(10_000)])
    sim.run(5)
    assert writer.stats()["app"]["backlog"] > 100
    sim.slow(reader, 0)
    writer.close(30)
    sim.run(30)
    assert ([m.payload[0] for m in reader.received], writer.left) == (list(range(200)), 0)


def test_wrong_addresses_are_refused(place):
    with pytest.raises(layerkit.ConfigError, match="needs an address such as unix:"):
        layerkit.open(CLUSTER)
    for options in ({"listen": place("a")}, {"join": place("a")}):
        with pytest.raises(layerkit.ConfigError, match="is not an address"):
            layerkit.open("cluster", **options)
    with layerkit.open(CLUSTER, listen=place("a")), pytest.raises(layerkit.ListenError):
        layerkit.open(CLUSTER, listen=place("a"))
