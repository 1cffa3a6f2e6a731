"""The `filters` layer, and `diff` and `zip`, which are that layer with its filter chosen."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator
from typing import Any

import attrs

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
from layerkit.kernel.validation import payload_limit
from layerkit.layers.common.events import Join, Joined, LinkDown, LinkUp
from layerkit.wire.payload import HEADROOM

from .events import Entered, FilterChosen
from .transforms import SHIPPED, Filter
from .wire import Accept, Agree, Data, Filtered, Propose

#: A message that a buffer below may purge is nothing to build on. After so many of them, one
#: is sent that it may not.
RENEWAL = 32
#: Seconds between requests to one peer to start afresh.
AFRESH_PERIOD = 0.1
#: Wrong checksums in a row after which a connection does without the filter.
MAX_FAILURES = 3
#: Peers for which anything is kept. The one that has been known for longest makes way.
MAX_PEERS = 4096


@attrs.define
class _Connection:
    """What was last proposed and agreed, and the message to build on in each direction."""

    proposed: str | None = None
    agreed: bool = False
    sent: tuple[int, bytes] = (0, b"")
    received: tuple[int, bytes] = (0, b"")
    age: int = 0
    failures: int = 0
    asked_afresh: float = -AFRESH_PERIOD


@attrs.define(eq=False)
class Filters(Layer):
    """Shrinks messages on each connection whose other end has the same filter.

    The two ends agree first, so a unit without the filter gets messages as they are. Under `tree`
    the channel's creator chooses the filter for all. A message names the one that it builds on and
    carries a checksum of the original: if either does not match it is dropped, never guessed at,
    and the sender starts afresh.
    """

    provides = (Filtered, Propose, Agree)
    shareable = False

    use: str | None = param(None, "the filter to send with: diff, zip or one of `own`")
    shipped: tuple[str, ...] = param(tuple(SHIPPED), "the shipped filters that this unit runs")
    own: dict[str, type[Filter]] | None = param(None, "your own filters, by name")

    _filters: dict[str, Filter] = attrs.field(factory=dict, init=False)
    _using: str | None = attrs.field(default=None, init=False)
    _connections: dict[str, _Connection] = attrs.field(factory=dict, init=False)
    _links: dict[str, None] = attrs.field(factory=dict, init=False)
    _serials: Iterator[int] = attrs.field(factory=lambda: itertools.count(1), init=False)
    #: The last body and what it was built on, and the outcome: children mostly get the same.
    _last: tuple[tuple[str, bytes, bytes], bytes, int] | None = attrs.field(
        default=None, init=False
    )
    _limit: int = attrs.field(default=0, init=False)
    _joining: bool = attrs.field(default=False, init=False)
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

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        stack = [(each.name, each.session.layer) for each in ctx.bound.contexts]
        self._limit = payload_limit(stack[ctx.position :]) + HEADROOM
        self._under_tree = any(Entered in layer.provides for _, layer in stack[: ctx.position])
        if self.use is not None:
            ctx.up(FilterChosen(self.use))

    @down(Entered)
    def entered(self, event: Entered, ctx: Context) -> None:
        self._using = event.charter.filter if event.charter.filter in self._filters else None

    @down(Join)
    def join(self, event: Join, ctx: Context) -> None:
        self._joining = bool(event.contacts)

    @up(Joined)
    def joined(self, event: Joined, ctx: Context) -> None:
        self._joining = False

    @up(LinkUp)
    def link_up(self, event: LinkUp, ctx: Context) -> None:
        self._links[event.peer] = None
        if not self._under_tree:
            self._propose(event.peer, ctx)

    @up(LinkDown)
    def link_down(self, event: LinkDown, ctx: Context) -> None:
        self._links.pop(event.peer, None)
        self._connections.pop(event.peer, None)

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
        connection = self._connections.get(event.source or "")
        if connection is not None and connection.proposed == event.filter:
            connection.agreed, connection.sent = event.able, (0, b"")
        return STOP

    @up(Filtered)
    def receive(self, event: Filtered, ctx: Context) -> Stop:
        peer = event.source or ""
        connection = self._connection(peer)
        if (body := self._remove(event, connection, ctx)) is None:
            if ctx.now - connection.asked_afresh >= AFRESH_PERIOD:
                connection.asked_afresh = ctx.now
                broken = connection.failures >= MAX_FAILURES
                ctx.down(Agree(event.filter, event.filter in self._filters and not broken, to=peer))
                if broken:
                    ctx.notify(
                        Mismatch(peer, f"the filter `{event.filter}` gives other bytes here")
                    )
            if not event.shell:  # `stream` gets its own messages back.
                ctx.notify(Gap(peer, 1))
            return STOP
        if event.serial:
            connection.received = event.serial, body
        inner = ctx.decode(event.shell or body)
        if event.shell:
            if not isinstance(inner, Data):
                raise Malformed("only a stream's message has a shell")
            inner.body, inner.filtered = body, True
        inner.source = peer
        ctx.up(inner)
        return STOP

    def stats(self) -> dict[str, Any]:
        agreed = [peer for peer, connection in self._connections.items() if connection.agreed]
        return {"filter": self._using, "agreed": agreed}

    def _connection(self, peer: str) -> _Connection:
        if peer not in self._connections:
            if len(self._connections) >= MAX_PEERS:
                del self._connections[next(iter(self._connections))]
            self._connections[peer] = _Connection()
        return self._connections[peer]

    def _propose(self, peer: str, ctx: Context) -> _Connection:
        connection = self._connection(peer)
        if self._using is not None and connection.proposed != self._using:
            connection.proposed, connection.agreed = self._using, False
            ctx.down(Propose(self._using, to=peer))
        return connection

    def _apply(self, event: Sendable, peer: str, ctx: Context) -> Sendable:
        connection, name = self._propose(peer, ctx), self._using
        if not connection.agreed or name is None:
            return event
        chosen = self._filters[name]
        body = event.body if isinstance(event, Data) else ctx.encode(event)
        reference, previous = connection.sent
        if self._last is None or self._last[0] != (name, body, previous):
            self._last = (name, body, previous), chosen.apply(body, previous), zlib.crc32(body)
        _, data, checksum = self._last
        if len(data) >= len(body) and (not chosen.differential or len(data) >= self._limit // 2):
            return event
        shell = b""
        if isinstance(event, Data):
            event.body = b""
            shell = ctx.encode(event)
        wrapper = Filtered(name, shell, data, len(body), checksum, reference, to=peer)
        connection.age += 1
        lasting = event.obsolescence is None or not reference or connection.age >= RENEWAL
        if chosen.differential and lasting:
            wrapper.serial, connection.age = next(self._serials), 0
            connection.sent = wrapper.serial, body
        else:
            wrapper.obsolescence = event.obsolescence
        ctx.count("bytes_before", len(body))
        ctx.count("bytes_after", len(data))
        return wrapper

    def _remove(self, event: Filtered, connection: _Connection, ctx: Context) -> bytes | None:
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
class DiffLayer(Filters):
    """Sends each message as its difference from an earlier one on the same connection."""

    use: str | None = param("diff", "the filter to send with")


@attrs.define(eq=False)
class ZipLayer(Filters):
    """Deflates each message, on connections whose other end can inflate it."""

    use: str | None = param("zip", "the filter to send with")
