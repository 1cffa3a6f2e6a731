"""The kinds of fault that only real sockets can show."""

import asyncio
import contextlib
import os
import socket
import struct

import pytest

import layerkit
from layerkit.wire import address
from tests.support import SOAK, descriptors, drops, eventually


@contextlib.contextmanager
def pair(profile, listen="127.0.0.1:0", call=lambda name: name):
    with (
        layerkit.open(profile.stack, listen=listen) as first,
        layerkit.open(profile.stack, listen=listen, join=call(first.address)) as second,
    ):
        second.subscribe()
        second.ready(20)
        yield first, second


def test_addresses_on_ipv6(profile):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with pair(profile, "[::1]:0") as (first, second):
        first.send("hello")
        assert second.receive(10).source == first.address
        assert first.address.startswith("[::1]:")


def test_addresses_spelt_two_ways(profile):
    def both(name):
        return [name.replace("127.0.0.1", "localhost"), name]

    with pair(profile, "localhost:0", both) as (first, second):
        first.send("once")
        first.send("twice")
        assert {second.receive(10).payload, second.receive(10).payload} == {"once", "twice"}
        assert second.peers == [first.address]
        assert first.address.startswith("127.0.0.1:")


def test_socket_leak(profile):
    settings = {"app.inbox": 1} | profile.small

    async def round_of(count):
        reads_its_own = {"on_message": id} if profile.echoes else {}
        async with layerkit.aio.open(profile.stack, settings=settings, **reads_its_own) as hub:
            for _ in range(count // 10):
                options = {"join": hub.address, "settings": settings}
                visitors = [layerkit.aio.open(profile.stack, **options) for _ in range(10)]
                for visitor in visitors:
                    visitor.subscribe()
                await asyncio.gather(*(visitor.ready(30) for visitor in visitors))
                for _ in range(4):  # Nobody reads these.
                    await hub.send(bytes(3000), timeout=30)
                await asyncio.sleep(0.01)
                await asyncio.gather(*(visitor.close(0) for visitor in visitors))
            await hub.close(0)

    asyncio.run(round_of(10))
    baseline = descriptors()
    asyncio.run(round_of(200 if SOAK else 20))
    assert descriptors() <= baseline


def framed(body, length=None):
    return b"LKIT\x01" + struct.pack("!III", length or len(body), 0, 0) + body


STRANGERS = [
    b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n",
    os.urandom(3000),
    framed(b"", length=2**32 - 1),
    framed(b"\x91" * 5000),
    framed(b"\xdd\xff\xff\xff\xff" * 1000),
    b"L\x01" + b"\x91" * 5000,
]


def test_stranger_on_the_port(profile):
    with pair(profile) as (first, second):
        target = address.split(first.address)
        streams = "tcp" in first._core.node.services
        with contextlib.ExitStack() as held:
            if streams:
                held.enter_context(socket.create_connection(target))  # It says nothing.
            for garbage in STRANGERS:
                kind = socket.SOCK_STREAM if streams else socket.SOCK_DGRAM
                stranger = held.enter_context(socket.socket(type=kind))
                stranger.settimeout(10)
                stranger.connect(target)
                stranger.sendall(garbage)
                with contextlib.suppress(ConnectionResetError):
                    while streams and stranger.recv(100):
                        pass
            eventually(lambda: drops(first).get("garbage") == len(STRANGERS))
            first.send("still here")
            assert second.receive(10).payload == "still here"
        assert second.notices() == []
        assert not any(session.get("errors") for session in first.stats().values())
