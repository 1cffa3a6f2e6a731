"""Nodes and channels in a simulation. Nothing here waits."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Unpack

from layerkit.api import callbacks
from layerkit.api.callbacks import Call, Callbacks, OnMessage
from layerkit.api.channel import CLOSE_TIMEOUT, ChannelCore
from layerkit.api.facade import ChannelFacade, NodeFacade
from layerkit.api.node import NodeCore, StackOptions
from layerkit.config.loading import StackSource
from layerkit.kernel import Message, SendError

from .host import Host

#: Sends that may be queued in place of waiting.
MAX_QUEUED = 1_000_000


class SimChannel(ChannelFacade):
    """Like `layerkit.Channel`. Messages collect in `received`, unless there is an `on_message`."""

    def __init__(self, node: SimNode, core: ChannelCore, on_message: OnMessage | None) -> None:
        super().__init__(core)
        self.received: list[Message] = []
        self._node, self._host = node, node._host
        if on_message is None:
            on_message = self.received.append if node._record else _discard
        self._callbacks = Callbacks(core, on_message, self._read_soon)
        self._delay = 0.0
        self._reading = False
        self._app.on_arrival = self._read_soon
        #: Since when it has been ready.
        self.ready_since: float | None = None
        self._app.on_change = self._changed
        self._changed()

    @property
    def is_ready(self) -> bool:
        """Whether it has joined and its subscriptions are in effect."""
        return self._app.ready

    @property
    def left(self) -> int | None:
        """Once it has closed, how many messages were left."""
        return self._core.left

    def send(
        self, payload: Any, to: str | None = None, topic: str | None = None, key: str | None = None
    ) -> None:
        """A send that would have to wait is queued."""
        draft = self._core.prepare(payload, to, topic, key)
        if self._app.outgoing.count >= MAX_QUEUED:
            raise SendError(f"{MAX_QUEUED} sends are already waiting")
        self._app.submit(*draft)

    def ready(self, timeout: float = 60.0) -> None:
        """Run the simulation until the channel is ready. Raises `TimeoutError`."""
        deadline = self._host.clock.now + timeout
        self._core.check_alive()
        while not self._app.ready:
            if self._host.clock.now >= deadline:
                raise TimeoutError(f"`ready` timed out after {timeout:g} simulated seconds")
            self._node._run(0.01)
            self._core.check_alive()

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Begin to close, and return how many messages are not yet safe. Flushing goes on as the
        simulation runs, and `left` has the outcome."""
        if self._host.alive:
            self._core.close(timeout, lambda: None)
        if self._core.left is None and self._host.alive:
            return self._app.accounts.unsent()
        return self._core.left or 0

    def _changed(self) -> None:
        if not self._app.ready:
            self.ready_since = None
        elif self.ready_since is None:
            self.ready_since = self._host.clock.now

    def _slow(self, seconds: float) -> None:
        self._delay = seconds
        self._read_soon()

    def _read_soon(self) -> None:
        if not self._reading and self._delay < math.inf:
            self._reading = True
            self._host.call_later(self._delay, self._read)

    def _read(self) -> None:
        app = self._app
        try:
            while app.incoming.entries and self._host.alive and self._delay < math.inf:
                self._run(self._callbacks.take())
                if app.paused:
                    app.resume()
                if self._delay:
                    break
        finally:
            self._reading = False
            app.on_arrival = self._read_soon
            if app.incoming.entries:
                self._read_soon()

    def _run(self, call: Call | None) -> None:
        assert call is not None
        try:
            if (result := call.function(call.argument)) is not None:
                callbacks.check_result(result)
            if call.answer is not None:
                call.answer.succeed(result)
        except (
            Exception
        ) as error:  # Anything else ends the run, as it would a loop of the caller's.
            self._callbacks.failed(call, error)
        finally:
            self._callbacks.running = None


def _discard(message: Message) -> None:
    """The reader of a node that records nothing."""


class SimNode(NodeFacade[SimChannel]):
    """Like `layerkit.Node`."""

    def __init__(
        self, host: Host, core: NodeCore, record: bool, run: Callable[[float], object]
    ) -> None:
        super().__init__(core)
        self._host, self._record, self._run = host, record, run

    def open(
        self,
        stack: StackSource,
        *,
        name: str | None = None,
        on_message: OnMessage | None = None,
        **options: Unpack[StackOptions],
    ) -> SimChannel:
        self._check_callbacks(on_message)
        return self._wrap(self._core.open(stack, name, options), on_message)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        self._core.closing = True
        return sum(channel.close(timeout) for channel in self._channels.values())

    def _make(self, core: ChannelCore, on_message: OnMessage | None, only: bool) -> SimChannel:
        return SimChannel(self, core, on_message)

    def _redirect(self, channel: SimChannel, on_message: OnMessage) -> None:
        """A simulated node reads its channels from the start, so each is known already."""
        channel._callbacks.on_message = on_message
