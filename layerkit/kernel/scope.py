"""Timers, counters and slow work for something that lives in a node, and what a node shares."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from .batch import Batch, copies_of
from .calls import Call
from .errors import LayerkitError, Malformed
from .events import Event, Sendable
from .notices import HandlerFailed, Mismatch
from .routing import STOP, Stop
from .runtime import Cancellable, Runtime
from .scheduler import Scheduler

T = TypeVar("T")

#: For each node: calls of `work` that may be unfinished, and of `threadsafe` that may be waiting.
MAX_WORK, MAX_POSTED = 16384, 65536


class Observer(Protocol):
    """Watches a node from outside its layers, for traces, reports and the monitor."""

    def handling(self, ctx: Any, direction: int, event: Event) -> None: ...

    def dropped(self, scope: Scope, event: Event | None, reason: str) -> None: ...


class Identity:
    """Where a node was asked to listen, where it does, and the address by which peers know it."""

    def __init__(self, listen: str | None, advertise: str | None) -> None:
        #: The addresses that the application gave as `listen` and `advertise`, if it did.
        self.listen, self.advertise = listen, advertise
        #: If `listen` is the start of a range, the ports of that range.
        self.ports: range | None = None
        #: Where the node's first transport listens, once one does.
        self.bound: str | None = None


class NodeState:
    """What all the scopes of one node share."""

    def __init__(self, runtime: Runtime, listen: str | None, advertise: str | None) -> None:
        self.runtime = runtime
        self.identity = Identity(listen, advertise)
        self.address = advertise or listen or "127.0.0.1:0"
        self.scheduler = Scheduler(runtime)
        self.services: dict[str, Any] = {}
        self.observer: Observer | None = None
        self.scopes: dict[Scope, None] = {}
        self.unfinished_work = 0
        #: One entry for each call of `threadsafe` that waits. Any thread may append to it.
        self.posted: deque[None] = deque()
        #: While something is being attempted, the errors by which layers have refused it.
        self.refusals: list[LayerkitError] | None = None

    def notify(self, notice: object) -> None:
        """Tell the applications of all the node's channels."""
        raise NotImplementedError

    def escalate(self, failure: HandlerFailed, place: str) -> None:
        """Let a failure refuse what is being attempted, or end a strict run."""
        if self.refusals is not None and isinstance(failure.error, LayerkitError):
            self.refusals.append(failure.error)
        elif self.runtime.strict:
            if not getattr(failure.error, "__notes__", None):  # The innermost place says most.
                failure.error.add_note(
                    f"in `{failure.layer}`, handling {failure.event}, on {self.address}{place}"
                )
            raise failure.error


