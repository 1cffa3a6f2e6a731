"""The simulator's API. Whoever waits runs the simulation, and `send` and `close` never wait."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar, Unpack

from layerkit.api.callbacks import Job, OnMessage
from layerkit.api.calls import Done
from layerkit.api.channel import CLOSE_TIMEOUT, ChannelCore
from layerkit.api.node import NodeCore
from layerkit.config.loading import StackSource
from layerkit.kernel import Call, ChannelClosed, LayerkitError, Message, SendError

from .driver import Driver, blocking, run, tie
from .features import FeatureChannel
from .node import BaseNode
from .options import ChannelOptions
from .runner import Runner, within
from .waiting import Waits, seconds

T = TypeVar("T")

#: Sends that may be queued in place of waiting.
MAX_QUEUED = 1_000_000
#: Simulated seconds that pass between two looks at whether a wait is over.
STEP = 0.001


class SimDriver(Driver):
    def __init__(self, host: Any, core: NodeCore, advance: Callable[[float], None]) -> None:
        """`host` is the node's machine, and `advance(seconds)` runs the whole simulation."""
        self.host, self.now = host, host.now
        self._scheduler, self.advance = core.kernel.scheduler, advance

    def sleeper(self) -> _Sleeper:
        return _Sleeper(self)

    def future(self, cancel: Callable[[], object]) -> tuple[Future[Any], Done]:
        future = _Future(self)
        settle = tie(future, cancel)
        # Its callbacks are the application's, so they do not run inside a layer's handler.
        return future, lambda value, error: self.host.clock.soon(settle, value, error)

    def send(self, function: Callable[[], object], *, is_awaited: bool = False) -> None:
        if is_awaited:
            self.check_outside_layers()
        if self.host.alive or is_awaited:
            self.host.when_running(function)

    def check_outside_layers(self) -> None:
        if self._scheduler.busy:
            raise LayerkitError("a layer cannot wait for an answer")


class _Sleeper:
    def __init__(self, driver: SimDriver) -> None:
        self._driver, self._is_woken = driver, False

    def wake(self) -> None:
        self._is_woken = True

    async def sleep(self, timeout: float | None) -> None:
        driver = self._driver
        deadline = driver.now() + seconds(timeout)
        while not self._is_woken and driver.now() < deadline:
            driver.check_outside_layers()
            driver.advance(STEP)


class _Future(Future[Any]):
    """Waiting for it runs the simulation, and its timeouts are in simulated seconds."""

    def __init__(self, driver: SimDriver) -> None:
        super().__init__()
        sleeper = self._sleeper = driver.sleeper()
        self.add_done_callback(lambda _: sleeper.wake())

    def result(self, timeout: float | None = None) -> Any:
        run(self._sleeper.sleep(timeout))
        return super().result(0)

    def exception(self, timeout: float | None = None) -> BaseException | None:
        run(self._sleeper.sleep(timeout))
        return super().exception(0)


class _SimRunner(Runner):
    """Runs jobs from the simulation's clock. A waiting callback may lie deep in Python's stack,
    under other nodes' callbacks, so the clock also serves the nested calls that come for it."""

    serves_nested = True

    def __init__(self, core: ChannelCore, driver: SimDriver, waits: Waits) -> None:
        super().__init__(core, driver, waits)
        self._host = driver.host
        #: The simulated seconds that each job takes.
        self.delay = 0.0
        self._is_due = False
        self._intake.on_arrival = self.serve

    def serve(self) -> None:
        if not self._is_due and self.delay < math.inf:
            self._is_due = True
            self._host.call_later(self.delay, self._read)
        if self.queue.running is not None:
            self._waits.wake()
            self._host.call_later(0, self._serve_nested)

    def _serve_nested(self) -> None:
        if self.queue.running is not None and (job := self.queue.take_nested()) is not None:
            self._host.call_later(0, self._serve_nested)
            caller = within.get()
            try:
                next(self._perform(job, job.function).__await__(), None)
            finally:
                self.queue.nested.discard(job)
                within.set(caller)

    def _read(self) -> None:
        queue, caller = self.queue, within.get()
        try:
            while queue.has_more and self._host.alive and self.delay < math.inf:
                if (job := queue.take()) is not None:
                    next(self._perform(job, job.function).__await__(), None)
                queue.running = None
                if self.delay:
                    break
            if self._intake.paused and self._host.alive:
                self._intake.resume()
        finally:
            self._is_due, queue.running = False, None
            within.set(caller)
            self._intake.on_arrival = self.serve
            if queue.has_more:
                self.serve()

    def _failed(self, job: Job, error: BaseException) -> None:
        """What is not an `Exception` ends the run, as it would end a loop of the caller's."""
        if not isinstance(error, Exception):
            raise error
        if self._host.alive:
            self._listeners.failed(job, error)


