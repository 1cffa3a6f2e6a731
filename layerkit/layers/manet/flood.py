"""The `flood` layer."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Message,
    Sendable,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.events import Join, PauseReading, ResumeReading, SendFailed

from .events import ask_routes
from .stamps import Stamps

#: Messages that may wait out their jitter. Any more are passed on at once.
MAX_DELAYED = 1024
#: Bytes that are set aside for this layer's own fields.
OVERHEAD = 384


@attrs.define
class Flooded(Sendable):
    wire_name = "flood.message"

    origin: str
    incarnation: int
    number: int
    #: Further hops that it may make.
    ttl: int
    body: bytes


@attrs.define
class Present(Sendable):
    """Makes a joiner known to a transport that only broadcasts to those it has heard from."""

    wire_name = "flood.present"
    is_control = True


@attrs.define
class Flood(Layer):
    """Every node repeats every message once, to all of its neighbours.

    It reaches whoever is connected, with no state to keep up, at one transmission per node.
    Nothing is delivered twice, and nothing that is lost is repaired. A message with a `to` is
    left to the layers below.
    """

    provides = (Flooded, Present)
    needs = ("transport",)
    gives = ("broadcast",)
    spoils = ("reliable", "ordered")
    shareable = False

    ttl: int = param(32, "hops that a message may make", least=1, most=255)
    jitter: Duration = param(0.01, "the longest wait before repeating, against collisions", least=0)

    _stamps: Stamps = attrs.field(init=False)
    _delayed: int = attrs.field(default=0, init=False)

    def payload_limit(self, below: int) -> int:
        return max(below - OVERHEAD, 0)

    def on_open(self, ctx: Context) -> None:
        self._stamps = Stamps(ctx)

    @down(Join)
    def join(self, event: Join, ctx: Context) -> None:
        def greet(hops: object) -> None:
            if hops is None:  # A routing layer makes itself known.
                ctx.down(Present())

        if event.contacts:
            ask_routes(ctx, greet)

    @up(Present)
    def present(self, event: Present, ctx: Context) -> Stop:
        return STOP

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        # The values of a key share one numbering, whether they go to one peer or to all.
        if event.to is not None and not (isinstance(event, Message) and event.key is not None):
            return None
        stamps, ttl = self._stamps, self.ttl - 1 if event.to is None else 0
        ctx.down(
            Flooded(
                ctx.address, stamps.incarnation, stamps.next(), ttl, ctx.encode(event), to=event.to
            )
        )
        ctx.count("sent")
        return STOP

    @up(Flooded)
    def receive(self, event: Flooded, ctx: Context) -> Stop:
        stamp = event.origin, event.incarnation, event.number
        if event.origin == ctx.address or not self._stamps.is_new(*stamp):
            ctx.drop(event, "duplicate")
            return STOP
        if event.ttl > 0:
            self._repeat(Flooded(*stamp, min(event.ttl, self.ttl) - 1, event.body), ctx)
        self._stamps.deliver(ctx.decode(event.body), len(event.body), *stamp)
        return STOP

    @down(PauseReading, ResumeReading)
    def reading(self, event: PauseReading | ResumeReading, ctx: Context) -> None:
        self._stamps.reader.pause(isinstance(event, PauseReading))

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._stamps.reader.close()

    @up(SendFailed)
    def failed(self, event: SendFailed, ctx: Context) -> None:
        lost = event.event
        if isinstance(lost, Flooded) and lost.origin == ctx.address:
            ctx.notify(Undelivered(lost.to, 0, 1, event.reason))

    def _repeat(self, copy: Flooded, ctx: Context) -> None:
        def go() -> None:
            self._delayed -= 1
            ctx.count("repeated")
            ctx.down(copy)

        self._delayed += 1
        if self.jitter and self._delayed <= MAX_DELAYED:
            ctx.after(ctx.random.random() * self.jitter, go)
        else:
            go()

    def stats(self) -> dict[str, Any]:
        return {"buffered_bytes": self._stamps.reader.size}
