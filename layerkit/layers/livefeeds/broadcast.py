"""The `filtered-broadcast` layer."""

from __future__ import annotations

from collections import OrderedDict, deque
from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Layer,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common import events
from layerkit.layers.common.delivery import DeliveryQueue
from layerkit.layers.common.send_gate import SendGate
from layerkit.toolkit import DuplicateFilter
from layerkit.toolkit.duplicates import key_of, new_incarnation
from layerkit.toolkit.history import OVERHEAD

from .events import Found, Kept, Placed, SharedView, Story, age_of, born
from .interest import Interest, subject
from .view import RING, Entry, View, split

#: Ranges that are remembered in case they are handed back, and for how many seconds.
MAX_HANDED, HANDED_FOR = 4096, 10.0
#: Seconds after which a story that went to a super node is taken to have been spread, if that
#: node is still heard from.
SPREAD_WITHIN = 10.0
#: Nodes without a view that a story may cross on its way in.
MAX_DETOURS = 3


@attrs.define
class Submit(Sendable):
    """From a node without a view to its super node: start this story's tree."""

    wire_name = "feed.submit"
    story: Story
    age: float
    detours: int


@attrs.define
class Spread(Sendable):
    """Your filter matches this story. Pass it to those between the two keys whose filters do too:
    the sender knows of `others`. If you know of fewer, hand the `ticket` back."""

    wire_name = "feed.spread"
    story: Story
    age: float
    low: int
    high: int
    others: int
    ticket: int


@attrs.define
class HandBack(Sendable):
    """This node's view is stale, so the range stays with you."""

    wire_name = "feed.back"
    is_control = True
    ticket: int


