"""The simulated machines, and what they have in common: time, the network, and who is where."""

from __future__ import annotations

import errno
import itertools
from collections.abc import Callable, Mapping
from random import Random
from typing import Any

from layerkit.kernel.errors import ListenError
from layerkit.kernel.runtime import Lease
from layerkit.wire import address

from .clock import Call, Clock
from .disk import OpenDisk, SimDisk
from .network import Network, Packet, Terminal


class World:
    def __init__(self, seed: int, network: Network, strict: bool) -> None:
        self.seed, self.network, self.strict = seed, network, strict
        self.clock = Clock()
        self.entropy = self.random("entropy")
        #: The latest machine at each address, running or not.
        self.hosts: dict[str, Machine] = {}
        self.groups: dict[str, dict[str, Machine]] = {}
        self.aliases: dict[str, list[str]] = {}
        self.folders: dict[tuple[str, bool], dict[Machine, tuple[Lease, float]]] = {}
        self.disks: dict[str, SimDisk] = {}
        #: What layers have appended to files, by path. The real files stay as they are.
        self.files: dict[str, bytearray] = {}
        #: The side of the partition that each machine, by index, is on; and that of the rest.
        self.sides: dict[int, int] = {}
        self.other_side: int | None = None
        #: The machines, by index, whose packets do not reach another: (from, to).
        self.cuts: set[tuple[int, int]] = set()
        #: Whether there is a partition or a cut.
        self.divided = False
        self.indexes = itertools.count()
        self.incarnations = itertools.count()
        self.free_ports = itertools.count(49152)
        network.start(self.clock, self.random("network"))

    def random(self, purpose: str) -> Random:
        """Each purpose has its own generator, so that one's draws do not shift another's."""
        return Random(f"{self.seed}/{purpose}")

    def disk(self, name: str) -> SimDisk:
        if name not in self.disks:
            self.disks[name] = SimDisk(name, self.random(f"disk/{name}"))
        return self.disks[name]

    def first_free(self, ports: address.PortRange) -> str | None:
        """The address that a node will get from a range, and so whose machine it takes over."""
        for number in ports.numbers:
            place = address.join(address.split(ports.start)[0], number)
            host = self.hosts.get(place)
            if host is None or not (host.alive and (host.listeners or host.sockets)):
                return place
        return None

    def look_up(self, name: str) -> list[str]:
        if name in self.aliases:
            return list(self.aliases[name])
        if name.startswith("localhost:") and name not in self.hosts:
            return [address.join("127.0.0.1", address.split(name)[1])]
        return [name]


class Machine(Terminal):
    """One incarnation of a machine, from its start to its crash. A restart makes a new one, which
    takes over the place in the network and the traffic counts."""

    world: World

    def __init__(self, world: World, listen: str | None, advertise: str | None) -> None:
        self.world, self.clock, self.network = world, world.clock, world.network
        self.strict = world.strict
        self.random = world.random(f"host/{next(world.incarnations)}")
        self._advertise = advertise
        self.address = advertise or listen or ""
        self.alive = True
        self._disks: list[OpenDisk] = []
        #: While its process is stopped: when it goes on, and the bytes of datagrams that wait.
        self.frozen_until = 0.0
        self.unread_bytes = 0
        self.listeners: dict[str, Any] = {}
        self.sockets: dict[str, Any] = {}
        self.sending_until = self.receiving_until = self.busy_until = 0.0
        self.clock_offset = 0.0
        self.machine_load = (0.0, 0.0)
        before = world.hosts.get(self.address)
        self.index: int = next(world.indexes) if before is None else before.index
        self.throttle: float | None = None if before is None else before.throttle
        self.bytes_sent: int = 0 if before is None else before.bytes_sent
        self.packets_sent: int = 0 if before is None else before.packets_sent
        #: TCP's bare acknowledgements, which are not among those.
        self.acks_sent: int = 0 if before is None else before.acks_sent

    def count_sent(self, packet: Packet) -> None:
        self.bytes_sent += packet.size
        self.packets_sent += packet.count
        for tap in self.network.taps:
            tap(packet)

    def reaches(self, other: Terminal) -> bool:
        if (self.index, other.index) in self.world.cuts:
            return False
        if not (sides := self.world.sides):
            return True
        rest = self.world.other_side
        one, two = sides.get(self.index, rest), sides.get(other.index, rest)
        return one is None or two is None or one == two

    def crash(self) -> None:
        self.alive = False
        while self._disks:
            self._disks.pop().crash()

    def freeze(self, seconds: float) -> None:
        """Its timers go off when it goes on, and only then does it read what has come."""

        def thaw() -> None:
            if self.frozen_until == until:
                self.frozen_until, self.unread_bytes = 0.0, 0

        if seconds and (until := self.clock.now + seconds) > self.frozen_until:
            self.frozen_until = until
            self.clock.at(until, thaw)
            self.clock.postpone(self._if_alive, until)

    def when_running(self, function: Callable[[], object]) -> None:
        """Call `function` now, or once a frozen process goes on."""
        if self.frozen_until:
            self.call_later(0, function)
        else:
            function()

    def successor(self) -> Machine:
        """The machine that now has this one's address."""
        return self.world.hosts.get(self.address, self)

    def claim(
        self, name: str, table: Callable[[Machine], Mapping[str, object]]
    ) -> tuple[str, list[str]]:
        """The address that binding `name` gives, and all those at which it can be reached."""
        bound, names = (name, [name]) if address.scheme_of(name) else self._bind_port(name)
        for each in names:
            other = self.world.hosts.get(each)
            mine = other is self and each in table(self)
            theirs = other is not None and other is not self and other.alive
            if mine or (theirs and other and (each in other.listeners or each in other.sockets)):
                refusal = ListenError(f"cannot listen on {name}: the port is already in use")
                refusal.errno = errno.EADDRINUSE
                raise refusal
        self.world.hosts.update(dict.fromkeys(names, self))
        if not self.listeners and not self.sockets:
            self.address = names[0]
        return bound, names

    def _bind_port(self, name: str) -> tuple[str, list[str]]:
        host, port = address.split(self.world.look_up(name)[0])
        bound = address.join(host, port := port or next(self.world.free_ports))
        names = [bound]
        if address.is_wildcard(bound):
            names = [address.join(self.own_host(False), port)]
        if self._advertise is not None:  # As if a port were forwarded.
            host, advertised_port = address.split(self._advertise)
            names.insert(0, address.join(host, advertised_port or port))
        return bound, names

    def now(self) -> float:
        return self.clock.now

    def call_later(self, delay: float, function: Callable[[], object]) -> Call:
        if self.frozen_until:
            time = max(self.clock.now + delay, self.frozen_until)
            return self.clock.at(time, self._if_alive, function)
        if not delay:
            return self.clock.soon(self._if_alive, function)
        return self.clock.at(self.clock.now + delay, self._if_alive, function)

    def own_host(self, ipv6: bool) -> str:
        return f"host{self.index}"

    def _if_alive(self, function: Callable[[], object]) -> None:
        if self.alive:
            function()
