import asyncio
import gc
import subprocess
import sys
import threading
import time
from unittest import mock

import pytest

import layerkit
from layerkit import notices
from layerkit.net import loops
from tests.support import ROOT, descriptors, eventually, free_address

NARROW = {"app.inbox": 1, "app.backlog": 2, "tcp.window": "1KiB"}


def python(code):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, timeout=90
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_many_threads_send_and_receive():
    with (
        layerkit.open("tcp") as a,
        layerkit.open("tcp", join=a.address, settings={"app.inbox": 50}) as b,
    ):
        got = [[], []]
        readers = [threading.Thread(target=lambda g=g: g.extend(m.payload for m in b)) for g in got]
        writers = [
            threading.Thread(target=lambda w=w: [a.send([w, n]) for n in range(5000)])
            for w in range(3)
        ]
        for thread in readers + writers:
            thread.start()
        for writer in writers:
            writer.join()
        assert a.close(30) == 0
        eventually(lambda: b.stats()["app"]["delivered"] == 15000)
    for reader in readers:
        reader.join()
    assert sorted(got[0] + got[1]) == [[w, n] for w in range(3) for n in range(5000)]
    assert all([n for w, n in g if w == 0] == sorted(n for w, n in g if w == 0) for g in got)


def test_waits_time_out_or_end_with_the_channel():
    with layerkit.open("tcp", join=free_address()) as channel:
        for wait in (channel.ready, channel.receive):
            with pytest.raises(TimeoutError):
                wait(timeout=0.05)
        assert "connection refused" in str(eventually(channel.notices))
        with pytest.raises(TimeoutError):
            for _ in range(100):
                channel.send(bytes(100_000), timeout=0.2)
        threading.Timer(0.1, channel.close, [0]).start()
        with pytest.raises(layerkit.ChannelClosed):
            channel.send("stuck")
    for call in (channel.receive, channel.ready, channel.subscribe):
        with pytest.raises(layerkit.ChannelClosed):
            call()
    assert channel.close() == channel.stats()["app"]["sent"] > 10


