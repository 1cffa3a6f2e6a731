"""Drives one layer alone."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.compose.declarations import declared_events
from layerkit.config import live
from layerkit.kernel import (
    STOP,
    ChannelClose,
    ChannelInit,
    Context,
    Event,
    Layer,
    Stop,
    down,
    up,
)
from layerkit.kernel.bound_channel import BoundChannel, Session
from layerkit.kernel.errors import StoreError
from layerkit.kernel.kernel import Kernel
from layerkit.sim import Wired
from layerkit.sim.host import Host
from layerkit.sim.world import World
from layerkit.storage.directory import DataDirectory
from layerkit.wire.codec import Codec


@attrs.define
class _Recorder(Layer):
    events: list[Any]

    @up(Event)
    @down(Event)
    def record(self, event: Event, ctx: Context) -> Stop:
        if not isinstance(event, ChannelInit | ChannelClose):
            self.events.append(event)
        return STOP


class Harness:
    """One session, opened in a real kernel with a fake clock and nothing above or below it.

    What it sends down collects in `below`, and what it sends up in `above`. An error in a
    handler or timer is raised in the test. It has a simulated disk, whose syncs end in `advance`.
    """

    def __init__(self, layer: Layer, *, address: str = "node:1", seed: int = 0) -> None:
        self.layer, self.address = layer, address
        self.above: list[Any] = []
        self.below: list[Any] = []
        self._world = World(seed, Wired(), strict=True)
        self._kernel = Kernel(Host(self._world, address, None), address, None)
        layers = {"above": _Recorder(self.above), "layer": layer, "below": _Recorder(self.below)}
        sessions = [Session(name, each) for name, each in layers.items()]
        self._channel = self._kernel.open(
            "default", sessions, Codec(declared_events(type(layer))), equip=self._equip
        )

    def _equip(self, channel: BoundChannel) -> None:
        def fail(error: StoreError) -> None:
            raise error

        channel.configure = live.configure
        channel.storage = DataDirectory(channel.contexts[0], "data", fail, may_wait=False)

    def configure(self, **parameters: Any) -> None:
        """Change live parameters of the layer."""
        live.configure(self._channel, {"layer": parameters})

    def down(self, event: Event) -> None:
        """Hand the layer an event from above."""
        self._channel.contexts[0].down(event)

    def up(self, event: Event) -> None:
        """Hand the layer an event from below."""
        self._channel.contexts[-1].up(event)

    def advance(self, seconds: float) -> None:
        """Move the clock on, and fire the timers that fall due."""
        self._world.clock.run_until(self.now + seconds)

    def transfer(self, peer: Harness) -> None:
        """Empty `below`, and hand `peer` what is addressed to it, as it would arrive."""
        events, self.below[:] = list(self.below), []
        for event in events:
            if getattr(event, "to", "") in (None, peer.address):
                arrived = peer._channel.codec.decode(self._channel.codec.encode(event))
                arrived.source = self.address
                peer.up(arrived)

    @property
    def now(self) -> float:
        return self._world.clock.now

    @property
    def timers(self) -> int:
        """How many of the layer's timers are pending."""
        ctx = self._channel.contexts[1]
        return len(ctx._timers) + len(ctx.session.own._timers if ctx.session.own else ())

    @property
    def notices(self) -> list[Any]:
        return list(self._channel.board.recent)

    def stats(self) -> dict[str, Any]:
        return self._channel.stats()["layer"]

    def close(self) -> None:
        self._kernel.close(self._channel)
