"""The Twisted API. Nodes run on the caller's reactor."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, Unpack

from twisted.internet.defer import Deferred, execute, succeed

from .api.callbacks import OnMessage
from .config.loading import StackSource
from .frontends import awaiting
from .frontends.driver import Work
from .frontends.options import ChannelOptions, NodeOptions, OpenOptions
from .frontends.socket_node import node_options
from .frontends.twisted_driver import TwistedDriver
from .kernel import Call

__all__ = ["Channel", "Node", "open"]

T = TypeVar("T")
P = ParamSpec("P")


def _deferred(method: Callable[P, Work[T]]) -> Callable[P, Deferred[T]]:
    @functools.wraps(method)
    def start(*arguments: P.args, **keywords: P.kwargs) -> Deferred[T]:
        return Deferred.fromCoroutine(method(*arguments, **keywords))

    return start


class Channel(awaiting.AwaitingChannel):
    """Like `layerkit.Channel`, with a Deferred from every method that may wait."""

    send = _deferred(awaiting.AwaitingChannel._send)
    receive = _deferred(awaiting.AwaitingChannel._receive)
    ready = _deferred(awaiting.AwaitingChannel._ready)
    call = _deferred(awaiting.AwaitingChannel._call)
    request = _deferred(awaiting.AwaitingChannel._request)
    gather = _deferred(awaiting.AwaitingChannel._gather)
    submit = _deferred(awaiting.AwaitingChannel._submit)
    sync = _deferred(awaiting.AwaitingChannel._sync)
    close = _deferred(awaiting.AwaitingChannel._close)

    def start(self, call: Call[T], *, timeout: float | None = None) -> Deferred[T]:
        """Like `call`, but with no timeout by default, and a wrong call raises here."""
        return self._start(call, timeout=timeout)  # type: ignore[no-any-return]

    def retract(self, key: str) -> Deferred[None]:
        super().retract(key)
        return succeed(None)


class Node(awaiting.AwaitingNode[Channel]):
    """Like `layerkit.Node`. Use it with `async with`, or `close` it."""

    _channel_class = Channel
    close = _deferred(awaiting.AwaitingNode._close)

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
        node = Node(reactor, None, **node_options(options))
        return node._open_only(stack, name, on_message, options)

    return execute(open_it)