def test_on_message_may_reply_fail_and_close():
    def serve(message):
        if message.payload == "stop":
            server.close()
        else:
            server.send(10 // message.payload, to=message.source)

    with (
        layerkit.open("tcp", on_message=serve) as server,
        layerkit.open("tcp", join=server.address) as client,
    ):
        for number in (5, 0, 1):
            client.send(number)
        assert [client.receive(10).payload for _ in range(2)] == [2, 10]
        assert [type(each) for each in server.notices()] == [notices.HandlerFailed]
        with pytest.raises(layerkit.LayerkitError, match="on_message"):
            server.receive(0)
        client.send("stop")
        eventually(lambda: not client.peers)


def test_nodes_open_and_close_again_and_again():
    place = free_address()
    layerkit.open("gossip", listen=place).close()
    baseline = descriptors(), threading.active_count()
    for _ in range(20):
        with layerkit.open("gossip", listen=place) as a, layerkit.open("gossip", join=place) as b:
            b.send("x")
            assert a.receive(10).payload == "x"
            with pytest.raises(
                layerkit.LayerkitError, match=f"{place}: the port is already in use"
            ):
                layerkit.open("gossip", listen=place)
            with pytest.raises(layerkit.ConfigError):
                layerkit.open("nonsense")
    assert descriptors() <= baseline[0]
    assert threading.active_count() <= baseline[1]


def test_channels_come_and_go_on_a_running_node():
    with layerkit.Node("tcp") as a, layerkit.Node("tcp", join=a.address) as b:
        for text in ("first", "second"):
            with a.open("gossip", name="news") as ours, b.open("gossip", name="news") as theirs:
                theirs.ready(10)
                ours.send(text)
                assert theirs.receive(10).payload == text
        b.channel("default").send("all along")
        assert a.channel("default").receive(10).source == b.address


def test_asyncio():
    async def main():
        async with layerkit.aio.Node("tcp", settings=NARROW) as node:
            a = node.channel("default")
            b = await layerkit.aio.open("tcp", join=node.address, settings=NARROW)
            await b.ready(10)
            sends = [asyncio.create_task(b.send([n, bytes(2000)])) for n in range(50)]
            await asyncio.sleep(0.1)
            assert not sends[-1].done()
            sends.pop(40).cancel()
            with pytest.raises(TimeoutError):
                await b.send("never", timeout=0.01)
            got = [(await a.receive(10)).payload[0] for _ in range(49)]
            assert got == [n for n in range(50) if n != 40]
            await asyncio.gather(*sends)
            await b.send("last")
            assert await b.close() == 0
            asyncio.get_running_loop().call_later(0.05, asyncio.ensure_future, a.close())
            assert [message.payload async for message in a] == ["last"]

    asyncio.run(main())


def test_asyncio_callbacks_may_be_coroutines():
    async def main():
        async def echo(message):
            await server.send(message.payload)

        async with (
            layerkit.aio.open("gossip", on_message=echo) as server,
            layerkit.aio.open("gossip", join=server.address) as client,
        ):
            await client.send("ping")
            assert (await client.receive(10)).source == server.address

    asyncio.run(main())


TWISTED = """
import time, layerkit
from twisted.internet import defer, task

async def main(reactor):
    a = await layerkit.tx.open(reactor, "gossip")
    async with layerkit.tx.Node(reactor, join=a.address.replace("127.0.0.1", "localhost")) as node:
        b = await node.open("gossip")
        await b.ready(10)
        sends = [b.send(n) for n in range(5000)]
        print([(await a.receive(10)).payload for _ in sends] == list(range(5000)))
        await defer.gatherResults(sends)
        true_time = reactor.seconds
        waiting = a.receive(0.2)
        reactor.seconds = lambda: true_time() - 3600
        await waiting.addErrback(lambda failure: print(failure.type.__name__))
        reactor.seconds = true_time
    await layerkit.tx.open(reactor, "nonsense").addErrback(lambda f: print(f.type.__name__))
    print(await a.close())

task.react(main)
"""


def test_twisted_keeps_nothing_of_waits_that_ended_early():
    def alarms():
        return sum(type(each) is loops._Alarm for each in gc.get_objects())

    loop, before = loops.ReactorLoop(mock.Mock()), alarms()
    try:
        for _ in range(1000):
            loop.call_later(3600, print).cancel()
        eventually(lambda: alarms() < before + 10)
    finally:
        loop.close()


def test_twisted_also_when_the_wall_clock_steps():
    assert python(TWISTED).split() == ["True", "TimeoutError", "ConfigError", "0"]


@pytest.mark.parametrize("step", [3600, -3600])
def test_the_wall_clock_stalls_nothing(monkeypatch, step):
    true_time = time.time
    with layerkit.open("tcp") as a:
        for module in ("time.time", "twisted.internet.base.runtimeSeconds"):
            monkeypatch.setattr(module, lambda: true_time() + step)
        with layerkit.open("tcp", join=a.address) as b:
            b.send("x")
            assert a.receive(10).payload == "x"
            monkeypatch.undo()


def test_no_reactor_is_installed_and_no_extra_imported():
    code = """
import sys, layerkit
print("twisted" in sys.modules)
layerkit.open("gossip").close(), layerkit.aio, layerkit.tx, layerkit.sim
extras = "zstandard psutil networkx matplotlib prometheus_client dask hypothesis pytest".split()
print([name for name in ["twisted.internet.reactor", *extras] if name in sys.modules])
"""
    assert python(code) == "False\n[]\n"


def test_a_program_that_forgets_to_close_still_flushes():
    with layerkit.open("tcp") as a:
        python(f"import layerkit; layerkit.open('tcp', join='{a.address}').send('bye')")
        assert a.receive(10).payload == "bye"
