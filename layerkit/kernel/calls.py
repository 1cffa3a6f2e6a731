"""Events that are answered, and events for the application."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import attrs

from .errors import Cancelled, LayerkitError
from .events import Event, Message

T = TypeVar("T")


class Caller(Protocol):
    """The context that first sent a call on its way."""

    def soon(self, function: Callable[..., object], *arguments: Any) -> None: ...

    def check_thread(self) -> None: ...


class CallState:
    """Kept apart from the event, so that a subclass may be frozen and name its fields freely."""

    __slots__ = ("caller", "cancelled", "done", "error", "on_cancel", "on_done", "value")

    def __init__(self) -> None:
        self.done = self.cancelled = False
        self.value: Any = None
        self.error: BaseException | None = None
        self.caller: Caller | None = None
        self.on_done: tuple[Callable[[Any], object], ...] = ()
        self.on_cancel: tuple[Callable[[], object], ...] = ()

    def end(self, call: Event, value: Any, error: BaseException | None) -> None:
        if self.caller is not None:
            self.caller.check_thread()
        if self.done:
            return
        self.value, self.error, self.done = value, error, True
        on_cancel, on_done, self.on_cancel, self.on_done = self.on_cancel, self.on_done, (), ()
        if self.cancelled:
            for function in on_cancel:
                self.run(function)
        for listener in on_done:
            self.run(listener, call)

    def cancel(self, call: Event, error: BaseException) -> None:
        if not self.done:
            self.cancelled = True
            self.end(call, None, error)

    def result(self) -> Any:
        if not self.done:
            raise LayerkitError("the call has not ended yet: read its result in `on_done`")
        if self.error is not None:
            raise self.error
        return self.value

    def run(self, function: Callable[..., object], *arguments: Any) -> None:
        """Run a listener after the present handler, so that no layer is re-entered."""
        if self.caller is None:
            function(*arguments)
        else:
            self.caller.soon(function, *arguments)


@attrs.define(eq=False)
class Call(Event, Generic[T]):
    """An event that is answered. `Call[int]` is one whose answer is an int.

    The layer that takes a call returns `STOP`, and calls `succeed` or `fail` then or later. A call
    ends exactly once: a second answer, or one that comes after a cancellation, is ignored. The
    application sends calls down with `channel.call`, and answers those that come up with the
    callback that it gave to `on`. Layers may also call each other.
    """

    #: Added to the error when the call times out or its channel closes, to tell the caller what
    #: may have happened all the same.
    if_abandoned: ClassVar[str] = ""
    #: True if the answer has to wait for the channel's own callbacks, as that of `submit` does.
    #: Waiting for such a call inside `on_message` is then an error instead of a deadlock.
    needs_callbacks: ClassVar[bool] = False

    call_state: CallState = attrs.field(factory=CallState, init=False, repr=False)

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        # Two calls with equal fields are still two calls, in a list or as keys.
        cls.__eq__, cls.__ne__ = object.__eq__, object.__ne__  # type: ignore[method-assign]
        cls.__hash__ = object.__hash__

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    def succeed(self, value: T | None = None) -> None:
        """End the call with this answer."""
        self.call_state.end(self, value, None)

    def fail(self, error: BaseException) -> None:
        """End the call with an error, which the caller raises."""
        if not isinstance(error, BaseException):
            raise TypeError(f"`fail` takes an exception, not {type(error).__name__}")
        self.call_state.end(self, None, error)

    def end_like(self, other: Call[Any]) -> None:
        """End the call as `other` has ended. `inner.on_done(outer.end_like)` chains two calls."""
        self.call_state.end(self, other.call_state.value, other.call_state.error)

    def on_cancel(self, function: Callable[[], object]) -> None:
        """Call `function()` if the caller stops waiting: it timed out, cancelled, or closed."""
        state = self.call_state
        if not state.done:
            state.on_cancel += (function,)
        elif state.cancelled:
            state.run(function)

    def on_done(self, function: Callable[[Self], object]) -> None:
        """Call `function(call)` once the call has ended, however it did."""
        state = self.call_state
        if state.done:
            state.run(function, self)
        else:
            state.on_done += (function,)

    def cancel(self) -> None:
        """Stop waiting for a call that this layer made. It ends with `Cancelled`."""
        self.call_state.cancel(self, Cancelled(f"the call {type(self).__name__} was cancelled"))

    @property
    def done(self) -> bool:
        """Whether the call has ended."""
        return self.call_state.done

    @property
    def cancelled(self) -> bool:
        """Whether it ended because its caller stopped waiting."""
        return self.call_state.cancelled

    @property
    def error(self) -> BaseException | None:
        """The error with which the call ended, if it did."""
        return self.call_state.error

    def result(self) -> T:
        """The answer of a call that has ended. Raises its error, if it failed."""
        return self.call_state.result()  # type: ignore[no-any-return]


@attrs.define(eq=False)
class MessageCall(Call[T]):
    """A call that carries one of the application's messages, which the channel treats as it does
    any other: the payload is checked, copied and passed through the codec.

    Going down, the call waits for flow control as a `send` of its message would. Going up, it
    stands for a peer's request: coroutine callbacks serve several at once, and the answer waits
    for flow control as a `send` to the message's `source` would.
    """

    #: True if the answer is a payload too, and so passes through the codec. None never does.
    answers_with_payload: ClassVar[bool] = False

    message: Message
    #: Going down, the channel sets this if a callback is waiting for the call. Going up, it lets
    #: a waiting callback serve the call out of turn, so that a circle of calls does not deadlock.
    nested: bool = attrs.field(default=False, kw_only=True)


@attrs.define
class Indication(Event):
    """An event that goes up to the application, which takes it with `on`."""

    #: True if each one replaces the one before, as a view or a leader does. The channel then keeps
    #: the last one, for `channel.latest` and for callbacks that are added later.
    is_state: ClassVar[bool] = False
