"""The `asymmetric-overlay` layer."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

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
from layerkit.layers.common.events import Joined, SendFailed, ViewChange
from layerkit.toolkit.timers import every_staggered

from .events import Hurried, PassiveView, Sighted, ask_routes
from .flood import Flooded, Present
from .overlay import Overlay
from .views import MAX_SAMPLE, MAX_WALK, Views, check

#: Seconds between a joiner's calls to its contacts.
RETRY = 2.5


@attrs.define
class Enter(Hurried):
    """Asks a member for a sample of its views, and with `walks` to make the sender known."""

    wire_name = "asymmetric.enter"
    is_control = True

    walks: bool


@attrs.define
class Introduce(Hurried):
    """A random walk. Each member on it adds `joiner`, and sends it a sample."""

    wire_name = "asymmetric.introduce"
    is_control = True

    joiner: str
    ttl: int


@attrs.define
class Sample(Hurried):
    wire_name = "asymmetric.sample"
    is_control = True

    active: tuple[str, ...]
    passive: tuple[str, ...]


@attrs.define
class Farewell(Hurried):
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

    provides = (Joined, ViewChange, PassiveView, Enter, Introduce, Sample, Farewell)

    max_active: int = param(128, "members in the active view", least=1)
    max_passive: int = param(256, "members in the passive view", least=1)
    sample: int = param(10, "members that a joiner is told of at a time", least=0, most=MAX_SAMPLE)
    join_walks: int = param(2, "walks that a contact starts for a joiner", least=0, most=32)
    join_ttl: int = param(2, "hops in each of them", least=1, most=MAX_WALK)
    period: Duration = param(2.0, "between sortings of the views by the route cache", least=0.01)
    probe: Duration = param(20.0, "between requests for a sample, which heal splits", least=0.01)

    _probes: int = attrs.field(default=0, init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._views = ctx, Views(ctx, self.max_passive)
        ctx.every(self.period, self._reclassify)
        every_staggered(ctx, self.probe, self._probe)

    # Joining

    def _knock(self) -> None:
        if not self._joined:
            for contact in self._contacts:
                self._ctx.down(Enter(True, to=contact))
            self._ctx.after(RETRY, self._knock)

    @up(Enter)
    def enter(self, event: Enter, ctx: Context) -> Stop:
        joiner, views = check(event.source), self._views
        self._welcome(joiner)
        others = [each for each in views.active or views.passive if each != joiner]
        for member in ctx.random.sample(others, min(self.join_walks * event.walks, len(others))):
            ctx.down(Introduce(joiner, self.join_ttl, to=member))
        return STOP

    @up(Introduce)
    def introduce(self, event: Introduce, ctx: Context) -> Stop:
        self._meet([check(event.source)])
        if check(event.joiner) != ctx.address:
            self._welcome(event.joiner)
        others = [each for each in self._views.active if each not in (event.joiner, event.source)]
        if event.ttl > 1 and others:
            ttl = min(event.ttl, MAX_WALK) - 1
            ctx.down(Introduce(event.joiner, ttl, to=ctx.random.choice(others)))
        return STOP

    @up(Sample)
    def sampled(self, event: Sample, ctx: Context) -> Stop:
        self._views.learn(event.passive[:MAX_SAMPLE], alive=False)
        self._meet([check(event.source), *event.active[:MAX_SAMPLE]])
        if not self._joined:
            self._joined = True
            ctx.soon(ask_routes, ctx, self._admitted)
        return STOP

    def _admitted(self, hops: Mapping[str, int] | None) -> None:
        self._sort(hops)
        self._views.tell()
        self._ctx.up(Joined())

    def _welcome(self, joiner: str) -> None:
        views = self._views
        chosen = views.sample(self.sample, without=[joiner])
        active = tuple(each for each in chosen if each in views.active)
        passive = tuple(each for each in chosen if each not in views.active)
        self._ctx.down(Sample(active, passive, to=joiner))
        self._meet([joiner])

    # Leaving

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        for member in self._views.active:
            ctx.down(Farewell(to=member))

    @up(Farewell)
    def farewell(self, event: Farewell, ctx: Context) -> Stop:
        self._views.lose(check(event.source))
        return STOP

    # Upkeep

    @up(Sendable)
    def hear(self, event: Sendable, ctx: Context) -> None:
        # A node that is no member can send these.
        plain = type(event) is Message and not event.header_stack
        if event.source is not None and not plain and not isinstance(event, Flooded | Present):
            self._meet([event.source])

    @down(Sighted)
    def sighted(self, event: Sighted, ctx: Context) -> Stop:
        self._meet(event.members)
        return STOP

    @up(SendFailed)
    def failed(self, event: SendFailed, ctx: Context) -> Stop | None:
        if event.event.to is not None:
            self._views.lose(event.event.to)
        return STOP if isinstance(event.event, Enter | Introduce | Sample) else None

    def _meet(self, members: Iterable[str]) -> None:
        if self._views.learn(members, alive=True):
            self._reclassify()

    def _reclassify(self) -> None:
        ask_routes(self._ctx, self._sort)

    def _sort(self, hops: Mapping[str, int] | None) -> None:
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
            if member not in views.active:
                views.activate(member)
        for member in dropped:
            views.demote(member)

    def _probe(self) -> None:
        """Ask in turn one of the lost, a contact that is not in the views, and any member."""
        views, self._probes = self._views, self._probes + 1
        absent = [each for each in self._contacts if each not in views]
        lost = views.next_lost()
        pools = [[lost] if lost else [], absent, list(views.active or views.passive)]
        first = self._probes % len(pools)
        pool = next((each for each in pools[first:] + pools[:first] if each), None)
        if pool and self._joined:
            self._ctx.down(Enter(False, to=self._ctx.random.choice(pool)))

    def stats(self) -> dict[str, Any]:
        return self._views.stats()
