"""The names under which a node and a scenario report: stats keys, metrics and figures.

It uses only the public interface, so that it gives a release's names when run under that release.
"""

import json
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import layerkit
from layerkit.sim import Simulation

RELEASED_STACKS = ["tcp", "udp", "gossip", "gossip-eager", "gossip-plain", "dimi", "livefeeds"]
RELEASED_STACKS += ["dsr", "dsr-walk", "dsr-walk-symmetric"]
OTHER_LAYERS = ["meter", "rate-limit", "heartbeat", {"secure": {"secret": "long enough for this"}}]

SCENARIOS = {
    "dimi": {"network": {"graph": {"routers": 10}}, "metrics": ["links", "tree"]},
    "dsr-walk": {"network": {"radio": {"area": [100, 100]}}, "metrics": ["routing", "walks"]},
    "livefeeds": {"metrics": ["supernodes", "strays"]},
}


def keys(stats, prefix=""):
    """Dotted paths. Keys that are addresses, and the reasons for drops, depend on the run."""
    for key, value in stats.items():
        if ":" not in key:
            yield f"{prefix}{key}"
            if isinstance(value, dict) and key != "dropped":
                yield from keys(value, f"{prefix}{key}.")


def stats_keys(stack):
    sim = Simulation(1)
    nodes = [sim.open(stack, listen=f"n{n}:1", join=["n0:1"] if n else []) for n in range(3)]
    for node in nodes:
        node.subscribe()
    sim.run(10)
    nodes[0].send("hello", key="k")
    sim.run(10)
    return {path for node in nodes for path in keys(node.stats())}


def prometheus_series():
    with layerkit.open("udp", monitor="127.0.0.1:0") as first:
        with layerkit.open("udp", join=first.address) as second:
            first.subscribe(topic="wanted")
            second.send(1)
            second.send(2, topic="wanted")
            first.receive(10)
        base, _, token = first.monitor_url.partition("#")
        headers = {"Authorization": f"Bearer {token.rpartition('=')[2]}"}
        with urllib.request.urlopen(
            urllib.request.Request(f"{base}metrics", None, headers)
        ) as page:
            families = list(text_string_to_metric_families(page.read().decode()))
    return {
        f"{family.type}:{sample.name}({','.join(sorted(sample.labels))})"
        for family in families
        for sample in family.samples
    }


def figures(stack):
    scenario = SCENARIOS[stack] | {
        "duration": "25s",
        "groups": {"peers": {"count": 4, "stack": stack}},
        "workload": [{"publish": {"senders": 1}}],
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "scenario.yaml")).write_text(json.dumps(scenario))
        command = [sys.executable, "-m", "layerkit", "sim", path, "--json"]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return set(json.loads(output)["runs"][0]["metrics"])


def observed():
    found = {f"stats {stack}": stats_keys(stack) for stack in RELEASED_STACKS}
    found["stats of other layers"] = stats_keys([*OTHER_LAYERS, "tcp"])
    found["prometheus"] = prometheus_series()
    found |= {f"figures {stack}": figures(stack) for stack in SCENARIOS}
    return {place: " ".join(sorted(names)) for place, names in found.items()}


if __name__ == "__main__":
    print(json.dumps(observed(), indent=1))
