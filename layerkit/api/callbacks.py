"""The queue of the application's callbacks, which run one at a time and in one order.

A queued job ends in one of three ways. It returns; it raises, which is a notice; or it is still
queued or running when `close` runs out of time, and is counted.
"""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Callable
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from layerkit.kernel import Call, ConfigError, Context, Event, LayerkitError, Message, MessageCall
from layerkit.kernel.notices import Undelivered

from .inbox import Inbox

OnMessage = Callable[[Message], object]

#: Peers' calls that may be served one within another, and by coroutines at one time.
MAX_NESTED, MAX_OVERLAPPING = 32, 1024

_GENERATOR = "a generator, whose body would never run: take the `yield` out of it"
_COROUTINE = "a coroutine, which this API cannot await: use `def`, or `layerkit.aio`"


class Job:
    """One run of a callback with one event. What it returns or raises answers `call`, if there
    is one. `peer` is set if that is a peer's call, and is then where the answer goes."""

    __slots__ = ("call", "event", "function", "peer")

    #: An inbox reads this to find obsolete messages. Nothing makes a job obsolete.
    key = None

    def __init__(
        self, function: Callable[[Any], object], event: Any, call: Call[Any] | None = None
    ) -> None:
        self.function, self.event, self.call = function, event, call
        self.peer = (event.message.source or "") if isinstance(event, MessageCall) else None

    @property
    def is_withdrawn(self) -> bool:
        """Whether its event is a call for which nobody waits any more."""
        return self.call is self.event and self.call is not None and self.call.call_state.done


