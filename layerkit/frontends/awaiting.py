"""What the asyncio and Twisted APIs share: the node runs on the application's own loop."""

from __future__ import annotations

import functools
import math
from collections.abc import Awaitable, Callable, Generator
from time import monotonic
from typing import Any, Self, TypeVar

from layerkit.api.backlog import BacklogEntry
from layerkit.api.outcome import Outcome
from layerkit.config.loading import StackSource
from layerkit.kernel import ChannelClosed, Message

from .options import NodeOptions
from .socket_channel import SocketChannel
from .socket_driver import SocketDriver
from .socket_node import SocketNode
from .waiting import seconds

#: Seconds for which calls that need not wait may keep the loop from its next turn.
TIME_SLICE = 0.002


class Turns:
    """Notices when the loop has had no turn for a time slice, by leaving it a call to make."""

    def __init__(self, driver: SocketDriver) -> None:
        self._driver = driver
        #: Before this time there is no need to ask `is_starving`.
        self.due = 0.0
        self._probing = False

    def is_starving(self) -> bool:
        if monotonic() < self.due:
            return False
        if not self._probing:
            self._begin_slice()
            return False
        return True

    async def give_way(self) -> None:
        sleeper = self._driver.sleeper()
        self._driver.loop.call_later(0, sleeper.wake)
        await sleeper.sleep(None)
        if not self._probing:
            self._begin_slice()

    def _begin_slice(self) -> None:
        self._probing, self.due = True, monotonic() + TIME_SLICE
        self._driver.loop.call_later(0, self.turned)

    def turned(self) -> None:
        """The loop has just had a turn."""
        self._probing = False


class _Done:
    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


class AwaitingChannel(SocketChannel):
    """A call takes effect after its last sleep, so one that is cancelled has had none."""

    _node: AwaitingNode[Any]

    def _prepare(self) -> tuple[Turns, Callable[[], None]]:
        self._turns = self._node._turns
        return self._turns, self._intake.resume

    async def _send(
        self,
        payload: Any,
        to: str | None = None,
        topic: str | None = None,
        key: str | None = None,
        *,
        timeout: float | None = None,
        retain: bool = False,
    ) -> None:
        """Send `payload` to the peer `to`, or to everyone, waiting while the stack is full.

        A send that times out or is cancelled is not sent. With `retain`, it is kept for
        later members and subscriptions.
        """
        if timeout is not None:
            seconds(timeout)
        if retain:
            send = self._prepare_retained(payload, to, topic, key)
            if self._turns.is_starving():
                await self._turns.give_way()
            await self._waits.until(lambda: self._app.outbox.has_room(None), timeout, "send")
            send()
            return
        payload, to, topic, key = self._core.prepare(payload, to, topic, key)
        starving = monotonic() >= self._turns.due and self._turns.is_starving()
        if (entry := self._app.outbox.submit(payload, to, topic, key, starving)) is not None:
            await self._hold(entry, starving, timeout)

    async def _hold(self, entry: BacklogEntry, starving: bool, timeout: float | None) -> None:
        """The message keeps its place in the backlog while its sender sleeps, but cannot leave."""
        admitted = Outcome[None]()
        self._app.outbox.hold(entry, functools.partial(admitted.succeed, None))
        try:
            if starving:
                await self._turns.give_way()
            if not admitted.done:
                await self._waits.result(admitted, timeout, "send")
            if self._core.left is not None:
                raise self._core.closed_error()
        except BaseException:
            self._app.outbox.withdraw(entry)
            raise
        self._app.outbox.confirm(entry)

    async def _receive(self, timeout: float | None = None) -> Message:
        """The next message. Raises `TimeoutError`, or `ChannelClosed` once there are no more."""
        if self._callbacks.on_message is not None:
            raise self._cannot_receive()
        if monotonic() >= self._turns.due and self._turns.is_starving():
            await self._turns.give_way()
        intake = self._intake
        if not intake.inbox.entries:
            await self._waits.until(self._has_message, timeout, "receive")
            self._turns.turned()
        message: Message = intake.inbox.take()
        if intake.paused:
            intake.resume()
        return message

    async def _ready(self, timeout: float | None = None) -> None:
        """Wait until the channel has joined and its subscriptions are in effect."""
        if self._turns.is_starving():
            await self._turns.give_way()
        await super()._ready(timeout)

    def retract(self, key: str) -> Awaitable[object]:
        """Give up this node's retained value of `key`. It is done at once, awaited or not."""
        super().retract(key)
        return _Done()

    async def _next(self) -> Message:
        try:
            return await self._receive()
        except ChannelClosed:
            raise StopAsyncIteration from None

    def __aiter__(self) -> Self:
        return self

    def __anext__(self) -> Awaitable[Message]:
        return self._next()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        self._leave_block(await self._close())

    def __await__(self) -> Generator[Any, None, Self]:
        """Opening takes no waiting, so `await open(...)` and `async with open(...)` both work."""
        yield from ()
        return self

    def _has_message(self) -> bool:
        self._intake.on_arrival = self._waits.wake
        return bool(self._intake.inbox.entries)

    def _disown(self) -> None:
        super()._disown()
        self._turns.due = math.inf  # The loop is the parent's, and must be left alone.


C = TypeVar("C", bound=AwaitingChannel)


class AwaitingNode(SocketNode[C]):
    def __init__(
        self, driver: SocketDriver, stack: StackSource | None, options: NodeOptions
    ) -> None:
        self._turns = Turns(driver)
        super().__init__(driver, stack, options)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        self._leave_block(await self._close())

    def __await__(self) -> Generator[Any, None, Self]:
        yield from ()
        return self