class SimChannel(FeatureChannel):
    """Like `layerkit.Channel`. Messages collect in `received`, unless there is an `on_message`.
    A method that would wait runs the simulation instead, and timeouts are in simulated seconds."""

    _runner: _SimRunner

    call = blocking(FeatureChannel._call)
    request = blocking(FeatureChannel._request)
    gather = blocking(FeatureChannel._gather)
    submit = blocking(FeatureChannel._submit)
    sync = blocking(FeatureChannel._sync)

    def __init__(self, node: SimNode, core: ChannelCore) -> None:
        super().__init__(core, node._driver)
        self.received: list[Message] = []
        self._node, self._host = node, node._host
        if self._callbacks.on_message is None:
            self._callbacks.deliver_to(self.received.append if node._record else _discard)
        self._runner = _SimRunner(core, node._driver, self._waits)
        if self._callbacks.has_more:
            self._runner.serve()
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
        self,
        payload: Any,
        to: str | None = None,
        topic: str | None = None,
        key: str | None = None,
        *,
        retain: bool = False,
    ) -> None:
        """A send that would have to wait is queued."""
        outbox = self._app.outbox
        if outbox.backlog.count >= MAX_QUEUED:
            raise SendError(f"{MAX_QUEUED} sends are already waiting")
        if retain:
            self._host.when_running(self._prepare_retained(payload, to, topic, key))
            return
        draft = self._core.prepare(payload, to, topic, key)
        if self._host.frozen_until:
            self._host.when_running(functools.partial(outbox.submit, *draft))
        else:
            outbox.submit(*draft)

    def retract(self, key: str) -> None:
        self._host.when_running(functools.partial(super().retract, key))

    def start(self, call: Call[T], *, timeout: float | None = None) -> Future[T]:
        """`call` without running the simulation. The future's `result()` runs it."""
        return self._start(call, timeout=timeout)  # type: ignore[no-any-return]

    def ready(self, timeout: float = 60.0) -> None:
        """Run the simulation until the channel is ready. Raises `TimeoutError`."""
        run(self._ready(timeout))

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Begin to close, and return how many messages are not yet safe. Flushing goes on as the
        simulation runs, and `left` has the outcome."""
        limit = seconds(timeout)
        if self._host.alive:
            self._host.when_running(lambda: self._core.close(limit))
        if self._core.left is None and self._host.alive:
            return self._core.unsent()
        return self._core.left or 0

    def _changed(self) -> None:
        if not self._app.ready:
            self.ready_since = None
        elif self.ready_since is None:
            self.ready_since = self._host.clock.now
        self._waits.changed()

    def _slow(self, seconds: float) -> None:
        self._runner.delay = seconds
        self._runner.serve()


def _discard(message: Message) -> None:
    """The `on_message` of a node that records nothing."""


class SimNode(BaseNode[SimChannel]):
    """Like `layerkit.Node`."""

    _driver: SimDriver
    # A simulated node reads its channels from the start, so the application has had each already.
    _may_redirect = True

    def __init__(self, core: NodeCore, driver: SimDriver, meta: Any, record: bool) -> None:
        super().__init__(core, driver, meta)
        self._host, self._record = driver.host, record

    def open(
        self,
        stack: StackSource,
        *,
        name: str | None = None,
        on_message: OnMessage | None = None,
        **options: Unpack[ChannelOptions],
    ) -> SimChannel:
        return self._open(stack, name, on_message, options)

    def close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        self._core.closing = True
        return sum(channel.close(timeout) for channel in self._channels.values())

    def _make(self, core: ChannelCore, only: bool) -> SimChannel:
        return SimChannel(self, core)

    def _crashed(self) -> None:
        """Whoever waits gets an error, and no layer hears of it."""
        self._core.closing = True
        for channel in self._core.channels.values():
            channel.closing = True
            error = ChannelClosed(f"the channel `{channel.name}` is closed: its node has crashed")
            channel.app.end(error, tell_layers=False)
