"""The application's end of a channel with agreed views: `message.view`, `submit` and `state=`."""

from __future__ import annotations

import copy
import math
from typing import Any, Protocol

import attrs

from layerkit.kernel import ConfigError, Context, Event, LayerkitError, Message
from layerkit.kernel.notices import Gap
from layerkit.layers.common.events import Skipped
from layerkit.layers.common.members import View
from layerkit.layers.common.replication import (
    Belated,
    KeepsState,
    Reinstate,
    Restore,
    StateLost,
    Submitted,
    Subsumed,
    TakeSnapshot,
)
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.toolkit.timers import Deadlines

from . import callbacks
from .callbacks import Call, Callbacks
from .outcome import Outcome


class State(Protocol):
    """What `state=` takes. Both methods run where `on_message` does, in their turn."""

    def snapshot(self) -> Any:
        """The state as a payload of any size. It is not changed until it has been read."""

    def restore(self, snapshot: Any) -> object: ...


def check_state(state: Any, *, can_await: bool) -> None:
    for name in () if state is None else ("snapshot", "restore"):
        if isinstance(state, type) or not callable(getattr(state, name, None)):
            raise ConfigError("state: give an object with `snapshot()` and `restore(snapshot)`")
        callbacks.check(f"state.{name}", getattr(state, name), can_await=can_await)


class ResultLost(LayerkitError, TimeoutError):
    """A submitted message has been applied, but not here. Like a timeout, it leaves no result."""


@attrs.define
class Delivered(Message):
    """A message as it is received where views are agreed."""

    wire_name = "delivered"
    view: View | None = attrs.field(default=None, eq=False, repr=False)


class _Snapshot:
    """Tells the layer what came of `snapshot`."""

    def __init__(self, event: TakeSnapshot) -> None:
        self._done = event.done

    def succeed(self, value: Any) -> None:
        self._done([value], None)  # In a list, which is empty from a member with no state.

    def fail(self, error: BaseException) -> None:
        self._done(None, None if isinstance(error, ResultLost) else error)


class _Restoration:
    def __init__(self, event: Restore) -> None:
        self._done = event.done

    def succeed(self, value: Any) -> None:
        self._done()

    fail = succeed


