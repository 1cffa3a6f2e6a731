"""How channels and nodes wait, run callbacks and close, behind all three APIs.

The coroutines are private, because each API offers them in its own form. No lock is shared with
the node here: whoever waits first enrols a sleeper and then looks, so no wake-up is missed.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from time import monotonic
from typing import Any, TypeVar

from layerkit.api import callbacks, replica
from layerkit.api.callbacks import MAX_OVERLAPPING, Call, Callbacks, OnMessage
from layerkit.api.channel import CLOSE_TIMEOUT, FIRST_LOOK, LATER_LOOKS, ChannelCore
from layerkit.api.facade import ChannelFacade, NodeFacade
from layerkit.api.handlers import ChannelOptions, Handlers
from layerkit.api.node import NodeOptions
from layerkit.api.outcome import Outcome
from layerkit.api.requests import TIMEOUT, Exchange, Submission
from layerkit.config.loading import StackSource
from layerkit.kernel import LayerkitError

from . import process
from .driver import Driver, Sleeper
from .socket_node import NetNode

T = TypeVar("T")

#: Seconds without a sign of life from the node after which an overdue `close` stops waiting.
STUCK = 2.0

#: The callback from within which the present code was reached.
_within: ContextVar[Call | None] = ContextVar("layerkit_callback", default=None)
#: The channel whose callback that is.
_served: ContextVar[WaitingChannel | None] = ContextVar("layerkit_channel", default=None)


class WaitingChannel(ChannelFacade):
    def __init__(
        self,
        node: WaitingNode[Any],
        core: ChannelCore,
        handlers: Handlers,
        *,
        owns_node: bool,
    ) -> None:
        super().__init__(core)
        self._node, self._driver, self._owns_node = node, node._driver, owns_node
        #: Those who wait for any change, and those who wait for an outcome or the channel's end.
        self._sleepers: dict[Sleeper, None] = {}
        self._awaiting: dict[Sleeper, None] = {}
        self._app.on_change = self._changed
        self._callbacks = Callbacks(core.app, handlers.on_message, self._serve)
        self._serving = False
        self._prepare()
        handlers.attach(core, self._callbacks)
        if handlers.on_message is not None:
            self._serve()

    def _prepare(self) -> None:
        """An API's own set-up, before the first callback can run."""

    def _call(self, function: Callable[[], T]) -> T:
        return self._node._call(function)

    # Waiting

    async def _ready(self, timeout: float | None = None) -> None:
        """Wait until the channel has joined and its subscriptions are in effect."""
        self._core.check_alive()
        began = monotonic()
        await self._until(lambda: self._app.ready, timeout, "ready")
        news = self._app.news
        if news > self._app.news_seen and self._serving and _served.get() is not self:
            seen = Outcome[Any]()
            self._driver.send(lambda: self._callbacks.add(Call(bool, None, seen)))
            await self._result(seen, timeout, "ready", began)
            self._app.news_seen = news

    async def _request(
        self, payload: Any, to: str, topic: str | None = None, *, timeout: float | None = TIMEOUT
    ) -> Any:
        """What the `on_request` of the node `to` returns for `payload`.

        Raises `RemoteError`; or `PeerLeft` or `TimeoutError`, after which the request may or may
        not have run.
        """
        return (await self._exchange(payload, self._core.peer(to), topic, timeout)).reply()

    async def _gather(
        self, payload: Any, topic: str | None = None, *, timeout: float | None = TIMEOUT
    ) -> dict[str, Any]:
        """Make a request of every other member: each one's reply or error, by its address."""
        return (await self._exchange(payload, None, topic, timeout)).replies

    async def _submit(
        self, payload: Any, topic: str | None = None, *, timeout: float | None = TIMEOUT
    ) -> Any:
        """Send `payload` to all, and return what `on_message` returns for it here.

        After a `TimeoutError` the message may still be applied.
        """
        caller, queue = _within.get(), self._callbacks
        waits_in = caller if caller and queue.holds_runner(caller) else None
        submission = Submission(self._core, payload, topic, timeout, waits_in)
        if self._app.outbox.backlog.count:
            began = monotonic()
            try:
                await self._until(lambda: self._app.outbox.has_room(None), timeout, "submit")
            except TimeoutError:
                raise replica.timed_out(timeout or 0) from None
            submission.waited = monotonic() - began
        sleeper = self._driver.sleeper()
        submission.on_done = sleeper.wake
        try:
            self._driver.send(submission.start)
            if waits_in is None:
                await sleeper.sleep(None)
            else:
                await self._serve_until(submission, queue.take_delivery)
        finally:
            if not submission.done:
                self._driver.send(submission.withdraw)
        return submission.result()

    async def _exchange(
        self, payload: Any, to: str | None, topic: str | None, timeout: float | None
    ) -> Exchange:
        caller, served = _within.get(), _served.get()
        exchange = Exchange(self._core, payload, to, topic, timeout, caller is not None)
        sleeper = self._driver.sleeper()
        exchange.on_done = sleeper.wake
        try:
            self._driver.send(exchange.start)
            if caller is not None and served is not None and served._callbacks.holds_runner(caller):
                await served._serve_until(exchange, served._callbacks.take_nested)
            else:
                await sleeper.sleep(None)
        finally:
            if not exchange.done:
                self._driver.send(exchange.withdraw)
        exchange.result()
        return exchange

    async def _close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Flush for up to `timeout` seconds, close, give queued callbacks as long again, and
        return how many messages were left."""
        return await self._node._close_part(None if self._owns_node else self, timeout)

    async def _result(
        self, outcome: Outcome[T], timeout: float | None, what: str, began: float | None = None
    ) -> T:
        """Wait for an outcome. If this raises before it is done, the caller withdraws it."""
        await self._until(lambda: outcome.done, timeout, what, outcome, began)
        return outcome.result()

    async def _until(
        self,
        attempt: Callable[[], T | None],
        timeout: float | None,
        what: str,
        outcome: Outcome[Any] | None = None,
        began: float | None = None,
    ) -> T:
        """The first true result of `attempt`, which is tried after each change in the channel, or
        else when `outcome` is done. Raises `TimeoutError`, or what has ended the channel."""
        deadline = None if timeout is None else (began or monotonic()) + timeout
        sleepers = self._sleepers if outcome is None else self._awaiting
        while True:
            sleeper = self._driver.sleeper()
            sleepers[sleeper] = None
            if outcome is not None:
                outcome.on_done = sleeper.wake
            try:
                ended = self._core.ended  # Read first: what came before the end still counts.
                if result := attempt():
                    return result
                if ended:
                    self._core.check_alive()
                left = None if deadline is None else deadline - monotonic()
                if left is not None and left <= 0:
                    raise TimeoutError(f"`{what}` timed out after {timeout:g} s")
                await sleeper.sleep(left)
            finally:
                del sleepers[sleeper]
            if result := attempt():  # As it mostly does, which spares making another sleeper.
                return result

    def _wake(self) -> None:
        for sleeper in self._sleepers.copy():
            sleeper.wake()

    def _changed(self) -> None:
        self._wake()
        if self._core.ended:
            for sleeper in self._awaiting.copy():
                sleeper.wake()

    def _resume(self) -> None:
        """Read again, if the inbox has emptied enough."""
        self._app.resume()

    def _cannot_receive(self) -> LayerkitError:
        self._node._check_process()
        return LayerkitError("this channel's messages go to its `on_message`")

    # Callbacks

    def _serve(self) -> None:
        """See to it that queued calls are run."""
        if self._serving:
            self._wake()
        else:
            self._serving = True
            self._node._serving[self] = None
            self._driver.spawn(self._run_callbacks(), self._runner_cancelled)

    def _runner_cancelled(self) -> None:
        """The program cancelled all its tasks, say. Another runner starts when there is work."""
        self._serving = False
        self._app.on_arrival = self._serve
        if self._callbacks.queue.entries:
            self._serve()

    async def _wait_for_call(self) -> Call:
        def take() -> Call | None:
            if self._callbacks.on_message is not None:
                self._app.on_arrival = self._wake
            return self._callbacks.take()

        return await self._until(take, None, "a callback")

    async def _run_callbacks(self) -> None:
        queue = self._callbacks
        _served.set(self)
        while True:
            if self._is_starving():
                await self._give_way()
            try:
                if len(queue.overlapping) >= MAX_OVERLAPPING:
                    await self._until(lambda: len(queue.overlapping) < MAX_OVERLAPPING, None, "")
                if (call := queue.take()) is None:
                    call = await self._wait_for_call()
            except LayerkitError:
                self._serving = False
                self._node._serving.pop(self, None)
                return
            try:
                await self._perform(call, call.function)
            finally:
                queue.running = None

    async def _serve_until(self, outcome: Outcome[Any], take: Callable[[], Call | None]) -> None:
        """Wait within one of this channel's callbacks, and meanwhile run what `take` gives."""

        def attempt() -> Call | bool | None:
            if queue.on_message is not None:
                self._app.on_arrival = self._wake
            return outcome.done or take()

        queue, caller = self._callbacks, _within.get()
        outcome.on_done = self._wake
        while isinstance(call := await self._until(attempt, None, "a reply"), Call):
            try:
                await self._perform(call, call.function)
            finally:
                queue.nested.discard(call)
                _within.set(caller)

    async def _perform(self, call: Call, function: Callable[[Any], object]) -> None:
        queue = self._callbacks
        _within.set(call)
        try:
            if self._app.paused:
                self._resume()
            if (result := function(call.argument)) is not None:
                if self._node._can_await and inspect.isawaitable(result):
                    if call.to_reply is not None and call not in queue.overlapping:
                        queue.overlapping.add(call)
                        self._driver.spawn(self._overlap(call, result), bool)
                        return
                    result = await result
                callbacks.check_result(result)
                if call.to_reply is not None:
                    result = call.to_reply(result)
            if call.answer is not None:
                self._driver.send(functools.partial(call.answer.succeed, result))
        except BaseException as error:
            if self._core.inherited or _is_collected(error):
                raise
            self._call(functools.partial(queue.failed, call, error))
            if self._driver.must_propagate(error):
                raise

    async def _overlap(self, call: Call, begun: object) -> None:
        """Finish a call beside those that follow it."""
        _served.set(self)
        try:
            await self._perform(call, lambda _: begun)
        finally:
            was_full = len(self._callbacks.overlapping) >= MAX_OVERLAPPING
            self._callbacks.overlapping.discard(call)
            if was_full:
                self._wake()

    def _is_starving(self) -> bool:
        """Whether the application has kept the node from running for too long."""
        return False

    async def _give_way(self) -> None:
        """Let the node run."""

    def _disown(self) -> None:
        """This is a forked child: each further use raises."""
        self._core.inherited = self._core.closing = True
        self._app.incoming.entries.clear()
        self._app.calls.entries.clear()


