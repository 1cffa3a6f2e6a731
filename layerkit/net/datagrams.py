"""UDP sockets on Twisted."""

from __future__ import annotations

import errno
import functools
import ipaddress
import socket
import struct
import sys
from collections import deque
from typing import Any

from twisted.internet import protocol

from layerkit.kernel.errors import ListenError
from layerkit.kernel.runtime import Cancellable, DatagramHandler, DatagramOptions
from layerkit.wire import address

from . import forking, interfaces, names
from .owner import SocketOwner

#: Bytes that a socket is asked to buffer. The system may grant less.
BUFFER = 4 * 2**20
#: Bytes that wait here while the socket's buffer is full, and seconds between tries.
MAX_WAITING, RETRY = 8 * 2**20, 0.002
#: The broadcast address that belongs to no network, so that only a default route leads to it.
EVERYONE = "255.255.255.255"

_IP_PKTINFO = 8  # On Linux. Python names it only from 3.12.
_FULL = (errno.EAGAIN, errno.EWOULDBLOCK, errno.ENOBUFS)

_split = functools.lru_cache(maxsize=4096)(address.split)


class _Reader(protocol.DatagramProtocol):
    noisy = False

    def __init__(self, handler: DatagramHandler) -> None:
        self.handler: DatagramHandler | None = handler

    def datagramReceived(self, datagram: bytes, addr: Any) -> None:
        if self.handler is not None:
            self.handler.received(datagram, address.join(addr[0], addr[1]))


class UdpSocket:
    """A bound socket, and a second one that hears the `group`. What the interface cannot take yet
    waits in a bounded queue."""

    reports_failure = False

    def __init__(
        self, runtime: SocketOwner, name: str, handler: DatagramHandler, options: DatagramOptions
    ) -> None:
        self._runtime, self._handler, self._group = runtime, handler, options.group
        self.broadcasts = options.group is not None
        self._ports: list[Any] = []
        self._waiting: deque[tuple[bytes, str | None]] = deque()
        self._waiting_bytes = 0
        self._retry: Cancellable | None = None
        #: For `sendmsg`: the interface of a broadcast that no route leads to.
        self._via: list[tuple[int, int, bytes]] = []
        host, port = names.bind_address(name)
        runtime.zone = runtime.zone or interfaces.zone_of(host)
        try:
            self._socket: socket.socket = self._open(host, port, shared=False)
            self.address = address.join(host, self._socket.getsockname()[1])
            if options.group is not None:
                name = options.group
                self._join(host, options.group, options.announced)
        except OSError as error:
            self.close()
            raise (
                error if isinstance(error, ListenError) else names.listen_error(name, error)
            ) from None

    def is_literal(self, name: str) -> bool:
        return address.is_numeric(name)

    def send(self, data: bytes, to: str | None) -> None:
        if not self._waiting and self._transmit(data, to):
            return
        if self._waiting_bytes + len(data) > MAX_WAITING:
            self._runtime.call_later(0, lambda: self._handler.overflowed(data, to))
            return
        if not self._waiting:
            self._retry = self._runtime.call_later(RETRY, self._flush)
        self._waiting.append((data, to))
        self._waiting_bytes += len(data)

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def _transmit(self, data: bytes, to: str | None) -> bool:
        """Returns false if the socket's buffer is full."""
        place = to or self._group or ""
        try:
            if place.startswith("[fe"):
                local = interfaces.in_own_zone(place, self._runtime.zone)
                self._socket.sendto(data, interfaces.socket_address(local))
            elif to is None and self._via:
                self._socket.sendmsg([data], self._via, 0, _split(place))
            else:
                self._socket.sendto(data, _split(place))
        except OSError as error:
            if error.errno in _FULL:
                return False
            reason = error.strerror or str(error)
            self._runtime.call_later(0, lambda: self._handler.failed(data, to, reason))
        return True

    def _flush(self) -> None:
        while self._waiting and self._transmit(*self._waiting[0]):
            data, _ = self._waiting.popleft()
            self._waiting_bytes -= len(data)
        self._retry = self._runtime.call_later(RETRY, self._flush) if self._waiting else None

    def close(self) -> None:
        if self._retry is not None:
            self._retry.cancel()
        self._waiting.clear()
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
            made.bind(interfaces.socket_address(address.join(host, port)))
            adopt = self._runtime.reactor.adoptDatagramPort
            self._ports.append(adopt(made.fileno(), family, _Reader(self._handler), 65536))
            self._runtime.twisted_log.attach(self._ports[-1])
        # Twisted's copy starts with the default timeout, and under gevent it would wait.
        adopted: socket.socket = self._ports[-1].getHandle()
        adopted.setblocking(False)
        return forking.close_in_child(adopted)

    def _join(self, host: str, group: str, announced: str | None) -> None:
        group_host, group_port = address.split(group)
        if ":" in host or ":" in group_host:
            raise ListenError(f"cannot use the group {group}: groups are IPv4 only")
        hears = self.address == address.join("0.0.0.0", group_port)
        # Binding to the group's address keeps other traffic out, but Windows refuses it.
        bound = "0.0.0.0" if sys.platform == "win32" else group_host
        listening = self._socket if hears else self._open(bound, group_port, shared=True)
        interface = host
        if host == "0.0.0.0":  # The system would go by the default route, and there may be none.
            is_local = any(announced == each for each, _ in interfaces.hosts())
            interface = announced if announced and is_local else interfaces.own_host(ipv6=False)
        own = socket.inet_aton(interface)
        if ipaddress.ip_address(group_host).is_multicast:
            membership = socket.inet_aton(group_host) + own
            listening.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 1)
        else:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
            if group_host == EVERYONE and interface != host and sys.platform == "linux":
                self._via = [(socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("i4s4x", 0, own))]
