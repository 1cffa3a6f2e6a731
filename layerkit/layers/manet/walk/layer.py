"""The `walk-pubsub` layer."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Malformed,
    Message,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common import events
from layerkit.layers.common.send_gate import SendGate

from ..events import PassiveView, Sighted
from ..stamps import Stamps
from ..views import check
from . import model
from .events import (
    MAX_OWED_TEXT,
    MAX_PATH_TEXT,
    MAX_SERVED,
    MAX_STEPS,
    Interest,
    Noted,
    Routed,
    Walk,
)
from .spread import MAX_TTL, Spread
from .table import SubscriptionTable
from .walker import Walker

#: Bytes that are set aside for a walk's path, the subscribers it has served, and the rest.
OVERHEAD = MAX_PATH_TEXT + MAX_OWED_TEXT + 5 * MAX_SERVED + 512
#: The fewest steps that the model may choose. It takes a small group to be wholly informed,
#: which it is not while nodes are joining.
MIN_LENGTH = 6


@attrs.define
class WalkPubSub(Layer):
    """Semi-probabilistic publish/subscribe (DSR-WALK).

    A subscription is held by some other members. A publication takes a random walk, and once
    it has met a holder it is routed to the subscriber. Delivery is best effort, and never
    twice. It runs on any layer that keeps a view, and prefers near members if a route cache
    says which they are.
    """

    provides = (Interest, Noted, Walk, Routed, Sighted, events.Subscribed)
    requires = (events.ViewChange,)
    needs = ("unicast",)
    gives = ("pubsub",)
    spoils = ("reliable", "ordered")
    shareable = False

    delivery: float = param(0.995, "the ratio for which the model picks `length`", least=0, most=1)
    length: int | None = param(None, "steps in a walk, in place of that", least=1, most=MAX_STEPS)
    max_length: int = param(18, "the most steps that the model may pick", least=1, most=MAX_STEPS)
    walks: int = param(1, "for each publication", least=1, most=16)
    prefer_routes: bool = param(True, "step, and route to subscribers, by cached routes first")
    prefer_near: bool = param(True, "step to near members more often than to far ones")
    spread: Literal["walk", "flood"] = param("walk", "subscriptions: flood only small views")
    fanout: int = param(8, "walks that spread a subscription", least=1, most=64)
    horizon: int = param(2, "hops that a subscription makes", least=1, most=MAX_TTL)
    refresh: Duration = param(30.0, "between renewals of a subscription", least=0.1, most=1000)
    max_held: int = param(1024, "subscriptions that are held for others", least=1)

    active: dict[str, None] = attrs.field(factory=dict, init=False)
    passive: tuple[str, ...] = attrs.field(default=(), init=False)

    _ctx: Context = attrs.field(init=False)
    _stamps: Stamps = attrs.field(init=False)
    _table: SubscriptionTable = attrs.field(init=False)
    _spread: Spread = attrs.field(init=False)
    _walker: Walker = attrs.field(init=False)
    _gate: SendGate = attrs.field(init=False)

    def payload_limit(self, below: int) -> int:
        return max(below - OVERHEAD, 0)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._stamps = ctx, Stamps(ctx)
        # One blocked peer is not waited for: the layers below drop for it.
        self._gate = SendGate(ctx, (), self._can_publish, self._start)
        self._table = SubscriptionTable(ctx, self.max_held)
        self._spread = Spread(ctx, self, self._stamps.incarnation)
        self._walker = Walker(ctx, self)
        ctx.every(self.refresh / 2, self._table.expire)

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        self._gate.prejoin.report(event)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._gate.prejoin.discard()
        self._stamps.reader.close()
        self._spread.withdraw()

    @down(events.PauseReading, events.ResumeReading)
    def reading(self, event: events.PauseReading | events.ResumeReading, ctx: Context) -> None:
        self._stamps.reader.pause(isinstance(event, events.PauseReading))

    # The overlay

    @property
    def joined(self) -> bool:
        return self._gate.joined

    def members(self) -> list[str]:
        return [*self.active, *(each for each in self.passive if each not in self.active)]

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> None:
        self._gate.joined = not event.contacts

    @up(events.Joined)
    def admitted(self, event: events.Joined, ctx: Context) -> None:
        self._gate.joined = True
        self._spread.joined()
        self._gate.review()

    @up(events.ViewChange, PassiveView)
    def view_changed(self, event: events.ViewChange | PassiveView, ctx: Context) -> None:
        if isinstance(event, PassiveView):
            self.passive = event.members
        else:
            for member in event.removed:
                self.active.pop(member, None)
            self.active.update(dict.fromkeys(event.added))
        self._spread.views_changed()
        self._gate.review()

    @up(events.Blocked, events.Writable)
    def pressure(self, event: events.Blocked | events.Writable, ctx: Context) -> Stop:
        self._gate.note(event)
        return STOP

    def _can_publish(self) -> bool:
        return self.joined and bool(self.active or self.passive)

    # Subscriptions

    @down(events.Subscribe)
    def subscribe(self, event: events.Subscribe, ctx: Context) -> Stop:
        self._spread.subscribe(event.filter, event.serial)
        return STOP

    @up(Interest)
    def interest(self, event: Interest, ctx: Context) -> Stop:
        if event.subscriber == ctx.address:
            ctx.drop(event, "duplicate")
            return STOP
        news = self._table.note(event)
        if event.confirm:
            ctx.down(Noted(event.version, to=event.subscriber))
            if event.subscriber in self._spread.holders:  # It may have restarted.
                self._spread.correct(event.subscriber)
        if not news:
            ctx.drop(event, "duplicate")
            return STOP
        if event.filter is not None:
            ctx.down(Sighted((event.subscriber,)))
        self._spread.pass_on(event)
        return STOP

    @up(Noted)
    def noted(self, event: Noted, ctx: Context) -> Stop:
        self._spread.confirmed(check(event.source), event.version)
        return STOP

    # Publications

    def walk_length(self) -> int:
        """`length`, or what the model asks for in a group of the members that are known."""
        if self.length is not None:
            return self.length
        messages = self.fanout * self.horizon
        if self.spread == "flood":
            degree = len(self.active)
            messages = sum(degree * max(degree - 1, 0) ** hop for hop in range(self.horizon))
        nodes = len(self.active) + len(self.passive) + 1
        length = model.walk_length(self.delivery, nodes, messages, self.walks, self.max_length)
        return max(length, min(MIN_LENGTH, self.max_length))

    @down(Message)
    def publish(self, event: Message, ctx: Context) -> Stop | None:
        if event.to is not None:
            if event.key is None:
                return None
            # The values of a key share one numbering, whether they go to one peer or to all.
            stamp = ctx.address, self._stamps.incarnation, self._stamps.next()
            ctx.down(Routed(*stamp, ctx.encode(event), addressed=True, to=event.to))
        else:
            self._gate.send(event)
        return STOP

    def _start(self, message: Any) -> None:
        ctx = self._ctx
        stamp = ctx.address, self._stamps.incarnation, self._stamps.next()
        walk = Walk(*stamp, ctx.encode(message), self.walk_length(), (), ())
        ctx.count("published")
        self._walker.visit(walk, self._table.matching(message.topic, message.payload), self.walks)

    @up(Walk)
    def walked(self, event: Walk, ctx: Context) -> Stop:
        if max(len(event.path), len(event.served), len(event.owed)) > MAX_SERVED:
            raise Malformed("a walk's header is too long")
        message = self._open(event)
        ctx.count("visited")
        ctx.down(Sighted(event.path))
        event.ttl = min(event.ttl, MAX_STEPS)
        self._walker.visit(event, self._table.matching(message.topic, message.payload), 1)
        if self._spread.filter.matches(message.topic, message.payload):
            self._deliver(event, message)
        return STOP

    @up(Routed)
    def routed(self, event: Routed, ctx: Context) -> Stop:
        message = self._open(event)
        if event.addressed or self._spread.filter.matches(message.topic, message.payload):
            self._deliver(event, message)
        else:
            ctx.drop(event, "not_subscribed")
            self._spread.correct(check(event.source))
        return STOP

    @up(events.SendFailed)
    def failed(self, event: events.SendFailed, ctx: Context) -> Stop | None:
        lost = event.event
        if isinstance(lost, Walk) and lost.to is not None:
            self._walker.detour(lost, lost.to)
        elif isinstance(lost, Routed):
            ctx.drop(lost, "unreachable")
            if lost.addressed:
                ctx.notify(Undelivered(lost.to, 0, 1, event.reason))
            else:
                self._table.remove(lost.to or "")
        return STOP if isinstance(lost, Walk | Routed | Interest | Noted) else None

    def _open(self, event: Walk | Routed) -> Message:
        message = self._ctx.decode(event.body)
        if not isinstance(message, Message):
            raise Malformed("a publication is not a message")
        return message

    def _deliver(self, event: Walk | Routed, message: Message) -> None:
        stamp = event.origin, event.incarnation, event.number
        if event.origin != self._ctx.address and self._stamps.is_new(*stamp):
            self._stamps.deliver(message, len(event.body), *stamp)
        else:
            self._ctx.drop(event, "duplicate")

    def stats(self) -> dict[str, Any]:
        return {
            "walk_length": self.walk_length(),
            "held": self._table.filters(),
            "holders": list(self._spread.holders),
            "early": len(self._gate.prejoin),
            "buffered_bytes": self._stamps.reader.size,
        }
