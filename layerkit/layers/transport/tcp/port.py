"""A node's listening socket, its table of links, and the handshake that makes them."""

from __future__ import annotations

import functools
import math

import attrs

from layerkit.kernel import ConfigError, Context, Malformed, Sendable
from layerkit.kernel.notices import LocalFault
from layerkit.kernel.runtime import Listener, StreamOptions
from layerkit.toolkit import BoundedMap
from layerkit.wire import address

from .. import identity
from . import records
from .connection import Connection, ConnectionServices
from .link import Link, LinkServices
from .prober import StreamProber
from .substream import SubstreamTable

#: Accepted connections that have not said who they are. The oldest makes way for a new one.
MAX_HALF_OPEN = 1024
MAX_LISTENERS = 16
#: Seconds within which messages are acknowledged.
ACK_DELAY = 0.2
#: Seconds between notices of one kind of local fault.
FAULT_PERIOD = 10.0


class Port:
    """Serves every `tcp` session of a node. The first one's link settings apply."""

    def __init__(self, ctx: Context, options: StreamOptions, timeout: float, max_links: int):
        self.scope = ctx.new_scope("tcp")
        self.options = attrs.evolve(options, on_fault=self._local_fault)
        self._faults_told: dict[str, float] = {}
        self.timeout, self.max_links = timeout, max_links
        try:
            self._listeners = [identity.bind(ctx, self._listen)]
        except BaseException:
            self.scope.close()
            raise
        identity.settle(ctx, self._listeners[0].address)
        self.incarnation = int.from_bytes(ctx.entropy(7))
        self.prober = StreamProber(self.scope, self.options, self.incarnation)
        self.links: dict[str, Link] = {}
        self.shared = LinkServices(
            self.scope, timeout, self._dial, self._flush_soon, self._acknowledge_soon, self._closed
        )
        self._half_open: BoundedMap[Connection, None] = BoundedMap(MAX_HALF_OPEN, self._evicted)
        self._for_connections = ConnectionServices(
            self.scope, options.tls is not None, self._half_open, self.hello, self.handshake
        )
        self._dials = 0
        self._unflushed: dict[Link, None] = {}
        self._unacknowledged: dict[Link, None] = {}
        self._flush_call = functools.partial(self.scope.soon, self._flush)

    @classmethod
    def of(cls, ctx: Context, options: StreamOptions, timeout: float, max_links: int) -> Port:
        if "tcp" not in ctx.services:
            ctx.services["tcp"] = cls(ctx, options, timeout, max_links)
        port: Port = ctx.services["tcp"]
        if port.options.tls != options.tls:
            raise ConfigError("a node's channels share one port, so their TLS settings must agree")
        return port

    def attach(self, endpoint: SubstreamTable) -> None:
        self.shared.channels[endpoint.ctx.channel] = endpoint
        for link in self.links.values():
            link.offer([endpoint])

    def detach(self, endpoint: SubstreamTable) -> None:
        del self.shared.channels[endpoint.ctx.channel]
        for link in list(self.links.values()):
            link.withdraw(endpoint)
        if not self.shared.channels:
            for link in list(self.links.values()):
                link.close()
            for connection in list(self._half_open):
                connection.close()
            for listener in self._listeners:
                listener.close()
            self.prober.close()
            self.scope.close()
            del self.scope.services["tcp"]

    def listen_also(self, host: str | None, number: int) -> None:
        own_host = address.split(self._listeners[0].address)[0]
        wanted = address.normal(address.join(host or own_host, number))
        if any(listener.address == wanted for listener in self._listeners):
            return
        if len(self._listeners) >= MAX_LISTENERS:
            raise ConfigError(f"a node may listen on {MAX_LISTENERS} ports at most")
        self._listeners.append(self._listen(wanted))
        unnamed = (
            self.scope.identity.listen is None or address.split(self.scope.identity.listen)[1] == 0
        )
        if unnamed and len(self._listeners) == 2 and not self._dials:
            identity.settle(self.scope, self._listeners[1].address)

    def link(self, peer: str) -> Link | None:
        """The link to `peer`, made if need be, unless the table is full."""
        if peer not in self.links and len(self.links) < self.max_links:
            self.links[peer] = Link(self.shared, peer)
        return self.links.get(peer)

    def _flush_soon(self, link: Link, is_prompt: bool) -> None:
        """Write at the end of the loop's turn, so that small messages leave together; or, for a
        prompt write, as soon as no event is under way."""
        is_first, self._unflushed[link] = not self._unflushed, None
        if is_first and is_prompt:
            self.scope.soon(self._flush)
        elif is_first:
            self.scope.runtime.call_later(0, self._flush_call)

    def _acknowledge_soon(self, link: Link) -> None:
        """Send a delayed acknowledgement, unless a data frame carries one first."""
        if not self._unacknowledged:
            self.scope.after(ACK_DELAY, self._acknowledge)
        self._unacknowledged[link] = None

    def _dial(self, link: Link, route: str) -> Connection:
        connection = Connection(self._for_connections, link)
        self.scope.count("dials")
        connection.stream = self.scope.runtime.connect(route, connection, self.options)
        return connection

    def _closed(self, link: Link) -> None:
        if self.links.get(link.peer) is link:
            del self.links[link.peer]

    def _local_fault(self, counter: str, reason: str) -> None:
        scope = self.scope
        scope.drop(None, counter)
        if scope.now >= self._faults_told.get(counter, -math.inf):
            self._faults_told[counter] = scope.now + FAULT_PERIOD
            scope.notify(LocalFault(reason))

    def _evicted(self, connection: Connection, _: None) -> None:
        self.scope.drop(None, "silent_connection")
        connection.close()

    def hello(self, connection: Connection, wanted: str) -> bytes:
        self._dials += 1
        connection.wanted = wanted
        hello = records.Hello(
            self.scope.address, self.incarnation, wanted, self._dials, self.timeout
        )
        return records.framed(hello)

    def handshake(self, connection: Connection, record: Sendable) -> None:
        link = connection.link
        if link is None and isinstance(record, records.Hello):
            self._greet(connection, record)
        elif link is not None and isinstance(record, records.Welcome):
            connection.established(link)
            link.establish(connection, record.incarnation, record.dials, record.timeout)
            link.greet()
        elif link is not None and isinstance(record, records.Identity):
            self._identify(connection, link, record)
        elif link is not None and isinstance(record, records.SimultaneousOpen):
            connection.close()
            link.redial()
        else:
            raise Malformed("its handshake is out of order")

    def _greet(self, connection: Connection, hello: records.Hello) -> None:
        own = self.scope.address
        if hello.wanted.startswith("/") and hello.wanted[1:] not in self.shared.channels:
            connection.close(gracefully=True)  # It is a probe.
            return
        if hello.incarnation == self.incarnation or hello.wanted != own:
            connection.write(records.framed(records.Identity(own, self.incarnation)))
            return
        if not address.is_address(hello.address):
            raise Malformed("its hello names no address")
        link = self.links.get(hello.address)
        if link is not None and link.crosses(hello):
            connection.write(records.framed(records.SimultaneousOpen()))
            connection.close(gracefully=True)
            return
        if link is not None:
            link.hang_up(
                "it restarted" if link.incarnation != hello.incarnation else "it reconnected"
            )
        if (link := self.link(hello.address)) is None:
            connection.refuse("too_many_links", f"this node has {self.max_links} links")
            connection.close()
            return
        connection.established(link)
        link.establish(connection, hello.incarnation, hello.dial, hello.timeout)
        link.send_control(records.Welcome(self.incarnation, self._dials, self.timeout))
        link.greet()

    def _identify(self, connection: Connection, link: Link, answer: records.Identity) -> None:
        """The name that was dialled turns out to be another name for a node."""
        if answer.incarnation == self.incarnation:
            link.abandon("that is this node's own address")
            return
        if not address.is_address(answer.address) or answer.address == connection.wanted:
            raise Malformed("its identity names no other address")
        if answer.address == self.scope.address:
            connection.fail("it announces this node's address as its own")
            return
        other = self.links.pop(answer.address, None)
        del self.links[link.peer]
        if other is not None and other.up:
            self.links[other.peer] = other
            other.absorb(link)
            return
        link.peer = answer.address
        self.links[link.peer] = link
        if other is not None:
            link.absorb(other)
        link.rename_substreams()
        connection.write(self.hello(connection, link.peer))

    def _listen(self, place: str) -> Listener:
        return self.scope.runtime.listen(
            place, lambda: Connection(self._for_connections, None), self.options
        )

    def _flush(self) -> None:
        links, self._unflushed = self._unflushed, {}
        for link in links:
            link.flush()

    def _acknowledge(self) -> None:
        links, self._unacknowledged = self._unacknowledged, {}
        for link in links:
            link.acknowledge()
