"""The stack on real sockets."""

import contextlib
import random
import signal
import subprocess
import sys
import threading

import pytest

import layerkit
from layerkit import dimi
from tests.support import ROOT, Process, eventually, free_address


def test_six_processes_stream_a_file_while_an_inner_one_is_killed():
    generator = random.Random(1)
    lines = [generator.randbytes(500).hex() for _ in range(4000)]
    # With one child each they form a chain, so the second is an inner one.
    chain = ("dimi", "--set", "tree.max_children=1", "--set", "tree.improve=0")
    with contextlib.ExitStack() as running:
        producer = running.enter_context(Process(*chain, "--wait", 5, "--exit"))
        inner = running.enter_context(Process(*chain, "--join", producer.address))
        url = f"dimi://{inner.address}/default"
        with layerkit.open("dimi", join=url, settings={"tree.max_children": 0}) as witness:
            witness.ready(30)
            assert witness.stats()["tree"]["ancestors"] == [inner.address, producer.address]
        others = [
            running.enter_context(Process(*chain, "--join", url, "--name", f"c{n}"))
            for n in range(4)
        ]
        writer = threading.Thread(target=producer.write, args=lines[:3000])
        writer.start()
        eventually(lambda: all(len(each.lines) > 100 for each in others), 60)
        inner.popen.send_signal(signal.SIGKILL)
        writer.join()
        producer.write(*lines[3000:], end=True)
        assert producer.wait() == 0, producer.errors
        assert inner.wait() == -signal.SIGKILL
        for consumer in others:
            assert consumer.wait() == 0, consumer.errors
            assert consumer.lines == lines


def test_a_blocked_producer_waits_for_the_reconnection():
    with layerkit.open("dimi", settings={"mobility.serve": True}) as base:
        mobile = {"mobility.base": base.address, "mobility.buffer": "2kB", "app.backlog": 1}
        with layerkit.open("dimi", settings=mobile) as producer:
            producer.ready(20)
            with layerkit.open("dimi", join=dimi.url(producer)) as consumer:
                consumer.ready(20)
                dimi.disconnect(producer)
                sent = 0
                with pytest.raises(TimeoutError):
                    while sent < 5000:
                        producer.send([sent, bytes(1000)], timeout=0.3)
                        sent += 1
                dimi.reconnect(producer)
                producer.send([sent], timeout=20)
                assert producer.close(20) == 0
                assert [message.payload[0] for message in consumer] == list(range(sent + 1))


def test_errors_reach_the_blocking_api():
    hasty = {"tree.patience": 0}
    with layerkit.open("dimi") as producer:
        for url, error in (
            (f"dimi://{free_address()}/news", dimi.CantFindDisseminationUnit),
            (f"dimi://{producer.address}/news", dimi.CantFindChannel),
        ):
            with layerkit.open("dimi", join=url, settings=hasty) as consumer, pytest.raises(error):
                consumer.ready(20)


def test_the_machines_load_is_read_only_when_there_is_a_limit(monkeypatch):
    with pytest.raises(dimi.CantCreateChannel, match="memory"):
        layerkit.open("dimi", settings={"tree.max_memory": 0})
    monkeypatch.setitem(sys.modules, "psutil", None)
    with pytest.raises(layerkit.ConfigError, match="psutil"):
        layerkit.open("dimi", join=free_address(), settings={"tree.max_cpu": 0.5})
    with layerkit.open("dimi") as producer, layerkit.open("dimi", join=producer.address) as other:
        other.ready(20)


def test_the_example():
    command = [sys.executable, ROOT / "examples/dimi/sensors.py", "--period", "0.02"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert "tablet: 100 readings, 0 to 99, none missing" in done.stdout
