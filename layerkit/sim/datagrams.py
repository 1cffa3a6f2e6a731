"""Simulated datagrams."""

from __future__ import annotations

from layerkit.kernel.runtime import DatagramHandler, DatagramOptions

from .network import MTU, Packet
from .world import Machine

HEADER = 28
#: Bytes that wait in the socket of a frozen process, as by Linux's default.
SOCKET_BUFFER = 212_992


class Datagram(Packet):
    __slots__ = ("data", "socket", "to")

    def __init__(
        self, socket: SimSocket, data: bytes, to: str | None, target: Machine | None
    ) -> None:
        self.socket, self.data, self.source, self.target = socket, data, socket.host, target
        #: The address that it was sent to; None for a broadcast.
        self.to = to
        self.count = -(-len(data) // (MTU - HEADER)) or 1
        self.size = len(data) + HEADER * self.count

    source: Machine

    def arrive(self, host: Machine) -> None:
        if not host.alive or not host.sockets:
            if host is self.target:
                host.network.drop(self, "node_down")
        elif host.frozen_until:
            host.unread_bytes += self.size
            if host.unread_bytes <= SOCKET_BUFFER:
                host.call_later(0, lambda: self.arrive(host))
            else:
                host.network.drop(self, "queue_full")
        elif self.to is None:
            next(iter(host.sockets.values())).handler.received(self.data, self.socket.source)
        elif (socket := host.sockets.get(self.to)) is not None:
            socket.handler.received(self.data, self.socket.source)
        elif (socket := next(iter(host.sockets.values()))).options.overhear:
            socket.handler.overheard(self.data, self.socket.source, self.to)

    def lose(self, reason: str) -> None:
        if self.socket.reports_failure:
            handler = self.socket.handler
            self.source.call_later(0, lambda: handler.failed(self.data, self.to, reason))


class SimSocket:
    waiting = 0

    def __init__(
        self, host: Machine, name: str, handler: DatagramHandler, options: DatagramOptions
    ) -> None:
        self.host, self.handler, self.options = host, handler, options
        self.reports_failure = host.network.reports_failure
        self.broadcasts = host.network.broadcasts or options.group is not None
        self.address, self._names = host.claim(name, lambda each: each.sockets)
        #: Where its datagrams are seen to come from.
        self.source = self._names[-1]
        host.sockets.update(dict.fromkeys(self._names, self))
        if options.group is not None:
            host.world.groups.setdefault(options.group, {})[self.address] = host

    def is_literal(self, name: str) -> bool:
        return self.host.world.look_up(name) == [name]

    def send(self, data: bytes, to: str | None) -> None:
        world, network = self.host.world, self.host.network
        if to is not None or network.broadcasts:
            network.send(Datagram(self, data, to, None if to is None else world.hosts.get(to)))
            return
        # On a wired network a group costs its sender one copy for each member.
        for member in world.groups.get(self.options.group or "", {}).values():
            if member is not self.host:
                network.send(Datagram(self, data, None, member))

    def close(self) -> None:
        self.host.world.groups.get(self.options.group or "", {}).pop(self.address, None)
        for name in self._names:
            self.host.sockets.pop(name, None)
