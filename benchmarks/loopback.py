"""Rates and round trips between two processes over loopback, with three kinds of payload."""

import contextlib
import shutil
import socket
import statistics
import subprocess
import sys
import time

ROUNDS = 3


def start(system, role, count, address, detail, payload):
    arguments = [system, role, str(count), address, detail, payload]
    command = [sys.executable, "-m", "benchmarks.peers", *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def between(system, detail, count, roles=("receiver", "sender"), payload="dict"):
    first = start(system, roles[0], count, "", detail, payload)
    second = start(system, roles[1], count, first.stdout.readline().strip(), detail, payload)
    try:
        said = second.communicate(timeout=120)[0] + first.communicate(timeout=120)[0]
    finally:
        first.kill()
        second.kill()
    return float(said)


@contextlib.contextmanager
def nats_server():
    program = shutil.which("nats-server") or shutil.which("nats-server", path="/usr/sbin")
    if program is None:
        sys.exit("the comparison needs nats-server, which Debian has under that name")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = subprocess.Popen(
        [program, "-a", "127.0.0.1", "-p", str(port)], stderr=subprocess.DEVNULL
    )
    try:
        for _ in range(100):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.05)
        yield f"nats://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait()


def cases(server):
    """The arguments of `between`, by what is sent and then by system. The first is nats-py."""
    systems = {
        "nats-py": ("nats_py", server),
        "`tcp`, asyncio API": ("layerkit_aio", "tcp"),
        "`tcp`, blocking API": ("layerkit_blocking", "tcp"),
        "`gossip`, asyncio API": ("layerkit_aio", "gossip"),
        "`gossip`, blocking API": ("layerkit_blocking", "gossip"),
        "`cluster`, asyncio API": ("layerkit_aio", "cluster"),
        "`cluster`, blocking API": ("layerkit_blocking", "cluster"),
        "pyzmq, blocking": ("zmq_blocking", ""),
        "pyzmq, asyncio": ("zmq_aio", ""),
    }
    streaming, pinging = ("receiver", "sender"), ("echoer", "pinger")
    for payload, count, names in (
        ("dict", 200_000, list(systems)),
        ("records", 15_000, list(systems)[:4]),
        ("bytes", 200_000, list(systems)[:4]),
    ):
        for name in names:
            share = 4 if name == "pyzmq, asyncio" else 1
            yield (payload, name), (*systems[name], count // share, streaming, payload)
    for name in ("nats-py", "`tcp`, asyncio API", "`gossip`, asyncio API"):
        yield ("round trip", name), (*systems[name], 3000, pinging)


def measure():
    with nats_server() as server:
        # In turns, so that a slow spell of the machine falls on all of them.
        rounds = [{key: between(*case) for key, case in cases(server)} for _ in range(ROUNDS)]
    medians = {key: statistics.median(each[key] for each in rounds) for key in rounds[0]}
    for (what, name), value in medians.items():
        shown = f"{value * 1e6:.0f} us" if what == "round trip" else f"{value:,.0f} a second"
        yield f"{what}, {name}", shown, f"{value / medians[what, 'nats-py']:.2f} x nats-py"
