"""The application's callbacks: which are accepted, their one order, and what becomes of each.

A queued call ends in one of three ways. It returns; it raises, which is a notice; or it is still
queued or running when `close` runs out of time, and is counted.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from layerkit.kernel import ConfigError, Event, Message
from layerkit.kernel.notices import Undelivered

from .channel import ChannelCore
from .inbox import Inbox
from .outcome import Outcome

OnMessage = Callable[[Message], object]

_GENERATOR = "a generator, whose body would never run: take the `yield` out of it"
_COROUTINE = "a coroutine, which this API cannot await: use `def`, or `layerkit.aio`"


class Call:
    """One call of a callback. What it returns or raises goes to `answer`, if there is one."""

    __slots__ = ("answer", "argument", "function")

    #: In an inbox, nothing makes it obsolete.
    key = None

    def __init__(
        self, function: Callable[[Any], object], argument: Any, answer: Outcome[Any] | None = None
    ) -> None:
        self.function, self.argument, self.answer = function, argument, answer


class Callbacks:
    """A channel's queue of calls. With `on_message` the queue is the inbox itself, so that other
    calls keep their places among the messages. One runner takes from it, on any thread."""

    def __init__(
        self, core: ChannelCore, on_message: OnMessage | None, on_added: Callable[[], object]
    ) -> None:
        self._core, self._on_added = core, on_added
        self.on_message = on_message
        app = core.app
        self.queue = Inbox(app.inbox, app.inbox_bytes) if on_message is None else app.incoming
        #: The call that has been taken and has not ended. Its runner clears this.
        self.running: Call | None = None
        #: Calls that `close` gave up on.
        self.abandoned = 0

    @property
    def busy(self) -> bool:
        with self.queue.lock:
            return bool(self.queue.entries) or self.running is not None

    def add(self, call: Call, body: Any = None) -> bool:
        """Queue a call that holds on to `body`, and say whether the queue is now full."""
        full = self.queue.put(call, body)
        self._on_added()
        return full

    def take(self) -> Call | None:
        """The next call, which is now `running`."""
        with self.queue.lock:
            if not self.queue.entries:
                return None
            call = self.queue.take()
            if type(call) is not Call:
                assert self.on_message is not None
                call = Call(self.on_message, call)
            self.running = call
        return call

    def failed(self, call: Call, error: BaseException) -> None:
        if call.answer is not None:
            call.answer.fail(error)
        event = call.argument if isinstance(call.argument, Event) else None
        self._core.bound.contexts[0].failed(error, event)

    def abandon(self, closer: Call | None) -> int:
        """Give up on the calls that are left, and return their number. `closer` is the call that
        asked for the close, if one did: that it is still running is no loss."""
        with self.queue.lock:
            queued = [self.queue.take() for _ in range(len(self.queue.entries))]
            unfinished = int(self.running not in (None, closer))
            self.running = None
        top = self._core.bound.contexts[0]
        for each in queued:
            if isinstance(each, Call) and each.answer is not None:
                each.answer.fail(self._core.closed_error())
            top.drop(each if isinstance(each, Event) else None, "callback_abandoned")
        if left := len(queued) + unfinished:
            reason = "the channel closed before its callbacks had finished"
            top.notify(Undelivered(top.address, len(queued), unfinished, reason))
        self.abandoned += left
        return left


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
