"""A node's listening socket, its table of links, and the handshake that makes them."""

from __future__ import annotations

import functools
import itertools
from typing import TYPE_CHECKING

from layerkit.kernel import ConfigError, Malformed, Sendable
from layerkit.kernel.kernel import Kernel
from layerkit.kernel.notices import Refused
from layerkit.kernel.runtime import Listener, StreamOptions
from layerkit.wire import address

from .. import identity
from . import records
from .connection import Connection
from .link import Link

if TYPE_CHECKING:
    from .outlet import Outlet

#: Accepted connections that have not said who they are. The oldest makes way for a new one.
MAX_STRANGERS = 1024
MAX_LISTENERS = 16
#: Seconds within which messages are acknowledged.
ACK_DELAY = 0.2


class Port:
    """Serves every `tcp` session of a node. The first one's link settings apply."""

    __slots__ = (
        "_dials",
        "_flush_call",
        "_listeners",
        "_unacknowledged",
        "_unflushed",
        "codec",
        "incarnation",
        "lane_numbers",
        "links",
        "max_links",
        "node",
        "options",
        "outlets",
        "scope",
        "strangers",
        "timeout",
    )

    def __init__(self, node: Kernel, options: StreamOptions, timeout: float, max_links: int):
        self.node, self.options = node, options
        self.timeout, self.max_links = timeout, max_links
        self._listeners = [self._listen(identity.place(node))]
        identity.settle(node, self._listeners[0].address)
        self.scope = node.scope("tcp")
        self.codec = records.codec()
        self.incarnation = int.from_bytes(node.runtime.entropy(7))
        self.outlets: dict[str, Outlet] = {}
        self.links: dict[str, Link] = {}
        self.strangers: dict[Connection, None] = {}
        self.lane_numbers = itertools.count(1)
        self._dials = 0
        self._unflushed: dict[Link, None] = {}
        self._unacknowledged: dict[Link, None] = {}
        self._flush_call = functools.partial(node.scheduler.call, self.scope, self._flush)

    @classmethod
    def of(cls, node: Kernel, options: StreamOptions, timeout: float, max_links: int) -> Port:
        if "tcp" not in node.services:
            node.services["tcp"] = cls(node, options, timeout, max_links)
        port: Port = node.services["tcp"]
        if port.options.tls != options.tls:
            raise ConfigError("a node's channels share one port, so their TLS settings must agree")
        return port

    def attach(self, outlet: Outlet) -> None:
        self.outlets[outlet.channel] = outlet
        for link in self.links.values():
            link.offer([outlet])

    def detach(self, outlet: Outlet) -> None:
        del self.outlets[outlet.channel]
        for link in list(self.links.values()):
            link.withdraw(outlet)
        if not self.outlets:
            for link in list(self.links.values()):
                link.close()
            for stranger in list(self.strangers):
                stranger.close()
            for listener in self._listeners:
                listener.close()
            self.scope.close()
            del self.node.services["tcp"]

    def listen_also(self, host: str | None, number: int) -> None:
        own_host = address.split(self._listeners[0].address)[0]
        wanted = address.normal(address.join(host or own_host, number))
        if any(listener.address == wanted for listener in self._listeners):
            return
        if len(self._listeners) >= MAX_LISTENERS:
            raise ConfigError(f"a node may listen on {MAX_LISTENERS} ports at most")
        self._listeners.append(self._listen(wanted))
        unnamed = self.node.listen is None or address.split(self.node.listen)[1] == 0
        if unnamed and len(self._listeners) == 2 and not self._dials:
            identity.settle(self.node, self._listeners[1].address)

    def link(self, peer: str) -> Link | None:
        """The link to `peer`, made if need be, unless the table is full."""
        if peer not in self.links and len(self.links) < self.max_links:
            self.links[peer] = Link(self, peer)
        return self.links.get(peer)

    def flush_soon(self, link: Link) -> None:
        """Write once the input at hand is handled, so that small messages leave together."""
        if not self._unflushed:
            self.scope.runtime.call_later(0, self._flush_call)
        self._unflushed[link] = None

    def acknowledge_soon(self, link: Link) -> None:
        """So that the sender knows the fate of its messages, unless traffic tells it first."""
        if not self._unacknowledged:
            self.scope.after(ACK_DELAY, self._acknowledge)
        self._unacknowledged[link] = None

    def admit(self, connection: Connection) -> None:
        if len(self.strangers) >= MAX_STRANGERS:
            self.scope.drop(None, "silent_connection")
            next(iter(self.strangers)).close()
        self.strangers[connection] = None

    def turn_away(self, connection: Connection, counter: str, reason: str) -> None:
        self.scope.drop(None, counter)
        if not connection.dialled and connection.stream is not None:
            self.scope.notify(Refused(connection.stream.remote, reason))

    def hello(self, connection: Connection, wanted: str) -> bytes:
        self._dials += 1
        connection.wanted = wanted
        hello = records.Hello(
            self.node.address, self.incarnation, wanted, self._dials, self.timeout
        )
        return connection.framed(hello)

    def handshake(self, connection: Connection, record: Sendable) -> None:
        link = connection.link
        if link is None and isinstance(record, records.Hello):
            self._greet(connection, record)
        elif link is not None and isinstance(record, records.Welcome):
            link.establish(connection, record.incarnation, record.dials, record.timeout)
            link.greet()
        elif link is not None and isinstance(record, records.Identity):
            self._identify(connection, link, record)
        elif link is not None and isinstance(record, records.Crossed):
            connection.close()
            link.redial()
        else:
            raise Malformed("its handshake is out of order")

    def _greet(self, connection: Connection, hello: records.Hello) -> None:
        own = self.node.address
        if hello.incarnation == self.incarnation or hello.wanted != own:
            connection.write(connection.framed(records.Identity(own, self.incarnation)))
            return
        if not address.is_address(hello.address):
            raise Malformed("its hello names no address")
        link = self.links.get(hello.address)
        if link is not None and link.crosses(hello):
            connection.write(connection.framed(records.Crossed()))
            connection.close(gracefully=True)
            return
        if link is not None:
            link.hang_up(
                "it restarted" if link.incarnation != hello.incarnation else "it reconnected"
            )
        if (link := self.link(hello.address)) is None:
            self.turn_away(connection, "too_many_links", f"this node has {self.max_links} links")
            connection.close()
            return
        link.establish(connection, hello.incarnation, hello.dial, hello.timeout)
        link.say(records.Welcome(self.incarnation, self._dials, self.timeout))
        link.greet()

    def _identify(self, connection: Connection, link: Link, answer: records.Identity) -> None:
        """The name that was dialled turns out to be another name for a node."""
        if answer.incarnation == self.incarnation:
            link.abandon("that is this node's own address")
            return
        if not address.is_address(answer.address) or answer.address == connection.wanted:
            raise Malformed("its identity names no other address")
        if answer.address == self.node.address:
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
        link.rename_lanes()
        connection.write(self.hello(connection, link.peer))

    def _listen(self, place: str) -> Listener:
        return self.node.runtime.listen(place, lambda: Connection(self, None), self.options)

    def _flush(self) -> None:
        links, self._unflushed = self._unflushed, {}
        for link in links:
            link.flush()

    def _acknowledge(self) -> None:
        links, self._unacknowledged = self._unacknowledged, {}
        for link in links:
            link.acknowledge()
