"""The blocking API: the node runs on a thread of its own, and every method is thread-safe."""

from __future__ import annotations

import atexit
import concurrent.futures
import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar, Unpack

from layerkit.api.channel import CLOSE_TIMEOUT, ChannelCore
from layerkit.api.facade import ChannelFacade, NodeFacade, OnMessage
from layerkit.api.node import NodeOptions, StackOptions
from layerkit.config.loading import StackSource
from layerkit.kernel import ChannelClosed, LayerkitError, Message
from layerkit.net.loops import AsyncioLoop, LoopThread
from layerkit.wire import payload as payloads

from .handoff import Handoff
from .socket_node import NetNode

T = TypeVar("T")


class Channel(ChannelFacade):
    """What `layerkit.open` returns."""

    def __init__(
        self, node: Node, core: ChannelCore, on_message: OnMessage | None, *, owns_node: bool
    ) -> None:
        super().__init__(core)
        self._node, self._owns_node = node, owns_node
        self._handoff = node._handoff
        self._lock = self._handoff.lock
        self._changed = threading.Condition(self._lock)
        self._resuming = False
        self._app.incoming.lock = self._lock
        self._app.on_change = self._wake
        self._caller: threading.Thread | None = None
        if on_message is not None:
            self._caller = threading.Thread(
                target=self._call_back, args=[on_message], name="layerkit-on-message", daemon=True
            )
            self._caller.start()

    def send(
        self,
        payload: Any,
        to: str | None = None,
        topic: str | None = None,
        key: str | None = None,
        *,
        timeout: float | None = None,
    ) -> None:
        """Send `payload` to the peer `to`, or to everyone, waiting while the stack is full.

        A later message with the same `key` makes this one obsolete. A send that times out is
        not sent.
        """
        payload, to, topic, key = self._core.prepare(payload, to, topic, key)
        size = len(payload) if type(payload) is bytes else payloads.size(payload)
        handoff = self._handoff
        with self._lock:
            if handoff.room <= 0 or self._app.outgoing.count:
                self._until(functools.partial(self._has_room, to), timeout, "send")
            if self._core.closing:
                raise self._core.closed_error()
            first = not handoff.entries
            handoff.entries += self._app, payload, to, topic, key
            handoff.room -= size + Handoff.OVERHEAD
        if first:
            self._node._post(handoff.deliver)

    def receive(self, timeout: float | None = None) -> Message:
        """The next message. Raises `TimeoutError`, or `ChannelClosed` once there are no more."""
        if self._caller is not None:
            raise LayerkitError("this channel's messages go to its `on_message`")
        return self._take(timeout)

    def ready(self, timeout: float | None = None) -> None:
        """Wait until the channel has joined and its subscriptions are in effect."""
        self._core.check_alive()
        with self._lock:
            self._until(lambda: self._app.ready, timeout, "ready")

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Flush for up to `timeout` seconds, close, and return how many messages were left."""
        if self._owns_node:
            return self._node.close(timeout)
        self._stop_sending()
        node = self._node
        left = node._finish(lambda done: node._node.close_channel(self._core, timeout, done))
        self._await_callbacks(timeout)
        return left

    def __iter__(self) -> Iterator[Message]:
        with contextlib.suppress(ChannelClosed):
            while True:
                yield self.receive()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _call(self, function: Callable[[], T]) -> T:
        return self._node._call(function)

    def _stop_sending(self) -> None:
        with self._lock:
            self._core.closing = True
        self._call(self._handoff.deliver)

    def _await_callbacks(self, timeout: float) -> None:
        if self._caller is not None and self._caller is not threading.current_thread():
            self._caller.join(timeout)

    def _has_room(self, to: str | None) -> bool:
        return self._handoff.room > 0 and self._app.has_room(to)

    def _take(self, timeout: float | None) -> Message:
        app = self._app
        with self._lock:
            if not app.incoming.entries:
                self._until(self._has_message, timeout, "receive")
            message = app.incoming.take()
        if app.paused and not self._resuming and app.incoming.below(0.5):
            self._resuming = True
            self._node._post(self._resume)
        return message

    def _resume(self) -> None:
        self._resuming = False
        self._app.resume()

    def _has_message(self) -> bool:
        self._app.on_arrival = self._wake  # Before looking, or an arrival could slip between.
        return bool(self._app.incoming.entries)

    def _wake(self) -> None:
        with self._lock:
            self._changed.notify_all()

    def _until(self, condition: Callable[[], bool], timeout: float | None, what: str) -> None:
        deadline = None if timeout is None else time.monotonic() + timeout
        while not condition():
            self._core.check_alive()
            left = None if deadline is None else deadline - time.monotonic()
            if left is not None and left <= 0:
                raise TimeoutError(f"`{what}` timed out after {timeout:g} s")
            self._changed.wait(None if left is None else min(left, threading.TIMEOUT_MAX))

    def _call_back(self, on_message: OnMessage) -> None:
        while True:
            try:
                message = self._take(None)
            except LayerkitError:
                return
            try:
                on_message(message)
            except Exception as error:
                self._report(error, message)

    def _report(self, error: Exception, message: Message) -> None:
        self._call(lambda: self._core.callback_failed(error, message))


class Node(NodeFacade[Channel]):
    """One address with several channels: those that `stack` declares, and any opened later."""

    def __init__(self, stack: StackSource | None = None, **options: Unpack[NodeOptions]) -> None:
        self._thread = LoopThread()
        self._loop = AsyncioLoop(self._thread.loop)
        self._handoff = Handoff(self._wake_senders)
        #: Held to post a call or to stop, so that no call is left on a loop that has stopped.
        self._gate = threading.Lock()
        self._stopped = False
        try:
            self._node = self._call(lambda: NetNode(self._loop, options))
        except BaseException:
            self._thread.stop()
            raise
        super().__init__(self._node)
        atexit.register(self.close)
        self._or_close(lambda: self._node.open_all(stack))

    def open(
        self,
        stack: StackSource,
        *,
        name: str | None = None,
        on_message: OnMessage | None = None,
        **options: Unpack[StackOptions],
    ) -> Channel:
        """Open one more channel. It joins through the node's contacts unless it has its own."""
        return self._call(lambda: self._wrap(self._node.open(stack, name, options), on_message))

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Close every channel, and return how many messages were left in all."""
        channels = self._call(lambda: list(self._channels.values()))
        for channel in channels:
            channel._stop_sending()
        left = self._finish(lambda done: self._node.close(timeout, done))
        with self._gate:
            self._stopped = True
        self._thread.stop()
        atexit.unregister(self.close)
        for channel in channels:
            channel._await_callbacks(timeout)
        return left

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _make(self, core: ChannelCore, on_message: OnMessage | None, only: bool) -> Channel:
        return Channel(self, core, on_message, owns_node=only)

    def _wake_senders(self) -> None:
        for channel in self._channels.values():
            channel._wake()

    def _or_close(self, function: Callable[[], T]) -> T:
        try:
            return self._call(function)
        except BaseException:
            self.close(0)
            raise

    def _post(self, function: Callable[[], object]) -> None:
        self._loop.call_from_thread(function)

    def _call(self, function: Callable[[], T]) -> T:
        if threading.current_thread() is self._thread.thread:
            return function()
        outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

        def run() -> None:
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)

        with self._gate:
            if not (stopped := self._stopped):
                self._post(run)
        return function() if stopped else outcome.result()

    def _finish(self, start: Callable[[Callable[[int], object]], object]) -> int:
        if threading.current_thread() is self._thread.thread:
            raise LayerkitError("a layer cannot close its own node or channel")
        outcome: concurrent.futures.Future[int] = concurrent.futures.Future()
        self._call(lambda: start(outcome.set_result))
        return outcome.result()


def open(
    stack: StackSource,
    *,
    name: str | None = None,
    on_message: OnMessage | None = None,
    **options: Unpack[NodeOptions],
) -> Channel:
    """Open a channel on a node of its own.

    `stack` is a shipped name, a path, or a list shaped like the YAML one. Channels on different
    nodes meet by `name`. `on_message` takes the place of `receive`, and runs on its own thread.
    The other arguments are `listen`, `join`, `advertise`, `settings`, `layers`, `codec` and
    `monitor`.
    """
    node = Node(None, **options)
    return node._or_close(
        lambda: node._wrap(node._node.open_first(stack, name), on_message, only=True)
    )