def _is_collected(error: BaseException) -> bool:
    """Whether the runner itself is being closed, as it is when its loop has been dropped."""
    trace = error.__traceback__
    return isinstance(error, GeneratorExit) and trace is not None and trace.tb_next is None


C = TypeVar("C", bound=WaitingChannel)


class WaitingNode(NodeFacade[C]):
    _channel_class: type[C]

    def __init__(self, driver: Driver, stack: StackSource | None, options: NodeOptions) -> None:
        self._driver = driver
        #: The channels whose callbacks may have work, closed ones too.
        self._serving: dict[WaitingChannel, None] = {}
        #: For each close that waits for callbacks, the function that ends the wait.
        self._draining: set[Callable[[], None]] = set()
        self._inherited = False
        #: How many messages were left, once all has closed and the driver with it.
        self._left: int | None = None
        try:
            self._net = driver.call(lambda: NetNode(driver.loop, options))
        except BaseException:
            driver.close()
            raise
        super().__init__(self._net)
        process.enrol(self)
        driver.watch(self)
        self._or_close(lambda: self._net.open_all(stack))

    def _open(
        self,
        stack: StackSource,
        name: str | None,
        on_message: OnMessage | None,
        options: ChannelOptions,
    ) -> C:
        handlers = self._handlers(on_message, options)

        def open_it() -> C:
            return self._wrap(self._net.open(stack, name, options, handlers.given), handlers)

        return self._call(open_it)

    def _open_only(self, stack: StackSource, name: str | None, handlers: Handlers) -> C:
        def open_it() -> C:
            core = self._net.open_first(stack, name, handlers.given)
            return self._wrap(core, handlers, only=True)

        return self._or_close(open_it)

    def _or_close(self, function: Callable[[], T]) -> T:
        try:
            return self._call(function)
        except BaseException:
            self._give_up()
            raise

    def _make(self, core: ChannelCore, handlers: Handlers, only: bool) -> C:
        return self._channel_class(self, core, handlers, owns_node=only)

    def _call(self, function: Callable[[], T]) -> T:
        self._check_process()
        return self._driver.call(function)

    def _check_process(self) -> None:
        if self._inherited:
            raise ChannelCore.inherited_error()

    # Closing

    async def _close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Close every channel, and return how many messages were left in all."""
        return await self._close_part(None, timeout)

    async def _close_part(self, only: WaitingChannel | None, timeout: float) -> int:
        """Close one channel, or the node. It goes on by itself if the caller is cancelled."""
        if self._inherited:
            return 0  # So that a child can leave the `with` block in which it was born.
        channels = [only] if only else list(self._channels.values())
        for channel in channels:
            channel._core.closing = True
        closer = _within.get()
        queues = [each._callbacks for each in self._serving.copy()]
        if closer and not any(q.holds_runner(closer) or closer in q.overlapping for q in queues):
            closer = None
        flushed, drained = Outcome[int](), Outcome[int]()
        start = functools.partial(self._start_close, only, timeout, closer, flushed, drained)
        if self._left is None:
            self._driver.post(start)
        else:
            self._driver.call(start)
        # A callback that closes cannot wait for the callbacks.
        outcome = drained if closer is None else flushed
        if await self._outlast(outcome, timeout):
            return outcome.result()
        return max(1, sum(channel._app.outbox.backlog.count for channel in channels))

    async def _outlast(self, outcome: Outcome[int], timeout: float) -> bool:
        """Wait for the outcome, unless the node is stuck past `timeout`. That happens when a
        signal handler closes, and the code that it interrupted holds a lock, such as the log's."""
        deadline = monotonic() + timeout
        while not outcome.done:
            sleeper, alive = self._driver.sleeper(), Outcome[None]()
            outcome.on_done = sleeper.wake
            self._driver.post(functools.partial(alive.succeed, None))
            if not outcome.done:
                await sleeper.sleep(STUCK)
            if not alive.done and monotonic() >= deadline:
                break
        return outcome.done

    def _start_close(
        self,
        only: WaitingChannel | None,
        timeout: float,
        closer: Call | None,
        flushed: Outcome[int],
        drained: Outcome[int],
    ) -> None:
        def queues() -> list[Callbacks]:
            return [each._callbacks for each in ([only] if only else self._serving.copy())]

        def drain(unsent: int) -> None:
            flushed.succeed(unsent)
            self._draining.add(end)
            look(monotonic() + timeout, FIRST_LOOK)

        def look(deadline: float, pause: float) -> None:
            if monotonic() < deadline and any(each.busy for each in queues()):
                again = functools.partial(look, deadline, min(2 * pause, LATER_LOOKS))
                self._driver.loop.call_later(pause, again)
            else:
                end()

        def end() -> None:
            self._draining.discard(end)
            abandoned = sum(each.abandon(closer) for each in queues())
            if only is not None:
                drained.succeed(flushed.result() + only._callbacks.abandoned)
            else:
                drained.succeed(self._finish(flushed.result() + abandoned))

        if only is None:
            self._net.close(timeout, drain)
        else:
            self._net.close_channel(only._core, timeout, drain)

    def _finish(self, left: int) -> int:
        if self._left is None:
            self._left = left
            while self._draining:  # Their timers end with the driver.
                self._draining.pop()()
            process.forget(self)
            self._driver.close()
        return self._left

    def _give_up(self) -> None:
        """Close a node that failed to open."""
        self._start_close(None, 0, None, Outcome(), Outcome())

    # When the program ends or forks

    async def _settle(self) -> None:
        """Flush and run queued callbacks, as `close` would, but stay open."""
        deadline = monotonic() + CLOSE_TIMEOUT
        while not self._inherited and monotonic() < deadline:
            await self._driver.sleeper().sleep(LATER_LOOKS / 5)
            if not self._unsent() and not any(each._callbacks.busy for each in self._serving):
                return

    def _at_exit(self) -> None:
        self._driver.at_exit(self)

    async def _close_at_exit(self) -> None:
        if self._left is None:
            self._warn_of(await self._close(CLOSE_TIMEOUT))

    def _report_left(self) -> None:
        """The loop is gone, so nothing more can be sent or run."""
        abandoned = sum(each._callbacks.abandon(None) for each in self._serving.copy())
        self._warn_of(abandoned + self._unsent())

    def _unsent(self) -> int:
        cores = [each for each in self._net.channels.values() if each.left is None]
        return sum(core.app.accounts.unsent() for core in cores)

    def _warn_of(self, left: int) -> None:
        if left:
            log = self._net.runtime.log
            log.warning("%s: the program ended with %d messages left", self.address, left)

    def _disown(self) -> None:
        self._inherited = True
        self._net.kernel.scheduler.halt()
        channels: list[WaitingChannel] = [*self._channels.values(), *self._serving]
        for channel in channels:
            channel._disown()
