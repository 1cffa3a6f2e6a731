"""`asymmetric-overlay`: partial views that follow the route cache, at almost no cost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from layerkit.events import Joined, Medium, SendFailed, ViewChange
from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Message,
    Sendable,
    Stop,
    down,
    param,
    up,
)
from layerkit.toolkit import Alarm, Backoff
from layerkit.toolkit.timers import every_staggered

from ..events import Hurried, PassiveView, Sighted, ask_routes
from ..flood import Flooded, FloodHello
from .base import Overlay
from .views import MAX_SAMPLE, MAX_WALK, PartialViews, check_address

#: Seconds between a joiner's requests to its contacts.
RETRY = 2.5


@attrs.define
class SampleRequest(Hurried):
    """Asks for a `ViewSample`. With `walks`, the receiver also starts join walks for the sender."""

    wire_name = "asymmetric.enter"
    is_control = True

    walks: bool


@attrs.define
class JoinWalk(Hurried):
    """A random walk. Each member on it adds `joiner`, and sends it a sample."""

    wire_name = "asymmetric.introduce"
    is_control = True

    joiner: str
    ttl: int


@attrs.define
class ViewSample(Hurried):
    """Some of the members in the sender's two views."""

    wire_name = "asymmetric.sample"
    is_control = True

    active: tuple[str, ...]
    passive: tuple[str, ...]


@attrs.define
class OverlayLeave(Hurried):
    """The sender is closing its channel."""

    wire_name = "asymmetric.farewell"
    is_control = True


