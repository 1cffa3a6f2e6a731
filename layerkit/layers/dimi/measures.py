"""How far one unit is from another."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import attrs


@attrs.frozen
class Probe:
    """What a unit has learnt by asking another."""

    address: str
    #: Seconds there and back.
    round_trip: float
    #: What the other unit's `Measure.describe` returned.
    description: Any = None
    #: In bit/s and in network links, if the measure asks for them and they could be had.
    bandwidth: float | None = None
    hops: int | None = None


class Measure:
    """Subclass it for a distance of your own. Each channel makes one, with no arguments."""

    #: Distances that differ by less than this count as equal.
    grain: ClassVar[float] = 0.0
    #: Whether probes should also find out these, which costs time and traffic.
    wants_bandwidth: ClassVar[bool] = False
    wants_hops: ClassVar[bool] = False

    def describe(self, address: str) -> Any:
        """A small payload, such as coordinates, by which others measure this unit."""
        return None

    def distance(self, address: str, probe: Probe) -> float:
        """From this unit, at `address`, to the probed one. It is not negative."""
        raise NotImplementedError


class Latency(Measure):
    """Seconds there and back."""

    grain = 0.0003

    def distance(self, address: str, probe: Probe) -> float:
        return probe.round_trip


class Bandwidth(Measure):
    """Seconds that a megabyte takes from the other unit."""

    grain = 0.001
    wants_bandwidth = True

    def distance(self, address: str, probe: Probe) -> float:
        return 8e6 / probe.bandwidth if probe.bandwidth else math.inf


class Hops(Measure):
    """Network links on the way."""

    wants_hops = True

    def distance(self, address: str, probe: Probe) -> float:
        return math.inf if probe.hops is None else probe.hops


SHIPPED: dict[str, type[Measure]] = {"latency": Latency, "bandwidth": Bandwidth, "hops": Hops}