class Replica:
    """A callback that raises may have left the state half changed. So what is queued behind it is
    given up, and nothing more is applied until another member has given its state."""

    def __init__(self, ctx: Context) -> None:
        self._ctx, self._own = ctx, ctx.address
        self._echoes, self._has_primary = "loopback" in ctx.below, "primary" in ctx.below
        self.queue: Callbacks | None = None
        self._state: State | None = None
        #: The view to which the messages that come now belong.
        self._view = View()
        #: Who waits for each submitted message, until when, and for how long that is.
        self._tickets: dict[int, tuple[Outcome[Any], float, float]] = {}
        self._deadlines = Deadlines(ctx, self._expire)
        self._last_ticket = new_incarnation(ctx) << 24
        #: Whether the state is not to be trusted; and whether a `Restore` came before it was given.
        self._is_lost = self._missed_restore = False
        #: Whether the last view that the application got was made up here, of this node alone.
        self._seems_alone = False
        #: After a failure: the restore and the message that follows it, which must both succeed.
        self._on_trial: list[object] | None = None

    def keep(self, state: State) -> None:
        self._state = state
        self._ctx.down(KeepsState())
        if self._missed_restore:
            self._lose_state()

    def issue(self, outcome: Outcome[Any], left: float, timeout: float) -> int:
        """A ticket for a message whose sender waits for `left` of its `timeout`. The outcome
        withdraws it as it is settled."""
        self._last_ticket += 1
        deadline = self._deadlines.add(left)
        self._tickets[self._last_ticket] = outcome, deadline, timeout
        return self._last_ticket

    def withdraw(self, ticket: int) -> None:
        self._tickets.pop(ticket, None)

    def end(self, error: LayerkitError) -> None:
        for outcome, _, _ in list(self._tickets.values()):
            outcome.fail(copy.copy(error))

    def view_changed(self, view: View) -> View:
        """Returns it as the application should get it."""
        if self._seems_alone:
            others = tuple(each for each in view.members if each != self._own)
            view, self._seems_alone = attrs.evolve(view, joined=others, left=()), False
        if view.primary or not self._has_primary:
            self._view = view
        return view

    def _expire(self, now: float) -> float:
        for outcome, deadline, timeout in list(self._tickets.values()):
            if deadline <= now:
                outcome.fail(timed_out(timeout))
        return min((deadline for _, deadline, _ in self._tickets.values()), default=math.inf)

    def admit(self, event: Message, view: View) -> tuple[Message | None, Outcome[Any] | None]:
        """The message as the application gets it, if it does; and who waits for its result."""
        waiter = None
        if event.source == self._own and event.to is None:
            if type(event) is Submitted:
                waiter = self._tickets.get(event.ticket, (None,))[0]
            elif not self._echoes:
                return None, None
        if self._is_lost and event.to is None:
            self._ctx.drop(event, "no_state")
            if waiter is not None:
                waiter.fail(_result_lost())
            return None, None
        message = _new(Delivered)
        message.payload, message.topic, message.key = event.payload, event.topic, event.key
        message.source, message.header_stack = event.source, event.header_stack
        message.to = message.obsolescence = message.message_envelope = None
        message.size_on_arrival = 0
        message.view = self._view if event.to is None else view
        if self._on_trial is not None and len(self._on_trial) == 1:
            self._on_trial.append(message)
        return message, waiter

    def handle(self, event: Event) -> None:
        match event:
            case Belated():
                self._view = event.view
            case Subsumed(message=Submitted(ticket=ticket)) if ticket in self._tickets:
                self._tickets[ticket][0].fail(_result_lost())
            case Skipped() if self._state is None:
                self._ctx.notify(Gap(event.source, event.count))
            case Reinstate():
                self._is_lost = False
            case TakeSnapshot():
                self._take_snapshot(event)
            case Restore():
                self._restore(event)

    def recovers_from(self, call: Call) -> bool:
        """Whether a failure of this call is mended by fetching the state again."""
        return self._state is not None and isinstance(call.argument, Delivered | Restore)

    def failed(self, call: Call) -> None:
        if not self.recovers_from(call):
            return
        if any(each is call or each is call.argument for each in self._on_trial or ()):
            self._lose_state("its callback has failed twice at one place")
        else:
            self._lose_state()

    def _take_snapshot(self, event: TakeSnapshot) -> None:
        state, answer = self._state, _Snapshot(event)
        if self._is_lost:
            event.done(None, None)
        elif state is None or self.queue is None:
            event.done([], None)
        else:
            self.queue.add(Call(lambda _: state.snapshot(), event, answer))

    def _restore(self, event: Restore) -> None:
        state = self._state
        if state is None or self.queue is None:
            self._missed_restore = True
            event.done()
            return

        def restore(_: Restore) -> object:
            snapshot, event.snapshot = event.snapshot, None
            if event.trouble is not None:
                raise LayerkitError(event.trouble)
            if snapshot == []:
                raise LayerkitError("the member that gave the state was opened without `state=`")
            return state.restore(snapshot[0])

        call = Call(restore, event, _Restoration(event))
        if self._is_lost:
            self._on_trial = [call]
        self._is_lost = False
        self.queue.add(call)

    def _lose_state(self, for_good: str | None = None) -> None:
        def depends_on_state(entry: object) -> bool:
            argument = entry.argument if isinstance(entry, Call) else entry
            return isinstance(argument, Delivered | View | TakeSnapshot | Restore)

        assert self.queue is not None
        self._is_lost, self._on_trial = True, None
        removed = self.queue.queue.remove_if(depends_on_state)
        if removed:
            self._ctx.drop(None, "no_state", len(removed))
        calls = [each for each in removed if isinstance(each, Call)]
        for call in calls:
            if call.answer is not None:
                call.answer.fail(_result_lost())
        if (unseen := next((e for e in calls if isinstance(e.argument, View)), None)) is not None:
            # It has not come to that view with the others, so it is shown that it has left them.
            view, own = unseen.argument, self._own
            stayed = [each for each in view.members if each != own and each not in view.joined]
            alone = View({own: view.members[own]}, (), (*stayed, *view.left), view.epoch)
            self.queue.add(Call(unseen.function, alone))
            self._seems_alone = True
        self._ctx.down(StateLost(for_good))


def timed_out(timeout: float) -> TimeoutError:
    return TimeoutError(f"`submit` timed out after {timeout:g} s: the message may still be applied")


def _result_lost() -> ResultLost:
    return ResultLost(
        "the message has been applied, but this node had lost its state, so there is no result"
    )


_new = object.__new__
