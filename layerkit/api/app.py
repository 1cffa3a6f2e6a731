"""The session on top of every channel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from layerkit.compose import declarations
from layerkit.kernel import (
    STOP,
    Context,
    Event,
    Layer,
    Message,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.errors import ChannelClosed, LayerkitError
from layerkit.kernel.events import ChannelClose, Envelope
from layerkit.kernel.notices import Mismatch, NotJoined, Undecodable, Undelivered
from layerkit.layers.common import events, filters, replication
from layerkit.layers.common.batching import MessageBatch
from layerkit.layers.common.filters import Filter
from layerkit.layers.common.filters.summary import Interest
from layerkit.layers.common.groups import join_is_answered
from layerkit.layers.common.members import NewView, View
from layerkit.layers.common.requests import Asked
from layerkit.layers.common.retention import Interested, Replayed
from layerkit.toolkit import Alarm
from layerkit.toolkit.duplicates import Versions
from layerkit.wire import payload

from .accounts import Accounts
from .backlog import Backlog
from .callbacks import Call
from .codec import Codec
from .contacts import ContactList
from .inbox import Inbox
from .outbox import Outbox
from .replica import Replica
from .sources import Contact
from .subscriptions import Announcer, Subscriptions

#: Bytes by which the inbox may exceed its limit, for what is under way when reading stops.
OVERRUN = 64 * 2**20
#: Seconds before the first `NotJoined`, and between later ones.
FIRST_REMINDER, REMINDER = 2.0, 30.0
#: Seconds for which new subscriptions are gathered before retained values are matched to them.
REPLAY_DELAY = 0.005


def _nothing() -> None:
    pass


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

    incoming: Inbox = attrs.field(init=False)
    outbox: Outbox = attrs.field(init=False)
    peers: dict[str, None] = attrs.field(factory=dict, init=False)
    accounts: Accounts = attrs.field(init=False)
    codec: Codec | None = attrs.field(default=None, init=False)
    #: Whether no layer reads or changes payloads, so that they can stay encoded.
    is_opaque: bool = attrs.field(default=False, init=False)
    #: Where other calls wait, if messages do not go to a callback.
    calls: Inbox = attrs.field(init=False)
    #: Whether either of the two has filled, and not emptied enough since.
    paused: bool = attrs.field(default=False, init=False)
    view: View = attrs.field(factory=View, init=False)
    on_view: Callable[[View], object] | None = attrs.field(default=None, init=False)
    on_request: Callable[[Asked], object] | None = attrs.field(default=None, init=False)
    #: Only where views are agreed.
    replica: Replica | None = attrs.field(default=None, init=False)
    #: How often something has been queued that callbacks must have seen before `ready` returns,
    #: and how much of that they are known to have seen.
    news: int = attrs.field(default=0, init=False)
    news_seen: int = attrs.field(default=0, init=False)
    #: What `send` raises, and what waits raise, once a layer has said so.
    refusal: LayerkitError | None = attrs.field(default=None, init=False)
    failure: LayerkitError | None = attrs.field(default=None, init=False)
    #: Called when readiness, the peers or the room in the backlog may have changed.
    on_change: Callable[[], object] = attrs.field(default=_nothing, init=False)
    #: Called at the next arrival, and then forgotten.
    on_arrival: Callable[[], object] | None = attrs.field(default=None, init=False)

    ctx: Context = attrs.field(init=False)
    _subscriptions: Subscriptions = attrs.field(factory=Subscriptions, init=False)
    _announcer: Announcer = attrs.field(init=False)
    #: Whether only what is subscribed is delivered.
    _filtering: bool = attrs.field(default=False, init=False)
    _properties: frozenset[str] = attrs.field(default=frozenset(), init=False)
    #: The layers above the one that routes by filter, if there is one.
    _above_routing: list[type[Layer]] | None = attrs.field(default=None, init=False)
    _versions: Versions = attrs.field(factory=Versions, init=False)
    _peers_from: tuple[type[Event], ...] = attrs.field(default=(), init=False)
    _joined: bool = attrs.field(default=False, init=False)
    _contacts: tuple[str, ...] = attrs.field(default=(), init=False)
    _contact_list: ContactList | None = attrs.field(default=None, init=False)
    #: The serial of the last announcement that the stack has put into effect.
    _in_effect: int = attrs.field(default=0, init=False)
    _delivered: int = attrs.field(default=0, init=False)
    #: Whether the stack has been left reading, and how many callers wait for an answer from it.
    _reading: bool = attrs.field(default=True, init=False)
    _expecting: int = attrs.field(default=0, init=False)
    _replay: Alarm = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.incoming = Inbox(self.inbox, self.inbox_bytes)
        self.calls = Inbox(self.inbox, self.inbox_bytes)

    # What the channel calls

    def on_open(self, ctx: Context) -> None:
        self.ctx = ctx = ctx.bound.contexts[0]
        below = [type(each.session.layer) for each in ctx.bound.contexts[1:]]
        # The peers are those of the highest layer that names any, by a view or by its links.
        naming = (each for each in below if {events.ViewChange, events.LinkUp} & {*each.provides})
        self._peers_from = next(naming, Layer).provides
        self._properties, self._replay = ctx.below, Alarm(ctx)
        self.is_opaque = all(map(payload.is_opaque, below))
        self.replica = Replica(ctx) if "view-synchrony" in ctx.below else None
        backlog = Backlog(self.backlog, self.backlog_bytes, relayed="group" in ctx.below)
        self.accounts = Accounts(ctx, backlog, self.peers)
        self.outbox = Outbox(ctx, backlog, self.accounts, lambda: self.on_change())
        stack = [(each.name, each.session.layer) for each in ctx.bound.contexts]
        if (above := declarations.above_routing(stack)) is not None:
            self._above_routing, self._filtering = above, True
        self._announcer = Announcer(ctx, self._subscriptions, self._routable, self._announce)

    def join(self, given: tuple[Contact, ...]) -> None:
        def begin() -> None:
            contacts = self._contacts = ctx.bound.contacts = others.current
            self._joined = not contacts or not join_is_answered(ctx)
            ctx.down(events.Join(contacts))
            self._announcer.start()
            self.outbox.start()

        def changed() -> None:
            self._contacts = ctx.bound.contacts = others.current
            ctx.down(events.ContactsChanged(others.current))

        def remind() -> None:
            if not self._joined and self._contacts and self.failure is None:
                ctx.notify(NotJoined(self._contacts))
                ctx.after(REMINDER, remind)

        ctx = self.ctx
        others = self._contact_list = ContactList(ctx, given, self.peers, begin, changed)
        self._contacts = others.described
        self.outbox.wait_for_contacts()
        self._announcer.hold()
        ctx.down(Interested(self._matches))
        others.open()
        if not self._joined:
            ctx.after(FIRST_REMINDER, remind)

    @property
    def ready(self) -> bool:
        routed = self._above_routing is None or self._in_effect >= self._announcer.serial
        return self._joined and routed and not self._replay.is_set

    def others(self) -> list[str]:
        """The other members, or without views the peers."""
        known = self.view.members if "views" in self._properties else self.peers
        return [each for each in known if each != self.ctx.address]

    def subscribe(self, interest: Interest) -> None:
        self._filtering = True
        if self._subscriptions.add(interest):
            self._announcer.added(interest)
            if "retention" in self._properties:
                self._replay.ensure(REPLAY_DELAY, self._ask_for_retained)
            self.on_change()

    def unsubscribe(self, interest: Interest) -> None:
        if self._subscriptions.remove(interest):
            self._announcer.removed()
            self.on_change()

    def _matches(self, topic: str | None, body: Any) -> bool:
        return not self._filtering or self._subscriptions.matches(topic, body)

    def _ask_for_retained(self) -> None:
        self.ctx.down(Interested(self._matches))
        self.ctx.soon(self.on_change)

    def _announce(self, whole: Filter, serial: int) -> None:
        self.ctx.down(events.Subscribe(whole, serial))

    def _routable(self, whole: Filter) -> Filter:
        """The filter to route by. Below a layer that may change the payload, only the topic
        means what it did; and a wrapper that lost even that must reach every subscriber."""
        above = self._above_routing or ()
        if whole == filters.NOTHING or not any(map(declarations.changes_payload, above)):
            return whole
        topics = filters.topics_only(whole)
        if any(declarations.wraps_messages(layer) for layer in above):
            return filters.any_of([topics, filters.NO_TOPIC])
        return topics

    def resume(self) -> None:
        """Read again, if the inbox has emptied enough."""
        if self.paused and self.has_drained:
            self.paused = False
            self._regulate()

    @property
    def has_drained(self) -> bool:
        """A group that agrees excludes a member that stays paused, so there it reads on sooner."""
        share = 0.5 if self.replica is None else 0.9
        return self.incoming.below(share) and self.calls.below(share)

    def callback_failed(self, call: Call) -> None:
        if self.replica is not None:
            self.replica.failed(call)
            self.resume()

    def pause(self) -> None:
        self.paused = True
        self._regulate()
        self.resume()  # Another thread may have emptied the inbox before it saw the pause.

    def expect_answer(self, change: int) -> None:
        self._expecting += change
        if self.paused:
            self._regulate()

    def _regulate(self) -> None:
        """An answer, or the last of the retained values, may be behind what a full inbox cannot
        take. Whoever waits for it is not reading, so the inbox is let grow for a while."""
        waiting = self._expecting or (not self._joined and "retention" in self._properties)
        size = max(self.incoming.size, self.calls.size)
        reading = not self.paused or (bool(waiting) and size < self.inbox_bytes + OVERRUN // 2)
        if reading != self._reading:
            self._reading = reading
            self.ctx.down(events.ResumeReading() if reading else events.PauseReading())

    # What the stack sends up

    @up(Message)
    def deliver(self, event: Message, ctx: Context) -> Stop:
        if event.header_stack:
            return self._mismatch(event, ctx, "its messages have a header that no layer here takes")
        if self.replica is not None:
            return self._deliver_in_view(event, self.replica, ctx)
        if self._filtering and not self._subscriptions.matches(event.topic, event.payload):
            ctx.drop(event, "filtered")
            return STOP
        if event.message_envelope is not None and self._is_stale(event, event.message_envelope):
            return ctx.drop(event, "obsolete")
        inbox = self.incoming
        body, event.to = event.payload, None  # Only layers see a unicast's `to`.
        if (self.paused and self._overruns(event)) or (
            self.codec is not None and not self._decode(event)
        ):
            return STOP
        self._delivered += 1
        # A size that is a frame's mean is right only if all of the frame is delivered.
        size = event.size_on_arrival if self.is_opaque and not self._filtering else 0
        if inbox.put(event, body, size) and not self.paused:
            self._make_room()
        if (wake := self.on_arrival) is not None:
            self.on_arrival = None
            wake()
        return STOP

    @up(MessageBatch)
    @payload.opaque
    def deliver_batch(self, event: MessageBatch, ctx: Context) -> Stop:
        messages = event.messages
        matches = self._subscriptions.matches
        is_plain = not self.paused and self.codec is None and self.replica is None
        if not is_plain or (
            self._filtering and not all(matches(m.topic, m.payload) for m in messages)
        ):
            for message in messages:
                message.size_on_arrival = event.size
                self.deliver(message, ctx)
            return STOP
        self._delivered += len(messages)
        if self.incoming.put_all(messages, event.size):
            self._make_room()
        if (wake := self.on_arrival) is not None:
            self.on_arrival = None
            wake()
        return STOP

    def _make_room(self) -> None:
        for obsolete in self.incoming.shed():
            self.ctx.drop(obsolete, "obsolete")
        if not self.incoming.below(0.75):
            self.pause()

    def _deliver_in_view(self, event: Message, replica: Replica, ctx: Context) -> Stop:
        """What was sent to all is never shed, since the group's window holds its senders back."""
        message, waiter = replica.admit(event, self.view)
        if message is None:
            return STOP
        if self.paused:
            self._regulate()
            if event.to is not None and self._overruns(event):
                return STOP
        body, queue = message.payload, replica.queue
        if self._filtering and not self._subscriptions.matches(message.topic, body):
            ctx.drop(event, "filtered")
        elif self.codec is None or self._decode(message):
            self._delivered += 1
            if waiter is not None and queue is not None and queue.on_message is not None:
                queue.add(Call(queue.on_message, message, waiter), body)
                return STOP
            if self.incoming.put(message, body) and not self.paused:
                self.pause()
            if (wake := self.on_arrival) is not None:
                self.on_arrival = None
                wake()
        if waiter is not None:
            waiter.succeed(None)
        return STOP

    def _overruns(self, message: Message) -> bool:
        self._regulate()
        if overruns := self.incoming.size > self.inbox_bytes + OVERRUN:
            self.ctx.drop(message, "inbox_full")
            self.ctx.notify(Undelivered(self.ctx.address, 1, 0, "the inbox is full"))
        return overruns

    def _decode(self, message: Message) -> bool:
        assert self.codec is not None
        try:
            message.payload = self.codec.decode(message.payload)
        except Exception as error:
            self.ctx.drop(message, "undecodable")
            self.ctx.notify(Undecodable(message.source or "", error))
            return False
        return True

    @up(replication.TakeSnapshot, replication.Restore, replication.Subsumed, replication.Belated)
    @up(replication.Reinstate, events.Skipped)
    def replicate(self, event: Event, ctx: Context) -> None:
        if self.replica is not None:
            self.replica.handle(event)
            self.news += 1

    @up(NewView)
    def new_view(self, event: NewView, ctx: Context) -> None:
        self.view = event.view if self.replica is None else self.replica.view_changed(event.view)
        if self.on_view is not None:
            self.on_view(self.view)

    @up(Asked)
    def asked(self, event: Asked, ctx: Context) -> None:
        if self.on_request is None:
            ctx.drop(event.message, "no_handler")
            event.answer("it has no `on_request`", True)
        elif self.paused and max(self.incoming.size, self.calls.size) > self.inbox_bytes + OVERRUN:
            ctx.drop(event.message, "inbox_full")
            event.answer("its inbox is full, so the request was not run", True)
        else:
            self.on_request(event)

    @up(Replayed)
    def replayed(self, event: Replayed, ctx: Context) -> None:
        self.news += 1

    @up(Sendable, events.LayerMessage)
    def unclaimed(self, event: Sendable, ctx: Context) -> Stop:
        name = type(event).__name__
        if any(type(event) in each.session.layer.provides for each in ctx.bound.contexts):
            ctx.drop(event, "unclaimed")
            return STOP
        return self._mismatch(event, ctx, f"it sent {name}, which no layer here takes")

    @up(events.Joining)
    def joining(self, event: events.Joining, ctx: Context) -> None:
        self._joined, self._contacts = False, event.contacts

    @up(events.ReachedSelf)
    def reached_self(self, event: events.ReachedSelf, ctx: Context) -> None:
        if self._contact_list is not None:
            self._contact_list.reached_self(event.name)

    @up(events.Joined)
    def joined(self, event: events.Joined, ctx: Context) -> None:
        self._joined = True
        self.on_change()

    @up(events.RefuseSends)
    def refuse_sends(self, event: events.RefuseSends, ctx: Context) -> None:
        self.refusal = event.error

    @up(events.Ended)
    def ended(self, event: events.Ended, ctx: Context) -> None:
        self.refusal = self.failure = event.error
        if self.replica is not None:
            self.replica.end(event.error)
        self.on_change()

    @up(events.Subscribed)
    def subscribed(self, event: events.Subscribed, ctx: Context) -> None:
        self._in_effect = max(self._in_effect, event.serial)
        self.on_change()

    @up(events.ViewChange)
    def view_changed(self, event: events.ViewChange, ctx: Context) -> None:
        if events.ViewChange in self._peers_from or events.LinkUp not in self._peers_from:
            self._change_peers(event.added, event.removed)

    @up(events.LinkUp, events.LinkDown)
    def link_changed(self, event: events.LinkUp | events.LinkDown, ctx: Context) -> None:
        if events.ViewChange not in self._peers_from:
            added = (event.peer,) if isinstance(event, events.LinkUp) else ()
            self._change_peers(added, (event.peer,))

    @up(events.Blocked)
    def blocked(self, event: events.Blocked, ctx: Context) -> None:
        self.outbox.block(event.peer, event.shed)

    @up(events.Writable)
    def writable(self, event: events.Writable, ctx: Context) -> None:
        self.outbox.unblock(event.peer)

    @down(ChannelClose)
    def discard(self, event: ChannelClose, ctx: Context) -> None:
        self.accounts.closed = True
        if self.replica is not None:
            self.replica.end(ChannelClosed("the channel closed: the message may still be applied"))
        if self._contact_list is not None:
            self._contact_list.close()
        self.outbox.close()

    def stats(self) -> dict[str, Any]:
        return {
            "sent": self.outbox.submitted - self.outbox.unconfirmed,
            "delivered": self._delivered,
            "inbox": len(self.incoming.entries),
            "inbox_bytes": self.incoming.size,
            "backlog": self.outbox.backlog.count,
            "backlog_bytes": self.outbox.backlog.size,
        }

    def _change_peers(self, added: tuple[str, ...], removed: tuple[str, ...]) -> None:
        gone = [peer for peer in removed if peer in self.peers and peer not in added]
        for peer in removed:
            self.peers.pop(peer, None)
        self.peers.update(dict.fromkeys(added))
        self.accounts.peers_changed(gone, has_sent=self.outbox.submitted > 0)
        if gone and self._contact_list is not None:
            self._contact_list.peers_gone(gone)
        self.on_change()

    def _is_stale(self, message: Message, envelope: Envelope) -> bool:
        if envelope.version is None or message.key is None:
            return False
        incarnation, number = envelope.version
        return not self._versions.admit((message.source or "", incarnation), message.key, number)

    def _mismatch(self, event: Sendable, ctx: Context, detail: str) -> Stop:
        ctx.drop(event, "mismatch")
        if event.source is not None:
            ctx.notify(Mismatch(event.source, detail))
            ctx.down(events.StackMismatch(event.source, detail))
        return STOP
