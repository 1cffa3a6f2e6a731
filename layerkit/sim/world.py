"""What the simulated machines have in common: time, the network, and who is where."""

from __future__ import annotations

import itertools
from random import Random
from typing import TYPE_CHECKING

from layerkit.kernel.runtime import Lease
from layerkit.wire import address

from .clock import Clock
from .disk import SimDisk
from .network import Network

if TYPE_CHECKING:
    from .host import Host


class World:
    def __init__(self, seed: int, network: Network, strict: bool) -> None:
        self.seed, self.network, self.strict = seed, network, strict
        self.clock = Clock()
        self.entropy = self.random("entropy")
        #: The latest machine at each address, running or not.
        self.hosts: dict[str, Host] = {}
        self.groups: dict[str, dict[str, Host]] = {}
        self.aliases: dict[str, list[str]] = {}
        self.folders: dict[tuple[str, bool], dict[Host, tuple[Lease, float]]] = {}
        self.disks: dict[str, SimDisk] = {}
        #: What layers have appended to files, by the index of their machine and the path.
        self.files: dict[tuple[int, str], bytearray] = {}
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
