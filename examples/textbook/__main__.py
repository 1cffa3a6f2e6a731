"""Three nodes on loopback share a register. All of them restart, and it still has its value."""

import contextlib
import socket
import tempfile

import layerkit

from . import STACK, Read, Trust, Write


def free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [f"127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


def start(stack: contextlib.ExitStack, folder: str) -> list[layerkit.Channel]:
    return [
        stack.enter_context(layerkit.open(STACK, listen=own, join=members, data=f"{folder}/{n}"))
        for n, own in enumerate(members)
    ]


members = free_addresses(3)
with tempfile.TemporaryDirectory() as folder:
    with contextlib.ExitStack() as running:
        first, second, _ = start(running, folder)
        first.on(Trust, lambda trust: print("the leader is", trust.leader))
        first.call(Write("colour", "green"))
        print("another node reads", second.call(Read("colour")))
    with contextlib.ExitStack() as running:
        print("after a restart of all, it is", start(running, folder)[2].call(Read("colour")))
