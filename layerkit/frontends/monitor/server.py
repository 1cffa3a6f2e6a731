"""The monitor's socket. It shares the node's loop, so a request sees no handler half done."""

from __future__ import annotations

import io
import socket
from collections.abc import Callable
from typing import Any

from twisted.internet import error
from twisted.protocols import policies
from twisted.web import server

from layerkit.api.channel import ChannelCore
from layerkit.api.node import NodeCore
from layerkit.net import forking, names
from layerkit.net.runtime import NetRuntime
from layerkit.wire import address

from .pages import Pages
from .recent import Recent

#: Connections at one time, and the seconds for which one may stay silent.
MAX_CONNECTIONS, IDLE = 64, 30


class Monitor(policies.WrappingFactory):
    noisy = False

    def __init__(
        self,
        node: NodeCore,
        runtime: NetRuntime,
        listen: str,
        allowed: list[str],
        close_channel: Callable[[ChannelCore], object],
    ) -> None:
        self._node, self._runtime, self._close_channel = node, runtime, close_channel
        identity = node.kernel.identity
        own = (each for each in (listen, identity.listen, identity.advertise) if each)
        own = (each for each in own if not address.scheme_of(each))
        hosts = ["localhost", socket.gethostname(), *(address.split(each)[0] for each in own)]
        recent = Recent()
        self._pages = Pages(node, recent, [*hosts, *allowed], self._leave)
        reactor = self._runtime.reactor
        super().__init__(_Site(self._pages, _Request, timeout=IDLE, reactor=reactor))  # type: ignore[no-untyped-call]
        host, port = names.bind_address(listen)
        try:
            self._port = reactor.listenTCP(port, self, interface=host)
        except error.CannotListenError as failure:
            raise names.listen_error(listen, failure.socketError) from None
        forking.close_in_child(self._port.socket)
        bound = address.join(host, port := self._port.getHost().port)
        if self._runtime.exposed(bound):
            self._runtime.log.warning(
                "the monitor listens on %s: anyone who can reach that address can read it", bound
            )
        if address.is_wildcard(bound):
            bound = address.join("::1" if ":" in host else "127.0.0.1", port)
        #: Browsers keep what follows `#` to themselves.
        self.url = f"http://{bound}/#{self._pages.token}"
        node.kernel.observe(recent)

    def buildProtocol(self, addr: Any) -> Any:
        if len(self.protocols) >= MAX_CONNECTIONS:
            self._pages.count_refusal("connections")
            return None
        return super().buildProtocol(addr)

    def registerProtocol(self, p: Any) -> None:
        self.protocols[p] = 1
        forking.close_in_child(p.transport.getHandle())

    def unregisterProtocol(self, p: Any) -> None:
        del self.protocols[p]
        self._runtime.gone(p)

    def close(self) -> None:
        self._runtime.stop_listening(self._port)
        for connection in list(self.protocols):
            self._runtime.closing(connection)
            connection.transport.doWrite()  # The answer to `/leave` may not have left yet.
            connection.transport.abortConnection()

    def _leave(self, name: str) -> bool:
        if name not in self._node.kernel.channels:
            return False
        channel = self._node.channels[name]
        if not channel.closing:
            self._runtime.log.warning("leaving the channel %s, as asked on the monitor", name)
            self._close_channel(channel)
        return True


class _Site(server.Site):
    noisy = False

    def log(self, request: Any) -> None:
        """A page that asks every second would fill any log."""


class _Request(server.Request):
    """Stores no body, however large."""

    has_body = False

    def gotLength(self, length: int | None) -> None:
        self.content = io.BytesIO()

    def handleContentChunk(self, data: bytes) -> None:
        self.has_body |= bool(data)
