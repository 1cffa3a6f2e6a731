"""The blocking API: the node runs on a thread of its own, and every method is thread-safe."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, Self, TypeVar, Unpack

from layerkit.api.callbacks import OnMessage
from layerkit.api.channel import CLOSE_TIMEOUT
from layerkit.config.loading import StackSource
from layerkit.kernel import Call, ChannelClosed, LayerkitError, Message

from .driver import blocking, run
from .handoff import Handoff
from .node_thread import NodeThread
from .options import ChannelOptions, NodeOptions, OpenOptions
from .socket_channel import SocketChannel
from .socket_node import SocketNode, node_options
from .waiting import seconds

T = TypeVar("T")

#: Seconds that `open` is given to return before a callback runs for what came while it opened.
HEAD_START = 0.02


class _HeadStart:
    """A view or the like is there at once, and its callback may well use what `open` returns."""

    def __init__(self, is_needed: bool) -> None:
        self._is_needed = is_needed

    def is_starving(self) -> bool:
        return self._is_needed

    async def give_way(self) -> None:
        self._is_needed = False
        time.sleep(HEAD_START)


class Channel(SocketChannel):
    """What `layerkit.open` returns."""

    _node: Node

    ready = blocking(SocketChannel._ready)
    call = blocking(SocketChannel._call)
    request = blocking(SocketChannel._request)
    gather = blocking(SocketChannel._gather)
    submit = blocking(SocketChannel._submit)
    sync = blocking(SocketChannel._sync)

    def _prepare(self) -> tuple[_HeadStart, Callable[[], None]]:
        self._handoff, self._resuming = self._node._driver.handoff, False
        self._intake.inbox.lock = self._callbacks.queue.lock = threading.RLock()
        return _HeadStart(self._callbacks.has_more), self._resume

    def start(self, call: Call[T], *, timeout: float | None = None) -> Future[T]:
        """`call` without the waiting. Cancelling the future cancels the call. The future's own
        callbacks run on the node's thread, so they must not block."""
        return self._start(call, timeout=timeout)  # type: ignore[no-any-return]

    def send(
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

        A later message with the same `key` makes this one obsolete. A send that times out is
        not sent. With `retain`, it is kept for later members and subscriptions.
        """
        core, handoff = self._core, self._handoff
        if timeout is not None:
            seconds(timeout)
        if retain:
            send = self._prepare_retained(payload, to, topic, key)
            self._wait_for_room(None, timeout)
            send()
            return
        payload, to, topic, key = core.prepare(payload, to, topic, key)
        size = len(payload if type(payload) is bytes else payload[0])
        if handoff.room <= 0 or self._app.outbox.backlog.count:
            self._wait_for_room(to, timeout)
        try:
            handoff.room -= size + Handoff.OVERHEAD
            handoff.entries += core, payload, to, topic, key
            if not handoff.due:
                handoff.due = True
                self._driver.post(handoff.deliver)
        except BaseException:  # From a signal handler. Other senders rely on the call.
            self._driver.post(handoff.deliver)
            raise
        if core.closing:
            self._check_in_time(payload, to, topic, key)

    def receive(self, timeout: float | None = None) -> Message:
        """The next message. Raises `TimeoutError`, or `ChannelClosed` once there are no more."""
        if self._callbacks.on_message is not None:
            raise self._cannot_receive()
        return self._take() or run(self._waits.until(self._take_or_listen, timeout, "receive"))

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Finish sending and answering for up to `timeout` seconds, close, give queued callbacks
        as long again, and return how many messages were left."""
        return self._node._close_now(None if self._owns_node else self, timeout)

    def __iter__(self) -> Iterator[Message]:
        with contextlib.suppress(ChannelClosed):
            while True:
                yield self.receive()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._leave_block(self.close())

    def _wait_for_room(self, to: str | None, timeout: float | None) -> None:
        def has_room() -> bool:
            if self._handoff.room <= 0:
                self._handoff.waiting.add(self._waits.wake)
                if self._handoff.room <= 0:  # Or else the room came before the line above.
                    return False
            return self._app.outbox.has_room(to)

        if not has_room():
            run(self._waits.until(has_room, timeout, "send"))
        if self._core.closing:
            raise self._core.closed_error()

    def _check_in_time(self, *draft: Any) -> None:
        if self._on_node(functools.partial(self._handoff.was_late, self._core, *draft)):
            raise self._core.closed_error()

    def _take(self) -> Message | None:
        intake = self._intake
        with intake.inbox.lock:
            try:
                message: Message = intake.inbox.take()
            except IndexError:
                return None
        if intake.paused:
            self._resume()
        return message

    def _take_or_listen(self) -> Message | None:
        self._intake.on_arrival = (
            self._waits.wake
        )  # Before looking, or an arrival could slip between.
        return self._take()

    def _resume(self) -> None:
        if not self._resuming and self._intake.has_drained:
            self._resuming = True
            self._driver.post(self._resume_now)

    def _resume_now(self) -> None:
        self._resuming = False
        self._intake.resume()

    def _disown(self) -> None:
        super()._disown()
        self._prepare()  # A thread that the child lacks may hold the old lock.


class Node(SocketNode[Channel]):
    """One address with several channels: those that `stack` declares, and any opened later."""

    _channel_class = Channel
    _driver: NodeThread

    def __init__(self, stack: StackSource | None = None, **options: Unpack[NodeOptions]) -> None:
        super().__init__(NodeThread(), stack, options)
        self._core.before_close = self._driver.handoff.deliver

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

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Close every channel, and return how many messages were left in all."""
        return self._close_now(None, timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._leave_block(self.close())

    def _close_now(self, only: Channel | None, timeout: float) -> int:
        if self._driver.is_current:
            raise LayerkitError("a layer cannot close its own node or channel")
        left = run(self._close_part(only, timeout))
        if self._left is not None:
            self._driver.join()
        return left

    def _give_up(self) -> None:
        self.close(0)


def open(
    stack: StackSource,
    *,
    name: str | None = None,
    on_message: OnMessage | None = None,
    **options: Unpack[OpenOptions],
) -> Channel:
    """Open a channel on a node of its own.

    `stack` is a shipped name, a path, or a list shaped like the YAML one. Channels on different
    nodes meet by `name`. `on_message` takes the place of `receive`, and runs on its own thread.
    The other arguments are `listen`, `join`, `advertise`, `settings`, `layers`, `codec`,
    `data`, `meta`, `on`, `on_view`, `on_request`, `state`, `monitor` and `monitor_hosts`.
    """
    return Node(None, **node_options(options))._open_only(stack, name, on_message, options)
