"""Runs one node's handlers, one at a time, in an order that keeps events in sequence.

Think of each event as waiting just past the session that let it go. Two rules decide which
moves next:

1. Within a direction, the event that is furthest along goes first, and the oldest among equals.
   So nothing overtakes, whichever layers it skips and whether or not it has turned back.
2. The direction changes when a handler emits against it, or when nothing else is left. So
   feedback, such as a full link, arrives before the rest of a burst is sent.

An event whose handlers emit nothing is never queued: it runs down its route in a plain loop.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from .errors import WrongThread
from .events import Event
from .routing import STOP
from .runtime import Runtime


class Owner(Protocol):
    """The scope on whose behalf a function is run."""

    closed: bool

    def failed(self, error: BaseException, event: Event | None) -> None: ...


#: Handlers, each with the context that it is to be given.
Route = tuple[tuple[Callable[[Any, Any], Any], Any], ...]


class Direction:
    """The events that wait to move one way, in a queue for each rank of session."""

    __slots__ = ("flag", "opposite", "queues", "waiting")

    def __init__(self, flag: int) -> None:
        self.flag = flag
        self.opposite = self
        #: A route and then its event, in turn. Tuples of the two would slow the garbage collector.
        self.queues: list[deque[Any]] = []
        #: Bit n is set while queue n holds something. Higher queues are further along.
        self.waiting = 0


class Scheduler:
    __slots__ = ("_runtime", "busy", "down", "emitted", "later", "thread", "thread_id", "up")

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        #: Returns the number of the present thread; and the number of the node's thread.
        self.thread_id, self.thread = runtime.thread_id, runtime.thread_id()
        self.down, self.up = Direction(1), Direction(2)
        self.down.opposite, self.up.opposite = self.up, self.down
        self.busy = False
        #: The flags of the directions in which the running handler has emitted.
        self.emitted = 0
        self.later: deque[tuple[Owner, Callable[..., object], tuple[Any, ...]]] = deque()

    def check_thread(self) -> None:
        """A node may move to another thread with its loop, so the runtime has the last word."""
        if (present := self.thread_id()) != self.thread:
            if not self._runtime.is_own_thread():
                raise WrongThread(
                    "a layer's context was used from another thread than the node's: "
                    "pass a function to `ctx.threadsafe`, and use the context in that"
                )
            self.thread = present

    def make_room(self, ranks: int) -> None:
        for direction in (self.down, self.up):
            direction.queues += [deque() for _ in range(ranks - len(direction.queues))]

    def discard(self) -> None:
        """Forget every waiting event."""
        for direction in (self.down, self.up):
            direction.waiting = 0
            for queue in direction.queues:
                queue.clear()

    def halt(self) -> None:
        """Run no handler or timer ever again."""
        self.busy, self.later = True, deque(maxlen=0)

    def call(self, scope: Owner, function: Callable[..., object], *arguments: Any) -> None:
        """Run `function` as a handler is run, once no event is waiting."""
        if self.thread_id() != self.thread:
            self.check_thread()
        if self.busy:
            self.later.append((scope, function, arguments))
        elif not scope.closed:
            self.busy, self.emitted = True, 0
            try:
                function(*arguments)
            except Exception as error:
                scope.failed(error, None)
            finally:
                self.busy = False
            if self.emitted or self.later:
                self.drain(self.down)

    def drain(self, direction: Direction) -> None:
        """Run all that waits, beginning in this direction."""
        self.busy = True
        try:
            while True:
                if not direction.waiting:
                    direction = direction.opposite
                self.emitted = 0
                if waiting := direction.waiting:
                    rank = waiting.bit_length() - 1
                    queue = direction.queues[rank]
                    # This queue stays the furthest along until something is emitted.
                    while queue and not self.emitted:
                        route, event = queue.popleft(), queue.popleft()
                        if not queue:
                            direction.waiting = waiting ^ (1 << rank)
                        try:
                            for handler, ctx in route:
                                if handler(event, ctx) is STOP:
                                    break
                                if self.emitted:
                                    # Fall in behind what the handler emitted.
                                    (ctx.down if direction is self.down else ctx.up)(event)
                                    break
                        except Exception as error:
                            ctx.failed(error, event)
                    if self.emitted and self.emitted & direction.opposite.flag:
                        direction = direction.opposite
                elif self.later:
                    scope, function, arguments = self.later.popleft()
                    direction = self.down
                    try:
                        if not scope.closed:
                            function(*arguments)
                    except Exception as error:
                        scope.failed(error, None)
                else:
                    return
        finally:
            self.busy = False
