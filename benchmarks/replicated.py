"""Three replicas on loopback, with 100-byte operations submitted at one that is not the leader."""

import contextlib
import signal
import socket
import statistics
import subprocess
import sys
import time

ROUNDS = 5
SYSTEMS = {"PySyncObj": "pysyncobj", "`replicated`": "layerkit_aio"}


def ask(process, command, count=0):
    process.stdin.write(f"{command} {count}\n")
    process.stdin.flush()
    return process.stdout.readline()


@contextlib.contextmanager
def replicas(system):
    """The leader's process and a follower's."""
    with contextlib.ExitStack() as probes:
        sockets = [probes.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]
    module, pipe = [sys.executable, "-m", "benchmarks.replicated_peers", system], subprocess.PIPE
    processes = [
        subprocess.Popen(
            [*module, *addresses[n:], *addresses[:n]],
            stdin=pipe,
            stdout=pipe,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        for n in range(3)
    ]
    try:
        ask(processes[0], "role")
        time.sleep(2)  # For the third to join, and any second election to end.
        follower, _, leader = sorted(processes, key=lambda each: int(ask(each, "role")))
        yield leader, follower
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def recovery(leader, follower, how):
    start = time.perf_counter()
    leader.send_signal(how)
    ask(follower, "recover")
    return time.perf_counter() - start


def one_round(system):
    with replicas(system) as (leader, follower):
        figures = {"rate": float(ask(follower, "rate", 60_000))}
        figures["tasks"] = float(ask(follower, "tasks", 60_000))
    with replicas(system) as (leader, follower):
        figures["SIGKILL"] = recovery(leader, follower, signal.SIGKILL)
    with replicas(system + "_unbatched" * (system == "pysyncobj")) as (leader, follower):
        figures["latency"] = float(ask(follower, "latency", 1000))
        figures["SIGSTOP"] = recovery(leader, follower, signal.SIGSTOP)
    return figures


def measure():
    return compare(
        [{name: one_round(each) for name, each in SYSTEMS.items()} for _ in range(ROUNDS)]
    )


def compare(rounds):
    rows = {
        "rate": ("1,000 under way", lambda value: f"{value:,.0f} a second"),
        "tasks": ("the same, each a task in `submit`", lambda value: f"{value:,.0f} a second"),
        "latency": ("one at a time", lambda value: f"{value * 1e3:.2f} ms"),
        "SIGKILL": ("after the leader's SIGKILL", lambda value: f"{value:.3f} s"),
        "SIGSTOP": ("after the leader's SIGSTOP", lambda value: f"{value:.2f} s"),
    }
    for key, (title, show) in rows.items():
        medians = {
            name: statistics.median(each[name][key] for each in rounds) for name in rounds[0]
        }
        for name, value in medians.items():
            yield f"{title}, {name}", show(value), f"{value / medians['PySyncObj']:.2f} x PySyncObj"
