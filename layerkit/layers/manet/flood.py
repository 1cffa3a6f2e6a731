"""`flood`: network-wide broadcast, in which every node repeats every message once."""

from __future__ import annotations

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
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.events import ContactsChanged, Join, SendFailed

from .best_effort import BestEffortLayer
from .events import ask_routes

#: Messages that may wait out their jitter. Any more are passed on at once.
MAX_DELAYED = 1024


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
class FloodHello(Sendable):
    """Makes a joiner known to a transport that only broadcasts to those it has heard from."""

    wire_name = "flood.present"
    is_control = True


@attrs.define
class Flood(BestEffortLayer):
    """Every node repeats every message once, to all of its neighbours.

    It reaches whoever is connected, with no state to maintain, at one transmission per node.
    Nothing is delivered twice, and nothing that is lost is repaired. A message with a `to` is
    left to the layers below.
    """

    provides = (Flooded, FloodHello)
    needs = ("transport",)
    gives = ("group", "broadcast", "latest")
    overhead = 384

    ttl: int = param(32, "the most hops that a message makes", least=1, most=255)
    jitter: Duration = param(0.01, "the longest random delay before a node repeats", least=0)

    _delayed: int = attrs.field(default=0, init=False)

    @down(Join, ContactsChanged)
    def join(self, event: Join | ContactsChanged, ctx: Context) -> None:
        def greet(hops: object) -> None:
            if hops is None:  # A routing layer below would announce this node itself.
                ctx.down(FloodHello())

        if event.contacts:
            ask_routes(ctx, greet)

    @up(FloodHello)
    def present(self, event: FloodHello, ctx: Context) -> Stop:
        return STOP

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        # The values of a key share one numbering, whether they go to one peer or to all.
        if event.to is not None and not (isinstance(event, Message) and event.key is not None):
            return None
        ttl = self.ttl - 1 if event.to is None else 0
        ctx.down(Flooded(*self._next_id(), ttl, ctx.encode(event), to=event.to))
        ctx.count("sent")
        return STOP

    @up(Flooded)
    def receive(self, event: Flooded, ctx: Context) -> Stop:
        origin, number = (event.origin, event.incarnation), event.number
        if event.origin == ctx.address or not self._seen.add(origin, number):
            return ctx.drop(event, "duplicate")
        if event.ttl > 0:
            self._repeat(Flooded(*origin, number, min(event.ttl, self.ttl) - 1, event.body), ctx)
        self._deliver(ctx.decode(event.body), len(event.body), origin, number)
        return STOP

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._delivery.close()

    @up(SendFailed)
    def failed(self, event: SendFailed, ctx: Context) -> None:
        lost = event.event
        if isinstance(lost, Flooded) and lost.origin == ctx.address:
            ctx.notify(Undelivered(lost.to, 0, 1, event.reason))

    def _repeat(self, copy: Flooded, ctx: Context) -> None:
        """The random delay keeps neighbours that heard the same packet from colliding."""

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
        return {"buffered_bytes": self._delivery.size}