@attrs.define
class FilteredBroadcast(Layer):
    """Content-based publish/subscribe, in which only the nodes that want a message carry it.

    The publisher cuts the matching members into `fanout` ranges, from a random offset. The first
    of each range gets the message, and does the same with the rest. One whose view is stale, or
    that cannot be reached, leaves its range with the sender. A node without a view publishes
    through its super node. Nothing is delivered twice, and no older value of a key after a newer
    one. Order is not kept.
    """

    provides = (Submit, Spread, HandBack, Kept, events.Blocked, events.Writable)
    requires = (SharedView,)
    gives = ("pubsub", "unique")
    needs = ("unicast",)
    spoils = ("ordered", "reliable", "unicast", "broadcast")
    shareable = False

    fanout: int = param(4, "ranges into which each node cuts its own", least=1)
    hold: Size = param(
        32 * 2**20, "bytes kept for a slow application, and for a doubtful super node", least=1
    )

    _ctx: Context = attrs.field(init=False)
    _view: View = attrs.field(factory=View, init=False)
    _interest: Interest = attrs.field(factory=Interest, init=False)
    _reader: DeliveryQueue = attrs.field(init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _sent: int = attrs.field(default=0, init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _relayed: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _tickets: int = attrs.field(default=0, init=False)
    _handed: OrderedDict[int, tuple[Spread, float]] = attrs.field(factory=OrderedDict, init=False)
    _place: Placed = attrs.field(factory=lambda: Placed(None, ()), init=False)
    #: Stories that went to the super node, with their birth and the time that they went; their
    #: bytes; and whether any may not have got there.
    _submitted: deque[tuple[Story, float, float]] = attrs.field(factory=deque, init=False)
    _submitted_size: int = attrs.field(default=0, init=False)
    _in_doubt: bool = attrs.field(default=False, init=False)
    #: Where this node's last message went.
    _targets: list[str] = attrs.field(factory=list, init=False)
    _gate: SendGate = attrs.field(init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation, self._reader = (
            ctx,
            new_incarnation(ctx),
            DeliveryQueue(ctx, self.hold),
        )
        self._gate = SendGate(ctx, self._targets, self._has_peer, self._publish)
        self._forget_handed(0)

    def stats(self) -> dict[str, Any]:
        held = len(self._gate.prejoin)
        return {"sent": self._sent, "held": held, "buffered_bytes": self._reader.size}

    # From above

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None:
            return None
        self._gate.send(event)
        return STOP

    @down(events.Subscribe)
    def subscribe(self, event: events.Subscribe, ctx: Context) -> None:
        self._interest.change(event.filter, ctx.now)

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> Stop:
        """The layers below go on, since others depend on this node to pass things along."""
        self._reader.pause(isinstance(event, events.PauseReading))
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        self._gate.prejoin.report(event)
        event.report(len(self._submitted) if self._in_doubt else 0)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._gate.prejoin.discard()
        self._reader.close()

    # Stories

    @up(Submit)
    def submitted(self, event: Submit, ctx: Context) -> Stop:
        since = born(event.age, ctx.now)
        self._start(
            event.story,
            since,
            ctx.decode(event.story[4]),
            min(max(event.detours, 0), MAX_DETOURS) + 1,
        )
        return STOP

    @up(Spread)
    def spread(self, event: Spread, ctx: Context) -> Stop:
        story, since, view = event.story, born(event.age, ctx.now), self._view
        inner = ctx.decode(story[4])
        if self._relayed.add(story[:2], story[2]):
            found = view.matching(*subject(inner), event.low, event.high) if view.complete else []
            if len(found) < event.others:
                ctx.count("handed_back")
                ctx.down(HandBack(event.ticket, to=event.source))
            else:
                self._divide(story, since, view.usable(found, ctx.address), event.high)
        elif event.others > 0:  # It has done one range, and two must not circle.
            ctx.down(HandBack(event.ticket, to=event.source))
        self._take(story, since, inner, rooted=False)
        return STOP

    @up(HandBack)
    def handed_back(self, event: HandBack, ctx: Context) -> Stop:
        if (handed := self._handed.pop(event.ticket, None)) is None:
            ctx.drop(event, "forgotten_range")
        else:
            self._resume(*handed)
        return STOP

    @up(Found)
    def found(self, event: Found, ctx: Context) -> Stop:
        self._take(event.story, event.born, ctx.decode(event.story[4]), rooted=False)
        return STOP

    @up(events.SendFailed)
    def reroute(self, event: events.SendFailed, ctx: Context) -> None:
        if isinstance(failed := event.event, Submit):
            self._in_doubt = True
        elif isinstance(failed, Spread) and failed.ticket in self._handed:
            self._resume(*self._handed.pop(failed.ticket))

    # This node's place

    @up(SharedView)
    def attach(self, event: SharedView, ctx: Context) -> None:
        self._view, event.view.routed = event.view, True

    @up(Placed)
    def placed(self, event: Placed, ctx: Context) -> None:
        self._in_doubt |= event.parent != self._place.parent and bool(self._submitted)
        self._place = event
        while self._submitted and not self._in_doubt:
            if ctx.now - self._submitted[0][2] < SPREAD_WITHIN:
                break
            self._forget_submitted()
        self._submit_again()

    @up(events.ViewChange, events.Joined)
    def changed(self, event: events.ViewChange | events.Joined, ctx: Context) -> None:
        self._gate.joined |= isinstance(event, events.Joined)
        if self._view.complete:
            self._submit_again()
        self._gate.review()

    @up(events.Blocked, events.Writable)
    def pressure(self, event: events.Blocked | events.Writable, ctx: Context) -> Stop:
        self._gate.note(event)
        return STOP

    def _has_peer(self) -> bool:
        view = self._view
        others = len(view.ring) > (self._ctx.address in view.members) or self._place.family
        return bool(view.complete and others) or self._place.parent is not None

    def _publish(self, event: Sendable) -> None:
        ctx = self._ctx
        story = ctx.address, self._incarnation, self._sent, key_of(event)
        body = ctx.encode(event)
        self._sent += 1
        self._targets[:] = self._start((*story, body), ctx.now, event, 0)
        if self._gate.backpressure.blocked:
            self._gate.regulate()

    def _start(self, story: Story, since: float, inner: Sendable, detours: int) -> list[str]:
        """Begin a story's tree, or have the super node do so. Returns where it went."""
        ctx, view, parent = self._ctx, self._view, self._place.parent
        if not view.complete:
            if detours > MAX_DETOURS:
                ctx.drop(None, "no_view")
                return []
            self._keep_submitted(story, since)
            if parent is not None:
                ctx.down(Submit(story, age_of(since, ctx.now), detours, to=parent))
            self._in_doubt |= parent is None
            self._take(story, since, inner, rooted=False)
            return [parent] if parent else []
        targets = [] if parent else list(self._place.family[:1])
        if self._relayed.add(story[:2], story[2]):
            offset = ctx.random.randrange(RING)
            found = view.usable(view.matching(*subject(inner), offset, offset), ctx.address)
            targets += self._divide(story, since, found, offset)
        self._take(story, since, inner, rooted=True)
        return targets

    def _divide(self, story: Story, since: float, found: list[Entry], high: int) -> list[str]:
        ctx, handed, heads = self._ctx, self._handed, []
        for head, end, others in split(found, high, self.fanout):
            self._tickets += 1
            age = age_of(since, ctx.now)
            spread = Spread(story, age, head.key, end, others, self._tickets, to=head.address)
            if others:
                handed[self._tickets] = spread.copy(), since
                if len(handed) > MAX_HANDED:
                    handed.popitem(last=False)
            ctx.count("relayed")
            ctx.down(spread)
            heads.append(head.address)
        return heads

    def _forget_handed(self, last: int) -> None:
        handed, newest = self._handed, self._tickets
        while handed and next(iter(handed)) <= last:
            handed.popitem(last=False)
        self._ctx.after(HANDED_FOR, lambda: self._forget_handed(newest))

    def _resume(self, spread: Spread, since: float) -> None:
        ctx, view = self._ctx, self._view
        found = view.matching(*subject(ctx.decode(spread.story[4])), spread.low, spread.high)
        self._divide(spread.story, since, view.usable(found, ctx.address), spread.high)

    def _take(self, story: Story, since: float, inner: Sendable, *, rooted: bool) -> None:
        ctx = self._ctx
        if not self._seen.add(story[:2], story[2]):
            ctx.drop(None, "duplicate")
            return
        matches = self._interest.filter.matches(*subject(inner))
        ctx.down(Kept(story, since, matches, rooted))
        if not matches or story[0] == ctx.address:
            return
        if self._interest.already_wanted(inner, since):
            self._reader.deliver(inner, len(story[4]), story[:2], story[2])
        else:
            ctx.drop(inner, "before_subscription")

    def _keep_submitted(self, story: Story, since: float) -> None:
        self._submitted.append((story, since, self._ctx.now))
        self._submitted_size += len(story[4]) + OVERHEAD
        while self._submitted_size > self.hold and len(self._submitted) > 1:
            self._forget_submitted()
            if self._in_doubt:
                self._ctx.drop(None, "unknown_fate")
                self._ctx.notify(Undelivered(None, 0, 1, "the super node does not answer"))

    def _forget_submitted(self) -> None:
        self._submitted_size -= len(self._submitted.popleft()[0][4]) + OVERHEAD

    def _submit_again(self) -> None:
        if self._in_doubt and (self._view.complete or self._place.parent is not None):
            again, self._submitted = self._submitted, deque()
            self._submitted_size, self._in_doubt = 0, False
            for story, since, _ in again:
                self._start(story, since, self._ctx.decode(story[4]), 0)
