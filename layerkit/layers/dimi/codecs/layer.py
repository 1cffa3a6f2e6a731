"""Negotiates a filter with each peer and applies it. `diff` and `zip` are `filters`, preset."""

from __future__ import annotations

import zlib
from typing import Any

import attrs

from layerkit.events import Join, Joined, LinkDown, LinkUp
from layerkit.kernel import (
    STOP,
    ChannelInit,
    Context,
    Layer,
    Malformed,
    Sendable,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.errors import nearest
from layerkit.kernel.notices import Gap, Mismatch
from layerkit.properties import Property
from layerkit.toolkit import BoundedMap
from layerkit.wire.payload import HEADROOM

from ..events import Entered, FilterChosen, LayerPresent
from ..wire import Accept, Agree, Data, Filtered, Propose
from .compressors import SHIPPED, CompressionFilter

#: A keyed message may be purged by a lower layer, so it cannot be a reference. One in this many
#: is exempted from purging, so that the reference stays recent.
REFERENCE_EVERY = 32
#: The shortest time between two requests to a peer to forget its reference, in seconds.
RESET_PERIOD = 0.1
#: Wrong checksums in a row after which a connection does without the filter.
MAX_FAILURES = 3
#: The most peers for which state is kept. The oldest is evicted.
MAX_PEERS = 4096

FILTERED = Property("filtered", "Payloads pass through DIMI's filters.", once=True)


@attrs.define
class _PeerFilter:
    """The filter on one connection, and each direction's reference message: (serial, bytes).

    `age` counts the messages since the last reference, and `failures` the wrong checksums in a row.
    """

    proposed: str | None = None
    agreed: bool = False
    sent: tuple[int, bytes] = (0, b"")
    received: tuple[int, bytes] = (0, b"")
    age: int = 0
    failures: int = 0
    reset_at: float = -RESET_PERIOD


@attrs.define(eq=False)
class FiltersLayer(Layer):
    """Compresses messages on each connection whose other end has the same filter.

    The two ends agree first, so a unit without the filter gets messages as they are. Under `tree`
    the channel's creator chooses the filter for all. A message names the earlier one that it was
    compressed against, and carries a checksum of the original. If either does not match, it is
    dropped, and the sender's next message depends on no earlier one.
    """

    provides = (Filtered, Propose, Agree)
    gives = (FILTERED,)
    hides = (Sendable,)
    shareable = False

    use: str | None = param(None, "the filter to send with: diff, zip or one of `own`")
    shipped: tuple[str, ...] = param(tuple(SHIPPED), "the shipped filters that this unit accepts")
    own: dict[str, type[CompressionFilter]] | None = param(None, "your own filter classes, by name")

    _filters: dict[str, CompressionFilter] = attrs.field(factory=dict, init=False)
    _using: str | None = attrs.field(default=None, init=False)
    _peers: dict[str, _PeerFilter] = attrs.field(factory=lambda: BoundedMap(MAX_PEERS), init=False)
    _links: dict[str, None] = attrs.field(factory=dict, init=False)
    _serial: int = attrs.field(default=0, init=False)
    #: The last input to a filter, and its output and checksum: most children get the same bytes.
    _last_input: tuple[str, bytes, bytes] | None = attrs.field(default=None, init=False)
    _last_output: tuple[bytes, int] = attrs.field(default=(b"", 0), init=False)
    #: The size of the largest event that the layers below carry.
    _limit: int = attrs.field(default=2**31 + HEADROOM, init=False)
    _joining: bool = attrs.field(default=False, init=False)
    #: False above a layer that decides for itself where a message for all goes.
    _over_links: bool = attrs.field(default=True, init=False)
    _under_tree: bool = attrs.field(default=False, init=False)

    def __attrs_post_init__(self) -> None:
        for name in self.shipped:
            if name not in SHIPPED:
                raise ValueError(f"there is no shipped filter `{name}`{nearest(name, SHIPPED)}")
        kinds = {name: SHIPPED[name] for name in self.shipped} | (self.own or {})
        if self.use is not None and self.use not in kinds:
            raise ValueError(f"this unit has no filter `{self.use}`{nearest(self.use, kinds)}")
        self._filters = {name: kind() for name, kind in kinds.items()}
        self._using = self.use

    def link_needs(self) -> tuple[str, ...]:
        return ("ordered",) if self.use and self._filters[self.use].differential else ()

    def link_properties(self, below: frozenset[str]) -> frozenset[str]:
        """Over plain links, a filter in use sends each peer a copy of its own."""
        copies = self.use is not None and not below & {"group", "membership"}
        return super().link_properties(below - {"loopback"} if copies else below)

    def payload_limit(self, below: int) -> int:
        """Note the limit below, which bounds what a received message may expand to."""
        self._limit = below + HEADROOM
        return below

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        self._over_links = not ctx.below & {"group", "membership"}
        if self.use is not None:
            ctx.up(FilterChosen(self.use))

    @down(LayerPresent)
    def layer_present(self, event: LayerPresent, ctx: Context) -> None:
        self._under_tree |= event.layer == "tree"

    @down(Entered)
    def entered(self, event: Entered, ctx: Context) -> None:
        self._using = event.descriptor.filter if event.descriptor.filter in self._filters else None

    @down(Join)
    def join(self, event: Join, ctx: Context) -> None:
        self._joining = bool(event.contacts)

    @up(Joined)
    def joined(self, event: Joined, ctx: Context) -> None:
        self._joining = False

    @up(LinkUp)
    def link_up(self, event: LinkUp, ctx: Context) -> None:
        if self._over_links:
            self._links[event.peer] = None
            if not self._under_tree:
                self._propose(event.peer, ctx)

    @up(LinkDown)
    def link_down(self, event: LinkDown, ctx: Context) -> None:
        self._links.pop(event.peer, None)
        self._peers.pop(event.peer, None)

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if self._using is None:
            return None
        if event.is_control:
            if isinstance(event, Accept) and event.to is not None:
                self._propose(event.to, ctx)
        elif event.to is not None:
            ctx.down(self._apply(event, event.to, ctx))
            return STOP
        elif self._links and not self._joining:
            for peer in self._links:
                ctx.down(self._apply(event.copy_to(peer), peer, ctx))
            return STOP

    @up(Propose)
    def proposed(self, event: Propose, ctx: Context) -> Stop:
        ctx.down(Agree(event.filter, event.filter in self._filters, to=event.source))
        return STOP

    @up(Agree)
    def agreed(self, event: Agree, ctx: Context) -> Stop:
        connection = self._peers.get(event.source or "")
        if connection is not None and connection.proposed == event.filter:
            connection.agreed, connection.sent = event.able, (0, b"")
        return STOP

    @up(Filtered)
    def receive(self, event: Filtered, ctx: Context) -> Stop:
        peer = event.source or ""
        connection = self._peers.setdefault(peer, _PeerFilter())
        if (body := self._remove(event, connection, ctx)) is None:
            if ctx.now - connection.reset_at >= RESET_PERIOD:
                connection.reset_at = ctx.now
                broken = connection.failures >= MAX_FAILURES
                ctx.down(Agree(event.filter, event.filter in self._filters and not broken, to=peer))
                if broken:
                    detail = f"the filter `{event.filter}` gives other bytes here"
                    ctx.notify(Mismatch(peer, detail))
            if not event.envelope:  # `stream` repairs the loss of its own messages.
                ctx.notify(Gap(peer, 1))
            return STOP
        if event.serial:
            connection.received = event.serial, body
        inner = ctx.decode(event.envelope or body)
        if event.envelope:
            if not isinstance(inner, Data):
                raise Malformed("only a stream's message has a shell")
            inner.body, inner.filtered = body, True
        inner.source = peer
        ctx.up(inner)
        return STOP

    def stats(self) -> dict[str, Any]:
        agreed = [peer for peer, connection in self._peers.items() if connection.agreed]
        return {"filter": self._using, "agreed": agreed}

    def _propose(self, peer: str, ctx: Context) -> _PeerFilter:
        connection = self._peers.setdefault(peer, _PeerFilter())
        if self._using is not None and connection.proposed != self._using:
            connection.proposed, connection.agreed = self._using, False
            ctx.down(Propose(self._using, to=peer))
        return connection

    def _apply(self, event: Sendable, peer: str, ctx: Context) -> Sendable:
        """The event as it goes to this peer.

        A differential filter is applied even without gain, to set up the next reference.
        """
        connection, name = self._propose(peer, ctx), self._using
        if not connection.agreed or name is None:
            return event
        chosen = self._filters[name]
        body = event.body if isinstance(event, Data) else ctx.encode(event)
        reference, previous = connection.sent
        if self._last_input != (name, body, previous):
            self._last_output = chosen.apply(body, previous), zlib.crc32(body)
            self._last_input = name, body, previous
        data, checksum = self._last_output
        if len(data) >= len(body) and (not chosen.differential or len(data) >= self._limit // 2):
            return event
        envelope = b""
        if isinstance(event, Data):
            event.body = b""
            envelope = ctx.encode(event)
        wrapper = Filtered(name, envelope, data, len(body), checksum, reference, to=peer)
        connection.age += 1
        reference_due = not reference or connection.age >= REFERENCE_EVERY
        if chosen.differential and (event.obsolescence is None or reference_due):
            self._serial += 1
            wrapper.serial, connection.age = self._serial, 0
            connection.sent = wrapper.serial, body
        else:
            wrapper.obsolescence = event.obsolescence
        ctx.count("bytes_before", len(body))
        ctx.count("bytes_after", len(data))
        return wrapper

    def _remove(self, event: Filtered, connection: _PeerFilter, ctx: Context) -> bytes | None:
        """The original bytes, or None after a counted drop."""
        if event.filter not in self._filters:
            ctx.drop(event, "unknown_filter")
            return None
        if not 0 < event.size <= self._limit:
            raise Malformed("its stated size is out of range")
        reference, previous = connection.received if event.reference else (0, b"")
        if reference != event.reference:
            ctx.drop(event, "no_reference")
            return None
        body = self._filters[event.filter].remove(event.data, previous, event.size)
        if len(body) != event.size or zlib.crc32(body) != event.checksum:
            ctx.drop(event, "wrong_checksum")
            connection.failures += 1
            return None
        connection.failures = 0
        return body


@attrs.define(eq=False)
class DiffLayer(FiltersLayer):
    """Sends each message as its difference from an earlier one on the same connection."""

    use: str | None = param("diff", "the filter to send with: diff, zip or one of `own`")


@attrs.define(eq=False)
class ZipLayer(FiltersLayer):
    """Deflates each message, on connections whose other end can inflate it."""

    use: str | None = param("zip", "the filter to send with: diff, zip or one of `own`")
