"""Requests and replies between two processes over loopback, each a dict of two fields."""

import statistics

from .loopback import ROUNDS, between, nats_server


def measure():
    with nats_server() as server:
        systems = {
            "nats-py": ("nats_requests", server),
            "`cluster`": ("layerkit_requests", "cluster"),
        }
        cases = {
            (name, role): (*system, count, ("server", role))
            for role, count in (("caller", 3000), ("crowd", 40_000))
            for name, system in systems.items()
        }
        rounds = [{key: between(*case) for key, case in cases.items()} for _ in range(ROUNDS)]
    medians = {key: statistics.median(each[key] for each in rounds) for key in cases}
    for (name, role), value in medians.items():
        ratio = f"{value / medians['nats-py', role]:.2f} x nats-py"
        if role == "caller":
            yield f"round trip, {name}", f"{value * 1e6:.0f} us", ratio
        else:
            yield f"100 under way, {name}", f"{value:,.0f} a second", ratio
