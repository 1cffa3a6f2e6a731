"""One process sends dicts of two fields to four others over loopback, behind the asyncio API."""

import signal
import statistics
import time

from .loopback import nats_server, start

RECEIVERS, ROUNDS = 4, 3
#: Seconds for which a group that is ready is left to settle.
SETTLE = 1.0


def to_four(system, detail, count):
    """The slowest receiver's messages a second, and the share of all messages that arrived."""
    processes = [source := start(system, "source", count, "", detail, "dict")]
    try:
        address = source.stdout.readline().strip()
        listeners = [
            start(system, "listener", count, address, detail, "dict") for _ in range(RECEIVERS)
        ]
        processes += listeners
        for each in listeners:
            each.stdout.readline()
        time.sleep(SETTLE)
        print(file=source.stdin, flush=True)
        rates, got = zip(
            *(map(float, each.stdout.readline().split()) for each in listeners), strict=True
        )
    finally:
        for each in processes:  # All are stopped first, or they would complain of each other.
            each.send_signal(signal.SIGSTOP)
        for each in processes:
            each.kill()
            each.communicate()
    return min(rates), sum(got) / (RECEIVERS * count)


def measure():
    with nats_server() as server:
        cases = {"nats-py": ("nats_py", server, 100_000)}
        for stack, count in (
            ("gossip", 100_000),
            ("dimi", 100_000),
            ("udp", 10_000),
            ("livefeeds", 5_000),
        ):
            cases[f"`{stack}`"] = "layerkit_group", stack, count
        rounds = [{name: to_four(*case) for name, case in cases.items()} for _ in range(ROUNDS)]
    rates = {name: statistics.median(each[name][0] for each in rounds) for name in cases}
    for name, rate in rates.items():
        arrived = min(each[name][1] for each in rounds)
        shown = f"{rate:,.0f} a second, {arrived:.1%} arrived"
        yield name, shown, f"{rate / rates['nats-py']:.2f} x nats-py"
