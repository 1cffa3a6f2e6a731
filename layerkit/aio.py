"""The asyncio API. Nodes run on the caller's loop."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, Unpack

from .api.facade import OnMessage
from .api.node import NodeOptions, StackOptions
from .config.loading import StackSource
from .frontends import awaiting
from .net.loops import AsyncioLoop

__all__ = ["Channel", "Node", "open"]


class _Futures(awaiting.Futures):
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop

    def make(self) -> tuple[Awaitable[Any], Callable[[Any], None]]:
        future = self._loop.create_future()
        return future, lambda result: None if future.done() else future.set_result(result)

    def spawn(self, work: Any) -> object:
        return self._loop.create_task(work)


class Channel(awaiting.AwaitingChannel):
    """Like `layerkit.Channel`, with `send`, `receive`, `ready` and `close` awaited."""

    send = awaiting.AwaitingChannel._send
    receive = awaiting.AwaitingChannel._receive
    ready = awaiting.AwaitingChannel._ready
    close = awaiting.AwaitingChannel._close


class Node(awaiting.AwaitingNode[Channel]):
    """Like `layerkit.Node`. Use it with `async with`."""

    _channel_class = Channel
    close = awaiting.AwaitingNode._close

    def __init__(self, stack: StackSource | None = None, **options: Unpack[NodeOptions]) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(AsyncioLoop(loop), _Futures(loop), stack, options)

    def open(
        self,
        stack: StackSource,
        *,
        name: str | None = None,
        on_message: OnMessage | None = None,
        **options: Unpack[StackOptions],
    ) -> Channel:
        """Open one more channel. It joins through the node's contacts unless it has its own."""
        return self._open(stack, name, on_message, options)


def open(
    stack: StackSource,
    *,
    name: str | None = None,
    on_message: OnMessage | None = None,
    **options: Unpack[NodeOptions],
) -> Channel:
    """Like `layerkit.open`. Await it, or use it with `async with`. `on_message` may be async."""
    return Node(None, **options)._open_only(stack, name, on_message)
