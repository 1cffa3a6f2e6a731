"""The definitions of the distance between two units, by which members choose their parents."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import attrs


@attrs.frozen
class Probe:
    """What a unit has measured of the unit at `address`.

    `round_trip` is in seconds, and `description` is what that unit's `Measure.describe` returned.
    `bandwidth` is in bit/s and `hops` in network links. Each of those two is None unless the
    measure wants it and it could be measured.
    """

    address: str
    round_trip: float
    description: Any = None
    bandwidth: float | None = None
    hops: int | None = None


class Measure:
    """Subclass it for a distance of your own. Each channel makes one, with no arguments.

    Distances that differ by less than `grain` count as equal. With `wants_bandwidth` or
    `wants_hops`, probes measure that too, which costs time and traffic.
    """

    grain: ClassVar[float] = 0.0
    wants_bandwidth: ClassVar[bool] = False
    wants_hops: ClassVar[bool] = False

    def describe(self, address: str) -> Any:
        """A small payload, such as coordinates, by which others measure this unit."""
        return None

    def distance(self, address: str, probe: Probe) -> float:
        """The distance from this unit, at `address`, to the probed one. It must not be negative."""
        raise NotImplementedError


class Latency(Measure):
    """The round-trip time, in seconds."""

    grain = 0.0003

    def distance(self, address: str, probe: Probe) -> float:
        return probe.round_trip


class Bandwidth(Measure):
    """The seconds that a megabyte takes to arrive from the other unit."""

    grain = 0.001
    wants_bandwidth = True

    def distance(self, address: str, probe: Probe) -> float:
        return 8e6 / probe.bandwidth if probe.bandwidth else math.inf


class Hops(Measure):
    """The number of network links between the two units."""

    wants_hops = True

    def distance(self, address: str, probe: Probe) -> float:
        return math.inf if probe.hops is None else probe.hops


SHIPPED: dict[str, type[Measure]] = {"latency": Latency, "bandwidth": Bandwidth, "hops": Hops}
