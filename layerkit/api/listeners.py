"""The callbacks given to `on`, and how the calls and indications that come up reach them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from layerkit import events
from layerkit.kernel import Call, ChannelClosed, Event, Indication, LayerkitError, MessageCall
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.errors import NoHandler, Rejected, describe_error
from layerkit.kernel.notices import HandlerFailed, InboxFull, Undelivered
from layerkit.kernel.schema import per_class
from layerkit.toolkit import Alarm

from .callbacks import Job
from .intake import Intake
from .outbox import Outbox

Callback = Callable[[Any], object]

#: Seconds for which an unread inbox may stop peers' calls before there is a notice.
DEAF_AFTER = 2.0


class Listeners:
    def __init__(self, ctx: Place, intake: Intake, outbox: Outbox) -> None:
        self._ctx, self._intake, self._outbox = ctx, intake, outbox
        self._callbacks = intake.callbacks
        #: Each callback in force, oldest first, with the class that it takes.
        self._table: dict[object, tuple[type[Event], Callback]] = {}
        #: The callbacks for each class of event that has come.
        self._found: dict[type, list[Callback]] = {}
        #: The last indication of each class that declares `is_state`.
        self._states: dict[type, Indication] = {}
        #: The calls that have been queued for a callback, and not answered.
        self._accepted: dict[Call[Any], None] = {}
        #: Goes up whenever something is queued that callbacks must have had before `ready`.
        self.news = 0
        #: For reports: called with each indication, on the node, as it comes.
        self.tap: Callable[[Indication], object] | None = None
        self._deafness = Alarm(ctx)
        intake.on_stopped = lambda: self._deafness.set(DEAF_AFTER, self._report_deafness)

    def add(self, kind: type[Event], callback: Callback) -> Callable[[], None]:
        """Returns the function that takes the callback out again."""

        def remove() -> None:
            self._table.pop(remove, None)
            self._found.clear()

        self._table[remove] = kind, callback
        self._found.clear()
        self._ctx.down(events.CallbackAdded(kind))
        for state in [each for each in self._states.values() if isinstance(each, kind)]:
            self._queue(Job(callback, state))
        return remove

    def latest(self, kind: type[Indication]) -> Any:
        """Any thread may call this."""
        state = self._states.get(_state_class(kind))
        return state if isinstance(state, kind) else None

    def indicate(self, event: Indication) -> None:
        callbacks = self._callbacks_for(type(event))
        if event.is_state:
            self._states[_state_class(type(event))] = event
        elif not callbacks:
            self._ctx.drop(event, "no_handler")
        if self.tap is not None:
            self.tap(event)
        if callbacks and self._intake.is_overrun and not self._intake.keeps_all:
            self._ctx.drop(event, "inbox_full")
            self._ctx.notify(Undelivered(self._ctx.address, 1, 0, "the inbox is full"))
            return
        for callback in callbacks:
            self._queue(Job(callback, event))

    def ask(self, call: Call[Any]) -> None:
        """The callback that was added last answers a call."""
        callbacks = self._callbacks_for(type(call))
        if not callbacks:
            error = NoHandler(f"the application has no callback for {type(call).__name__}")
            self._refuse(call, "no_handler", error)
        elif not isinstance(call, MessageCall):
            self.accept(call)
            self._queue(Job(callbacks[-1], call, call))
        elif self._intake.paused and self._intake.is_overrun:
            self._refuse(call, "inbox_full", LayerkitError("its inbox is full, so it ran nothing"))
        else:
            self._serve(call, callbacks[-1])

    def accept(self, call: Call[Any]) -> None:
        """A callback is going to answer this call, so `close` waits for that."""
        self._accepted[call] = None
        call.call_state.on_done += (self._forget,)

    # What came of a job. These are called where the node runs.

    def succeeded(self, job: Job, value: Any) -> None:
        if (call := job.call) is not None:
            self._answer(job, functools.partial(call.succeed, value), value)

    def failed(self, job: Job, error: BaseException) -> None:
        ctx, call = self._ctx, job.call
        if call is not None:
            self._answer(job, functools.partial(call.fail, error), None)
        if isinstance(error, Rejected):
            ctx.count("rejected")
            return
        event = job.event if job.peer is None else job.event.message
        # A wrapper that passes on only a part of the event says what that is.
        given = getattr(job.function, "passes_on", type(event).__name__)
        notice = HandlerFailed(ctx.name, given, error)
        ctx.count("errors")
        ctx.drop(None if event is call else event, "handler_failed")
        ctx.notify(notice)
        ctx.down(told := events.CallbackFailed(job.event, error))
        self._intake.resume()
        if call is None and not told.mended:
            ctx.bound.node.escalate(notice, f", channel {ctx.channel}")

    # Closing

    @property
    def may_yet_answer(self) -> bool:
        """Whether an accepted call can still be answered. None can if the callback that has called
        `close` holds up the others."""
        closer = self._callbacks.closer
        if closer is None:
            return bool(self._accepted)
        others = self._accepted.keys() - {closer.call}
        return bool(others) and not self._callbacks.holds_runner(closer)

    @property
    def unanswered(self) -> int:
        """How many peers' calls await an answer."""
        return sum(isinstance(each, MessageCall) for each in self._accepted)

    def close(self) -> None:
        for call in list(self._accepted):
            error = ChannelClosed(f"the channel `{self._ctx.channel}` is closed")
            call.call_state.cancel(call, error)

    def _serve(self, call: MessageCall[Any], callback: Callback) -> None:
        body = call.message.payload
        if (codec := self._intake.codec) is not None:
            try:
                call.message.payload = codec.decode(body)
            except Exception as error:
                text = f"its codec refused the payload: {describe_error(error)}"
                self._refuse(call, "undecodable", LayerkitError(text))
                return
        self._accepted[call] = None
        call.call_state.on_cancel += (functools.partial(self._forget, call),)
        self._callbacks.add(Job(callback, call, call), body)

    def _answer(self, job: Job, give: Callable[[], object], body: Any) -> None:
        if job.peer is None:
            give()
        elif job.call in self._accepted:
            del self._accepted[job.call]
            self._outbox.answer(give, job.peer, body)

    def _forget(self, call: Call[Any]) -> None:
        self._accepted.pop(call, None)

    def _refuse(self, call: Call[Any], reason: str, error: LayerkitError) -> None:
        call.fail(error)
        if isinstance(call, MessageCall):
            self._ctx.drop(call.message, reason)

    def _queue(self, job: Job) -> None:
        self.news += 1
        self._callbacks.add(job)

    def _callbacks_for(self, kind: type) -> list[Callback]:
        if kind not in self._found:
            self._found[kind] = [
                each for its, each in self._table.values() if issubclass(kind, its)
            ]
        return self._found[kind]

    def _report_deafness(self) -> None:
        is_unread = not self._intake.is_reading and self._callbacks.on_message is None
        if is_unread and any(issubclass(kind, Call) for kind, _ in self._table.values()):
            self._ctx.notify(InboxFull(len(self._intake.inbox.entries)))


@per_class
def _state_class(kind: type) -> type:
    """The base of `kind` that declared `is_state`. Its subclasses replace each other."""
    return next((each for each in kind.__mro__ if vars(each).get("is_state")), kind)
