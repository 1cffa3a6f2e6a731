"""UDP sockets on Twisted."""

from __future__ import annotations

import functools
import ipaddress
import socket
from typing import TYPE_CHECKING, Any

from twisted.internet import protocol

from layerkit.kernel.errors import ListenError
from layerkit.kernel.runtime import DatagramHandler, DatagramOptions
from layerkit.wire import address

from . import forking, names

if TYPE_CHECKING:
    from .runtime import NetRuntime

#: Bytes that a socket is asked to buffer. The system may grant less.
BUFFER = 4 * 2**20

_split = functools.lru_cache(maxsize=4096)(address.split)


class _Reader(protocol.DatagramProtocol):
    noisy = False

    def __init__(self, handler: DatagramHandler) -> None:
        self.handler: DatagramHandler | None = handler

    def datagramReceived(self, datagram: bytes, addr: Any) -> None:
        if self.handler is not None:
            self.handler.received(datagram, address.join(addr[0], addr[1]))


class UdpSocket:
    reports_failure = False

    def __init__(
        self, runtime: NetRuntime, name: str, handler: DatagramHandler, options: DatagramOptions
    ) -> None:
        self._runtime, self._handler, self._group = runtime, handler, options.group
        self.broadcasts = options.group is not None
        self._ports: list[Any] = []
        host, port = names.bind_address(name)
        try:
            self._socket: socket.socket = self._open(host, port, shared=False)
            self.address = address.join(host, self._socket.getsockname()[1])
            if options.group is not None:
                name = options.group
                self._join(host, options.group)
        except OSError as error:
            self.close()
            raise (
                error if isinstance(error, ListenError) else names.listen_error(name, error)
            ) from None

    def is_literal(self, name: str) -> bool:
        return address.is_numeric(name)

    def send(self, data: bytes, to: str | None) -> None:
        try:
            self._socket.sendto(data, _split(to or self._group or ""))
        except OSError as error:
            reason = error.strerror or str(error)
            self._runtime.call_later(0, lambda: self._handler.failed(data, to, reason))

    def close(self) -> None:
        for port in self._ports:
            port.protocol.handler = None
            self._runtime.stop_listening(port)
        self._ports = []

    def _open(self, host: str, port: int, *, shared: bool) -> socket.socket:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as made:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
            made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER)
            made.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER)
            made.setblocking(False)
            made.bind((host, port))
            adopt = self._runtime.reactor.adoptDatagramPort
            self._ports.append(adopt(made.fileno(), family, _Reader(self._handler), 65536))
        return forking.close_in_child(self._ports[-1].getHandle())  # type: ignore[no-any-return]

    def _join(self, host: str, group: str) -> None:
        group_host, group_port = address.split(group)
        if ":" in host or ":" in group_host:
            raise ListenError(f"cannot use the group {group}: groups are IPv4 only")
        hears = self.address == address.join("0.0.0.0", group_port)
        listening = self._socket if hears else self._open(group_host, group_port, shared=True)
        if ipaddress.ip_address(group_host).is_multicast:
            own = socket.inet_aton(host)
            membership = socket.inet_aton(group_host) + own
            listening.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 1)
        else:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
