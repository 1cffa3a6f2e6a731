"""The asyncio API. Nodes run on the caller's loop."""

from __future__ import annotations

import asyncio
from typing import TypeVar, Unpack

from .api.callbacks import OnMessage
from .config.loading import StackSource
from .frontends import awaiting
from .frontends.asyncio_driver import AsyncioDriver
from .frontends.options import ChannelOptions, NodeOptions, OpenOptions
from .frontends.socket_node import node_options
from .kernel import Call

T = TypeVar("T")

__all__ = ["Channel", "Node", "open"]


class Channel(awaiting.AwaitingChannel):
    """Like `layerkit.Channel`, with every method that may wait awaited."""

    send = awaiting.AwaitingChannel._send
    receive = awaiting.AwaitingChannel._receive
    ready = awaiting.AwaitingChannel._ready
    call = awaiting.AwaitingChannel._call
    request = awaiting.AwaitingChannel._request
    gather = awaiting.AwaitingChannel._gather
    submit = awaiting.AwaitingChannel._submit
    sync = awaiting.AwaitingChannel._sync
    close = awaiting.AwaitingChannel._close

    def start(self, call: Call[T], *, timeout: float | None = None) -> asyncio.Future[T]:
        """`call` without the waiting. Cancelling the future cancels the call."""
        return self._start(call, timeout=timeout)  # type: ignore[no-any-return]


class Node(awaiting.AwaitingNode[Channel]):
    """Like `layerkit.Node`. Use it with `async with`."""

    _channel_class = Channel
    close = awaiting.AwaitingNode._close

    def __init__(self, stack: StackSource | None = None, **options: Unpack[NodeOptions]) -> None:
        super().__init__(AsyncioDriver(), stack, options)

    def open(
        self,
        stack: StackSource,
        *,
        name: str | None = None,
        on_message: OnMessage | None = None,
        **options: Unpack[ChannelOptions],
    ) -> Channel:
        """Open one more channel. It joins through the node's contacts unless it has its own."""
        return self._open(stack, name, on_message, options)


def open(
    stack: StackSource,
    *,
    name: str | None = None,
    on_message: OnMessage | None = None,
    **options: Unpack[OpenOptions],
) -> Channel:
    """Like `layerkit.open`. Await it, or use it with `async with`. Callbacks may be async."""
    return Node(None, **node_options(options))._open_only(stack, name, on_message, options)
