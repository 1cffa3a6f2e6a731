"""The four APIs in one form, so that a test is written once, as a coroutine.

`api.wait(channel.send(...))` awaits what needs awaiting. On the blocking API nothing suspends.
"""

import asyncio
import functools
import inspect
import time

from twisted.internet import defer, selectreactor, task
from twisted.python.failure import Failure

import layerkit


class Api:
    name = ""
    #: What a call raises when it is cancelled.
    cancelled = asyncio.CancelledError

    def run(self, story):
        """Run `story(self)`, and close what it opened and left open."""
        opened = self._opened = []

        async def whole():
            try:
                return await story(self)
            finally:
                for each in reversed(opened):
                    await self.wait(each.close(0))

        return self.run_bare(whole)

    async def open(self, *arguments, **options):
        return self._keep(await self.wait(self._open(*arguments, **options)))

    def node(self, *arguments, **options):
        return self._keep(self._node(*arguments, **options))

    async def pair(self, stack, **options):
        """A sender, and a receiver with these options that is ready for all that it sends."""
        sender = await self.open(stack, settings=options.get("settings"))
        receiver = await self.open(stack, join=sender.address, **options)
        receiver.subscribe()
        await self.wait(receiver.ready(30))
        return sender, receiver

    async def wait(self, result):
        return await result if inspect.isawaitable(result) else result

    async def result(self, future):
        """What came of `start`."""
        return await future if inspect.isawaitable(future) else future.result(30)

    async def close(self, channel, *timeout):
        """How many messages were left, once it has closed."""
        return await self.wait(channel.close(*timeout))

    async def until(self, condition, timeout=30):
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            assert time.monotonic() < deadline, "the condition never held"
            await self.sleep(0.005)
        return result

    def callback(self, function):
        """A coroutine function, as this API takes a callback."""
        return function

    def _keep(self, opened):
        getattr(self, "_opened", []).append(opened)
        return opened


class Blocking(Api):
    name = "blocking"
    _open, _node = staticmethod(layerkit.open), layerkit.Node

    def run_bare(self, function):
        try:
            function().send(None)
        except StopIteration as end:
            return end.value
        raise AssertionError("it suspended")

    async def sleep(self, seconds):
        time.sleep(seconds)

    def callback(self, function):
        return lambda argument: self.run_bare(functools.partial(function, argument))


class Sim(Blocking):
    name = "sim"

    def __init__(self):
        self.sim = layerkit.sim.Simulation(strict=False)
        self._open, self._node = self.sim.open, self.sim.node

    async def sleep(self, seconds):
        self.sim._advance(seconds)

    async def until(self, condition, timeout=30):
        deadline = self.sim.now + timeout
        while not (result := condition()):
            assert self.sim.now < deadline, "the condition never held"
            await self.sleep(0.005)
        return result

    async def close(self, channel, *timeout):
        channel.close(*timeout)
        await self.until(lambda: channel.left is not None)
        return channel.left


class Aio(Api):
    name = "aio"
    _open, _node = staticmethod(layerkit.aio.open), layerkit.aio.Node
    sleep = staticmethod(asyncio.sleep)
    start = staticmethod(asyncio.ensure_future)

    def run_bare(self, function):
        return asyncio.run(function())


class Tx(Api):
    name = "tx"
    cancelled = defer.CancelledError
    start = staticmethod(defer.ensureDeferred)

    def run_bare(self, function):
        """On a reactor of its own, which is never installed."""
        reactor = self.reactor = selectreactor.SelectReactor()
        results = []

        def begin():
            defer.ensureDeferred(function()).addBoth(results.append).addBoth(end)

        def end(_):
            reactor.stop()

        reactor.callWhenRunning(begin)
        reactor.run(installSignalHandlers=False)
        waker, reactor.waker = reactor.waker, None
        waker.connectionLost(None)
        if isinstance(results[0], Failure):
            results[0].raiseException()
        return results[0]

    def sleep(self, seconds):
        return task.deferLater(self.reactor, seconds)

    def _open(self, *arguments, **options):
        return layerkit.tx.open(self.reactor, *arguments, **options)

    def _node(self, *arguments, **options):
        return layerkit.tx.Node(self.reactor, *arguments, **options)


APIS = {kind.name: kind for kind in (Blocking, Aio, Tx)}
EVERY_API = [*APIS, "sim"]
#: Those whose nodes run on the application's loop.
ON_A_LOOP = ["aio", "tx"]


def on(*names):
    """Make a test of a coroutine function, on these APIs or on the three with sockets."""
    import pytest

    def decorate(story):
        @functools.wraps(story)
        def test(api, **arguments):
            APIS.get(api, Sim)().run(functools.partial(story, **arguments))

        return pytest.mark.parametrize("api", names or list(APIS))(test)

    return decorate
