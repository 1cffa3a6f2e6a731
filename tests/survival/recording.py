"""Records what this version puts on the wire: `python -m tests.survival.recording`.

It only ever adds. What is recorded stands for the released nodes that later ones must talk to.
"""

import json
from pathlib import Path

import attrs

from layerkit import Layer, Sendable, down
from layerkit.config.loading import shipped_stacks
from layerkit.kernel.events import wire_name
from layerkit.sim import Simulation
from layerkit.sim.datagrams import SimSocket
from layerkit.sim.streams import SimStream
from layerkit.testing import Fault, Trial
from tests.support import layers_of
from tests.survival.observed import observed
from tests.survival.surface import field_names, offered

FIXTURES = Path(__file__).parent / "fixtures"
PAYLOADS = ["olá", {"price": 12, 3: [None, True, 1.5, b"\xff"]}]

RECORDED = {}


@attrs.define
class Recorder(Layer):
    @down(Sendable)
    def record(self, event, ctx):
        data, kind = ctx.encode(event), type(event)
        if len(data) < 600:
            RECORDED.setdefault(wire_name(kind), {"fields": field_names(kind), "hex": data.hex()})


class Listener:
    """The far end of a stream. It says one thing, at once or a byte a millisecond."""

    def __init__(self, data, slowly=False):
        self.data, self.slowly = data, slowly

    def connected(self, stream):
        for moment, byte in enumerate(self.data if self.slowly else [self.data]):
            part = bytes([byte]) if self.slowly else byte
            stream.host.call_later(moment / 1000, lambda part=part: stream.write(part))

    def received(self, *_):
        pass

    stalled = drained = lost = received


def record_events():
    secure = {"secure": {"secret": "a secret that is long enough"}}
    stacks = [*map(layers_of, shipped_stacks()), ["compress", "heartbeat", secure, "tcp"]]
    for stack in stacks:
        for size in (0, 1500):
            trial = Trial([part for each in stack for part in (Recorder, each)], 16, trace=False)
            faults = [Fault("restart", 5, 3, (2,)), Fault("partition", 8, 25, (3, 4))]
            trial.run([*faults, Fault("loss", 2, 5, (), 0.2)], keys=2, size=size)
            for channel in trial.running.values():
                channel.close()
                trial.sim.run(6)
    path = FIXTURES / "events.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    path.write_text(json.dumps(RECORDED | known, indent=1, sort_keys=True) + "\n")


def record_client(stack, kind, method, name):
    """All that a client writes as it joins `server:1` and sends `PAYLOADS`."""
    written, original, sim = [], getattr(kind, method), Simulation(1)

    def spy(self, data, *to):
        if self.host.address == "client:1":
            written.append(data)
        original(self, data, *to)

    setattr(kind, method, spy)
    sim.open(stack, listen="server:1")
    client = sim.open(stack, listen="client:1", join="server:1")
    for payload in PAYLOADS:
        client.send(payload, topic="bids", key=str(payload)[0])
    sim.run(2)
    setattr(kind, method, original)
    if not (FIXTURES / name).exists():
        (FIXTURES / name).write_bytes(b"".join(written) if kind is SimStream else written[0])


def record_names():
    path, recorded = FIXTURES / "names.json", offered()
    for kind, known in json.loads(path.read_text()).items() if path.exists() else ():
        for place, names in known.items():
            recorded[kind][place] = [*dict.fromkeys(names.split() + recorded[kind].get(place, []))]
    lines = {
        kind: {place: " ".join(names) for place, names in places.items()}
        for kind, places in recorded.items()
    }
    path.write_text(json.dumps(lines, indent=1, sort_keys=True) + "\n")


def record_observed():
    path = FIXTURES / "observed.json"
    known = json.loads(path.read_text())
    for place, names in observed().items():
        known[place] = " ".join(sorted({*known.get(place, "").split(), *names.split()}))
    path.write_text(json.dumps(known, indent=1) + "\n")


if __name__ == "__main__":
    record_observed()
    record_names()
    record_events()
    record_client("tcp", SimStream, "write", "tcp-client.bin")
    record_client("gossip", SimStream, "write", "gossip-client.bin")
    record_client(["udp"], SimSocket, "send", "udp-datagram.bin")
