"""What a model of a network must do."""

from __future__ import annotations

from collections.abc import Callable
from random import Random
from typing import Any, ClassVar

import attrs

from .clock import Clock

#: Bytes in an IP packet, with its headers.
MTU = 1500


class Terminal:
    """A machine, as a network sees it."""

    #: It counts machines from zero. A restarted node keeps its index.
    index: int
    address: str
    #: Its `divided` is true while there is a partition or a cut.
    world: Any
    alive: bool
    #: Bit/s, in place of the network's own bandwidth.
    throttle: float | None
    #: The network's own bookkeeping: when each of the machine's parts is next free.
    sending_until: float
    receiving_until: float
    busy_until: float

    def count_sent(self, packet: Packet) -> None:
        raise NotImplementedError

    def reaches(self, other: Terminal) -> bool:
        """Whether no partition or cut lies on the way from this machine to `other`."""
        raise NotImplementedError


class Packet:
    """One or more IP packets that travel together."""

    __slots__ = ("count", "size", "source", "target")

    #: Whether its sender limits how much is under way, so that it never overflows a queue.
    windowed: ClassVar[bool] = False

    source: Terminal
    #: None for a broadcast, and for an address at which there has never been a node.
    target: Terminal | None
    #: Bytes on the wire, with IP and transport headers, and the number of IP packets.
    size: int
    count: int

    def arrive(self, host: Any) -> None:
        """It has reached `host`: its target, or on a shared medium anyone who hears it."""
        raise NotImplementedError

    def lose(self, reason: str) -> None:
        """The network has given up on it."""


@attrs.define
class Network:
    """Subclasses are attrs classes whose `init` fields are their parameters. Each simulation
    works on a copy of its own."""

    #: Whether a datagram can go to whoever is in range, and whether its loss is reported.
    broadcasts: ClassVar[bool] = False
    reports_failure: ClassVar[bool] = False

    clock: Clock = attrs.field(init=False, repr=False)
    random: Random = attrs.field(init=False, repr=False)
    #: Packets that were lost, by reason.
    lost: dict[str, int] = attrs.field(factory=dict, init=False, repr=False)
    #: Called with each of them, and the reason.
    on_drop: Callable[[Packet, str], object] | None = attrs.field(
        default=None, init=False, repr=False
    )
    #: Called with each packet as it is sent, for metrics that read the wire.
    taps: list[Callable[[Packet], object]] = attrs.field(factory=list, init=False, repr=False)

    def start(self, clock: Clock, random: Random) -> None:
        self.clock, self.random = clock, random

    def attach(self, host: Terminal) -> None:
        """A node starts. `host.index` counts nodes from zero; a restarted one keeps its index."""

    def send(self, packet: Packet) -> None:
        raise NotImplementedError

    def delay(self, source: Terminal, target: Terminal) -> float:
        """Seconds that an empty packet takes."""
        raise NotImplementedError

    def hops(self, source: Terminal, target: Terminal) -> int:
        """The links that a packet crosses."""
        return 1

    @property
    def burst(self) -> int:
        """How many of a stream's packets may be simulated as one."""
        return 1

    def stats(self) -> dict[str, Any]:
        return {"lost": dict(self.lost)}

    def drop(self, packet: Packet, reason: str) -> None:
        self.lost[reason] = self.lost.get(reason, 0) + 1
        if self.on_drop is not None:
            self.on_drop(packet, reason)
        packet.lose(reason)
