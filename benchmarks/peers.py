"""One end of a measurement between two processes: `python -m benchmarks.peers SYSTEM ROLE ...`.

A `receiver` or `echoer` prints its address. A `receiver` then prints the messages a second that
it saw from the first to the last, and a `pinger` the median round trip in seconds.

A `source` prints its address, and sends once it has read a line. Each `listener` prints a line when
it is ready, and then its rate and how many it got. Other systems pack payloads with msgpack.
"""

import asyncio
import statistics
import sys
import time

import msgpack

PAYLOADS = {
    "bytes": bytes(100),
    "dict": {"lot": "lot-7", "price": 12},
    "records": [{"lot": f"lot-{n}", "price": 3 * n, "open": n % 2 == 0} for n in range(100)],
}
#: Seconds without a message after which a `listener` takes the rest to be lost.
QUIET = 3


def say(value):
    print(value, flush=True)


async def timed_round_trips(exchange, count):
    times = []
    for _ in range(count):
        start = time.perf_counter()
        await exchange()
        times.append(time.perf_counter() - start)
    say(statistics.median(times))


def packing(payload):
    """How a system that carries only bytes sends this payload, and reads it."""
    if isinstance(payload, bytes):
        return bytes, bytes
    return msgpack.Packer().pack, msgpack.unpackb


async def told_to_go():
    await asyncio.to_thread(sys.stdin.readline)


async def layerkit_group(role, count, address, stack, payload):
    import layerkit

    async with layerkit.aio.open(stack, join=address or None) as channel:
        if role == "source":
            await channel.ready(30)
            say(channel.address)
            await told_to_go()
            for _ in range(count):
                await channel.send(payload)
            await told_to_go()
            return
        channel.subscribe()
        await channel.ready(30)
        if stack == "udp":  # Its sender knows only those that it has heard from.
            await channel.send(None)
        say("ready")
        await channel.receive()
        got, start = 1, time.perf_counter()
        try:
            while got < count:
                await channel.receive(QUIET)
                got += 1
        except TimeoutError:
            start += QUIET
        say(f"{(got - 1) / (time.perf_counter() - start)} {got}")
        await told_to_go()  # It may be relaying to the others.


async def layerkit_aio(role, count, address, stack, payload):
    import layerkit

    async with layerkit.aio.open(stack, join=address or None) as channel:
        await channel.ready(30)
        if role == "sender":
            for _ in range(count):
                await channel.send(payload)
            assert await channel.close(60) == 0
        elif role == "pinger":

            async def exchange():
                await channel.send(payload)
                await channel.receive()

            await timed_round_trips(exchange, count)
        elif role == "echoer":
            say(channel.address)
            for _ in range(count):
                await channel.send((await channel.receive()).payload)
        else:
            say(channel.address)
            await channel.receive()
            start = time.perf_counter()
            for _ in range(count - 1):
                await channel.receive()
            say((count - 1) / (time.perf_counter() - start))


def layerkit_blocking(role, count, address, stack, payload):
    import layerkit

    with layerkit.open(stack, join=address or None) as channel:
        channel.ready(30)
        if role == "sender":
            for _ in range(count):
                channel.send(payload)
            assert channel.close(60) == 0
        else:
            say(channel.address)
            timed_receives(channel.receive, count)


def timed_receives(receive, count):
    receive()
    start = time.perf_counter()
    for _ in range(count - 1):
        receive()
    say((count - 1) / (time.perf_counter() - start))


async def nats_py(role, count, address, server, payload):
    import nats

    client, done = await nats.connect(server), asyncio.Queue()
    pack, unpack = packing(payload)
    if role == "source":
        say(server)
        await told_to_go()
    if role in ("sender", "source"):
        for _ in range(count):
            await client.publish("there", pack(payload))
    elif role == "pinger":
        await client.subscribe("back", cb=done.put)

        async def exchange():
            await client.publish("there", pack(payload))
            unpack((await done.get()).data)

        await timed_round_trips(exchange, count)
    else:
        seen, start, echoes = 0, 0.0, role == "echoer"

        async def handle(message):
            nonlocal seen, start
            seen += 1
            value = unpack(message.data)
            if echoes:
                await client.publish("back", pack(value))
            if seen == 1:
                start = time.perf_counter()
            if seen == count:
                done.put_nowait(time.perf_counter())

        await client.subscribe("there", cb=handle, pending_msgs_limit=count)
        await client.flush()
        say(server)
        rate = (count - 1) / (await done.get() - start)
        if not echoes:
            say(rate if role == "receiver" else f"{rate} {count}")
    await client.drain()


async def timed_requests(role, request, count):
    """A `caller` makes one at a time, and a `crowd` keeps 100 under way."""

    async def call_in_turn():
        for _ in range(count // 100):
            await request()

    await request()
    if role == "caller":
        await timed_round_trips(request, count)
    else:
        start = time.perf_counter()
        await asyncio.gather(*(call_in_turn() for _ in range(100)))
        say(count / (time.perf_counter() - start))


async def layerkit_requests(role, count, address, stack, payload):
    import layerkit

    options = {"join": address or None, "on_request": lambda message: message.payload}
    async with layerkit.aio.open(stack, **options) as channel:
        await channel.ready(30)
        if role == "server":
            say(channel.address)
            await channel.receive()
        else:
            await timed_requests(role, lambda: channel.request(payload, address), count)
            await channel.send("stop")


async def nats_requests(role, count, address, server, payload):
    import nats

    async def serve(message):
        await message.respond(msgpack.packb(msgpack.unpackb(message.data)))

    async def request():
        return msgpack.unpackb((await client.request("lot", msgpack.packb(payload), 30)).data)

    client = await nats.connect(server)
    if role == "server":
        await client.subscribe("lot", cb=serve)
        stop = await client.subscribe("stop")
        await client.flush()
        say(server)
        await stop.next_msg(None)
    else:
        await timed_requests(role, request, count)
        await client.publish("stop")
    await client.drain()


def zmq_socket(context, role, address):
    import zmq

    socket = context.socket(zmq.PUSH if role == "sender" else zmq.PULL)
    if role == "sender":
        socket.connect(address)
    else:
        say(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
    return socket


def zmq_blocking(role, count, address, _, payload):
    import zmq

    pack, unpack = packing(payload)
    with zmq.Context() as context, zmq_socket(context, role, address) as socket:
        if role == "sender":
            for _ in range(count):
                socket.send(pack(payload))
        else:
            timed_receives(lambda: unpack(socket.recv()), count)


async def zmq_aio(role, count, address, _, payload):
    import zmq.asyncio

    pack, unpack = packing(payload)
    with zmq.asyncio.Context() as context, zmq_socket(context, role, address) as socket:
        if role == "sender":
            for _ in range(count):
                await socket.send(pack(payload))
        else:
            await socket.recv()
            start = time.perf_counter()
            for _ in range(count - 1):
                unpack(await socket.recv())
            say((count - 1) / (time.perf_counter() - start))


if __name__ == "__main__":
    system, role, count, address, detail, kind = sys.argv[1:]
    if (work := globals()[system](role, int(count), address, detail, PAYLOADS[kind])) is not None:
        asyncio.run(work)
