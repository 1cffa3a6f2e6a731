"""The part of a channel's interface that knows no particular layer, behind all four APIs.

The coroutines are private, because each API offers them in its own form.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, Self, TypeVar

from layerkit.api.callbacks import Job
from layerkit.api.channel import ChannelCore
from layerkit.api.outcome import Outcome
from layerkit.kernel import Call, Event, Indication, LayerkitError, MessageCall

from .driver import Driver
from .options import check_callback
from .runner import Runner, within
from .waiting import Waits, seconds

T = TypeVar("T")
E = TypeVar("E", bound=Event)
State = TypeVar("State", bound=Indication)

#: Seconds for which an answer is awaited by default.
TIMEOUT = 30.0

#: A call's answer and None, or else None and its error.
Ending = tuple[Any, BaseException | None]


def answer(endings: list[Ending]) -> Any:
    """The answer of a single call. Raises its error."""
    ((value, error),) = endings
    if error is not None:
        raise error
    return value


class Subscription:
    """What `subscribe` and `on` return. It is in force at once; awaiting it changes nothing."""

    def __init__(self, cancel: Callable[[], object]) -> None:
        self._cancel = cancel

    def cancel(self) -> None:
        """Undo it. Doing so again, or after the channel has closed, has no effect."""
        self._cancel()

    def __await__(self) -> Generator[Any, None, Self]:
        yield from ()
        return self


class BaseChannel:
    _runner: Runner

    def __init__(self, core: ChannelCore, driver: Driver) -> None:
        self._core, self._app, self._driver = core, core.app, driver
        self._intake, self._callbacks = core.app.intake, core.app.intake.callbacks
        self._waits = Waits(core, driver)
        self._app.on_change = self._waits.changed
        #: How much of the listeners' `news` the callbacks are known to have had.
        self._news_seen = 0

    @property
    def name(self) -> str:
        """The name by which this channel meets its peers' channels."""
        return self._core.name

    @property
    def address(self) -> str:
        """The address by which peers know this node."""
        return self._core.node.address

    @property
    def monitor_url(self) -> str | None:
        """The node's live page, with its token, if it was opened with `monitor`."""
        return getattr(self._core.node.services.get("monitor"), "url", None)

    def subscribe(self, topic: str | None = None, where: str | None = None) -> Subscription:
        """Receive messages on `topic` whose payload matches `where`; with neither, all of them."""
        cancel = self._on_node(lambda: self._core.subscribe(topic, where))
        return Subscription(lambda: self._on_node(cancel))

    def on(self, kind: type[E], callback: Callable[[E], object]) -> Subscription:
        """Call `callback` with each `Indication` or `Call` of this class that the layers send up,
        in turn with `on_message`. Every callback gets an indication. A call is answered by the one
        that was added last, with what it returns or raises."""
        check_callback(kind, callback, can_await=self._driver.can_await)
        cancel = self._on_node(lambda: self._app.listeners.add(kind, callback))
        return Subscription(lambda: self._on_node(cancel))

    def latest(self, kind: type[State]) -> State | None:
        """The last indication of a class that declares `is_state`, if one has come."""
        return self._app.listeners.latest(kind)  # type: ignore[no-any-return]

    def signal(self, event: Event) -> None:
        """Send a local event down the stack, and raise the `LayerkitError` of a layer that
        refuses it. The layers have handled it by the time this returns."""
        self._on_node(lambda: self._core.signal(event))

    def configure(self, settings: Mapping[str, Any]) -> None:
        """Change live parameters on this node, as in `{"gossip.fanout": 6}`. It makes all the
        changes, or raises `ConfigError` and makes none."""
        self._on_node(lambda: self._core.configure(settings))

    def stats(self) -> dict[str, dict[str, Any]]:
        """The counters and state of each session, by its name."""
        return self._on_node(self._core.stats)

    def notices(self) -> list[Any]:
        """What the channel has had to report since the last call."""
        return self._on_node(self._core.notices)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} on {self.address}>"

    def _on_node(self, function: Callable[[], T]) -> T:
        if self._core.inherited:
            raise self._core.inherited_error()
        return self._driver.call(function)

    def _start(self, call: Call[Any], *, timeout: float | None = None) -> Any:
        """Send a call down the stack without waiting, and return a future for its answer.
        Cancelling the future cancels the call."""
        limit = seconds(timeout)
        self._core.prepare_call(call)
        future, settle = self._driver.future(functools.partial(self._cancel, [call]))
        self._driver.send(functools.partial(self._app.calls.start, call, limit, settle))
        return future

    async def _call(self, call: Call[T], *, timeout: float | None = TIMEOUT) -> T:
        """Send a call down the stack, in order with this caller's sends, and return its answer.

        Raises the error with which a layer failed it, `TimeoutError` or `ChannelClosed`. If no
        layer takes it, that is a `ConfigError`.
        """
        limit = seconds(timeout)
        self._core.prepare_call(call)
        return answer(await self._await_calls([call], limit))  # type: ignore[no-any-return]

    async def _await_calls(self, calls: Sequence[Call[Any]], limit: float) -> list[Ending]:
        """Start one or more calls that have been prepared, and wait until all have ended."""

        def start() -> None:
            for number, call in enumerate(calls):
                self._app.calls.start(call, limit, functools.partial(ended, number))

        def ended(number: int, value: Any, error: BaseException | None) -> None:
            endings[number] = value, error
            if len(endings) == len(calls):
                outcome.succeed(None)

        endings: dict[int, Ending] = {}
        outcome: Outcome[None] = Outcome()  # Subscripting the class would cost a microsecond.
        sleeper = self._driver.sleeper()
        outcome.on_done = sleeper.wake
        serving = None if (inside := within.get()) is None else self._plan_wait(calls, *inside)
        try:
            self._driver.send(start, is_awaited=True)
            if serving is None:
                await sleeper.sleep(None)
            else:
                await serving[0].serve_until(outcome, serving[1])
        finally:
            if not outcome.done:
                self._cancel(calls)
        return [endings[number] for number in range(len(calls))]

    def _plan_wait(
        self, calls: Sequence[Call[Any]], job: Job, runner: Runner
    ) -> tuple[Runner, Callable[[], Job | None]] | None:
        """A callback is about to wait for these calls. If that holds up its runner, return the
        runner and the source of the jobs that the callback must run meanwhile."""
        for call in calls:
            if isinstance(call, MessageCall):
                call.nested = True
        if not runner.queue.holds_runner(job):
            return None
        if runner is not self._runner or not calls[0].needs_callbacks:
            return None if runner.serves_nested else (runner, runner.queue.take_nested)
        if job.peer is None:
            raise LayerkitError(
                f"this callback would wait for a {type(calls[0]).__name__} that is answered only "
                "after it has returned: use `send` here, or `start`, or call from elsewhere"
            )
        return runner, runner.queue.take_delivery

    def _cancel(self, calls: Sequence[Call[Any]]) -> None:
        def cancel() -> None:
            for call in calls:
                Call.cancel(call)

        self._driver.send(cancel)

    async def _ready(self, timeout: float | None = None) -> None:
        """Wait until the channel has joined, its subscriptions are in effect, and its callbacks
        have had what the layers had for them by then."""
        self._core.check_alive()
        began, app = self._driver.now(), self._app
        try:
            await self._waits.until(lambda: app.ready, timeout, "ready")
        except TimeoutError as error:
            holders = ", ".join(map(str, self._core.bound.holds.ready.copy()))
            raise TimeoutError(f"{error}{holders and f', waiting for {holders}'}") from None
        news, inside, queue = app.listeners.news, within.get(), self._callbacks
        has_callbacks = queue.on_message is not None or queue.busy
        if news > self._news_seen and has_callbacks and not (inside and inside[1] is self._runner):
            seen = Outcome[None]()
            marker = Job(lambda _: self._driver.send(lambda: seen.succeed(None)), Event())
            self._driver.send(lambda: queue.add(marker), is_awaited=True)
            await self._waits.result(seen, timeout, "ready", began)
            self._news_seen = news
