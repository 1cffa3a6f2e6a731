"""A wireless network with no infrastructure, whose nodes may move."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from pathlib import Path
from random import Random
from typing import Any, ClassVar, Literal

import attrs

from layerkit.config.values import parameters
from layerkit.kernel import ConfigError, Duration, Rate, param

from .clock import Clock
from .movement import Leg, Terrain, Track, rest
from .movement_file import read_movement
from .network import Network, Packet, Terminal
from .radio_medium import DIFS, PREAMBLE, SharedMedium

MODELS = ("waypoint", "freeway", "manhattan")


@attrs.define
class Radio(Network):
    """Nodes hear each other within `range`, and share one medium as 802.11 stations do.

    The nth node that is opened follows `$node_(n)` of an ns-2 movement file, stays at the nth of
    `places`, or moves by one of the models.
    """

    broadcasts: ClassVar[bool] = True
    reports_failure: ClassVar[bool] = True

    movement: Literal["waypoint", "freeway", "manhattan"] | Path | str = param(
        "waypoint", "waypoint, freeway, manhattan, or an ns-2 movement file"
    )
    range: float = param(250.0, "metres within which a frame can be received", least=0.001)
    bandwidth: Rate = param(2e6, "the rate of the shared medium", least=1)
    sensing: float = param(
        2.2, "the range of carrier sense and interference, as a multiple of `range`", least=1
    )
    attempts: int = param(7, "transmissions of a frame before the link gives up", least=1, most=64)
    queue: int = param(50, "frames that may wait at a node", least=1)
    loss: float = param(0.0, "the share of receptions that noise spoils", least=0, most=1)
    area: tuple[float, float] = param(
        (1000.0, 1000.0), "the width and height, in metres, within which nodes move"
    )
    speed: float = param(0.0, "the top speed in m/s", least=0)
    slowest: float | None = param(None, "the lowest speed; without it, all keep `speed`", least=0)
    pause: Duration = param(0.0, "waypoint: the rest at each destination", least=0)
    connected: int = param(
        0, "waypoint: place this many nodes so that they start connected", least=0, most=5000
    )
    block: float = param(200.0, "manhattan: metres between streets", least=1)
    lanes: int = param(2, "freeway: lanes in each direction", least=1)
    places: tuple[tuple[float, float], ...] = param((), "where nodes stay, in place of `movement`")

    _air: SharedMedium = attrs.field(init=False, repr=False)
    _seed: float = attrs.field(default=0.0, init=False, repr=False)
    _starts: list[complex] = attrs.field(factory=list, init=False, repr=False)
    #: Each node's legs, where they are given and not drawn.
    _given: dict[int, list[Leg]] | None = attrs.field(default=None, init=False, repr=False)
    _lookups: dict[int, Track] = attrs.field(factory=dict, init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        for name, bounds in parameters(Radio).items():
            value = getattr(self, name)
            if bounds.least is not None and value is not None and not value >= bounds.least:
                raise ConfigError(f"`{name}` must be at least {bounds.least:g}, not {value}")
            if bounds.most is not None and value > bounds.most:
                raise ConfigError(f"`{name}` must be at most {bounds.most:g}, not {value}")
        if self.slowest is not None and self.slowest > self.speed:
            raise ConfigError("`slowest` is above `speed`")
        if not min(self.area) > 0:
            raise ConfigError("`area` is a width and a height, both above zero")
        if self.movement == "manhattan" and self.block > min(self.area):
            raise ConfigError("`block` is larger than the `area`")
        if self.places:
            self._given = {n: [rest(complex(*place))] for n, place in enumerate(self.places)}
        elif self.movement not in MODELS:
            self._given = read_movement(self.movement)

    def start(self, clock: Clock, random: Random) -> None:
        super().start(clock, random)
        # Movement has generators of its own, so that it is the same whatever the traffic.
        self._seed = random.random()
        self._air = SharedMedium(self)
        if self.connected and self._given is None:
            drawing = Random(f"{self._seed}/places")
            self._starts = self._terrain().connected_places(self.connected, self.range, drawing)

    def attach(self, host: Terminal) -> None:
        self._air.add(host, self._track(host.index))

    def send(self, packet: Packet) -> None:
        if packet.source.index not in self._air.stations:  # It speaks as it opens.
            self.attach(packet.source)
        self._air.send(packet)

    def delay(self, source: Terminal, target: Terminal) -> float:
        return DIFS + PREAMBLE

    def position(self, index: int, time: float | None = None) -> tuple[float, float]:
        """Where the nth node is now, or at any earlier or later time."""
        if index not in self._lookups:
            self._lookups[index] = self._track(index)
        time = self.clock.now if time is None else time
        place = self._lookups[index].leg(time).place(time)
        return place.real, place.imag

    def positions(self, time: float | None = None) -> dict[str, tuple[float, float]]:
        """The `position` of every node, by its address."""
        stations = self._air.stations
        return {each.host.address: self.position(n, time) for n, each in stations.items()}

    def stats(self) -> dict[str, Any]:
        names = ("frames", "retries", "acknowledgements", "collisions")
        return super().stats() | {name: self._air.counts[name] for name in names}

    def _terrain(self) -> Terrain:
        slowest = self.speed if self.slowest is None else self.slowest
        return Terrain(*self.area, slowest, self.speed, self.pause, self.block, self.lanes)

    def _track(self, index: int) -> Track:
        if self._given is not None and index not in self._given:
            what = "`places`" if self.places else self.movement
            raise ConfigError(f"{what} has no place for node {index}: it has {len(self._given)}")
        return Track(functools.partial(self._way, index))

    def _way(self, index: int) -> Iterator[Leg]:
        if self._given is not None:
            return iter(self._given[index])
        terrain, random = self._terrain(), Random(f"{self._seed}/{index}")
        start = self._starts[index] if index < len(self._starts) else terrain.anywhere(random)
        way: Iterator[Leg] = getattr(terrain, str(self.movement))(start, random)
        return way
