"""Publishes and delivers for `walk-pubsub`, and hands walks and advertisements to its helpers."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit import events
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
from layerkit.layers.common.groups import encode_routed, routing_view, strip_route
from layerkit.layers.common.send_gate import SendGate
from layerkit.properties import GROUP, LATEST, PUBSUB, UNICAST

from ..best_effort import BestEffortLayer
from ..events import CONGESTED, PassiveView, Relayed, RouteQuery, Sighted
from ..overlay.views import check_address
from . import model, wire
from .advertiser import Advertiser, SpreadSettings
from .members import OverlayMembers
from .reporter import Reporter
from .stream import Publication, Stream, StreamSettings
from .table import SubscriptionTable
from .walker import Walker, WalkSettings
from .wire import (
    MAX_STEPS,
    MAX_TTL,
    Advertisement,
    AdvertisementAck,
    Bundle,
    RoutedCopy,
    SearchEnded,
    WalkStep,
)

#: The fewest steps that the model may choose. It assumes that all of a small group hold every
#: subscription, which is not so while nodes are joining.
MIN_LENGTH = 6
#: The share of its steps that a walk loses while links break at their fastest.
SHORTENING = 0.5
#: A search asks for a subscription again once it would not outlast so many more searches.
RENEW_WITHIN = 1.6


@attrs.define
class WalkPubSub(BestEffortLayer):
    """Semi-probabilistic publish/subscribe (DSR-WALK).

    A subscriber advertises its filter to some other members, which hold it. A publication takes a
    random walk, and once that has met a holder, a copy is routed to the subscriber. Unless `length`
    is set, a model chooses the length of the walk. On a radio or in an IP group, a steady publisher
    walks only to find its subscribers, and `dsr` carries its stream to them down a tree.

    Delivery is best effort, and never twice. It runs on any layer that keeps a view, and prefers
    near members if a route cache says which they are. `spread: flood` suits only small views, such
    as those of `symmetric-overlay`.
    """

    provides = (
        *(Advertisement, AdvertisementAck, WalkStep, RoutedCopy, Bundle, SearchEnded),
        *(Sighted, events.Subscribed),
    )
    requires = (events.Join, events.ViewChange)
    needs = (UNICAST,)
    excludes = (PUBSUB,)
    gives = (GROUP, PUBSUB, LATEST)
    overhead = wire.MAX_PATH_TEXT + wire.MAX_PENDING_TEXT + 5 * wire.MAX_SERVED + 512

    delivery: float = param(
        0.995, "delivery ratio that the model aims at", least=0, most=1, live=True
    )
    length: int | None = param(
        None, "a fixed number of steps in a walk", least=1, most=MAX_STEPS, live=True
    )
    max_length: int = param(
        18, "the most steps that the model may pick", least=1, most=MAX_STEPS, live=True
    )
    walks: int = param(1, "walks that each publication takes", least=1, most=16, live=True)
    prefer_routes: bool = param(True, "favour steps and copies that need no route discovery")
    prefer_near: bool = param(True, "step to near members more often than to far ones")
    spread: Literal["walk", "flood"] = param("walk", "how a subscription reaches its holders")
    fanout: int = param(8, "walks that spread a subscription", least=1, most=64)
    horizon: int = param(2, "overlay hops that a subscription spreads", least=1, most=MAX_TTL)
    refresh: Duration = param(30.0, "time between renewals of a subscription", least=0.1, most=1000)
    max_held: int = param(1024, "the most subscriptions that are held for others", least=1)
    streams: bool = param(True, "shared medium: send steady publications down a tree, not on walks")
    search: Duration = param(120.0, "the longest time between a stream's searches", least=1)
    linger: Duration = param(1.0, "the longest that a stream gathers a bundle", least=0, most=5)
    shorten: bool = param(
        False, "shorten the model's walks while movement or load breaks links", live=True
    )
    branch: bool = param(False, "a holder that relays a routed copy copies it to its subscribers")

    _members: OverlayMembers = attrs.field(factory=OverlayMembers, init=False)
    _table: SubscriptionTable = attrs.field(init=False)
    _advertiser: Advertiser = attrs.field(init=False)
    _walker: Walker = attrs.field(init=False)
    _gate: SendGate = attrs.field(init=False)
    _reporter: Reporter = attrs.field(init=False)
    _stream: Stream | None = attrs.field(default=None, init=False)

    def on_open(self, ctx: Context) -> None:
        super().on_open(ctx)
        # The gate gets no peers, so a blocked one never stops the sender: the layers below drop.
        self._gate = SendGate(ctx, (), self._can_publish, self._start)
        self._table, members = SubscriptionTable(ctx, self.max_held), self._members
        settings = SpreadSettings(self.spread == "flood", self.fanout, self.horizon, self.refresh)
        self._advertiser = Advertiser(ctx, self._incarnation, members, settings)
        walking = WalkSettings(self.prefer_routes, self.prefer_near, self.branch)
        self._walker = Walker(ctx, members, walking, self._search_ended)
        self._reporter = Reporter(ctx, self._table, self.search)
        ctx.every(self.refresh / 2, self._expire)

    @up(events.Medium)
    def medium(self, event: events.Medium, ctx: Context) -> None:
        if self.streams and event.broadcasts:
            settings = StreamSettings(self.search, self.refresh, self.linger)
            self._stream = Stream(ctx, self._table, settings, self._walk)

    def _expire(self) -> None:
        self._table.expire()
        if self._stream is not None:
            self._stream.expire()

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        self._gate.prejoin.report(event)
        if self._stream is not None:
            self._stream.flush()
            event.report(self._stream.unsettled)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._gate.prejoin.discard()
        if self._stream is not None:
            self._stream.flush()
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
        was_held = self._table.holds(event.subscriber)
        news = self._table.note(event)
        if self._stream is not None and self._table.holds(event.subscriber):
            self._stream.found(event.subscriber, event.age)
        elif self._stream is not None and was_held:
            self._stream.withdrawn()
        if event.confirm:
            ctx.down(AdvertisementAck(event.version, to=event.subscriber))
            if event.subscriber in self._advertiser.holders:  # It may have restarted.
                self._advertiser.correct(event.subscriber)
        if not news:
            return ctx.drop(event, "duplicate")
        if event.filter is not None:
            ctx.down(Sighted((event.subscriber,)))
            if event.confirm:
                self._reporter.subscribed(event.subscriber)
        self._advertiser.pass_on(event)
        return STOP

    @up(AdvertisementAck)
    def acknowledged(self, event: AdvertisementAck, ctx: Context) -> Stop:
        self._advertiser.confirmed(check_address(event.source), event.version)
        return STOP

    # Publications

    def walk_length(self, strain: float = 0.0) -> int:
        """`length`, or else what the model asks for, taking the known members to be the group,
        less a share for the `strain` on the links."""
        if self.length is not None:
            return self.length
        messages, degree = self.fanout * self.horizon, len(self._members.active)
        if self.spread == "flood":
            messages = sum(degree * max(degree - 1, 0) ** hop for hop in range(self.horizon))
        nodes = degree + len(self._members.passive) + 1
        length = model.walk_length(self.delivery, nodes, messages, self.walks, self.max_length)
        if self.shorten:
            length = round(length * (1 - SHORTENING * strain))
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
        copy = RoutedCopy(*self._next_id(), encode_routed(message, ctx), streamed=True)
        publication = Publication(copy, routing_view(message), ctx.now)
        ctx.count("published")
        if self._stream is None:
            self._walk(publication, False)
        else:
            self._stream.publish(publication)

    def _walk(self, publication: Publication, searching: bool) -> None:
        copy, table, query = publication.copy, self._table, RouteQuery()
        publication.walked = True

        def start() -> None:
            salt = copy.incarnation + copy.number
            length = self.walk_length(0 if searching else query.strain)
            served = sorted(wire.short_hash(each, salt) for each in publication.sent_to)
            fields = copy.origin, copy.incarnation, copy.number, copy.body, length
            walk = WalkStep(*fields, (), tuple(served[: wire.MAX_KNOWN]))
            if searching and self._stream is not None:
                if query.hears_released or not all(map(table.reads_bundles, table.lasting(0))):
                    self._stream.hurry()
                lasting = table.lasting(RENEW_WITHIN * self.search)[: wire.MAX_KNOWN]
                walk.known = tuple(table.digest(each, salt) for each in lasting)
            self._walker.visit(walk, table.matching(*publication.view), self.walks)

        self._ctx.down(query)
        self._ctx.soon(start)

    @up(WalkStep)
    def walked(self, event: WalkStep, ctx: Context) -> Stop:
        if max(len(event.path), len(event.served), len(event.pending)) > wire.MAX_SERVED:
            raise Malformed("a walk's header is too long")
        if event.known is not None:
            if len(event.known) > wire.MAX_KNOWN:
                raise Malformed("a search's header is too long")
            if check_address(event.origin) != ctx.address:
                self._reporter.searched(event)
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
            if event.streamed:
                self._advertiser.streamed_by(check_address(event.source))
        else:
            ctx.drop(event, "not_subscribed")
            self._advertiser.correct(check_address(event.source))
        return STOP

    @up(Bundle)
    def bundled(self, event: Bundle, ctx: Context) -> Stop:
        for copy in event.copies(check_address(event.source)):
            self.routed(copy, ctx)
        return STOP

    @up(Relayed)
    def relayed(self, event: Relayed, ctx: Context) -> Stop:
        copy = event.event
        if isinstance(copy, RoutedCopy) and copy.served is not None and not copy.header_stack:
            message = ctx.decode(copy.body)
            self._walker.branch(copy, self._table.matching(*routing_view(message)))
            if self._advertiser.filter.matches(*routing_view(message)):
                self._deliver_once(copy, message)
        return STOP

    @up(SearchEnded)
    def search_ended(self, event: SearchEnded, ctx: Context) -> Stop:
        self._search_ended()
        return STOP

    def _search_ended(self) -> None:
        if self._stream is not None:
            self._stream.search_ended()

    @up(events.SendFailed)
    def failed(self, event: events.SendFailed, ctx: Context) -> Stop | None:
        lost = event.event
        if isinstance(lost, WalkStep) and lost.to is not None:
            self._walker.detour(lost, lost.to)
        elif isinstance(lost, RoutedCopy | Bundle):
            copies = lost.copies(ctx.address) if isinstance(lost, Bundle) else [lost]
            self._not_routed(copies, lost.to or "", event.reason)
        return STOP if isinstance(lost, self.provides) else None

    def _not_routed(self, copies: list[RoutedCopy], subscriber: str, reason: str) -> None:
        ctx = self._ctx
        for copy in copies:
            ctx.drop(copy, "unreachable")
            if copy.streamed and self._stream is not None:
                self._stream.failed(subscriber, copy.number)
            if not copy.addressed and reason not in CONGESTED:
                self._table.remove(subscriber)
        if own := sum(copy.origin == ctx.address for copy in copies):
            ctx.notify(Undelivered(subscriber, 0, own, reason))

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
            "buffered_bytes": self._delivery.size + (self._stream.size if self._stream else 0),
        }
