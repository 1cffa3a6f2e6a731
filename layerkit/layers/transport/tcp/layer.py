"""The events and parameters of `tcp`."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import attrs

from layerkit.events import (
    AddressQuery,
    Blocked,
    Connect,
    ContactsChanged,
    Disconnect,
    Flush,
    Join,
    Joined,
    LinkDown,
    LinkUp,
    Listen,
    PauseReading,
    Probe,
    ResumeReading,
    StackMismatch,
    Writable,
)
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    ChannelInit,
    Context,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.runtime import StreamOptions, Tls
from layerkit.layers.common.reliable_link import ReliableLink
from layerkit.properties import FLOW_CONTROL, ORDERED, RELIABLE, TRANSPORT, UNICAST, UNIQUE

from . import records
from .endpoint import ChannelEndpoint
from .port import Port

#: With `minimal_buffers`: the bytes that a socket buffers, and the largest window.
MINIMAL_SOCKET_BUFFER = 4096
MINIMAL_WINDOW = 8192


@attrs.define
class Tcp(ReliableLink):
    """Reliable, ordered links over TCP, with flow control for each destination.

    It dials on demand, redials with back-off, joins small messages into one write and notices
    dead links. All of a node's channels share one port and one connection to each peer. What a
    broken link held is reported, never sent again. A message with no `to` goes to every peer
    that has the channel open. A layer reaches a channel of another name as `host:port/name`.
    With a certificate, links use TLS and both sides must show one.
    """

    provides = (Blocked, Writable, LinkUp, LinkDown, Joined)
    gives = (TRANSPORT, RELIABLE, ORDERED, UNIQUE, UNICAST, FLOW_CONTROL)
    hides = ()

    max_frame: Size = param(16 * 2**20, "the largest payload", least=1, most=2**30)
    minimal_buffers: bool = param(
        False, "keep sockets and the window small, so that a backlog stays where it can be purged"
    )
    certificate: Path | None = param(None, "TLS: this node's certificate, as a PEM file")
    key: Path | None = param(None, "TLS: its private key, if not in the same file")
    authority: Path | None = param(None, "TLS: the certificates that may sign peers'")

    _endpoints: dict[Context, ChannelEndpoint] = attrs.field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        if (self.certificate or self.key or self.authority) and not (
            self.certificate and self.authority
        ):
            raise ValueError("TLS needs both `certificate` and `authority`")

    def link_gives(self) -> tuple[str, ...]:
        return (*self.gives, "secure") if self.certificate else self.gives

    def payload_limit(self, below: int) -> int:
        return self.max_frame

    @up(ChannelInit)
    def attach(self, event: ChannelInit, ctx: Context) -> None:
        tls = None
        if self.certificate:
            tls = Tls(str(self.certificate), str(self.key or self.certificate), str(self.authority))
        options = StreamOptions(MINIMAL_SOCKET_BUFFER if self.minimal_buffers else None, tls)
        port = Port.of(ctx, options, self.timeout, self.max_links)
        self._endpoints[ctx] = ChannelEndpoint(
            ctx,
            next(port.shared.substream_numbers),
            min(self.window, MINIMAL_WINDOW) if self.minimal_buffers else self.window,
            self.max_frame,
            self.max_buffer,
            self.patience,
            self.idle_timeout,
            port,
        )
        port.attach(self._endpoints[ctx])

    @down(ChannelClose)
    def detach(self, event: ChannelClose, ctx: Context) -> None:
        if ctx in self._endpoints:
            endpoint = self._endpoints.pop(ctx)
            ctx.count("sent", endpoint.sent)
            ctx.count("received", endpoint.receiver.received)
            endpoint.close()

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        endpoint = self._endpoints[ctx]
        if endpoint.peers and not endpoint.barrier.untried:
            endpoint.transmit(event)
        else:
            endpoint.send_or_hold(event)
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop:
        return STOP if self._endpoints[ctx].transmit_all(batch) else SPLIT

    @down(Join)
    def join(self, event: Join, ctx: Context) -> None:
        self._endpoints[ctx].barrier.join(event.contacts)
        for contact in event.contacts:
            self.connect(Connect(contact), ctx)

    @down(ContactsChanged)
    def replace_contacts(self, event: ContactsChanged, ctx: Context) -> None:
        endpoint = self._endpoints[ctx]
        endpoint.barrier.replace(event.contacts, endpoint.connect, endpoint.disconnect)

    @down(Connect)
    def connect(self, event: Connect, ctx: Context) -> None:
        self._endpoints[ctx].connect(event.peer)

    @down(Disconnect)
    def disconnect(self, event: Disconnect, ctx: Context) -> None:
        self._endpoints[ctx].disconnect(event.peer)

    @down(Probe)
    def probe(self, event: Probe, ctx: Context) -> None:
        endpoint = self._endpoints[ctx]
        if event.peer in endpoint.peers:
            event.answer(event.peer, None)
        else:
            endpoint.port.prober.ask(event, ctx)

    @down(AddressQuery)
    def answer(self, event: AddressQuery, ctx: Context) -> None:
        if (substream := self._endpoints[ctx].substreams.get(event.peer)) is not None:
            event.addresses += substream.aliases

    @down(Listen)
    def listen(self, event: Listen, ctx: Context) -> None:
        self._endpoints[ctx].port.listen_also(event.host, event.port)

    @down(PauseReading, ResumeReading)
    def pause_or_resume(self, event: PauseReading | ResumeReading, ctx: Context) -> None:
        endpoint = self._endpoints[ctx]
        endpoint.receiver.paused = isinstance(event, PauseReading)
        ctx.soon(endpoint.receiver.resume)

    @down(StackMismatch)
    def complain(self, event: StackMismatch, ctx: Context) -> None:
        self._endpoints[ctx].complain(event.peer, event.detail)

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        endpoint = self._endpoints[ctx]
        endpoint.barrier.flush(event)
        for substream in endpoint.substreams.values():
            unsent, unknown = substream.unconfirmed
            event.report(unsent + unknown)
            if substream.remote and (unsent or unknown):
                substream.link.flush()
                endpoint.port.links[substream.link.peer].send_control(records.AckRequest())

    def stats(self) -> dict[str, Any]:
        endpoints = list(self._endpoints.values())
        if not endpoints:
            return {}
        shared, own = endpoints[0].port.scope, endpoints[0].ctx
        substreams = {
            substream for endpoint in endpoints for substream in endpoint.substreams.values()
        }
        return {
            **shared.counts,
            "sent": own.counts.get("sent", 0) + sum(endpoint.sent for endpoint in endpoints),
            "received": own.counts.get("received", 0)
            + sum(each.receiver.received for each in endpoints),
            "links": sorted(link.peer for link in endpoints[0].port.links.values() if link.up),
            "buffered_bytes": sum(substream.pending_bytes for substream in substreams),
            "dropped": dict(Counter(shared.dropped) + Counter(own.dropped)),
        }
