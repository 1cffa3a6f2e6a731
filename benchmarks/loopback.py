"""Rates and round trips between two processes over loopback, with 100-byte messages."""

import contextlib
import shutil
import socket
import statistics
import subprocess
import sys
import time

ROUNDS = 5


def between(system, detail, count, roles=("receiver", "sender")):
    def start(role, address):
        command = [
            sys.executable,
            "-m",
            "benchmarks.peers",
            system,
            role,
            str(count),
            address,
            detail,
        ]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    first = start(roles[0], "")
    second = start(roles[1], first.stdout.readline().strip())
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


def measure():
    with nats_server() as server:
        pinging = ("echoer", "pinger")
        cases = {
            "nats-py": ("nats_py", server, 200_000),
            "pyzmq, blocking": ("zmq_blocking", "", 400_000),
            "pyzmq, asyncio": ("zmq_aio", "", 50_000),
            "`tcp`, asyncio API": ("layerkit_aio", "tcp", 400_000),
            "`tcp`, blocking API": ("layerkit_blocking", "tcp", 400_000),
            "`gossip`, asyncio API": ("layerkit_aio", "gossip", 200_000),
            "round trip, nats-py": ("nats_py", server, 3000, pinging),
            "round trip, `tcp`": ("layerkit_aio", "tcp", 3000, pinging),
        }
        # In turns, so that a slow spell of the machine falls on all of them.
        rounds = [{name: between(*case) for name, case in cases.items()} for _ in range(ROUNDS)]
    medians = {name: statistics.median(each[name] for each in rounds) for name in cases}
    for name, value in medians.items():
        if name.startswith("round trip"):
            yield (
                name,
                f"{value * 1e6:.0f} us",
                f"{value / medians['round trip, nats-py']:.2f} x nats-py",
            )
        else:
            yield name, f"{value:,.0f} a second", f"{value / medians['nats-py']:.2f} x nats-py"
