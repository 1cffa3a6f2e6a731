"""The Twisted API. Nodes run on the caller's reactor."""

from __future__ import annotations

from typing import Any, Unpack, cast

from twisted.internet.defer import Deferred, execute, succeed

from .api.callbacks import OnMessage
from .api.channel import CLOSE_TIMEOUT
from .api.handlers import ChannelOptions, Handlers, OpenOptions
from .api.node import NodeOptions
from .api.requests import TIMEOUT
from .config.loading import StackSource
from .frontends import awaiting
from .frontends.twisted_driver import TwistedDriver
from .kernel import Message

__all__ = ["Channel", "Node", "open"]


class Channel(awaiting.AwaitingChannel):
    """Like `layerkit.Channel`, with a Deferred from every method that may wait."""

    def send(
        self,
        payload: Any,
        to: str | None = None,
        topic: str | None = None,
        key: str | None = None,
        *,
        timeout: float | None = None,
        retain: bool = False,
    ) -> Deferred[None]:
        sending = self._send(payload, to, topic, key, timeout=timeout, retain=retain)
        return Deferred.fromCoroutine(sending)

    def retract(self, key: str) -> Deferred[None]:
        super().retract(key)
        return succeed(None)

    def request(
        self, payload: Any, to: str, topic: str | None = None, *, timeout: float | None = TIMEOUT
    ) -> Deferred[Any]:
        return Deferred.fromCoroutine(self._request(payload, to, topic, timeout=timeout))

    def gather(
        self, payload: Any, topic: str | None = None, *, timeout: float | None = TIMEOUT
    ) -> Deferred[dict[str, Any]]:
        return Deferred.fromCoroutine(self._gather(payload, topic, timeout=timeout))

    def submit(
        self, payload: Any, topic: str | None = None, *, timeout: float | None = TIMEOUT
    ) -> Deferred[Any]:
        return Deferred.fromCoroutine(self._submit(payload, topic, timeout=timeout))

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
        **options: Unpack[ChannelOptions],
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
    **options: Unpack[OpenOptions],
) -> Deferred[Channel]:
    """Like `layerkit.open`. Callbacks may return Deferreds."""

    def open_it() -> Channel:
        handlers = Handlers.take(on_message, options, can_await=True)
        return Node(reactor, None, **cast(NodeOptions, options))._open_only(stack, name, handlers)

    return execute(open_it)
