"""What a layer is handed with each event: its place in a channel, timers, counters and more."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .errors import Malformed
from .events import Event, Sendable
from .layer import DOWN, STOP, UP, Stop
from .notices import HandlerFailed, Mismatch

if TYPE_CHECKING:
    from .bound_channel import BoundChannel, Session
    from .kernel import Kernel
    from .runtime import Cancellable
    from .scheduler import Route


class SessionCounters:
    """A session's counts, and its drops by reason."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}
        self.dropped: dict[str, int] = {}


class Timer:
    """A pending call. It is cancelled with its scope."""

    __slots__ = ("_function", "_handle", "_period", "_scope")

    def __init__(
        self, scope: Scope, delay: float, function: Callable[[], object], period: float | None
    ) -> None:
        self._scope, self._function, self._period = scope, function, period
        self._handle: Cancellable | None = None
        if not scope.closed:
            scope.timers[self] = None
            self._handle = scope.runtime.call_later(delay, self._fire)

    def cancel(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
            self._end()

    def _fire(self) -> None:
        scope, function = self._scope, self._function
        if self._period is None:
            self._end()
        else:
            self._handle = scope.runtime.call_later(self._period, self._fire)
        scope.scheduler.call(scope, function)

    def _end(self) -> None:
        # Its owner often keeps it. Letting go of the function spares the collector that cycle.
        self._handle, self._function = None, _spent
        del self._scope.timers[self]


def _spent() -> None:
    """The function of a timer that has ended."""


class Scope:
    """Timers, counters and failure handling for something that lives in a node for a while."""

    def __init__(self, node: Kernel, name: str, counters: SessionCounters) -> None:
        self.node = node
        self.name = name
        self.counters = counters
        self.runtime = node.runtime
        self.random = node.runtime.random
        self.scheduler = node.scheduler
        self.timers: dict[Timer, None] = {}
        self.closed = False

    @property
    def now(self) -> float:
        """Seconds on a clock that never steps."""
        return self.runtime.now()

    @property
    def wall_time(self) -> float:
        """Seconds since 1970. This clock can step, so do not measure with it."""
        return self.runtime.wall_time()

    @property
    def address(self) -> str:
        """The address by which peers know this node."""
        return self.node.address

    def entropy(self, size: int) -> bytes:
        """Bytes fit for keys and nonces."""
        return self.runtime.entropy(size)

    def after(self, seconds: float, function: Callable[[], object]) -> Timer:
        """Call `function()` once. After zero seconds means when the input at hand is handled."""
        return Timer(self, max(seconds, 0), function, None)

    def every(self, seconds: float, function: Callable[[], object]) -> Timer:
        """Call `function()` again and again, also after it has raised."""
        if not seconds > 0:
            raise ValueError(f"a period must be above zero, not {seconds}")
        return Timer(self, seconds, function, seconds)

    def soon(self, function: Callable[..., object], *arguments: Any) -> None:
        """Call `function` as soon as no event is under way in this node.

        Callbacks from `runtime` enter a layer this way, and it lets a layer see what came of
        the events that it emitted before it emits more.
        """
        self.scheduler.call(self, function, *arguments)

    def count(self, name: str, amount: int = 1) -> None:
        """Add to a counter in `stats()`."""
        counts = self.counters.counts
        counts[name] = counts.get(name, 0) + amount

    def drop(self, event: Event | None, reason: str, amount: int = 1) -> Stop:
        """Record that an event was discarded. Returns `STOP`, for a handler to return."""
        dropped = self.counters.dropped
        dropped[reason] = dropped.get(reason, 0) + amount
        if self.node.observer is not None:
            self.node.observer.dropped(self, event, reason)
        return STOP

    def notify(self, notice: object) -> None:
        """Tell the application, through `notices()` and the log."""
        for channel in self._audience():
            channel.notify(notice)

    def failed(self, error: BaseException, event: Event | None, doing: str = "a timer") -> None:
        """Account for an error that escaped from the handling of `event`, or else from `doing`."""
        if isinstance(error, Malformed):
            self.drop(event, "malformed")
            if isinstance(event, Sendable) and event.source is not None:
                detail = f"`{self.name}` cannot read its {type(event).__name__}: {error}"
                self.notify(Mismatch(event.source, detail))
            return
        self.count("errors")
        if event is not None:
            self.drop(event, "handler_failed")
        notice = HandlerFailed(self.name, type(event).__name__ if event else doing, error)
        self.node.escalate(notice, [channel.name for channel in self._audience()])
        if not self.node.refusing:
            self.notify(notice)

    def close(self) -> None:
        self.closed = True
        for timer in list(self.timers):
            timer.cancel()

    def _audience(self) -> list[BoundChannel]:
        return list(self.node.channels.values())


class Context(Scope):
    """One session's place in one channel."""

    def __init__(self, bound: BoundChannel, session: Session, position: int) -> None:
        super().__init__(bound.node, session.name, session.counters)
        self.bound = bound
        self.session = session
        self.position = position
        #: The link properties that the layers below give in this channel.
        self.below = bound.below[position]
        #: The layer's events as bytes and back, for a relay that carries them unopened.
        #: `decode` raises `Malformed`.
        self.encode = bound.codec.encode
        self.decode = bound.codec.decode
        self._routes_down: dict[type, Route] = {}
        self._routes_up: dict[type, Route] = {}
        self._queue_down: deque[Any]
        self._queue_up: deque[Any]
        self._bit_down = self._bit_up = 0

    @property
    def channel(self) -> str:
        """The channel's name."""
        return self.bound.name

    @property
    def layers_above(self) -> list[Any]:
        """The layers between this one and the application, top first. Read their declarations,
        and leave their state alone."""
        return [each.session.layer for each in self.bound.contexts[1 : self.position]]

    def down(self, event: Event) -> None:
        """Send a new or held event on from this layer, towards the network."""
        try:
            route = self._routes_down[type(event)]
        except KeyError:
            route = self._routes_down[type(event)] = self.bound.route(self, DOWN, type(event))
        scheduler = self.scheduler
        if scheduler.busy:
            if not (queue := self._queue_down):
                scheduler.down.waiting |= self._bit_down
            queue.append(route)
            queue.append(event)
            scheduler.emitted |= 1
            return
        # Every `send` starts here, so it is worth a copy of the loop in `Scheduler.drain`.
        scheduler.busy, scheduler.emitted = True, 0
        try:
            for handler, ctx in route:
                if handler(event, ctx) is STOP:
                    break
                if scheduler.emitted:
                    ctx.down(event)
                    break
        except Exception as error:
            ctx.failed(error, event)
        finally:
            scheduler.busy = False
        if scheduler.emitted or scheduler.later:
            scheduler.drain(scheduler.up if scheduler.emitted & 2 else scheduler.down)

    def up(self, event: Event) -> None:
        """Send a new or held event on from this layer, towards the application."""
        try:
            route = self._routes_up[type(event)]
        except KeyError:
            route = self._routes_up[type(event)] = self.bound.route(self, UP, type(event))
        scheduler = self.scheduler
        if not (queue := self._queue_up):
            scheduler.up.waiting |= self._bit_up
        queue.append(route)
        queue.append(event)
        scheduler.emitted |= 2
        if not scheduler.busy:
            scheduler.drain(scheduler.up)

    def rank(self, height: int, depth: int) -> None:
        """Take the scheduler's queues for a session this far from the bottom and the top."""
        self._queue_down, self._bit_down = self.scheduler.down.queues[depth], 1 << depth
        self._queue_up, self._bit_up = self.scheduler.up.queues[height], 1 << height

    def forget_routes(self) -> None:
        self._routes_down.clear()
        self._routes_up.clear()

    def _audience(self) -> list[BoundChannel]:
        return [self.bound]


class SessionContext(Context):
    """The context of `on_open` and `on_close`. It emits into the session's oldest channel."""

    def follow(self) -> None:
        oldest = self.session.contexts[0]
        self.bound, self.position = oldest.bound, oldest.position
        self.encode, self.decode = oldest.encode, oldest.decode
        self.below = oldest.below

    def down(self, event: Event) -> None:
        self.bound.contexts[self.position].down(event)

    def up(self, event: Event) -> None:
        self.bound.contexts[self.position].up(event)

    def _audience(self) -> list[BoundChannel]:
        return [ctx.bound for ctx in self.session.contexts] or [self.bound]
