"""What the nodes of the three APIs on real sockets have in common: above all, how they close."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any, TypeVar

from layerkit.api.callbacks import Callbacks, OnMessage
from layerkit.api.channel import CLOSE_TIMEOUT, FIRST_LOOK, LATER_LOOKS, ChannelCore
from layerkit.api.outcome import Outcome
from layerkit.config.loading import StackSource

from . import process
from .net_node import NetNode
from .node import BaseNode
from .options import NodeOptions, OpenOptions, check_keywords
from .runner import within
from .socket_channel import SocketChannel, warn_of
from .socket_driver import SocketDriver
from .socket_runner import SocketRunner
from .waiting import seconds

T = TypeVar("T")
C = TypeVar("C", bound=SocketChannel)

#: Seconds without a sign of life from the node after which an overdue `close` stops waiting.
STUCK = 2.0


def node_options(options: OpenOptions) -> Any:
    """Those of the arguments of `open` that are for the node that it makes."""
    check_keywords(options, OpenOptions)
    return {key: value for key, value in options.items() if key in NodeOptions.__annotations__}


class SocketNode(BaseNode[C]):
    _channel_class: type[C]
    _core: NetNode
    _driver: SocketDriver

    def __init__(
        self, driver: SocketDriver, stack: StackSource | None, options: NodeOptions
    ) -> None:
        #: The runners that may have work, those of closed channels too.
        self._runners: dict[SocketRunner, None] = {}
        #: For each close that waits for callbacks, the function that ends the wait.
        self._draining: set[Callable[[], None]] = set()
        self._inherited = False
        #: How many messages were left, once all has closed and the driver with it.
        self._left: int | None = None
        try:
            check_keywords(options, NodeOptions)
            core = driver.call(lambda: NetNode(driver.loop, options))
        except BaseException:
            driver.close()
            raise
        super().__init__(core, driver, options.get("meta"))
        process.enrol(self)
        driver.watch(self)
        if stack is not None:
            self._or_close(lambda: core.open_all(stack, self._setup(None, {})))

    def _open_only(
        self,
        stack: StackSource,
        name: str | None,
        on_message: OnMessage | None,
        options: Mapping[str, Any],
    ) -> C:
        def open_it() -> C:
            setup = self._setup(on_message, options)
            return self._wrap(self._core.open_first(stack, name, setup), only=True)

        return self._or_close(open_it)

    def _or_close(self, function: Callable[[], T]) -> T:
        try:
            return self._on_node(function)
        except BaseException:
            self._give_up()
            raise

    def _make(self, core: ChannelCore, only: bool) -> C:
        return self._channel_class(self, core, owns_node=only)

    def _on_node(self, function: Callable[[], T]) -> T:
        if self._inherited:
            raise ChannelCore.inherited_error()
        return self._driver.call(function)

    # Closing

    async def _close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Close every channel, and return how many messages were left in all."""
        return await self._close_part(None, timeout)

    async def _close_part(self, only: SocketChannel | None, timeout: float) -> int:
        """Close one channel, or the node. It goes on by itself if the caller is cancelled."""
        if self._inherited:
            return 0  # So that a child can leave the `with` block in which it was born.
        timeout, channels = seconds(timeout), [only] if only else list(self._channels.values())
        for channel in channels:
            channel._core.closing = True
        closer = None
        if (inside := within.get()) is not None and (runner := inside[1]) in self._runners:
            job, queue = inside[0], runner.queue
            if queue.holds_runner(job) or job in queue.overlapping:
                closer = job
                if only is None or only._runner is runner:
                    queue.closer = job
        flushed, drained = Outcome[int](), Outcome[int]()
        start = functools.partial(self._start_close, only, timeout, flushed, drained)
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
        only: SocketChannel | None,
        timeout: float,
        flushed: Outcome[int],
        drained: Outcome[int],
    ) -> None:
        def queues() -> list[Callbacks]:
            return [each.queue for each in ([only._runner] if only else self._runners.copy())]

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
            abandoned = sum(each.abandon() for each in queues())
            if only is not None:
                drained.succeed(flushed.result() + only._callbacks.abandoned)
            else:
                drained.succeed(self._finish(flushed.result() + abandoned))

        if only is None:
            self._core.close(timeout, drain)
        else:
            self._core.close_channel(only._core, timeout, drain)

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
        self._start_close(None, 0, Outcome(), Outcome())

    # When the program ends or forks

    async def _settle(self) -> None:
        """Flush and run queued callbacks, as `close` would, but stay open."""
        deadline = monotonic() + CLOSE_TIMEOUT
        while not self._inherited and monotonic() < deadline:
            await self._driver.sleeper().sleep(LATER_LOOKS / 5)
            if not self._unsent() and not any(each.queue.busy for each in self._runners):
                return

    def _at_exit(self) -> None:
        self._driver.at_exit(self)

    async def _close_at_exit(self) -> None:
        if self._left is None:
            warn_of(self._core.kernel, "the program", await self._close(CLOSE_TIMEOUT))

    def _report_left(self) -> None:
        """The loop is gone, so nothing more can be sent or run."""
        abandoned = sum(each.queue.abandon() for each in self._runners.copy())
        warn_of(self._core.kernel, "the program", abandoned + self._unsent())

    def _unsent(self) -> int:
        cores = [each for each in self._core.channels.values() if each.left is None]
        return sum(core.unsent() for core in cores)

    def _leave_block(self, left: int) -> None:
        warn_of(self._core.kernel, "a `with` block", left)

    def _disown(self) -> None:
        self._inherited = True
        self._core.kernel.scheduler.halt()
        for channel in self._channels.values():
            channel._disown()
        for runner in self._runners:
            runner.disown()
