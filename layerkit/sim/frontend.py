"""Nodes and channels in a simulation. Nothing here waits."""

from __future__ import annotations

import functools
import math
from typing import Any, Protocol, Unpack

from layerkit.api import callbacks
from layerkit.api.callbacks import Call, Callbacks, OnMessage
from layerkit.api.channel import CLOSE_TIMEOUT, ChannelCore
from layerkit.api.facade import ChannelFacade, NodeFacade
from layerkit.api.handlers import ChannelOptions, Handlers
from layerkit.api.node import NodeCore
from layerkit.api.outcome import Outcome
from layerkit.api.requests import TIMEOUT, Exchange, Submission
from layerkit.config.loading import StackSource
from layerkit.kernel import LayerkitError, Message, SendError

from .host import Host

#: Sends that may be queued in place of waiting.
MAX_QUEUED = 1_000_000
#: Seconds that pass between looks at whether an answer has come.
STEP = 0.001


class Running(Protocol):
    """What a channel asks of its simulation."""

    _running: bool

    def run(self, seconds: float) -> None: ...

    def _advance(self, seconds: float) -> None: ...


class SimChannel(ChannelFacade):
    """Like `layerkit.Channel`. Messages collect in `received`, unless there is an `on_message`."""

    def __init__(self, node: SimNode, core: ChannelCore, handlers: Handlers) -> None:
        super().__init__(core)
        self.received: list[Message] = []
        self._node, self._host = node, node._host
        reader = self.received.append if node._record else _discard
        self._callbacks = Callbacks(core.app, reader, self._call_added)
        #: The callbacks that are running, the innermost last.
        self._calls: list[Call] = []
        self._delay = 0.0
        self._reading = False
        self._app.on_arrival = self._read_soon
        #: Since when it has been ready.
        self.ready_since: float | None = None
        self._app.on_change = self._changed
        self._changed()
        handlers.attach(core, self._callbacks)

    @property
    def is_ready(self) -> bool:
        """Whether it has joined and its subscriptions are in effect."""
        return self._app.ready

    @property
    def left(self) -> int | None:
        """Once it has closed, how many messages were left."""
        return self._core.left

    def send(
        self,
        payload: Any,
        to: str | None = None,
        topic: str | None = None,
        key: str | None = None,
        *,
        retain: bool = False,
    ) -> None:
        """A send that would have to wait is queued."""
        core = self._core
        if retain:
            draft = core.prepare_retained(payload, to, topic, key)
        else:
            draft = core.prepare(payload, to, topic, key, True)
        if self._app.outbox.backlog.count >= MAX_QUEUED:
            raise SendError(f"{MAX_QUEUED} sends are already waiting")
        if retain:
            self._host.when_running(functools.partial(core.retain, draft))
        elif self._host.frozen_until:
            self._host.when_running(functools.partial(self._app.outbox.submit, *draft))
        else:
            self._app.outbox.submit(*draft)

    def retract(self, key: str) -> None:
        self._host.when_running(functools.partial(self._core.retract, key))

    def request(
        self, payload: Any, to: str, topic: str | None = None, *, timeout: float = TIMEOUT
    ) -> Any:
        """Run the simulation until the reply has come. It raises as `Channel.request` does."""
        return self._exchange(payload, self._core.peer(to), topic, timeout).reply()

    def gather(
        self, payload: Any, topic: str | None = None, *, timeout: float = TIMEOUT
    ) -> dict[str, Any]:
        """Run the simulation until every other member has replied or failed."""
        return self._exchange(payload, None, topic, timeout).replies

    def submit(self, payload: Any, topic: str | None = None, *, timeout: float = TIMEOUT) -> Any:
        """Run the simulation until the message has been applied here, as in `Channel.submit`."""
        queue, waits_in = self._callbacks, self._calls[-1] if self._calls else None
        submission = Submission(self._core, payload, topic, timeout, waits_in)
        self._host.when_running(submission.start)
        while not submission.done:
            self._run_until(submission, self._host.clock.now + STEP)
            if not self._host.alive:
                raise self._core.closed_error()
            while waits_in is not None and (call := queue.take_delivery()) is not None:
                self._run(call)
                queue.nested.discard(call)
        return submission.result()

    def ready(self, timeout: float = 60.0) -> None:
        """Run the simulation until the channel is ready. Raises `TimeoutError`."""
        deadline = self._host.clock.now + timeout
        self._core.check_alive()
        while not self._app.ready:
            if self._host.clock.now >= deadline:
                raise TimeoutError(f"`ready` timed out after {timeout:g} simulated seconds")
            self._node._sim.run(0.01)
            self._core.check_alive()
        if (news := self._app.news) > self._app.news_seen and not self._node._sim._running:
            seen = Outcome[Any]()
            self._callbacks.add(Call(bool, None, seen))
            self._node._sim.run(0)
            self._run_until(seen, deadline)
            self._app.news_seen = news

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Begin to close, and return how many messages are not yet safe. Flushing goes on as the
        simulation runs, and `left` has the outcome."""
        if self._host.alive:
            self._host.when_running(lambda: self._core.close(timeout, lambda: None))
        if self._core.left is None and self._host.alive:
            return self._app.accounts.unsent()
        return self._core.left or 0

    def _exchange(
        self, payload: Any, to: str | None, topic: str | None, timeout: float
    ) -> Exchange:
        exchange = Exchange(self._core, payload, to, topic, timeout, self._node._sim._running)
        self._host.when_running(exchange.start)
        self._run_until(exchange, math.inf)
        if not self._host.alive:
            raise self._core.closed_error()
        exchange.result()
        return exchange

    def _run_until(self, outcome: Outcome[Any], deadline: float) -> None:
        host = self._host
        if self._core.node.scheduler.busy:
            raise LayerkitError("a layer cannot wait for an answer")
        while host.alive and not outcome.done and host.clock.now < deadline:
            self._node._sim._advance(STEP)

    def _changed(self) -> None:
        if not self._app.ready:
            self.ready_since = None
        elif self.ready_since is None:
            self.ready_since = self._host.clock.now

    def _slow(self, seconds: float) -> None:
        self._delay = seconds
        self._read_soon()

    def _call_added(self) -> None:
        self._read_soon()
        if self._callbacks.running is not None:
            self._host.call_later(0, self._serve_nested)

    def _serve_nested(self) -> None:
        queue = self._callbacks
        if queue.running is not None and (call := queue.take_nested()) is not None:
            self._host.call_later(0, self._serve_nested)
            self._run(call)
            queue.nested.discard(call)

    def _read_soon(self) -> None:
        if not self._reading and self._delay < math.inf:
            self._reading = True
            self._host.call_later(self._delay, self._read)

    def _read(self) -> None:
        app = self._app
        try:
            while self._callbacks.has_more and self._host.alive and self._delay < math.inf:
                if (call := self._callbacks.take()) is not None:
                    self._run(call)
                self._callbacks.running = None
                if app.paused:
                    app.resume()
                if self._delay:
                    break
        finally:
            self._reading, self._callbacks.running = False, None
            app.on_arrival = self._read_soon
            if self._callbacks.has_more:
                self._read_soon()

    def _run(self, call: Call) -> None:
        """What is not an `Exception` ends the run, as it would a loop of the caller's."""
        self._calls.append(call)
        try:
            if (result := call.function(call.argument)) is not None:
                callbacks.check_result(result)
                if call.to_reply is not None:
                    result = call.to_reply(result)
        except Exception as error:
            self._failed(call, error)
        else:
            if call.answer is not None and self._host.alive:
                call.answer.succeed(result)
        finally:
            self._calls.pop()

    def _failed(self, call: Call, error: Exception) -> None:
        """An error that goes back to a caller, or that the group mends, ends no strict run."""
        strict, replica = self._host.strict, self._app.replica
        is_mended = replica is not None and replica.recovers_from(call)
        self._host.strict = strict and call.answer is None and not is_mended
        try:
            self._callbacks.failed(call, error)
        finally:
            self._host.strict = strict


def _discard(message: Message) -> None:
    """The reader of a node that records nothing."""


class SimNode(NodeFacade[SimChannel]):
    """Like `layerkit.Node`."""

    def __init__(self, host: Host, core: NodeCore, record: bool, sim: Running) -> None:
        super().__init__(core)
        self._host, self._record, self._sim = host, record, sim

    def open(
        self,
        stack: StackSource,
        *,
        name: str | None = None,
        on_message: OnMessage | None = None,
        **options: Unpack[ChannelOptions],
    ) -> SimChannel:
        handlers = self._handlers(on_message, options)
        return self._wrap(self._core.open(stack, name, options, handlers.given), handlers)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        self._core.closing = True
        return sum(channel.close(timeout) for channel in self._channels.values())

    def _make(self, core: ChannelCore, handlers: Handlers, only: bool) -> SimChannel:
        return SimChannel(self, core, handlers)

    def _redirect(self, channel: SimChannel, handlers: Handlers) -> None:
        """A simulated node reads its channels from the start, so each is known already."""
        handlers.attach(channel._core, channel._callbacks)
