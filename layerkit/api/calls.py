"""The calls that the application has made and that have not ended yet."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

from layerkit.kernel import Call, ChannelClosed, Context, LayerkitError, MessageCall, SendError
from layerkit.kernel.errors import describe_error
from layerkit.toolkit.timers import Deadlines

from .backlog import BacklogEntry
from .intake import Intake
from .outbox import Outbox

#: Calls that may be under way in one channel.
MAX_CALLS = 65536

#: Takes a call's answer and None, or else None and its error.
Done = Callable[[Any, BaseException | None], object]


class _Pending:
    __slots__ = ("deadline", "done", "entry", "timeout")

    def __init__(self, done: Done, timeout: float, deadline: float) -> None:
        self.done, self.timeout, self.deadline = done, timeout, deadline
        #: Its place in the backlog, if it has had to wait.
        self.entry: BacklogEntry | None = None


class PendingCalls:
    """Sees to it that each call ends: by a layer's answer, at its timeout, or with the channel."""

    def __init__(self, ctx: Context, outbox: Outbox, intake: Intake) -> None:
        self._ctx, self._outbox, self._intake = ctx, outbox, intake
        self._pending: dict[Call[Any], _Pending] = {}
        self._deadlines = Deadlines(ctx, self._expire)
        #: Once the channel has ended, the error of every later call.
        self._refusal: LayerkitError | None = None

    def __len__(self) -> int:
        return len(self._pending)

    def start(self, call: Call[Any], timeout: float, done: Done) -> None:
        state = call.call_state
        if self._refusal is not None or len(self._pending) >= MAX_CALLS:
            too_many = SendError(f"{MAX_CALLS} calls are under way in this channel already")
            state.done, state.error = True, copy.copy(self._refusal or too_many)
        if state.done:
            done(None, state.error)
            return
        pending = self._pending[call] = _Pending(done, timeout, self._deadlines.add(timeout))
        state.on_done = (self._ended, *state.on_done)
        self._intake.expect_answer(+1)
        pending.entry = self._outbox.call(call)

    def end_all(self, error: LayerkitError, *, tell_layers: bool = True) -> None:
        """End every call with this error, and every later one."""
        self._refusal = self._refusal or error
        for call in list(self._pending):
            own = copy.copy(error)
            if call.if_abandoned and isinstance(error, ChannelClosed):
                own.args = (f"{error}: {call.if_abandoned}",)
            if tell_layers:
                call.call_state.cancel(call, own)
            else:
                self._pending.pop(call).done(None, own)

    def _ended(self, call: Call[Any]) -> None:
        if (pending := self._pending.pop(call, None)) is None:
            return
        self._intake.expect_answer(-1)
        if pending.entry is not None and call.call_state.cancelled:
            self._outbox.withdraw(pending.entry)
        value, error = call.call_state.value, call.call_state.error
        codec = self._intake.codec
        if codec and value is not None and getattr(call, "answers_with_payload", False):
            try:
                value = codec.decode(value)
            except Exception as cause:
                text = f"the codec refused the answer to {_name(call)}: {describe_error(cause)}"
                value, error = None, LayerkitError(text)
        pending.done(value, error)

    def _expire(self, now: float) -> float:
        following = math.inf
        for call, pending in list(self._pending.items()):
            if pending.deadline > now:
                following = min(following, pending.deadline)
                continue
            text = f"{_name(call)} timed out after {pending.timeout:g} s"
            fate = call.if_abandoned and f": {call.if_abandoned}"
            call.call_state.cancel(call, TimeoutError(text + fate))
        return following


def _name(call: Call[Any]) -> str:
    to = call.message.to if isinstance(call, MessageCall) else None
    return f"the call {type(call).__name__}{f' to {to}' if to else ''}"
