"""Each API on the system's default loop, with no set-up. `make test-windows` runs these too."""

import asyncio
import threading

import pytest

import layerkit
from tests.support import eventually, free_address


@pytest.fixture(params=["default", "watched"])
def any_loop(request, monkeypatch):
    """With "watched", this system's loop is treated as Windows' is: it watches no sockets."""
    if request.param == "watched":
        monkeypatch.setattr(asyncio, "ProactorEventLoop", asyncio.BaseEventLoop, raising=False)


@pytest.mark.parametrize("stack", ["cluster", "udp"])
def test_asyncio_on_the_default_loop(any_loop, stack):
    async def main():
        async with layerkit.aio.open(stack, join=free_address()) as lost:
            with pytest.raises(TimeoutError):
                await lost.ready(0.05)
        async with layerkit.aio.open(stack) as a, layerkit.aio.open(stack, join=a.address) as b:
            await b.ready(20)
            for number in range(20):
                await b.send([number, bytes(200_000 if stack == "cluster" else 100)])
            assert [(await a.receive(20)).payload[0] for _ in range(20)] == list(range(20))
        async with layerkit.aio.open(stack, listen=a.address):  # The port is free again.
            pass

    asyncio.run(main())
    eventually(lambda: "layerkit-select" not in {each.name for each in threading.enumerate()})


def test_a_refused_connection_is_noticed(any_loop):
    async def main():
        async with layerkit.aio.open("tcp", join=free_address()) as channel:
            while not any("refused" in str(each) for each in channel.notices()):
                await asyncio.sleep(0.02)

    asyncio.run(asyncio.wait_for(main(), 20))


def test_datagrams_reach_a_multicast_group():
    stack = [{"udp": {"group": free_address().replace("127.0.0.1", "239.255.7.7")}}]
    with layerkit.open(stack) as a, layerkit.open(stack) as b:
        a.send("to all")
        assert b.receive(10).payload == "to all"