@attrs.define
class AsymmetricOverlay(Overlay):
    """Partial views that cost almost no messages: members to which a route is cached are
    active, and the others passive. Nobody is told that it has been added or removed.

    Members are learned from a contact's sample, from join walks, and from any event that
    arrives. One that cannot be reached is left out until it is heard of again. With no route
    cache below, every member is active.
    """

    provides = (Joined, ViewChange, PassiveView, SampleRequest, JoinWalk, ViewSample, OverlayLeave)

    max_active: int = param(128, "the most members in the active view", least=1)
    max_passive: int = param(256, "the most members in the passive view", least=1)
    sample: int = param(10, "members in each sample that a joiner gets", least=0, most=MAX_SAMPLE)
    join_walks: int = param(2, "walks that a contact starts for a joiner", least=0, most=32)
    join_ttl: int = param(2, "hops in each join walk", least=1, most=MAX_WALK)
    period: Duration = param(2.0, "time between updates of the views from the routes", least=0.01)
    probe: Duration = param(20.0, "time between the probes that heal partitions", least=0.01)
    max_probe: Duration = param(320.0, "radio: `probe` grows to this while none is lost", least=0)

    _retry: Alarm = attrs.field(init=False)
    _probes: int = attrs.field(default=0, init=False)
    _on_radio: bool = attrs.field(default=False, init=False)
    #: The gaps between probes of members that are in the views, and when the next may go.
    _gaps: Backoff = attrs.field(init=False)
    _probe_at: float = attrs.field(default=0.0, init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._views = ctx, PartialViews(ctx, self.max_passive)
        self._retry = Alarm(ctx)
        ctx.every(self.period, lambda: ask_routes(ctx, self._sort))
        every_staggered(ctx, self.probe, self._probe)
        self._gaps = Backoff(self.probe, max(self.max_probe, self.probe))

    @up(Medium)
    def medium(self, event: Medium, ctx: Context) -> None:
        self._on_radio = event.reports_failure

    # Joining

    def _request_join(self) -> None:
        if not self._joined:
            for contact in self._contacts:
                self._ctx.down(SampleRequest(True, to=contact))
            self._retry.set(RETRY, self._request_join)

    @up(SampleRequest)
    def requested(self, event: SampleRequest, ctx: Context) -> Stop:
        joiner, views = check_address(event.source), self._views
        self._send_sample(joiner)
        others = [each for each in views.active or views.passive if each != joiner]
        for member in ctx.random.sample(others, min(self.join_walks * event.walks, len(others))):
            ctx.down(JoinWalk(joiner, self.join_ttl, to=member))
        return STOP

    @up(JoinWalk)
    def walked(self, event: JoinWalk, ctx: Context) -> Stop:
        self._learn_alive([check_address(event.source)])
        if check_address(event.joiner) != ctx.address:
            self._send_sample(event.joiner)
        others = [each for each in self._views.active if each not in (event.joiner, event.source)]
        if event.ttl > 1 and others:
            ttl = min(event.ttl, MAX_WALK) - 1
            ctx.down(JoinWalk(event.joiner, ttl, to=ctx.random.choice(others)))
        return STOP

    @up(ViewSample)
    def sampled(self, event: ViewSample, ctx: Context) -> Stop:
        self._views.learn(event.passive[:MAX_SAMPLE], alive=False)
        self._learn_alive([check_address(event.source), *event.active[:MAX_SAMPLE]])
        if not self._joined:
            self._joined = True
            ctx.soon(ask_routes, ctx, self._admitted)
        return STOP

    def _admitted(self, hops: Mapping[str, int] | None) -> None:
        self._sort(hops)
        self._views.report()
        self._ctx.up(Joined())

    def _send_sample(self, joiner: str) -> None:
        views = self._views
        chosen = views.sample(self.sample, without=[joiner])
        active = tuple(each for each in chosen if each in views.active)
        passive = tuple(each for each in chosen if each not in views.active)
        self._ctx.down(ViewSample(active, passive, to=joiner))
        self._learn_alive([joiner])

    # Leaving

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        for member in self._views.active:
            ctx.down(OverlayLeave(to=member))

    @up(OverlayLeave)
    def left(self, event: OverlayLeave, ctx: Context) -> Stop:
        self._views.lose(check_address(event.source))
        return STOP

    # Maintaining the views

    @up(Sendable)
    def hear(self, event: Sendable, ctx: Context) -> None:
        # A plain message or a flood does not show that its sender is a member.
        plain = type(event) is Message and not event.header_stack
        if event.source is not None and not plain and not isinstance(event, Flooded | FloodHello):
            self._learn_alive([event.source])

    @down(Sighted)
    def sighted(self, event: Sighted, ctx: Context) -> Stop:
        self._learn_alive(event.members)
        return STOP

    @up(SendFailed)
    def failed(self, event: SendFailed, ctx: Context) -> Stop | None:
        if event.event.to is not None:
            self._views.lose(event.event.to)
        return STOP if isinstance(event.event, SampleRequest | JoinWalk | ViewSample) else None

    def _learn_alive(self, members: Iterable[str]) -> None:
        if self._views.learn(members, alive=True):
            ask_routes(self._ctx, self._sort)

    def _sort(self, hops: Mapping[str, int] | None) -> None:
        """Make the members that have routes active, the nearest first, and the others passive."""
        views = self._views
        if hops is None:
            routed = [*views.active, *views.passive]
        else:
            routed = [each for each in (*views.active, *views.passive, *views.lost) if each in hops]
            if len(routed) > self.max_active:
                routed.sort(key=hops.__getitem__)
        chosen = dict.fromkeys(routed[: self.max_active])
        dropped = [each for each in views.active if each not in chosen]
        for member in chosen:
            views.activate(member)
        for member in dropped:
            views.demote(member)

    def _probe(self) -> None:
        """Ask for a sample. The targets take turns: a lost member, a contact that is in neither
        view, and any member. On a radio each may cost a route discovery, so the last grow rare."""
        views, self._probes = self._views, self._probes + 1
        absent = [each for each in self._contacts if each not in views]
        lost = views.next_lost()
        members = list(views.active or views.passive) if self._ctx.now >= self._probe_at else []
        pools = [[lost] if lost else [], absent, members]
        first = self._probes % len(pools)
        pool = next((each for each in pools[first:] + pools[:first] if each), None)
        if pool is members and self._on_radio:
            self._probe_at = self._ctx.now + self._gaps.next() - self.probe / 2
        if pool and self._joined:
            self._ctx.down(SampleRequest(False, to=self._ctx.random.choice(pool)))

    def stats(self) -> dict[str, Any]:
        return self._views.stats()
