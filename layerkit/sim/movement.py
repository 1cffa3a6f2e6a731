"""How radios move: each node's way is an endless series of straight legs.

A place is a complex number, `x + yj`, in metres.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from random import Random
from typing import NamedTuple

import attrs

from layerkit.kernel import ConfigError

#: Placements that are drawn in search of a connected one.
MAX_DRAWS = 2000
#: Metres between two lanes of a freeway, and seconds for which a vehicle keeps its speed.
LANE_WIDTH, CRUISE = 5.0, 5.0


class Leg(NamedTuple):
    """Until the time `until`, the node is at `origin + velocity * time`."""

    origin: complex
    velocity: complex
    until: float

    @classmethod
    def leaving(cls, place: complex, time: float, velocity: complex, until: float) -> Leg:
        return cls(place - velocity * time, velocity, until)

    def place(self, time: float) -> complex:
        return self.origin + self.velocity * time


def rest(place: complex, until: float = math.inf) -> Leg:
    return Leg(place, 0j, until)


class Track:
    """Finds the leg for a time. It keeps no past: an earlier time replays the way."""

    def __init__(self, way: Callable[[], Iterator[Leg]]) -> None:
        self._way = way
        self._since: float
        self._leg: Leg
        self._rewind()

    def leg(self, time: float) -> Leg:
        if time < self._since:
            self._rewind()
        while self._leg.until <= time:
            self._since, self._leg = self._leg.until, next(self._legs)
        return self._leg

    def _rewind(self) -> None:
        self._legs = self._way()
        self._since, self._leg = 0.0, next(self._legs)


@attrs.frozen
class Terrain:
    """What the movement models have in common. Each is a method that yields one node's legs."""

    width: float
    height: float
    slowest: float
    fastest: float
    pause: float
    block: float
    lanes: int

    def anywhere(self, random: Random) -> complex:
        return complex(random.uniform(0, self.width), random.uniform(0, self.height))

    def connected_places(self, count: int, reach: float, random: Random) -> list[complex]:
        """Uniform places, all drawn again until they form one network."""
        for _ in range(MAX_DRAWS):
            places = [self.anywhere(random) for _ in range(count)]
            frontier, apart = places[:1], places[1:]
            while frontier and apart:
                here = frontier.pop()
                frontier += [each for each in apart if abs(each - here) <= reach]
                apart = [each for each in apart if abs(each - here) > reach]
            if not apart:
                return places
        raise ConfigError(
            f"none of {MAX_DRAWS} placements of {count} nodes was connected: "
            "use a smaller `area`, a longer `range` or more nodes"
        )

    def waypoint(self, place: complex, random: Random) -> Iterator[Leg]:
        """Random waypoint: straight to a random place, a pause, and on to the next."""
        time = 0.0
        while speed := self._speed(random):
            goal = self.anywhere(random)
            seconds = abs(goal - place) / speed
            yield Leg.leaving(place, time, (goal - place) / seconds, time + seconds)
            place, time = goal, time + seconds + self.pause
            if self.pause:
                yield rest(place, time)
        yield rest(place)

    def freeway(self, place: complex, random: Random) -> Iterator[Leg]:
        """Lanes along the middle of the area, half of them each way. A vehicle keeps its lane,
        changes speed by degrees, and comes back in at one end when it leaves at the other."""
        lane = random.randrange(2 * self.lanes) - self.lanes
        heading = 1 if lane < 0 else -1
        x, y = place.real, self.height / 2 + (lane + 0.5) * LANE_WIDTH
        time, speed = 0.0, self._speed(random)
        while self.fastest:
            ahead = self.width - x if heading > 0 else x
            leaves = ahead <= speed * CRUISE
            seconds = ahead / speed if leaves and speed else CRUISE
            yield Leg.leaving(complex(x, y), time, complex(heading * speed), time + seconds)
            x = (0 if heading > 0 else self.width) if leaves else x + heading * speed * CRUISE
            time += seconds
            speed += random.uniform(-0.1, 0.1) * self.fastest
            speed = min(max(speed, self.slowest), self.fastest)
        yield rest(complex(x, y))

    def manhattan(self, place: complex, random: Random) -> Iterator[Leg]:
        """A grid of streets. At a crossing a node goes straight on half of the time, and turns
        left or right a quarter each."""
        columns, rows = int(self.width / self.block), int(self.height / self.block)

        def exists(crossing: complex) -> bool:
            return 0 <= crossing.real <= columns and 0 <= crossing.imag <= rows

        crossing = complex(
            min(round(place.real / self.block), columns), min(round(place.imag / self.block), rows)
        )
        heading = random.choice([way for way in (1, 1j, -1, -1j) if exists(crossing - way)])
        time, metres = 0.0, self.block * (1 - random.random())
        while speed := self._speed(random):
            start = crossing * self.block - heading * metres
            yield Leg.leaving(start, time, heading * speed, time + metres / speed)
            time, metres = time + metres / speed, self.block
            turns = (heading, heading, heading * 1j, heading * -1j)
            heading = random.choice([way for way in turns if exists(crossing + way)])
            crossing += heading
        yield rest(crossing * self.block - heading * metres)

    def _speed(self, random: Random) -> float:
        return self.fastest - (self.fastest - self.slowest) * random.random()
