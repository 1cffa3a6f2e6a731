"""Nodes and channels for coroutines. The asyncio and Twisted APIs differ only in their futures."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Generator
from typing import Any, Self, TypeVar

from layerkit.api.backlog import BacklogEntry
from layerkit.api.channel import CLOSE_TIMEOUT, ChannelCore
from layerkit.api.facade import ChannelFacade, NodeFacade, OnMessage
from layerkit.api.node import NodeOptions, StackOptions
from layerkit.config.loading import StackSource
from layerkit.kernel import ChannelClosed, LayerkitError, Message
from layerkit.net.loops import Loop

from .socket_node import NetNode

#: Sends or deliveries in a row after which the loop gets a turn, so that the node can breathe.
BURST = 512


class Futures:
    """How one kind of event loop waits."""

    def make(self) -> tuple[Awaitable[Any], Callable[[Any], None]]:
        """A future, and the function that completes it. That function resumes nobody before it
        returns, and does nothing if the future is no longer awaited."""
        raise NotImplementedError

    def spawn(self, work: Any) -> object:
        raise NotImplementedError


class AwaitingChannel(ChannelFacade):
    """A channel whose node runs on the application's own loop. The coroutines are private, because
    asyncio offers them as they are and Twisted wraps them in Deferreds."""

    def __init__(
        self,
        node: AwaitingNode[Any],
        core: ChannelCore,
        on_message: OnMessage | None,
        *,
        owns_node: bool,
    ) -> None:
        super().__init__(core)
        self._node, self._futures, self._owns_node = node._node, node._futures, owns_node
        self._sleepers: dict[Callable[[Any], None], None] = {}
        self._burst = 0
        self._app.on_change = self._wake
        self._has_callback = on_message is not None
        if on_message is not None:
            self._pump = self._futures.spawn(self._call_back(on_message))

    async def _send(
        self,
        payload: Any,
        to: str | None = None,
        topic: str | None = None,
        key: str | None = None,
        *,
        timeout: float | None = None,
    ) -> None:
        """Send `payload` to the peer `to`, or to everyone, waiting while the stack is full.

        A send that times out or is cancelled while it waits is not sent.
        """
        payload, to, topic, key = self._core.prepare(payload, to, topic, key)
        entry = self._app.submit(payload, to, topic, key)
        if entry is not None:
            await self._admission(entry, timeout)
        self._burst += 1
        if self._burst >= BURST:
            self._burst = 0
            await self._breathe()

    async def _admission(self, entry: BacklogEntry, timeout: float | None) -> None:
        future, complete = self._futures.make()
        admitted: list[bool] = []

        def admit() -> None:
            admitted.append(True)
            complete(None)

        entry.admitted = admit
        try:
            await self._until(lambda: bool(admitted), timeout, "send", (future, complete))
        except BaseException:
            self._app.outgoing.cancel(entry)
            raise

    async def _receive(self, timeout: float | None = None) -> Message:
        """The next message. Raises `TimeoutError`, or `ChannelClosed` once there are no more."""
        if self._has_callback:
            raise LayerkitError("this channel's messages go to its `on_message`")
        inbox = self._app.incoming
        if not inbox.entries:
            await self._until(self._has_message, timeout, "receive")
        message = inbox.take()
        if self._app.paused:
            self._app.resume()
        return message

    async def _ready(self, timeout: float | None = None) -> None:
        """Wait until the channel has joined and its subscriptions are in effect."""
        self._core.check_alive()
        await self._until(lambda: self._app.ready, timeout, "ready")

    async def _close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Flush for up to `timeout` seconds, close, and return how many messages were left."""
        future, complete = self._futures.make()
        if self._owns_node:
            self._node.close(timeout, complete)
        else:
            self._node.close_channel(self._core, timeout, complete)
        return await future  # type: ignore[no-any-return]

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
        await self._close()

    def __await__(self) -> Generator[Any, None, Self]:
        """Opening takes no waiting, so `await open(...)` and `async with open(...)` both work."""
        yield from ()
        return self

    def _has_message(self) -> bool:
        if self._app.incoming.entries:
            return True
        self._app.on_arrival = self._wake
        return False

    def _wake(self) -> None:
        sleepers, self._sleepers = self._sleepers, {}
        for complete in sleepers:
            complete(None)

    async def _until(
        self,
        condition: Callable[[], bool],
        timeout: float | None,
        what: str,
        first: tuple[Awaitable[Any], Callable[[Any], None]] | None = None,
    ) -> None:
        runtime = self._node.runtime
        deadline = None if timeout is None else runtime.now() + timeout
        while not condition():
            self._core.check_alive()
            future, complete = first or self._futures.make()
            first, timer = None, None
            if deadline is not None:
                if (left := deadline - runtime.now()) <= 0:
                    raise TimeoutError(f"`{what}` timed out after {timeout:g} s")
                timer = runtime.call_later(left, self._wake)
            self._sleepers[complete] = None
            try:
                await future
            finally:
                self._sleepers.pop(complete, None)
                if timer is not None:
                    timer.cancel()

    async def _breathe(self) -> None:
        future, complete = self._futures.make()
        self._node.runtime.call_later(0, lambda: complete(None))
        await future

    async def _call_back(self, on_message: OnMessage) -> None:
        handled = 0
        while True:
            try:
                await self._until(self._has_message, None, "receive")
            except LayerkitError:
                return
            message = self._app.incoming.take()
            self._app.resume()
            try:
                if inspect.isawaitable(result := on_message(message)):
                    await result
            except Exception as error:
                self._core.callback_failed(error, message)
            handled += 1
            if handled % BURST == 0:
                await self._breathe()


C = TypeVar("C", bound=AwaitingChannel)


class AwaitingNode(NodeFacade[C]):
    _channel_class: type[C]

    def __init__(
        self, loop: Loop, futures: Futures, stack: StackSource | None, options: NodeOptions
    ) -> None:
        self._futures = futures
        try:
            self._node = NetNode(loop, options)
        except BaseException:
            loop.close()
            raise
        super().__init__(self._node)
        try:
            self._node.open_all(stack)
        except BaseException:
            self._node.close(0, lambda left: None)
            raise

    def _open(
        self,
        stack: StackSource,
        name: str | None,
        on_message: OnMessage | None,
        options: StackOptions,
    ) -> C:
        return self._wrap(self._node.open(stack, name, options), on_message)

    def _open_only(self, stack: StackSource, name: str | None, on_message: OnMessage | None) -> C:
        try:
            core = self._node.open_first(stack, name)
        except BaseException:
            self._node.close(0, lambda left: None)
            raise
        return self._wrap(core, on_message, only=True)

    async def _close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Close every channel, and return how many messages were left in all."""
        future, complete = self._futures.make()
        self._node.close(timeout, complete)
        return await future  # type: ignore[no-any-return]

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._close()

    def __await__(self) -> Generator[Any, None, Self]:
        yield from ()
        return self

    def _make(self, core: ChannelCore, on_message: OnMessage | None, only: bool) -> C:
        return self._channel_class(self, core, on_message, owns_node=only)
