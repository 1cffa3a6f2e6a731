"""The session on top of every channel. It hands each event that comes up to one of its parts."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs

from layerkit import events
from layerkit.discovery.entries import Contact
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    Call,
    ChannelClose,
    ChannelClosed,
    Context,
    Event,
    Indication,
    Layer,
    LayerkitError,
    Message,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.notices import Mismatch, Undelivered

from .accounts import Accounts
from .backlog import Backlog
from .calls import PendingCalls
from .codec import Codec
from .inbox import Inbox
from .intake import Intake
from .joining import Joining, Phase
from .listeners import Listeners
from .outbox import Gathering, Outbox
from .setup import Setup
from .subscriptions import Interests


@attrs.define(eq=False)
class App(Layer):
    """The application's end of a channel: its inbox, its backlog and its subscriptions.

    It is on top of every stack, without being listed. A full inbox sheds obsolete messages,
    then stops reading. A full backlog makes `send` wait.
    """

    provides = (Message, events.Join, events.Subscribe, events.Flush, events.PauseReading)
    hides = ()

    inbox: int = param(16384, "messages that may wait to be received", least=1)
    inbox_bytes: Size = param(16 * 2**20, "bytes that may wait to be received", least=1)
    backlog: int = param(1024, "messages for one destination before `send` waits", least=1)
    backlog_bytes: Size = param(2**20, "bytes for one destination before `send` waits", least=1)

    #: These three are set before the channel opens.
    setup: Setup = attrs.field(default=Setup(), init=False)
    gathering: Gathering = attrs.field(init=False)
    codec: Codec | None = attrs.field(default=None, init=False)

    ctx: Place = attrs.field(init=False)
    joining: Joining = attrs.field(init=False)
    interests: Interests = attrs.field(init=False)
    accounts: Accounts = attrs.field(init=False)
    outbox: Outbox = attrs.field(init=False)
    calls: PendingCalls = attrs.field(init=False)
    intake: Intake = attrs.field(init=False)
    listeners: Listeners = attrs.field(init=False)

    #: What `send` raises, and what waits raise, once a layer has said so.
    refusal: LayerkitError | None = attrs.field(default=None, init=False)
    failure: LayerkitError | None = attrs.field(default=None, init=False)
    #: Called when readiness, the peers or the room in the backlog may have changed.
    on_change: Callable[[], object] = attrs.field(default=bool, init=False)

    def on_open(self, ctx: Context) -> None:
        assert isinstance(ctx, Place)
        top = self.ctx = ctx.bound.contexts[0]
        self.joining, self.interests = Joining(top), Interests(top)
        backlog = Backlog(self.backlog, self.backlog_bytes, relayed="group" in top.below)
        self.accounts = Accounts(top, backlog, self.joining.peers)
        self.outbox = Outbox(top, backlog, self.accounts, self.gathering, lambda: self.on_change())
        inbox = Inbox(self.inbox, self.inbox_bytes)
        self.intake = Intake(top, inbox, self.interests, self.codec)
        self.calls = PendingCalls(top, self.outbox, self.intake)
        self.listeners = Listeners(top, self.intake, self.outbox)
        top.bound.holds.on_ready_released = self._ready_released
        self.attach(self.setup)

    def attach(self, setup: Setup) -> None:
        """From now on, events are queued for these callbacks."""
        if setup.on_message is not None:
            self.intake.callbacks.deliver_to(setup.on_message)
        for kind, callback in setup.on:
            self.listeners.add(kind, callback)

    def join(self, contacts: tuple[Contact, ...]) -> None:
        def joined() -> None:
            self.interests.announcer.start()
            self.outbox.start()

        for event in self.setup.opening():
            self.ctx.down(event)
        self.outbox.wait_for_contacts()
        self.interests.open()
        self.joining.open(contacts, joined)

    @property
    def ready(self) -> bool:
        is_joined = self.joining.phase is Phase.JOINED
        return is_joined and self.interests.are_in_effect and not self.ctx.bound.holds.ready

    def end(self, error: LayerkitError, *, tell_layers: bool = True) -> None:
        """The channel cannot go on."""
        self.refusal = self.failure = error
        self.joining.end()
        self.calls.end_all(error, tell_layers=tell_layers)
        self.on_change()

    def report_unfinished(self) -> int:
        """The channel closes now. Report and count the holds and peers' calls that are left."""
        ctx, holds = self.ctx, self.ctx.bound.holds.close
        if unanswered := self.listeners.unanswered:
            ctx.drop(None, "callback_abandoned", unanswered)
            reason = "the channel closed before its callbacks had answered"
            ctx.notify(Undelivered(ctx.address, 0, unanswered, reason))
        if holds:
            names = ", ".join(dict.fromkeys(map(str, holds)))
            ctx.notify(Undelivered(None, 0, len(holds), f"close could not wait for {names}"))
        return unanswered + len(holds)

    def stats(self) -> dict[str, Any]:
        return {
            "sent": self.outbox.submitted - self.outbox.unconfirmed,
            "delivered": self.intake.delivered,
            "inbox": len(self.intake.inbox.entries),
            "inbox_bytes": self.intake.inbox.size,
            "backlog": self.outbox.backlog.count,
            "backlog_bytes": self.outbox.backlog.size,
            "calls": len(self.calls),
        }

    # Messages, calls and indications

    @up(Message)
    def deliver(self, event: Message, ctx: Context) -> Stop:
        if event.header_stack:
            return self._mismatch(event, ctx, "its messages have a header that no layer here takes")
        self.outbox.last_send = -math.inf
        self.intake.take(event)
        return STOP

    @up(Batch)
    def deliver_all(self, batch: Batch, ctx: Context) -> Stop:
        return STOP if self.intake.take_all(batch) else SPLIT

    @up(events.Deliver)
    def deliver_and_answer(self, event: events.Deliver, ctx: Context) -> Stop:
        self.listeners.accept(event)
        self.intake.take(event.message, event)
        return STOP

    @up(Indication)
    def indicate(self, event: Indication, ctx: Context) -> Stop:
        self.listeners.indicate(event)
        return STOP

    @up(Call)
    def ask(self, event: Call[Any], ctx: Context) -> Stop:
        self.listeners.ask(event)
        return STOP

    @up(events.Recall)
    def recall(self, event: events.Recall, ctx: Context) -> Stop:
        event.succeed(self.intake.callbacks.recall(event.unwanted))
        self.intake.resume()
        return STOP

    @up(Sendable, events.LayerMessage)
    def unclaimed(self, event: Sendable, ctx: Context) -> Stop:
        if any(type(event) in each.provides for each in ctx.layers_below):
            return ctx.drop(event, "unclaimed")
        detail = f"it sent {type(event).__name__}, which no layer here takes"
        return self._mismatch(event, ctx, detail)

    # The state of the channel

    @up(events.Joining, events.Joined, events.ReachedSelf)
    @up(events.ViewChange, events.LinkUp, events.LinkDown)
    def peers_changed(self, event: Event, ctx: Context) -> None:
        gone = self.joining.handle(event)
        self.accounts.peers_changed(gone, has_sent=self.outbox.submitted > 0)
        self.on_change()

    @up(events.Subscribed)
    def subscribed(self, event: events.Subscribed, ctx: Context) -> None:
        self.interests.in_effect = max(self.interests.in_effect, event.serial)
        self.on_change()

    @up(events.Blocked)
    def blocked(self, event: events.Blocked, ctx: Context) -> None:
        self.outbox.block(event.peer, event.shed)

    @up(events.Writable)
    def writable(self, event: events.Writable, ctx: Context) -> None:
        self.outbox.unblock(event.peer)

    @up(events.KeepAll)
    def keep_all(self, event: events.KeepAll, ctx: Context) -> None:
        self.intake.keeps_all = True

    @up(events.RefuseSends)
    def refuse_sends(self, event: events.RefuseSends, ctx: Context) -> None:
        self.refusal = event.error

    @up(events.Ended)
    def ended(self, event: events.Ended, ctx: Context) -> None:
        self.end(event.error)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self.accounts.closed = True
        self.calls.end_all(ChannelClosed(f"the channel `{ctx.channel}` is closed"))
        self.listeners.close()
        self.joining.close()
        self.outbox.close()

    def _ready_released(self) -> None:
        self.listeners.news += 1
        self.intake.expect_answer(0)
        self.on_change()

    def _mismatch(self, event: Sendable, ctx: Context, detail: str) -> Stop:
        ctx.drop(event, "mismatch")
        if event.source is not None:
            ctx.notify(Mismatch(event.source, detail))
            ctx.down(events.StackMismatch(event.source, detail))
        return STOP