class SessionCounters:
    """A session's counts, and its drops by reason."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}
        self.dropped: dict[str, int] = {}


class Timer:
    """A pending call. It is cancelled when its context closes."""

    __slots__ = ("_function", "_handle", "_period", "_scope")

    def __init__(
        self, scope: Scope, delay: float, function: Callable[[], object], period: float | None
    ) -> None:
        scope.check_thread()
        self._scope, self._function, self._period = scope, function, period
        self._handle: Cancellable | None = None
        if not scope.closed:
            scope._timers[self] = None
            self._handle = scope.runtime.call_later(delay, self._fire)

    @property
    def pending(self) -> bool:
        """Whether it has yet to go off. Inside the function given to `after`, it is false."""
        return self._handle is not None

    def cancel(self) -> None:
        if self._handle is not None:
            self._scope.check_thread()
            self._handle.cancel()
            self._end()

    def _fire(self) -> None:
        scope, function = self._scope, self._function
        if self._period is None:
            self._end()
        else:
            self._handle = scope.runtime.call_later(self._period, self._fire)
        scope._scheduler.call(scope, function)

    def _end(self) -> None:
        # Drop the function: it often refers to the timer's owner, which would make a cycle.
        self._handle, self._function = None, _nothing
        del self._scope._timers[self]


def _nothing() -> None:
    pass


class Scope:
    """The part of a context that belongs to no channel: clocks, timers, counters and slow work."""

    # A simulation has a dozen for each node, and a dict of this size would take 1.6 kB.
    __slots__ = (
        *("__dict__", "__weakref__", "_node", "_ordered", "_scheduler", "_timers", "address"),
        *("closed", "counts", "dropped", "identity", "name", "random", "runtime", "services"),
    )

    def __init__(self, node: NodeState, name: str, counters: SessionCounters) -> None:
        self._node, self._scheduler = node, node.scheduler
        self.name = name
        #: What `count` and `drop` have added up, by name and by reason.
        self.counts, self.dropped = counters.counts, counters.dropped
        self.runtime = node.runtime
        self.random = node.runtime.random
        #: The address by which peers know this node.
        self.address = node.address
        self.identity = node.identity
        #: What belongs to the whole node, whichever sessions use it, such as a transport's port.
        self.services = node.services
        self.closed = False
        self._timers: dict[Timer, None] = {}
        #: For each unfinished piece of ordered work, oldest first: a list that gets its ending.
        self._ordered: deque[list[Callable[[], object]]] | None = None
        node.scopes[self] = None

    @property
    def now(self) -> float:
        """Seconds on a clock that never steps."""
        return self.runtime.now()

    @property
    def wall_time(self) -> float:
        """Seconds since 1970. This clock can step, so do not measure with it."""
        return self.runtime.wall_time()

    def entropy(self, size: int) -> bytes:
        """Bytes fit for keys and nonces."""
        return self.runtime.entropy(size)

    def announce(self, address: str, bound: str | None = None) -> None:
        """For a transport: peers know this node as `address` from now on. Give `bound` if the
        socket listens at another address than that."""
        self._node.address, self.identity.bound = address, bound or address
        for scope in self._node.scopes:
            scope.address = address

    def new_scope(self, name: str) -> Scope:
        """Timers and counters for one of the node's `services`. Whoever makes it closes it."""
        return Scope(self._node, name, SessionCounters())

    # Time and threads

    def after(self, seconds: float, function: Callable[[], object]) -> Timer:
        """Call `function()` once. Zero seconds means once the input at hand has been handled."""
        return Timer(self, max(seconds, 0), function, None)

    def every(self, seconds: float, function: Callable[[], object]) -> Timer:
        """Call `function()` again and again, also after it has raised."""
        if not seconds > 0:
            raise ValueError(f"a period must be above zero, not {seconds}")
        return Timer(self, seconds, function, seconds)

    def soon(self, function: Callable[..., object], *arguments: Any) -> None:
        """Call `function` as soon as no event is under way in this node.

        Callbacks from `runtime` enter a layer this way. It also lets a layer see what came of the
        events that it emitted before it emits more.
        """
        self._scheduler.call(self, function, *arguments)

    def work(
        self,
        function: Callable[[], T],
        then: Callable[[T], object],
        ordered: bool = False,
        *,
        failed: Callable[[BaseException], object] | None = None,
    ) -> None:
        """Run `function()` on one of the node's worker threads, and `then(result)` on the node.

        The function may block, and must touch neither the layer nor its context. With `ordered`,
        the calls of `then` come in the order of the calls of `work`. If the function raises,
        `failed(error)` is called instead; by default that is reported as a handler's error is.
        """

        def finished(result: Any, error: BaseException | None) -> None:
            node.unfinished_work -= 1
            if error is None:
                slot.append(functools.partial(then, result))
            elif failed is not None:
                slot.append(functools.partial(failed, error))
            else:
                slot.append(functools.partial(self.failed, error, None, "its work"))
            while queue and queue[0]:
                self.soon(queue.popleft()[0])
            release()

        self.check_thread()
        node = self._node
        if node.unfinished_work >= MAX_WORK:
            raise LayerkitError(f"{MAX_WORK} pieces of work are unfinished on this node already")
        if ordered and self._ordered is None:
            self._ordered = deque()
        slot: list[Callable[[], object]] = []
        queue = self._ordered if ordered and self._ordered is not None else deque()
        queue.append(slot)
        node.unfinished_work += 1
        release = self._delay_closing()
        self.runtime.work(function, finished)

    def threadsafe(self, function: Callable[..., object], *arguments: Any) -> None:
        """Have `function` called on the node. It is the only member that another thread may use."""

        def run() -> None:
            posted.pop()
            self.soon(function, *arguments)

        if len(posted := self._node.posted) >= MAX_POSTED:
            raise LayerkitError(f"{MAX_POSTED} calls from other threads already wait for the node")
        posted.append(None)
        self.runtime.call_from_thread(run)

    def check_thread(self) -> None:
        """Raise `WrongThread` unless this is the thread on which the node runs."""
        self._scheduler.check_thread()

    # Counting and reporting

    def count(self, name: str, amount: int = 1) -> None:
        """Add to a counter in `stats()`."""
        counts = self.counts
        counts[name] = counts.get(name, 0) + amount

    def drop(self, event: Event | None, reason: str, amount: int | None = None) -> Stop:
        """Record that an event was discarded. Returns `STOP`, for a handler to return. A batch
        counts as its rows, unless an `amount` is given."""
        if amount is None:
            amount = len(event) if isinstance(event, Batch) else 1
        elif not amount:
            return STOP
        dropped = self.dropped
        dropped[reason] = dropped.get(reason, 0) + amount
        if self._node.observer is not None:
            for each in copies_of(event) if isinstance(event, Batch) else [event]:
                self._node.observer.dropped(self, each, reason)
        if isinstance(event, Call):
            event.fail(LayerkitError(f"`{self.name}` dropped the {type(event).__name__}: {reason}"))
        return STOP

    def notify(self, notice: object) -> None:
        """Tell the application, through `notices()` and the log."""
        self.check_thread()
        self._node.notify(notice)

    def failed(self, error: BaseException, event: Event | None, doing: str = "a timer") -> None:
        """Account for an error as if the handler of `event` had raised it. With no event, `doing`
        says what failed."""
        is_answer = isinstance(event, Call) and not event.call_state.done
        if isinstance(event, Call):
            event.fail(error)
        if isinstance(error, Malformed):
            self.drop(event, "malformed")
            if isinstance(event, Sendable) and event.source is not None:
                detail = f"`{self.name}` cannot read its {type(event).__name__}: {error}"
                self.notify(Mismatch(event.source, detail))
            return
        if is_answer and isinstance(error, LayerkitError):  # The layer has refused the call.
            return
        self.count("errors")
        if event is not None:
            self.drop(event, "handler_failed")
        notice = HandlerFailed(self.name, type(event).__name__ if event else doing, error)
        if not is_answer:
            self._node.escalate(notice, self._place())
        if not self._node.refusals:
            self.notify(notice)

    def close(self) -> None:
        """End a scope that `new_scope` made, and its timers."""
        self.closed = True
        self._node.scopes.pop(self, None)
        for timer in list(self._timers):
            timer.cancel()

    def _delay_closing(self) -> Callable[[], None]:
        """Make the channel's `close` wait, if there is a channel, until the result is called."""
        return _nothing

    def _place(self) -> str:
        return ""
