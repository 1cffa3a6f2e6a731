"""A failure detector that pings quiet peers."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit import events
from layerkit.kernel import STOP, Context, Duration, Sendable, Stop, down, param, up
from layerkit.kernel.events import ChannelClose, ChannelInit
from layerkit.kernel.notices import Unreachable
from layerkit.layers.common.pausing import PauseAware
from layerkit.properties import UNICAST


@attrs.define
class Ping(Sendable):
    wire_name = "heartbeat"
    is_control = True
    asks: bool


@attrs.define
class _Watch:
    silence: float = 0.0
    #: None until the layers above have been told either way.
    alive: bool | None = None


@attrs.define
class Heartbeat(PauseAware):
    """A failure detector. It says `Suspect` when a peer has been silent for `timeout`, and
    `Alive` when one is heard from, for the first time or again.

    It watches every peer that is linked, in the view, or heard from, until `Disconnect`. Any
    traffic is a sign of life, so only quiet peers are asked for one. Layers that keep links or
    members, such as `fifo`, `lpbcast` and `presence`, act on its verdicts if it is below them.
    """

    provides = (Ping, events.Suspect, events.Alive)
    needs = (UNICAST,)
    hides = ()

    period: Duration = param(1.0, "the time between pings to a quiet peer", least=0.01)
    timeout: Duration = param(10.0, "silence after which a peer is suspected", least=0.02)
    forget: Duration = param(600.0, "silence after which a peer is no longer watched", least=0.02)
    max_peers: int = param(4096, "the most peers that are watched", least=1)

    _watched: dict[Context, dict[str, _Watch]] = attrs.field(factory=dict, init=False)
    #: The channels with another `heartbeat` above, which needs the pings too, and answers them;
    #: and how many headers its pings have here.
    _stacked: dict[Context, int] = attrs.field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        self.period = min(self.period, self.timeout / 3)

    @up(ChannelInit)
    def open(self, event: ChannelInit, ctx: Context) -> None:
        self._watched[ctx] = {}
        ctx.every(self.period, lambda: self._check(ctx))

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._watched.pop(ctx)
        self._stacked.pop(ctx, None)
        self._paused.discard(ctx)

    @up(Sendable)
    def heard(self, event: Sendable, ctx: Context) -> Stop | None:
        peer, is_ping = event.source or "", isinstance(event, Ping)
        watch = self._watched[ctx].get(peer) if is_ping else self._watch(peer, ctx)
        if watch is not None:
            watch.silence = 0
            if not watch.alive:
                watch.alive = True
                ctx.up(events.Alive(peer))
        if self._stacked.get(ctx) == len(event.header_stack):
            return None
        if isinstance(event, Ping) and event.asks:
            ctx.down(Ping(False, to=peer))
        return STOP if is_ping else None

    @up(events.Receiving)
    def receiving(self, event: events.Receiving, ctx: Context) -> None:
        if (watch := self._watched[ctx].get(event.peer)) is not None:
            watch.silence = 0

    @down(Ping)
    def ping_from_above(self, event: Ping, ctx: Context) -> None:
        self._stacked[ctx] = len(event.header_stack)

    @up(events.LinkUp)
    def link_up(self, event: events.LinkUp, ctx: Context) -> None:
        self._watch(event.peer, ctx)

    @up(events.ViewChange)
    def view_changed(self, event: events.ViewChange, ctx: Context) -> None:
        for peer in event.removed:
            self._watched[ctx].pop(peer, None)
        for peer in event.added:
            self._watch(peer, ctx)

    @up(events.LinkDown)
    @down(events.Disconnect)
    def unwatch(self, event: events.LinkDown | events.Disconnect, ctx: Context) -> None:
        if not getattr(event, "failed", False):
            self._watched.get(ctx, {}).pop(event.peer, None)

    def stats(self) -> dict[str, Any]:
        every = [item for watched in self._watched.values() for item in watched.items()]
        return {
            "alive": sorted({peer for peer, watch in every if watch.alive}),
            "suspected": sorted({peer for peer, watch in every if watch.alive is False}),
        }

    def _watch(self, peer: str, ctx: Context) -> _Watch | None:
        watched = self._watched[ctx]
        if peer not in watched and peer != ctx.address:
            if len(watched) >= self.max_peers:
                ctx.count("unwatched")
            else:
                watched[peer] = _Watch()
        return watched.get(peer)

    def _check(self, ctx: Context) -> None:
        watched = self._watched[ctx]
        for peer, watch in list(watched.items()):
            if ctx in self._paused:  # It cannot read pings now, so it answers unasked.
                ctx.down(Ping(False, to=peer))
                continue
            if watch.silence > 0:
                ctx.down(Ping(True, to=peer))
            if watch.silence >= self.timeout and watch.alive is not False:
                watch.alive = False
                ctx.up(events.Suspect(peer))
                ctx.notify(Unreachable(peer, f"silent for {self.timeout:g} s"))
            if watch.silence >= max(self.forget, self.timeout):
                del watched[peer]
            watch.silence += self.period
