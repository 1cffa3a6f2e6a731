"""The application's callbacks: which are accepted, their one order, and what becomes of each.

A queued call ends in one of three ways. It returns; it raises, which is a notice; or it is still
queued or running when `close` runs out of time, and is counted.
"""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Callable
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any, Protocol

from layerkit.kernel import ChannelClosed, ConfigError, Context, Event, LayerkitError, Message
from layerkit.kernel.notices import Undelivered

from .inbox import Inbox

OnMessage = Callable[[Message], object]

#: Requests that may be served one within another, and coroutines that may serve at one time.
MAX_NESTED, MAX_OVERLAPPING = 32, 1024

_GENERATOR = "a generator, whose body would never run: take the `yield` out of it"
_COROUTINE = "a coroutine, which this API cannot await: use `def`, or `layerkit.aio`"


class Answer(Protocol):
    """Takes what came of a call, as an `Outcome` does."""

    def succeed(self, value: Any) -> None: ...

    def fail(self, error: BaseException) -> None: ...


class Call:
    """One call of a callback. What it returns or raises goes to `answer`, if there is one.

    A call with `to_reply` serves a request. That turns its result into a payload, and if it is a
    coroutine, later calls do not wait for it.
    """

    __slots__ = ("answer", "argument", "function", "to_reply")

    #: In an inbox, nothing makes it obsolete.
    key = None

    def __init__(
        self,
        function: Callable[[Any], object],
        argument: Any,
        answer: Answer | None = None,
        to_reply: Callable[[Any], Any] | None = None,
    ) -> None:
        self.function, self.argument = function, argument
        self.answer, self.to_reply = answer, to_reply


class Owner(Protocol):
    """The `app` session, as its callbacks see it."""

    ctx: Context
    incoming: Inbox
    calls: Inbox

    def pause(self) -> None: ...

    def callback_failed(self, call: Call) -> None: ...


class Callbacks:
    """A channel's queue of calls. With `on_message` the queue is the inbox itself, so that other
    calls keep their places among the messages. One runner takes from it, on any thread.

    A callback that waits for a reply holds up the runner. The peer's handler may need a reply from
    this node in turn, so such *nested* requests are served by the callback that waits.
    """

    def __init__(
        self, owner: Owner, on_message: OnMessage | None, on_added: Callable[[], object]
    ) -> None:
        self._owner, self._on_added = owner, on_added
        self.on_message = on_message
        self.queue = owner.calls if on_message is None else owner.incoming
        #: Requests that were passed over while another's handler waited for its `submit`.
        self._deferred: deque[Call] = deque()
        #: The call that has been taken and has not ended. Its runner clears this.
        self.running: Call | None = None
        #: Other calls that have begun: those that a waiting callback runs, and coroutines that
        #: the runner has left behind.
        self.nested: set[Call] = set()
        self.overlapping: set[Call] = set()
        #: The nested requests in the queue; and those that have been taken out of turn.
        self._urgent: dict[Call, None] = {}
        self._taken: set[Call] = set()
        #: Calls that `close` gave up on.
        self.abandoned = 0

    @property
    def has_more(self) -> bool:
        return bool(self.queue.entries or self._deferred)

    @property
    def busy(self) -> bool:
        with self.queue.lock:
            return self.has_more or bool(self.overlapping) or self.running is not None

    def holds_runner(self, call: Call) -> bool:
        return call is self.running or call in self.nested

    def add(self, call: Call, body: Any = None, nested: bool = False) -> None:
        """Queue a call that holds on to `body`."""
        if nested:
            self._urgent[call] = None
        if self.queue.put(call, body):
            self._owner.pause()
        self._on_added()

    def take(self) -> Call | None:
        """The next call, which is now `running`."""
        with self.queue.lock:
            while self.queue.entries or self._deferred:
                call = self._deferred.popleft() if self._deferred else self.queue.take()
                if type(call) is not Call:
                    assert self.on_message is not None
                    call = Call(self.on_message, call)
                elif call in self._taken:
                    self._taken.remove(call)
                    continue
                elif self._urgent:
                    self._urgent.pop(call, None)
                self.running = call
                return call
        return None

    def take_delivery(self) -> Call | None:
        """`take_nested`, or else the next call that is not a request. It is for the handler of a
        request that waits for its own message to be applied."""
        with self.queue.lock:
            if (urgent := self.take_nested()) is not None:
                return urgent
            while self.queue.entries:
                call = self.queue.take()
                if type(call) is not Call:
                    assert self.on_message is not None
                    call = Call(self.on_message, call)
                elif call.to_reply is not None:
                    self._deferred.append(call)
                    continue
                self.nested.add(call)
                return call
        return None

    def take_nested(self) -> Call | None:
        """A nested request, out of turn. Whoever runs it then takes it out of `nested`."""
        with self.queue.lock:
            for call in list(self._urgent):
                del self._urgent[call]
                self._taken.add(call)
                self.nested.add(call)
                if len(self.nested) > MAX_NESTED:
                    call.function = _too_deep
                return call
        return None

    def failed(self, call: Call, error: BaseException) -> None:
        if call.answer is not None:
            call.answer.fail(error)
        event = call.argument if isinstance(call.argument, Event) else None
        self._owner.ctx.failed(error, event, type(call.argument).__name__)
        self._owner.callback_failed(call)

    def abandon(self, closer: Call | None) -> int:
        """Give up on the calls that are left, and return their number. `closer` is the call that
        asked for the close, if one did: that it is still running is no loss."""
        with self.queue.lock:
            queued = [self.queue.take() for _ in range(len(self.queue.entries))]
            queued, self._deferred = [*self._deferred, *queued], deque()
            queued = [each for each in queued if type(each) is not Call or each not in self._taken]
            unfinished = len({self.running, *self.overlapping} - {None, closer})
            self.running, self.overlapping, self._urgent = None, set(), {}
        top = self._owner.ctx
        for each in queued:
            if isinstance(each, Call) and each.answer is not None:
                each.answer.fail(ChannelClosed(f"the channel `{top.channel}` is closed"))
            top.drop(each if isinstance(each, Event) else None, "callback_abandoned")
        if left := len(queued) + unfinished:
            reason = "the channel closed before its callbacks had finished"
            top.notify(Undelivered(top.address, len(queued), unfinished, reason))
        self.abandoned += left
        return left


def _too_deep(request: Message) -> None:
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
