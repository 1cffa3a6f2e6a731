"""The events and parameters of `group`."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit import events
from layerkit.events import Introduce, View
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    Context,
    Duration,
    Event,
    Layer,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Excluded
from layerkit.layers.group.replication import Submitted
from layerkit.properties import (
    BROADCAST,
    GROUP,
    MEMBERSHIP,
    ORDERED,
    PURGES,
    RELIABLE,
    REPAIRED,
    UNICAST,
    UNIQUE,
    VIEW_SYNCHRONY,
    VIEWS,
)
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.toolkit.timers import every_staggered
from layerkit.wire.codec import unpack

from ..events import AgreedView, Declare, Excuse, HoldDelivery, Member, Quit, Renew, Strangers
from ..replica import Replica
from . import wire
from .connectivity import TICKS
from .membership import Membership
from .multicast import Multicast
from .stalls import StallWatch

#: Bytes that the ends of views may deliver to an application that is not reading.
MAX_FORCED = 32 * 2**20
#: The fewest seconds between requests for acknowledgements, while a channel closes.
HURRY = 0.02


@attrs.define
class Group(Layer):
    """Agreed views, and reliable multicast in each sender's order within them: virtual synchrony.

    A message is delivered in the view in which it was sent, and members that go together to the
    next view have delivered the same messages. `send` waits while the view changes, and for the
    slowest member; nothing is shed. The sides of a partition go on apart, and merge. A view's
    members all reach each other. Channels that share a session share its views, and one order for
    each sender. A failure detector's `Suspect` counts as that peer's silence, until its `Alive`.
    """

    provides = (
        *(wire.Heartbeat, wire.Goodbye, wire.Data, wire.Resend),
        *(wire.Prepare, wire.Promise, wire.Cut, wire.Flushed, wire.Install),
        Submitted,  # `Replica` makes it, but it is quicker to decode if a layer lists it.
        *(AgreedView, Strangers, events.ViewChange, events.Joined, events.Blocked, events.Writable),
    )
    requires = (events.Join,)
    gives = (GROUP, MEMBERSHIP, VIEWS, VIEW_SYNCHRONY)
    needs = (UNICAST, RELIABLE, ORDERED, UNIQUE)
    spoils = (BROADCAST, PURGES, REPAIRED)
    hides = (Sendable, events.Join)
    front = Replica

    timeout: Duration = param(
        3.0, "silence after which a member is missed; heartbeats go six times as often", least=0.06
    )
    window: Size = param(
        2**20, "bytes that a sender may be ahead of the slowest member before it waits", least=1024
    )
    patience: Duration = param(
        10.0, "how long a member may keep its inbox full before it is excluded", least=0.01
    )
    max_members: int = param(64, "the most members in a view", least=1, most=255)

    _ctx: Context = attrs.field(init=False)
    _own: Member = attrs.field(init=False)
    _multicast: Multicast = attrs.field(init=False)
    _membership: Membership = attrs.field(init=False)
    _stalls: StallWatch = attrs.field(init=False)
    #: From the first `Join` until it leaves.
    _is_active: bool = attrs.field(default=False, init=False)
    #: The channels whose application is not reading, and those with a good reason for it.
    _paused: set[Context] = attrs.field(factory=set, init=False)
    _excused: set[Context] = attrs.field(factory=set, init=False)
    _ticks_behind: int = attrs.field(default=0, init=False)
    _hurried: float = attrs.field(default=-HURRY, init=False)

    def batch_rows(self) -> int:
        return max(self.window // 1024, 1)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._own = ctx, (ctx.address, new_incarnation(ctx))
        self._multicast = Multicast(ctx, self._own, self.window)
        settings = wire.Settings(self.timeout, self.window, self.max_members)
        self._membership = Membership(ctx, self._own, settings, self._multicast)
        self._stalls = StallWatch(ctx, self._multicast, self._membership.connectivity)
        every_staggered(ctx, self.timeout / TICKS, self._tick)

    def stats(self) -> dict[str, Any]:
        view = self._multicast.last_view.view
        return {
            "epoch": view.epoch,
            "members": len(view.members),
            "view": list(view.members),
            "hears": sorted(self._membership.connectivity.peers),
            "buffered_bytes": self._multicast.size,
        }

    # From above

    @down(Introduce)
    def introduce(self, event: Introduce, ctx: Context) -> Stop:
        meta = self._membership.meta = self._membership.meta or event.meta
        view = View({ctx.address: unpack(meta)}, (ctx.address,))
        first = AgreedView(view, dict([self._own]), is_passing=True)
        if not self._multicast.last_view.incarnations:
            self._multicast.last_view = first
        ctx.up(events.Blocked(None))
        ctx.up(attrs.evolve(first))
        return STOP

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> Stop:
        """A channel takes part from the next view on, also if its session has one already."""
        self._multicast.latecomers.append(ctx)
        self._is_active = True
        self._membership.renew()
        return self.replace_contacts(event, ctx)

    @down(events.ContactsChanged)
    def replace_contacts(self, event: object, ctx: Context) -> Stop:
        contacts = (each for other in ctx.sharing for each in other.contacts)
        self._membership.contacts = tuple(dict.fromkeys(contacts))
        if self._is_active:
            self._membership.seek()
            self._membership.review()
        return STOP

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None:
            return None
        self._multicast.send(event, ctx)
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        if batch.to is not None:
            return None
        return STOP if self._multicast.send_all(batch, ctx) else SPLIT

    @down(Renew)
    def renew(self, event: Renew, ctx: Context) -> Stop:
        if self._is_active:
            self._membership.renew(leaps=event.leaps)
        return STOP

    @down(Declare)
    def declare(self, event: Declare, ctx: Context) -> Stop:
        self._membership.connectivity.allegiances[ctx.channel] = event.allegiance
        if self._is_active:
            self._membership.review_soon()
        return STOP

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> Stop:
        """The layers below go on reading, or this node would hear no heartbeats."""
        self._pause(ctx, isinstance(event, events.PauseReading))
        return STOP

    @down(HoldDelivery)
    def hold(self, event: HoldDelivery, ctx: Context) -> Stop:
        self._hold((ctx, event.holder), event.holds)
        return STOP

    @down(Excuse)
    def excuse(self, event: Excuse, ctx: Context) -> Stop:
        self._excused.discard(ctx)
        if event.busy:
            self._excused.add(ctx)
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        streams = self._multicast.streams
        event.held_above += self._multicast.unsent
        behind = {name: streams.unconfirmed(each) for name, each in streams.others.items()}
        event.report(max(behind.values(), default=0))
        if self._is_active and ctx.now - self._hurried >= HURRY and any(behind.values()):
            self._hurried = ctx.now
            self._membership.greet([name for name in behind if behind[name]], asks_for_ack=True)

    @down(ChannelClose)
    def close(self, event: Event, ctx: Context) -> None:
        self._multicast.flush()
        self._multicast.remove(ctx)
        self._membership.connectivity.allegiances.pop(ctx.channel, None)
        self._excused.discard(ctx)
        self._pause(ctx, False)
        if len(ctx.sharing) == 1:
            self._leave()

    @down(Quit)
    def quit(self, event: Quit, ctx: Context) -> Stop:
        if event.only_this_channel:
            self.close(event, ctx)
        else:
            self._leave()
        return STOP

    # From below

    @up(Sendable)
    def direct(self, event: Sendable, ctx: Context) -> None:
        event.to = ctx.address

    @up(wire.Data)
    def data(self, event: wire.Data, ctx: Context) -> Stop:
        if self._is_active:
            self._membership.connectivity.sign_of_life(event.source or "")
            self._multicast.receive(event, self._membership.promised)
            self._membership.received_more()
            self._membership.greet(self._multicast.owed_an_ack())
        return STOP

    @up(wire.Heartbeat)
    def heartbeat(self, event: wire.Heartbeat, ctx: Context) -> Stop:
        if self._is_active and event.source != ctx.address:
            streams = self._multicast.streams
            if event.view == streams.view and (stream := streams.others.get(event.source or "")):
                streams.heard(stream, event.sent, event.stable, event.ack)
                self._multicast.regulate()
            self._membership.heartbeat(event)
            if event.row is not None:
                self._multicast.smallest_window = self._membership.connectivity.smallest_window
        return STOP

    @up(wire.Resend)
    def resend(self, event: wire.Resend, ctx: Context) -> Stop:
        if self._is_active and event.view == self._multicast.streams.view:
            self._multicast.streams.resend(event)
        return STOP

    @up(wire.ChangeEvent)
    def change(self, event: wire.ChangeEvent, ctx: Context) -> Stop:
        if self._is_active:
            self._membership.handle(event)
        return STOP

    @up(wire.Goodbye)
    def goodbye(self, event: wire.Goodbye, ctx: Context) -> Stop:
        if self._is_active:
            self._membership.connectivity.said_goodbye(event.source or "", event.incarnation)
            self._membership.review_soon()
        return STOP

    @up(events.Receiving)
    def receiving(self, event: events.Receiving, ctx: Context) -> None:
        self._membership.connectivity.sign_of_life(event.peer)
        self._multicast.streams.postpone_fetches()

    @up(events.LinkDown)
    def link_down(self, event: events.LinkDown, ctx: Context) -> None:
        if self._is_active and ctx.channel == self._ctx.channel and (event.failed or event.absent):
            self._membership.link_failed(event.peer)

    @up(events.Suspect, events.Alive)
    @down(events.Suspect, events.Alive)
    def verdict(self, event: events.Suspect | events.Alive, ctx: Context) -> None:
        """A detector below this layer sends its verdicts up, and one above sends them down."""
        if self._is_active:
            is_suspected = isinstance(event, events.Suspect)
            self._membership.connectivity.judged(event.peer, is_suspected=is_suspected)
            self._membership.review_soon()

    @up(events.ViewChange, events.Joined)
    def lower_membership(self, event: object, ctx: Context) -> Stop:
        return STOP

    # A slow application

    def _pause(self, ctx: Context, paused: bool) -> None:
        self._paused.discard(ctx)
        if paused:
            self._paused.add(ctx)
        self._hold(ctx, paused)
        if not self._paused:
            self._ticks_behind = self._multicast.forced = 0
            self._membership.withdrawn = False

    def _hold(self, holder: object, holds: bool) -> None:
        if holds:
            self._multicast.holds.add(holder)
        elif holder in self._multicast.holds:
            self._multicast.release(holder)
            self._ctx.soon(self._catch_up)
        self._membership.paused = bool(self._multicast.holds)

    def _catch_up(self) -> None:
        """A batch of each stream at a time, so that a new pause takes effect."""
        if self._is_active and sum(map(self._multicast.deliver, self._multicast.streams.all)):
            self._membership.greet(self._multicast.owed_an_ack())
            self._multicast.regulate()
            self._ctx.soon(self._catch_up)

    def _tick(self) -> None:
        if not self._is_active:
            return
        streams, membership = self._multicast.streams, self._membership
        if self._paused and not self._excused and not membership.withdrawn and streams.others:
            self._ticks_behind += any(each.delivered < each.received for each in streams.all)
            peers = membership.connectivity.peers
            reading = sum(name in peers and not peers[name].paused for name in streams.others)
            # If most members are as slow, it is the senders who must wait.
            is_late = self._ticks_behind * self.timeout / TICKS > self.patience
            if (is_late and 2 * reading > len(streams.others)) or (
                self._multicast.forced > MAX_FORCED
            ):
                membership.withdrawn = True
                self._ctx.notify(
                    Excluded("its application stayed behind; it returns when it reads")
                )
        membership.tick()
        self._multicast.review_holds()
        self._stalls.tick()
        links = membership.connectivity
        for name, ctx in self._multicast.channels.items():
            if (own := links.allegiances.get(name)) is not None:
                heard = links.strangers(name)
                if heard or own.position is not None:  # It also learns when the last has gone.
                    ctx.up(Strangers(heard))

    def _leave(self) -> None:
        if self._is_active:
            self._is_active = False
            self._multicast.stop()
            self._membership.leave()
