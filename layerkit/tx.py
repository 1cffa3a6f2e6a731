"""The Twisted API. Nodes run on the caller's reactor."""

from __future__ import annotations

from typing import Any, Unpack

from twisted.internet.defer import Deferred, execute

from .api.callbacks import OnMessage
from .api.channel import CLOSE_TIMEOUT
from .api.node import NodeOptions, StackOptions
from .config.loading import StackSource
from .frontends import awaiting
from .frontends.twisted_driver import TwistedDriver
from .kernel import Message

__all__ = ["Channel", "Node", "open"]


class Channel(awaiting.AwaitingChannel):
    """Like `layerkit.Channel`, with Deferreds from `send`, `receive`, `ready` and `close`."""

    def send(
        self,
        payload: Any,
        to: str | None = None,
        topic: str | None = None,
        key: str | None = None,
        *,
        timeout: float | None = None,
    ) -> Deferred[None]:
        return Deferred.fromCoroutine(self._send(payload, to, topic, key, timeout=timeout))

    def receive(self, timeout: float | None = None) -> Deferred[Message]:
        return Deferred.fromCoroutine(self._receive(timeout))

    def ready(self, timeout: float | None = None) -> Deferred[None]:
        return Deferred.fromCoroutine(self._ready(timeout))

    def close(self, timeout: float = CLOSE_TIMEOUT) -> Deferred[int]:
        return Deferred.fromCoroutine(self._close(timeout))


class Node(awaiting.AwaitingNode[Channel]):
    """Like `layerkit.Node`. Use it with `async with`, or `close` it."""

    _channel_class = Channel

    def __init__(
        self, reactor: Any, stack: StackSource | None = None, **options: Unpack[NodeOptions]
    ) -> None:
        super().__init__(TwistedDriver(reactor), stack, options)

    def open(
        self,
        stack: StackSource,
        *,
        name: str | None = None,
        on_message: OnMessage | None = None,
        **options: Unpack[StackOptions],
    ) -> Deferred[Channel]:
        """Open one more channel. It joins through the node's contacts unless it has its own."""
        return execute(self._open, stack, name, on_message, options)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> Deferred[int]:
        return Deferred.fromCoroutine(self._close(timeout))


def open(
    reactor: Any,
    stack: StackSource,
    *,
    name: str | None = None,
    on_message: OnMessage | None = None,
    **options: Unpack[NodeOptions],
) -> Deferred[Channel]:
    """Like `layerkit.open`. `on_message` may return a Deferred."""
    return execute(lambda: Node(reactor, None, **options)._open_only(stack, name, on_message))
