"""The application's end of a stack with agreed views: `message.view`, `submit` and `state=`."""

from __future__ import annotations

import functools
from typing import Any

import attrs

from layerkit import (
    SPLIT,
    STOP,
    Batch,
    Call,
    ChannelInit,
    ConfigError,
    Context,
    Event,
    Layer,
    LayerkitError,
    Message,
    Rejected,
    Stop,
    down,
    events,
    up,
)
from layerkit.events import Deliver, NewView, Restore, TakeSnapshot, View
from layerkit.layers.group.replication import (
    Belated,
    KeepsState,
    Reinstate,
    StateLost,
    Submitted,
    Subsumed,
)
from layerkit.notices import Gap
from layerkit.properties import LOOPBACK, PRIMARY
from layerkit.toolkit import new_incarnation


class ResultLost(LayerkitError, TimeoutError):
    """A submitted message has been applied, but not here. Like a timeout, it leaves no result."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "the message has been applied, but this node had lost its state, so there is no result"
        )


@attrs.define
class Delivered(Message):
    """A message as it is received where views are agreed."""

    wire_name = "delivered"
    view: View | None = attrs.field(default=None, eq=False, repr=False)


@attrs.define
class Replica(Layer):
    """The `front` of `group`. It stamps each message with its view, answers `Submit`, and guards
    the application's state.

    A callback that raises may have left the state half changed, and a message that the codec
    refuses would be missing from it. So what is queued behind either is recalled, and nothing more
    is applied until another member has given its state.
    """

    hides = ()

    _echoes: bool = attrs.field(default=False, init=False)
    #: The last view, and the view to which the messages to all that come now belong.
    _last_view: View = attrs.field(factory=View, init=False)
    _view: View = attrs.field(factory=View, init=False)
    #: The calls that wait for their messages to come back, by ticket.
    _submitted: dict[int, events.Submit] = attrs.field(factory=dict, init=False)
    _last_ticket: int = attrs.field(default=0, init=False)
    #: Whether the application has a state, and whether a `Restore` came before it said so.
    _has_state: bool = attrs.field(default=False, init=False)
    _missed_restore: bool = attrs.field(default=False, init=False)
    #: Whether the state is not to be trusted.
    _is_lost: bool = attrs.field(default=False, init=False)
    #: Whether the last view that the application got was made up here, of this node alone.
    _seems_alone: bool = attrs.field(default=False, init=False)
    #: After a failure and a restore: a list that gets the next message, which must not fail too.
    _on_trial: list[Event] | None = attrs.field(default=None, init=False)
    #: While a recall is under way: the views that came too late for it.
    _withheld: list[NewView] | None = attrs.field(default=None, init=False)

    @up(ChannelInit)
    def open(self, event: ChannelInit, ctx: Context) -> None:
        self._echoes, self._last_ticket = LOOPBACK in ctx.below, new_incarnation(ctx) << 24
        ctx.up(events.KeepAll())

    # Messages

    @down(events.Submit)
    def submit(self, call: events.Submit, ctx: Context) -> Stop:
        if call.id is not None:
            raise ConfigError("`id` needs a stack that remembers commands: use the stack `durable`")
        ticket = self._last_ticket = self._last_ticket + 1
        self._submitted[ticket] = call
        call.on_cancel(functools.partial(self._submitted.pop, ticket, None))
        message = call.message
        ctx.down(Submitted(message.payload, message.topic, None, ticket, source=ctx.address))
        return STOP

    @up(Message)
    def deliver(self, event: Message, ctx: Context) -> Stop | None:
        if event.header_stack or isinstance(event, events.LayerMessage):
            return None  # No layer took it, which the application's session reports.
        call = None
        if event.to is None and event.source == ctx.address:
            if type(event) is Submitted:
                call = self._submitted.pop(event.ticket, None)
            elif not self._echoes:
                return STOP
        if self._is_lost and event.to is None:
            if call is not None:
                call.fail(ResultLost())
            return ctx.drop(event, "no_state")
        (message,) = _stamped([event], self._view if event.to is None else self._last_view)
        if self._on_trial is not None and not self._on_trial and event.to is None:
            self._on_trial.append(message)
        _pass_up(message, call, ctx)
        return STOP

    @up(Batch)
    def deliver_all(self, batch: Batch, ctx: Context) -> Stop:
        """Takes the usual case: messages to all, while the state is sound."""
        size = batch.size  # Looking at the rows resets it.
        if batch.to is not None or self._is_lost or self._on_trial == []:
            return SPLIT
        if batch.kind not in (Message, Submitted) or any(batch.headers):
            return SPLIT
        rows = batch.messages
        if batch.source != ctx.address or (batch.kind is Message and self._echoes):
            ctx.up(Batch.of(_stamped(rows, self._view), size))
        elif batch.kind is Submitted:
            for event, message in zip(rows, _stamped(rows, self._view), strict=True):
                _pass_up(message, self._submitted.pop(event.ticket, None), ctx)
        return STOP

    @up(Subsumed)
    def subsumed(self, event: Subsumed, ctx: Context) -> Stop:
        if isinstance(sent := event.message, Submitted) and sent.ticket in self._submitted:
            self._submitted.pop(sent.ticket).fail(ResultLost())
        return STOP

    @up(events.Skipped)
    def skipped(self, event: events.Skipped, ctx: Context) -> None:
        if not self._has_state:
            ctx.notify(Gap(event.source, event.count))

    # Views

    @up(NewView)
    def view_changed(self, event: NewView, ctx: Context) -> Stop:
        view = event.view
        if self._seems_alone:
            others = tuple(each for each in view.members if each != ctx.address)
            view, self._seems_alone = attrs.evolve(view, joined=others, left=()), False
        self._last_view = view
        if view.primary or PRIMARY not in ctx.below:
            self._view = view
        if self._withheld is None:
            ctx.up(NewView(view, event.incarnations))
        else:
            self._withheld.append(NewView(view, event.incarnations))
        return STOP

    @up(Belated)
    def belated(self, event: Belated, ctx: Context) -> Stop:
        self._view = event.view
        return STOP

    # The state

    @down(events.CallbackAdded)
    def callback_added(self, event: events.CallbackAdded, ctx: Context) -> None:
        if event.kind is Restore:
            self._has_state = True
            ctx.down(KeepsState())
            if self._missed_restore:
                self._lose_state(ctx)

    @up(TakeSnapshot)
    def take_snapshot(self, call: TakeSnapshot, ctx: Context) -> Stop | None:
        if not self._is_lost:
            return None
        call.cancel()
        return STOP

    @up(Restore)
    def restore(self, call: Restore, ctx: Context) -> None:
        def check(call: Restore) -> None:
            """`Rejected` answers a call and is no failure, but it leaves no state either."""
            if isinstance(call.error, Rejected):
                self._lose_state(ctx)

        self._missed_restore = not self._has_state
        call.on_done(check)
        if self._is_lost:
            self._is_lost, self._on_trial = False, []

    @up(Reinstate)
    def reinstate(self, event: Reinstate, ctx: Context) -> Stop:
        self._is_lost = False
        return STOP

    @down(events.CallbackFailed)
    def callback_failed(self, event: events.CallbackFailed, ctx: Context) -> None:
        if self._has_state and isinstance(failed := event.event, Delivered | Restore):
            event.mended = True
            if isinstance(failed, Delivered) and failed.to is not None:
                return  # A message to this member alone is no part of the state.
            self._lose_state(ctx, any(each is event.event for each in self._on_trial or ()))

    def _lose_state(self, ctx: Context, for_good: bool = False) -> None:
        def depends_on_state(event: Event) -> bool:
            return isinstance(event, Delivered | NewView | TakeSnapshot | Restore)

        def recalled(recall: events.Recall) -> None:
            withheld, self._withheld = self._withheld or [], None
            self._give_up(ctx, [*recall.result(), *withheld])
            ctx.down(
                StateLost(
                    "its callback or its codec has failed on two messages in a row"
                    if for_good
                    else None
                )
            )

        self._is_lost, self._on_trial, self._withheld = True, None, self._withheld or []
        (recall := events.Recall(depends_on_state)).on_done(recalled)
        ctx.up(recall)

    def _give_up(self, ctx: Context, recalled: list[Any]) -> None:
        if recalled:
            ctx.drop(None, "no_state", len(recalled))
        for call in (each for each in recalled if isinstance(each, Call)):
            call.fail(ResultLost()) if isinstance(call, Deliver) else call.cancel()
        if (unseen := next((each for each in recalled if isinstance(each, NewView)), None)) is None:
            return
        # The application did not reach that view with the others, so show it leaving them.
        view, own = unseen.view, ctx.address
        stayed = [each for each in view.members if each != own and each not in view.joined]
        ctx.up(NewView(View({own: view.members[own]}, (), (*stayed, *view.left), view.epoch)))
        self._seems_alone = True


def _pass_up(message: Delivered, call: events.Submit | None, ctx: Context) -> None:
    """What the application returns for the message answers `call`."""
    if call is None:
        ctx.up(message)
    else:
        (delivery := Deliver(message)).on_done(call.end_like)
        ctx.up(delivery)


def _stamped(events: list[Message], view: View) -> list[Delivered]:
    """Bypasses the constructor for speed."""
    messages: list[Delivered] = []
    for event in events:
        message = _new(Delivered)
        message.payload, message.topic, message.key = event.payload, event.topic, event.key
        message.source, message.to, message.header_stack = event.source, event.to, []
        message.message_envelope, message.obsolescence = event.message_envelope, None
        message.view = view
        messages += (message,)
    return messages


_new = object.__new__
