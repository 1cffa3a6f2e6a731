"""The row "starved loop". The blocking API is exempt, since its node has a thread of its own."""

import contextlib
import time

import pytest

from layerkit.frontends.awaiting import TIME_SLICE
from tests.faults.apis import ON_A_LOOP, on

NARROW = {"app.inbox": 1, "app.backlog": 2, "tcp.window": "1KiB"}


def compute():
    time.sleep(1.5 * TIME_SLICE)


@contextlib.contextmanager
def counting_turns(api):
    turns, running = [], [True]

    async def count():
        while running:
            await api.sleep(0)
            turns.append(None)

    task = api.start(count())
    yield turns
    running.clear()
    del task


@on(*ON_A_LOOP)
async def test_starved_loop_a_producer_that_computes_gets_its_messages_out(api, profile):
    arrived = []
    sender, _ = await api.pair(profile.stack, on_message=arrived.append)
    sent = 0
    while not arrived:
        assert sent < 400
        compute()
        await sender.send(sent)
        sent += 1
    await api.until(lambda: len(arrived) == sent)


@pytest.mark.parametrize("call", ["receive", "callback", "poll", "ready"])
@on(*ON_A_LOOP)
async def test_starved_loop_calls_that_need_not_wait_give_way(api, call):
    seen, released = [], []

    async def handle(message):
        await api.until(lambda: released)
        compute()
        seen.append(len(turns))

    sender, receiver = await api.pair("tcp", on_message=handle if call == "callback" else None)
    for number in range(20):
        await sender.send(number)
    await api.until(lambda: receiver.stats()["app"]["delivered"] == 20)
    calls = {"receive": receiver.receive, "poll": sender.receive, "ready": sender.ready}
    with counting_turns(api) as turns:
        released.append(True)
        for _ in range(20 * (call in calls)):
            with contextlib.suppress(TimeoutError):
                await calls[call](0)
            compute()
            seen.append(len(turns))
        await api.until(lambda: len(seen) == 20)
    assert len(set(seen)) >= 9


@pytest.mark.parametrize("settings", [{}, NARROW], ids=["giving way", "waiting for room"])
@on(*ON_A_LOOP)
async def test_starved_loop_a_cancelled_send_has_had_no_effect(api, settings):
    """Each is cancelled after another number of turns, so some just as they were to go on."""
    arrived, returned, cancelled = [], [], []
    sender, _ = await api.pair("tcp", on_message=arrived.append, settings=settings)

    async def produce():
        while True:
            number = len(returned) + len(cancelled)
            if not settings:
                compute()
            try:
                await sender.send([number, bytes(2000)])
            except api.cancelled:
                cancelled.append(number)
                return
            returned.append(number)

    for turns in range(1, 25):
        producer = api.start(produce())
        for _ in range(turns % 12 + 1):
            await api.sleep(0)
        producer.cancel()
        await producer
    assert await sender.close(30) == 0
    await api.until(lambda: len(arrived) >= len(returned))
    assert [message.payload[0] for message in arrived] == returned
    assert (len(cancelled), sender.stats()["app"]["sent"]) == (24, len(returned))


@on(*ON_A_LOOP)
async def test_starved_loop_a_cancelled_receive_has_taken_nothing(api):
    got = []
    sender, receiver = await api.pair("tcp")

    async def consume():
        with contextlib.suppress(api.cancelled):
            while True:
                got.append((await receiver.receive()).payload)
                compute()

    for number in range(0, 60, 3):
        consumer = api.start(consume())
        for each in range(3):
            await sender.send(number + each)
        for _ in range(number % 7 + 1):
            await api.sleep(0)
        consumer.cancel()
        await consumer
    got += [(await receiver.receive(30)).payload for _ in range(60 - len(got))]
    assert got == list(range(60))


@on(*ON_A_LOOP)
async def test_starved_loop_sends_that_give_way_keep_their_order_and_are_flushed(api):
    arrived, sends = [], []
    sender, _ = await api.pair("tcp", on_message=arrived.append)

    async def send(number):
        if number % 500 == 1:
            compute()
        await sender.send(number)

    sends = [api.start(send(number)) for number in range(2000)]
    assert await api.start(sender.close(30)) == 0
    for each in sends:
        await each
    await api.until(lambda: len(arrived) == 2000)
    assert [message.payload for message in arrived] == list(range(2000))
