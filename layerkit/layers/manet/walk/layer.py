"""Publishes and delivers for `walk-pubsub`, and hands walks and advertisements to its helpers."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Malformed,
    Message,
    Sendable,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common import events
from layerkit.layers.common.groups import encode_routed, routing_view, strip_route
from layerkit.layers.common.send_gate import SendGate

from ..best_effort import BestEffortLayer
from ..events import PassiveView, Sighted
from ..overlay.views import check_address
from . import model, wire
from .advertiser import MAX_TTL, Advertiser, SpreadSettings
from .members import OverlayMembers
from .table import SubscriptionTable
from .walker import Walker
from .wire import MAX_STEPS, Advertisement, AdvertisementAck, RoutedCopy, WalkStep

#: The fewest steps that the model may choose. It assumes that all of a small group hold every
#: subscription, which is not so while nodes are joining.
MIN_LENGTH = 6


@attrs.define
class WalkPubSub(BestEffortLayer):
    """Semi-probabilistic publish/subscribe (DSR-WALK).

    A subscriber advertises its filter to some other members, which hold it. A publication takes a
    random walk, and once that has met a holder, a copy is routed to the subscriber. Unless `length`
    is set, a model chooses the length of the walk. Delivery is best effort, and never twice. It
    runs on any layer that keeps a view, and prefers near members if a route cache says which they
    are. `spread: flood` suits only small views, such as those of `symmetric-overlay`.
    """

    provides = (Advertisement, AdvertisementAck, WalkStep, RoutedCopy, Sighted, events.Subscribed)
    requires = (events.Join, events.ViewChange)
    needs = ("unicast",)
    excludes = ("pubsub",)
    gives = ("group", "pubsub", "latest")
    overhead = wire.MAX_PATH_TEXT + wire.MAX_PENDING_TEXT + 5 * wire.MAX_SERVED + 512

    delivery: float = param(0.995, "delivery ratio that the model aims at", least=0, most=1)
    length: int | None = param(None, "a fixed number of steps in a walk", least=1, most=MAX_STEPS)
    max_length: int = param(18, "the most steps that the model may pick", least=1, most=MAX_STEPS)
    walks: int = param(1, "walks that each publication takes", least=1, most=16)
    prefer_routes: bool = param(True, "favour steps and copies that need no route discovery")
    prefer_near: bool = param(True, "step to near members more often than to far ones")
    spread: Literal["walk", "flood"] = param("walk", "how a subscription reaches its holders")
    fanout: int = param(8, "walks that spread a subscription", least=1, most=64)
    horizon: int = param(2, "overlay hops that a subscription spreads", least=1, most=MAX_TTL)
    refresh: Duration = param(30.0, "time between renewals of a subscription", least=0.1, most=1000)
    max_held: int = param(1024, "the most subscriptions that are held for others", least=1)

    _members: OverlayMembers = attrs.field(factory=OverlayMembers, init=False)
    _table: SubscriptionTable = attrs.field(init=False)
    _advertiser: Advertiser = attrs.field(init=False)
    _walker: Walker = attrs.field(init=False)
    _gate: SendGate = attrs.field(init=False)

    def on_open(self, ctx: Context) -> None:
        super().on_open(ctx)
        # The gate gets no peers, so a blocked one never stops the sender: the layers below drop.
        self._gate = SendGate(ctx, (), self._can_publish, self._start)
        self._table, members = SubscriptionTable(ctx, self.max_held), self._members
        settings = SpreadSettings(self.spread == "flood", self.fanout, self.horizon, self.refresh)
        self._advertiser = Advertiser(ctx, self._incarnation, members, settings)
        self._walker = Walker(ctx, members, by_routes=self.prefer_routes, near=self.prefer_near)
        ctx.every(self.refresh / 2, self._table.expire)

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        self._gate.prejoin.report(event)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._gate.prejoin.discard()
        self._delivery.close()
        self._advertiser.withdraw()

    # The overlay

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> None:
        self._gate.joined = self._members.joined = not event.contacts

    @up(events.Joined)
    def admitted(self, event: events.Joined, ctx: Context) -> None:
        self._gate.joined = self._members.joined = True
        self._advertiser.joined()
        self._gate.review()

    @up(events.ViewChange, PassiveView)
    def view_changed(self, event: events.ViewChange | PassiveView, ctx: Context) -> None:
        if isinstance(event, PassiveView):
            self._members.passive = event.members
        else:
            for member in event.removed:
                self._members.active.pop(member, None)
            self._members.active.update(dict.fromkeys(event.added))
        self._advertiser.views_changed()
        self._gate.review()

    @up(events.Blocked, events.Writable)
    def pressure(self, event: events.Blocked | events.Writable, ctx: Context) -> Stop:
        self._gate.note(event)
        return STOP

    def _can_publish(self) -> bool:
        return self._members.joined and bool(self._members.active or self._members.passive)

    # Subscriptions

    @down(events.Subscribe)
    def subscribe(self, event: events.Subscribe, ctx: Context) -> Stop:
        self._advertiser.subscribe(event.filter, event.serial)
        return STOP

    @up(Advertisement)
    def advertised(self, event: Advertisement, ctx: Context) -> Stop:
        if event.subscriber == ctx.address:
            return ctx.drop(event, "duplicate")
        news = self._table.note(event)
        if event.confirm:
            ctx.down(AdvertisementAck(event.version, to=event.subscriber))
            if event.subscriber in self._advertiser.holders:  # It may have restarted.
                self._advertiser.correct(event.subscriber)
        if not news:
            return ctx.drop(event, "duplicate")
        if event.filter is not None:
            ctx.down(Sighted((event.subscriber,)))
        self._advertiser.pass_on(event)
        return STOP

    @up(AdvertisementAck)
    def acknowledged(self, event: AdvertisementAck, ctx: Context) -> Stop:
        self._advertiser.confirmed(check_address(event.source), event.version)
        return STOP

    # Publications

    def walk_length(self) -> int:
        """`length`, or else what the model asks for, taking the known members to be the group."""
        if self.length is not None:
            return self.length
        messages, degree = self.fanout * self.horizon, len(self._members.active)
        if self.spread == "flood":
            messages = sum(degree * max(degree - 1, 0) ** hop for hop in range(self.horizon))
        nodes = degree + len(self._members.passive) + 1
        length = model.walk_length(self.delivery, nodes, messages, self.walks, self.max_length)
        return max(length, min(MIN_LENGTH, self.max_length))

    @down(Sendable)
    def publish(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is None and not event.is_control:
            self._gate.send(event)
        elif not isinstance(event, Message) or event.key is None:
            return None
        else:  # The values of a key share one numbering, whether they go to one peer or to all.
            ctx.down(RoutedCopy(*self._next_id(), ctx.encode(event), addressed=True, to=event.to))
        return STOP

    def _start(self, message: Sendable) -> None:
        ctx = self._ctx
        walk = WalkStep(*self._next_id(), encode_routed(message, ctx), self.walk_length(), (), ())
        ctx.count("published")
        self._walker.visit(walk, self._table.matching(*routing_view(message)), self.walks)

    @up(WalkStep)
    def walked(self, event: WalkStep, ctx: Context) -> Stop:
        if max(len(event.path), len(event.served), len(event.pending)) > wire.MAX_SERVED:
            raise Malformed("a walk's header is too long")
        message = ctx.decode(event.body)
        ctx.count("visited")
        ctx.down(Sighted(event.path))
        event.ttl = min(event.ttl, MAX_STEPS)
        self._walker.visit(event, self._table.matching(*routing_view(message)), 1)
        if self._advertiser.filter.matches(*routing_view(message)):
            self._deliver_once(event, message)
        return STOP

    @up(RoutedCopy)
    def routed(self, event: RoutedCopy, ctx: Context) -> Stop:
        message = ctx.decode(event.body)
        if event.addressed or self._advertiser.filter.matches(*routing_view(message)):
            self._deliver_once(event, message)
        else:
            ctx.drop(event, "not_subscribed")
            self._advertiser.correct(check_address(event.source))
        return STOP

    @up(events.SendFailed)
    def failed(self, event: events.SendFailed, ctx: Context) -> Stop | None:
        lost = event.event
        if isinstance(lost, WalkStep) and lost.to is not None:
            self._walker.detour(lost, lost.to)
        elif isinstance(lost, RoutedCopy):
            ctx.drop(lost, "unreachable")
            if lost.origin == ctx.address:
                ctx.notify(Undelivered(lost.to, 0, 1, event.reason))
            if not lost.addressed:
                self._table.remove(lost.to or "")
        ours = isinstance(lost, WalkStep | RoutedCopy | Advertisement | AdvertisementAck)
        return STOP if ours else None

    def _deliver_once(self, event: WalkStep | RoutedCopy, message: Sendable) -> None:
        origin = event.origin, event.incarnation
        if event.origin != self._ctx.address and self._seen.add(origin, event.number):
            self._deliver(strip_route(message), len(event.body), origin, event.number)
        else:
            self._ctx.drop(event, "duplicate")

    def stats(self) -> dict[str, Any]:
        return {
            "walk_length": self.walk_length(),
            "held": self._table.filters(),
            "holders": list(self._advertiser.holders),
            "early": len(self._gate.prejoin),
            "buffered_bytes": self._delivery.size,
        }
