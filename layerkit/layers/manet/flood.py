"""`flood`: network-wide broadcast, in which a node repeats each message at most once."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.events import ContactsChanged, Join, Medium, SendFailed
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
from layerkit.properties import BROADCAST, GROUP, LATEST, TRANSPORT
from layerkit.toolkit.duplicates import Origin

from .best_effort import BestEffortLayer
from .events import ask_routes

#: Messages that may wait out their jitter. Any more are passed on at once.
MAX_DELAYED = 1024
#: Seconds after joining in which others' joins may crowd the medium.
CROWDED = 10.0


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
    """Every node repeats each message once to all of its neighbours, unless they have heard it.

    It reaches whoever is connected, with no state to maintain. On a shared medium a node first
    listens, and keeps quiet if it hears `copies` of the message (counter-based suppression).
    Nothing is delivered twice, and nothing that is lost is repaired. A message with a `to` is
    left to the layers below.
    """

    provides = (Flooded, FloodHello)
    needs = (TRANSPORT,)
    gives = (GROUP, BROADCAST, LATEST)
    overhead = 384

    ttl: int = param(32, "the most hops that a message makes", least=1, most=255, live=True)
    jitter: Duration = param(
        0.01, "the longest random delay before a node repeats", least=0, live=True
    )
    copies: int = param(3, "shared medium: copies heard that cancel a repeat; 0 for never", least=0)
    listen: Duration = param(
        0.1, "the longest further delay while copies are counted", least=0, live=True
    )

    _suppresses: bool = attrs.field(default=False, init=False)
    _crowded_until: float = attrs.field(default=0.0, init=False)
    #: The messages that wait to be repeated, and how many copies of each have been heard.
    _heard: dict[tuple[Origin, int], int] = attrs.field(factory=dict, init=False)

    @up(Medium)
    def medium(self, event: Medium, ctx: Context) -> None:
        """Over separate links, what this node has heard says nothing of its neighbours."""
        self._suppresses = event.broadcasts and self.copies > 0

    @down(Join, ContactsChanged)
    def join(self, event: Join | ContactsChanged, ctx: Context) -> None:
        def greet(hops: object) -> None:
            if hops is None:  # A routing layer below would announce this node itself.
                ctx.down(FloodHello())

        if isinstance(event, Join):
            self._crowded_until = ctx.now + CROWDED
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
        flooded = Flooded(*self._next_id(), ttl, ctx.encode(event), to=event.to)
        if self._suppresses and ttl and ctx.now < self._crowded_until:
            self._await_echo(flooded.copy(), ctx)
        ctx.down(flooded)
        ctx.count("sent")
        return STOP

    @up(Flooded)
    def receive(self, event: Flooded, ctx: Context) -> Stop:
        origin, number = (event.origin, event.incarnation), event.number
        if event.origin == ctx.address or not self._seen.add(origin, number):
            if (origin, number) in self._heard:
                self._heard[origin, number] += 1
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

    def _await_echo(self, copy: Flooded, ctx: Context) -> None:
        """One collision at the origin would lose the message for everyone. So it is sent once
        more if no neighbour is heard to repeat it."""

        def check() -> None:
            if not self._heard.pop(key):
                ctx.count("repeated")
                ctx.down(copy)

        key = (copy.origin, copy.incarnation), copy.number
        if len(self._heard) < MAX_DELAYED:
            self._heard[key] = 0
            ctx.after(2 * (self.jitter + self.listen), check)

    def _repeat(self, copy: Flooded, ctx: Context) -> None:
        """The random delay keeps neighbours that heard the same packet from colliding."""

        key = (copy.origin, copy.incarnation), copy.number

        def go() -> None:
            if self._heard.pop(key, 0) >= self.copies and self._suppresses:
                ctx.count("suppressed")
            else:
                ctx.count("repeated")
                ctx.down(copy)

        longest = self.jitter + self.listen * self._suppresses
        self._heard[key] = 1
        if longest and len(self._heard) <= MAX_DELAYED:
            ctx.after(ctx.random.random() * longest, go)
        else:
            go()

    def stats(self) -> dict[str, Any]:
        return {"buffered_bytes": self._delivery.size}
