"""What a delivery costs `gossip` among 100 simulated nodes at ten messages a second, beside the
first release, which is taken from git history. Each message is a dict of two fields."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RELEASE = "64df99076cdfcc4e1cacd1bdf54959da4fb9fd2f"
ROOT = Path(__file__).parent.parent
NODES, MESSAGES = 100, 300


def run(senders):
    """Packets and processor time for each delivery, and the median and 99th percentile latency."""
    from layerkit.sim import Simulation

    def packets():
        """Without and with TCP's bare acknowledgements, which the release does not count."""
        sent = sum(each._host.packets_sent for each in nodes)
        return sent, sum(each["packets_sent"] for each in sim.traffic().values())

    def note(message):
        latencies.append(sim.now - sent[message.payload["price"]])

    sim, sent, latencies = Simulation(1, record=False), [], []
    nodes = [
        sim.open("gossip", listen=f"n{n}:1", join=["n0:1"] * (n > 0), on_message=note)
        for n in range(NODES)
    ]
    sim.run(30)
    before, start = packets(), time.process_time()
    for number in range(MESSAGES):
        sent.append(sim.now)
        nodes[sim.random.randrange(senders)].send({"lot": "lot-7", "price": number})
        sim.run(0.1)
    sim.run(1)
    spent, deliveries = time.process_time() - start, len(latencies)
    counts = [(now - then) / deliveries for now, then in zip(packets(), before, strict=True)]
    sim.run(15)
    assert len(latencies) == MESSAGES * (NODES - 1)
    percentiles = statistics.quantiles(latencies, n=100)
    return counts, spent / deliveries, percentiles[49], percentiles[98]


@contextlib.contextmanager
def released_code():
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASE, "layerkit", "stacks"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def in_a_process(code, senders):
    command = [sys.executable, "-P", __file__, str(senders)]
    environment = os.environ | {"PYTHONPATH": str(code)}
    return json.loads(subprocess.check_output(command, env=environment))


def measure():
    with released_code() as release:
        for senders in (1, 10, NODES):
            old, new = (in_a_process(code, senders) for code in (release, ROOT))
            for name, (packets, spent, median, tail) in (("release", old), ("now", new)):
                counted = f"{packets[0]:.1f} packets" + f" ({packets[1]:.1f})" * (name == "now")
                latency = f"latency {median:.3f} and {tail:.3f} s"
                yield (
                    f"{senders} sending, {name}",
                    f"{counted}, {spent * 1e6:.0f} us, {latency}",
                    f"{spent / old[1]:.2f} x the release's time",
                )


if __name__ == "__main__":
    print(json.dumps(run(int(sys.argv[1]))))
