"""The row "callbacks": on every API a queued callback is run or counted."""

import asyncio
import functools

import pytest

import layerkit
from layerkit import notices
from layerkit.sim import Simulation
from tests.faults.apis import ON_A_LOOP, on
from tests.support import drops


async def send_all(api, sender, receiver, count):
    for number in range(count):
        await api.wait(sender.send(number))
    await api.until(lambda: receiver.stats()["app"]["delivered"] == count)


def of_kind(channel, kind):
    return [each for each in channel.notices() if isinstance(each, kind)]


@on()
async def test_callbacks_finish_before_close_returns(api, profile):
    handled, closing = [], []

    async def handle(message):
        await api.until(lambda: closing)
        await api.sleep(0.002)
        handled.append(message.payload)

    sender, receiver = await api.pair(profile.stack, on_message=api.callback(handle))
    await send_all(api, sender, receiver, 10)
    closing.append(True)
    assert await api.wait(receiver.close(30)) == 0
    assert sorted(handled) == list(range(10))


@pytest.mark.parametrize("whole_node", [True, False])
@on()
async def test_callbacks_that_close_cannot_wait_for_are_counted(api, whole_node):
    started, released = [], []

    async def stuck(message):
        started.append(message.payload)
        await api.until(lambda: released)

    node = api.node()
    receiver = await api.wait(node.open("tcp", on_message=api.callback(stuck)))
    await send_all(api, await api.open("tcp", join=node.address), receiver, 10)
    await api.until(lambda: started)
    closed = node if whole_node else receiver
    assert [await api.wait(closed.close(0.02)) for _ in range(2)] == [10, 10]
    (notice,) = of_kind(receiver, notices.Undelivered)
    assert (notice.unsent, notice.unknown) == (9, 1)
    assert drops(receiver)["callback_abandoned"] == 9
    released.append(True)
    await api.sleep(0.03)
    assert started == [0]


class Unusual(BaseException):
    pass


@on()
async def test_callbacks_that_raise_anything_lose_one_message(api):
    errors = [ValueError(), SystemExit(3), api.cancelled(), GeneratorExit(), Unusual()]
    errors += [layerkit.ChannelClosed(), TimeoutError(), StopIteration()]
    errors += [KeyboardInterrupt()] * (api.name != "aio")  # There it may be a real Ctrl-C.
    seen = []

    def at_once(message):
        seen.append(message.payload)
        raise errors[message.payload]

    async def later(message):
        await api.sleep(0)
        at_once(message)

    for handle in (at_once, api.callback(later)):
        seen.clear()
        sender, receiver = await api.pair("tcp", on_message=handle)
        await send_all(api, sender, receiver, len(errors))
        assert await api.wait(receiver.close()) == 0
        assert seen == list(range(len(errors)))
        assert len(of_kind(receiver, notices.HandlerFailed)) == len(errors)
        assert drops(receiver)["handler_failed"] == len(errors)


def generator(message):
    yield


async def asynchronous_generator(message):
    yield


async def coroutine(message):
    pass


class CoroutineObject:
    async def __call__(self, message):
        pass


NEVER_RUN = [generator, asynchronous_generator, functools.partial(generator), "not a function"]
NEED_AWAITING = [coroutine, functools.partial(coroutine), CoroutineObject()]


@on()
async def test_callbacks_that_the_api_cannot_run_are_refused(api):
    node = api.node("tcp")
    for wrong in NEVER_RUN + NEED_AWAITING * (api.name == "blocking"):
        with pytest.raises(layerkit.ConfigError, match="on_message"):
            await api.open("tcp", on_message=wrong)
        with pytest.raises(layerkit.ConfigError, match="on_message"):
            await api.wait(node.open("tcp", name="second", on_message=wrong))
        with pytest.raises(layerkit.ConfigError, match="on_message"):
            node.channel("default", on_message=wrong)
    await api.wait(node.open("tcp", name="second"))


@on()
async def test_callbacks_that_only_describe_their_work_are_reported(api):
    hidden = coroutine if api.name == "blocking" else generator
    sender, receiver = await api.pair("tcp", on_message=lambda message: hidden(message))
    await send_all(api, sender, receiver, 1)
    await api.wait(receiver.close())
    assert "the callback returned a" in str(of_kind(receiver, notices.HandlerFailed)[0])


def test_callbacks_that_the_simulator_cannot_run_are_refused():
    for wrong in NEVER_RUN + NEED_AWAITING:
        with pytest.raises(layerkit.ConfigError, match="on_message"):
            Simulation().open("tcp", on_message=wrong)


@on()
async def test_callbacks_may_close_their_own_channel(api):
    seen, left, arrived = [], [], []

    async def handle(message):
        await api.until(lambda: arrived)
        seen.append(message.payload)
        if message.payload == 1:
            left.append(await api.wait(receiver.close(60)))

    sender, receiver = await api.pair("tcp", on_message=api.callback(handle))
    await send_all(api, sender, receiver, 5)
    arrived.append(True)
    await api.until(lambda: len(seen) == 5)
    assert left == [await api.wait(receiver.close())] == [0]


@on("aio")
async def test_callbacks_go_on_after_the_program_cancels_all_its_tasks(api):
    seen = []
    sender, receiver = await api.pair("tcp", on_message=seen.append)
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)
    await send_all(api, sender, receiver, 3)
    await api.until(lambda: len(seen) == 3)


@on(*ON_A_LOOP)
async def test_callbacks_are_drained_though_close_is_cancelled(api):
    seen, released = [], []

    async def handle(message):
        await api.until(lambda: released)
        seen.append(message.payload)

    sender, receiver = await api.pair("tcp", on_message=handle)
    await send_all(api, sender, receiver, 3)
    closing = api.start(receiver.close(30))
    await api.sleep(0.01)
    closing.cancel()
    with pytest.raises(api.cancelled):
        await closing
    released.append(True)
    assert await receiver.close() == 0
    assert seen == [0, 1, 2]
