"""One conformance suite for both implementations of the runtime interface."""

import asyncio

import pytest

from layerkit.kernel.errors import ListenError
from layerkit.kernel.runtime import DatagramOptions, StreamOptions
from layerkit.net.loops import AsyncioLoop
from layerkit.net.runtime import NetRuntime
from layerkit.sim import Wired
from layerkit.sim.host import Host
from layerkit.sim.world import World

ANY = "127.0.0.1:0"
PLAIN = StreamOptions()


class Pair:
    def __init__(self, runtimes, run):
        (self.a, self.b), self.run = runtimes, run

    def until(self, condition):
        for _ in range(4000):
            if condition():
                return
            self.run(0.005)
        raise AssertionError("the condition never held")

    def streams(self, options=PLAIN):
        server, client = End(), End()
        listener = self.a.listen(ANY, lambda: server, options)
        self.b.connect(listener.address, client, options)
        self.until(lambda: server.stream and client.stream)
        listener.close()
        return server, client


@pytest.fixture(params=["real", "simulated", "simulated with loss"])
def pair(request):
    if request.param != "real":
        lossy = "loss" in request.param and "datagram" not in request.node.name
        world = World(1, Wired(0.001, 0.05 * lossy, 1e9, jitter=0.002 * lossy), strict=True)
        hosts = [Host(world, None, None) for _ in range(2)]
        yield Pair(hosts, lambda seconds: world.clock.run_until(world.clock.now + 10 * seconds))
        return
    loop = asyncio.new_event_loop()
    made = Pair(
        [NetRuntime(AsyncioLoop(loop)) for _ in range(2)],
        lambda seconds: loop.run_until_complete(asyncio.sleep(seconds)),
    )
    yield made
    for runtime in (made.a, made.b):
        runtime.abort_streams()
    made.run(0.01)
    loop.close()


class End:
    def __init__(self):
        self.stream, self.chunks, self.events, self.reason = None, [], [], None

    def connected(self, stream):
        self.stream = stream

    def received(self, data, source=None):
        self.chunks.append(data if source is None else (data, source))

    def stalled(self):
        self.events.append("stalled")

    def drained(self):
        self.events.append("drained")

    def lost(self, reason):
        self.reason = reason


def test_timers_fire_in_order_and_never_early_or_at_once(pair):
    fired, start = [], pair.a.now()
    for name, delay in (("last", 0.04), ("first", 0), ("second", 0), ("third", 0.02)):
        pair.a.call_later(
            delay, lambda n=name, d=delay: fired.append((n, pair.a.now() >= start + d - 1e-3))
        )
    pair.a.call_later(0.01, lambda: fired.append("cancelled")).cancel()
    assert fired == []
    pair.until(lambda: len(fired) == 4)
    assert fired == [(name, True) for name in ("first", "second", "third", "last")]


def test_a_stream_stalls_cuts_and_keeps_every_byte(pair):
    server, client = pair.streams(StreamOptions(buffer=32768))
    data = pair.a.random.randbytes(400_000)
    client.stream.write(data[:10])
    client.stream.write(data[10:])
    assert client.events == ["stalled"]
    pair.until(lambda: sum(map(len, server.chunks)) == len(data) and len(client.events) == 2)
    assert b"".join(server.chunks) == data
    assert len(server.chunks) > 2
    assert client.events == ["stalled", "drained"]


def test_close_delivers_what_was_written_and_abort_resets(pair):
    server, client = pair.streams()
    client.stream.write(bytes(500_000))
    client.stream.close()
    server.stream.write(b"crossing")
    pair.until(lambda: server.reason)
    assert (sum(map(len, server.chunks)), server.reason) == (500_000, "it closed the connection")
    assert (client.chunks, client.reason) == ([], None)


def test_abort_is_noticed(pair):
    server, client = pair.streams()
    client.stream.abort()
    pair.until(lambda: server.stream.write(b"?") or server.reason)
    assert (server.reason, client.reason) == ("the connection was reset", None)


def test_a_port_is_taken_then_free_and_then_refuses(pair):
    listener, client = pair.a.listen(ANY, End, PLAIN), End()
    with pytest.raises(ListenError, match="already in use"):
        pair.b.listen(listener.address, End, PLAIN)
    listener.close()
    pair.run(0.01)
    pair.b.connect(listener.address, client, PLAIN)
    assert client.reason is None
    pair.until(lambda: client.reason)
    assert "refused" in client.reason


def test_a_name_is_resolved(pair):
    listener, client, found = pair.a.listen(ANY, End, PLAIN), End(), []
    name = listener.address.replace("127.0.0.1", "localhost")
    pair.b.resolve(name, found.extend)
    pair.b.connect(name, client, PLAIN)
    pair.until(lambda: client.stream and found)
    assert client.stream.remote == found[0] == listener.address
    listener.close()


def test_datagrams_keep_their_bounds_and_name_their_source(pair):
    end = End()
    there, here = (
        pair.a.bind(ANY, end, DatagramOptions()),
        pair.b.bind(ANY, End(), DatagramOptions()),
    )
    for data in (b"x", bytes(60_000)):
        here.send(data, there.address)
    pair.until(lambda: len(end.chunks) == 2)
    assert end.chunks == [(b"x", here.address), (bytes(60_000), here.address)]
    there.close()
    here.close()


def test_files_entropy_and_load(pair, tmp_path):
    sink = pair.a.append_file(str(tmp_path / "log"))
    sink.write("olá\n")
    sink.close()
    assert pair.b.read_file(str(tmp_path / "log"), 5) == "olá\n".encode()
    with pytest.raises(OSError, match="larger than 4"):
        pair.b.read_file(str(tmp_path / "log"), 4)
    assert len({pair.a.entropy(16), pair.a.entropy(16), pair.b.entropy(16)}) == 3
    assert all(0 <= share <= 1 for share in pair.a.load())
