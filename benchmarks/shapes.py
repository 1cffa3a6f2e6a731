"""Every shape of message between two processes, beside nats-py and blocking pyzmq.

`python -m benchmarks.shapes ROLE STACK SHAPE COUNT ADDRESS` is one end. A receiver prints its
address, and then the messages a second that it saw from the first to the last.
"""

import asyncio
import dataclasses
import statistics
import subprocess
import sys
import time

import attrs

import layerkit
from layerkit.codecs import Typed

from .loopback import ROUNDS, between, nats_server
from .peers import PAYLOADS, say

COUNT = 150_000


@attrs.define
class Counting(layerkit.Layer):
    """A user's layer, written with no thought of batches."""

    hides = ()
    seen: int = attrs.field(default=0, init=False)

    @layerkit.down(layerkit.Message)
    @layerkit.up(layerkit.Message)
    def count(self, event, ctx):
        self.seen += 1


@attrs.define
class Numbering(layerkit.Layer):
    hides = (layerkit.header_on(layerkit.Message),)
    sent: int = attrs.field(default=0, init=False)

    @layerkit.down(layerkit.Message)
    def number(self, event, ctx):
        self.sent += 1
        event.push(self.sent)

    @layerkit.up(layerkit.Message)
    def read(self, event, ctx):
        event.pop(int)


@dataclasses.dataclass
class Bid:
    lot: str
    price: int


SHAPES = ["plain", "50 topics", "distinct keys", "to=", "secure"]
SHAPES += ["a counting layer", "a header layer", "where=", "Typed"]
CASES = [(stack, shape) for stack in ("tcp", "cluster") for shape in SHAPES]
CASES += [(stack, "plain") for stack in ("gossip", "dimi", "udp", "livefeeds")]
TOPICS = [f"topic-{number}" for number in range(50)]


def open_channel(stack, shape, join=None):
    layers = [{"include": stack}]
    if shape == "secure":
        from ruamel.yaml import YAML

        from layerkit.config.loading import locate

        *upper, transport = YAML(typ="safe").load(locate(stack))["layers"]
        layers = [*upper, {"secure": {"secret": "a secret that is long enough"}}, transport]
    layers = {"a counting layer": [Counting], "a header layer": [Numbering]}.get(shape, []) + layers
    return layerkit.aio.open(layers, join=join, codec=Typed(Bid) if shape == "Typed" else None)


def subscribe(channel, shape):
    for topic in TOPICS if shape == "50 topics" else [None]:
        channel.subscribe(topic, "price < 100" if shape == "where=" else None)


async def send_all(channel, shape, count, to):
    payload, send = PAYLOADS["dict"], channel.send
    if shape == "50 topics":
        for number in range(count):
            await send(payload, topic=TOPICS[number % 50])
    elif shape == "distinct keys":
        for number in range(count):
            await send(payload, key=str(number))
    else:
        payload, to = (
            Bid(**payload) if shape == "Typed" else payload,
            to if shape == "to=" else None,
        )
        for _ in range(count):
            await send(payload, to)


async def receive_all(channel, count):
    await channel.receive()
    start = time.perf_counter()
    for _ in range(count - 1):
        await channel.receive()
    return (count - 1) / (time.perf_counter() - start)


async def one_end(role, stack, shape, count, address):
    """The sender opens first, since on `dimi` that makes it the producer."""
    async with open_channel(stack, shape, address or None) as channel:
        if role == "sender":
            await channel.ready(30)
            say(channel.address)
            receiver = (await asyncio.to_thread(sys.stdin.readline)).strip()
            await asyncio.sleep(0.3)
            await send_all(channel, shape, count, receiver)
            await asyncio.to_thread(sys.stdin.readline)
        else:
            subscribe(channel, shape)
            await channel.ready(30)
            say(channel.address)
            say(await receive_all(channel, count))


def rate(stack, shape):
    def start(role, address):
        command = [
            sys.executable,
            "-m",
            "benchmarks.shapes",
            role,
            stack,
            shape,
            str(COUNT),
            address,
        ]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    sender = start("sender", "")
    receiver = start("receiver", sender.stdout.readline().strip())
    try:
        print(receiver.stdout.readline().strip(), file=sender.stdin, flush=True)
        return float(receiver.communicate(timeout=60)[0])
    except subprocess.TimeoutExpired:
        print(f"{stack}, {shape}: not every message arrived; it counts as 0", file=sys.stderr)
        return 0.0
    finally:
        for each in sender, receiver:
            each.kill()
            each.communicate()


def measure(cases=CASES):
    with nats_server() as server:
        rounds = [
            {
                ("nats-py", "plain"): between("nats_py", server, COUNT),
                ("pyzmq, blocking", "plain"): between("zmq_blocking", "", COUNT),
                **{(f"`{stack}`", shape): rate(stack, shape) for stack, shape in cases},
            }
            for _ in range(ROUNDS)
        ]
    medians = {key: statistics.median(each[key] for each in rounds) for key in rounds[0]}
    for (name, shape), value in medians.items():
        ratio = value / medians["nats-py", "plain"]
        yield f"{name}, {shape}", f"{value:,.0f} a second", f"{ratio:.2f} x nats-py"


if __name__ == "__main__":
    role, stack, shape, count, address = sys.argv[1:]
    asyncio.run(one_end(role, stack, shape, int(count), address))