class Callbacks:
    """With `on_message` the queue is the inbox itself, so that jobs keep their places among the
    messages. One runner takes from it, on any thread.

    A callback that waits for a peer's answer holds up the runner. The peer may need an answer from
    this node in turn, so the waiting callback serves such *nested* calls itself.
    """

    def __init__(self, ctx: Context, inbox: Inbox, on_full: Callable[[], object]) -> None:
        self._ctx, self._inbox, self._on_full = ctx, inbox, on_full
        #: Called when a job has been added.
        self.on_added: Callable[[], object] = bool
        self.on_message: OnMessage | None = None
        self.queue = Inbox(inbox.limit, inbox.limit_bytes)
        #: Peers' calls that `take_delivery` has passed over.
        self._deferred: deque[Job] = deque()
        #: The job that has been taken and has not ended. Its runner clears this.
        self.running: Job | None = None
        #: Other jobs that have begun: those that a waiting callback runs, and coroutines that
        #: the runner has left behind.
        self.nested: set[Job] = set()
        self.overlapping: set[Job] = set()
        #: The nested calls in the queue; and those that have been taken out of turn.
        self._urgent: dict[Job, None] = {}
        self._taken: set[Job] = set()
        #: The job that has called `close`, if one has; and the jobs that `close` gave up on.
        self.closer: Job | None = None
        self.abandoned = 0

    def deliver_to(self, on_message: OnMessage) -> None:
        """Messages go to this callback from now on, in one queue with the jobs."""
        while self.queue is not self._inbox and self.queue.entries:
            self._inbox.put(self.queue.take(), None)
        self.on_message, self.queue = on_message, self._inbox

    @property
    def has_more(self) -> bool:
        return bool(self.queue.entries or self._deferred)

    @property
    def busy(self) -> bool:
        with self.queue.lock:
            return self.has_more or bool(self.overlapping) or self.running is not None

    def holds_runner(self, job: Job) -> bool:
        return job is self.running or job in self.nested

    def add(self, job: Job, body: Any = None) -> None:
        """Queue a job that holds on to the payload `body`."""
        if job.peer is not None and job.event.nested:
            self._urgent[job] = None
        if self.queue.put(job, body):
            self._on_full()
        self.on_added()

    def take(self) -> Job | None:
        """The next job, which is now `running`."""
        with self.queue.lock:
            while self.queue.entries or self._deferred:
                job = self._deferred.popleft() if self._deferred else self.queue.take()
                if type(job) is not Job:
                    assert self.on_message is not None
                    job = Job(self.on_message, job)
                elif not self._claim(job):
                    continue
                self.running = job
                return job
        return None

    def take_delivery(self) -> Job | None:
        """`take_nested`, or else the next job that does not serve a peer. It is for a callback that
        serves a peer, and waits for a call that `needs_callbacks`."""
        with self.queue.lock:
            if (urgent := self.take_nested()) is not None:
                return urgent
            while self.queue.entries:
                job = self.queue.take()
                if type(job) is not Job:
                    assert self.on_message is not None
                    job = Job(self.on_message, job)
                elif job.peer is not None:
                    self._deferred.append(job)
                    continue
                elif job.is_withdrawn:
                    continue
                self.nested.add(job)
                return job
        return None

    def take_nested(self) -> Job | None:
        """A nested call, out of turn. Whoever runs it then takes it out of `nested`."""
        with self.queue.lock:
            for job in list(self._urgent):
                del self._urgent[job]
                self._taken.add(job)
                self.nested.add(job)
                if len(self.nested) > MAX_NESTED:
                    job.function = _too_deep
                return job
        return None

    def recall(self, unwanted: Callable[[Event], bool]) -> list[Event]:
        """Take out what waits and is `unwanted`. For a job that has a call, that is returned."""

        def is_unwanted(entry: Any) -> bool:
            if type(entry) is not Job:
                return unwanted(entry)
            return entry.peer is None and unwanted(entry.event)

        removed = []
        for queue in dict.fromkeys([self._inbox, self.queue]):
            with queue.lock:
                removed += queue.remove_if(is_unwanted)
        return [(each.call or each.event) if type(each) is Job else each for each in removed]

    def abandon(self) -> int:
        """Give up on the jobs that are left, and return their number. That the `closer` is still
        running is no loss, and peers' calls were counted when the channel closed."""
        with self.queue.lock:
            queued = [self.queue.take() for _ in range(len(self.queue.entries))]
            queued = [each for each in queued if type(each) is not Job or not each.is_withdrawn]
            begun = {self.running, *self.overlapping} - {self.closer}
            unfinished = sum(job is not None and not job.is_withdrawn for job in begun)
            self.running, self.overlapping, self._urgent = None, set(), {}
            self._deferred.clear()
        ctx = self._ctx
        for each in queued:
            ctx.drop(each if isinstance(each, Event) else None, "callback_abandoned")
        if left := len(queued) + unfinished:
            reason = "the channel closed before its callbacks had finished"
            ctx.notify(Undelivered(ctx.address, len(queued), unfinished, reason))
        self.abandoned += left
        return left

    def _claim(self, job: Job) -> bool:
        """Whether a job whose turn has come is still to be run."""
        if job in self._taken:
            self._taken.remove(job)
            return False
        if self._urgent:
            self._urgent.pop(job, None)
        return not job.is_withdrawn


def _too_deep(event: object) -> None:
    raise LayerkitError(f"{MAX_NESTED} handlers here already wait for one another's replies")


def check(name: str, function: object, *, can_await: bool) -> None:
    """Refuse a callback that this API cannot run."""
    if function is None:
        return
    if not callable(function):
        raise ConfigError(f"`{name}` must be a function, not {type(function).__name__}")
    for each in (function, type(function).__call__):
        if inspect.isgeneratorfunction(each) or inspect.isasyncgenfunction(each):
            raise ConfigError(f"`{name}` is {_GENERATOR}")
        if inspect.iscoroutinefunction(each) and not can_await:
            raise ConfigError(f"`{name}` is {_COROUTINE}")


def check_result(result: object) -> None:
    """Refuse work that a callback only described, as a `lambda` around an `async def` does."""
    if isinstance(result, CoroutineType):
        result.close()
        raise ConfigError(f"the callback returned {_COROUTINE}")
    if isinstance(result, GeneratorType | AsyncGeneratorType):
        raise ConfigError(f"the callback returned {_GENERATOR}")
