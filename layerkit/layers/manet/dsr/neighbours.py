"""Neighbour discovery by beacons, for links that do not report failures as a radio does."""

from __future__ import annotations

import math
from collections import deque

from layerkit.events import Medium
from layerkit.kernel import Context, Malformed
from layerkit.toolkit.timers import every_staggered

from .cache import RouteCache
from .packets import Beacon, route_fault

#: Neighbours that are kept; that a beacon names; and that are tried again after going silent.
MAX_NEIGHBOURS, MAX_NAMED, MAX_LOST = 64, 16, 16
#: Beacons that a neighbour may miss.
MISSES = 4


class Neighbours:
    """Neighbours are those whose beacons are heard.

    If the transport has an IP group or a list of neighbours, beacons are broadcast. Otherwise any
    address can be reached, so the node chooses: its contacts, and then their neighbours until it
    has `wanted`, so that the mesh outlives the contacts. It keeps probing neighbours that it has
    lost, which heals partitions.

    A beacon names the nodes that its sender hears. So one that leaves this node out shows that the
    link may be one-way, before any packet has been lost on it.
    """

    def __init__(
        self, ctx: Context, cache: RouteCache, medium: Medium, period: float, wanted: int
    ) -> None:
        self._ctx, self._cache, self._period, self._wanted = ctx, cache, period, wanted
        self._chooses = not medium.broadcasts and not medium.enclosed
        #: When each was last heard.
        self.heard: dict[str, float] = {}
        self._contacts: tuple[str, ...] = ()
        self._asked: dict[str, None] = {}
        self._lost: deque[str] = deque(maxlen=MAX_LOST)
        every_staggered(ctx, period, self._tick)

    def join(self, contacts: tuple[str, ...]) -> None:
        self._contacts = contacts
        self._solicit()

    def _solicit(self) -> None:
        """Ask for a beacon from whoever is in range, or else from the contacts."""
        if not self._chooses:
            self._send(None, asks=True)
            return
        for contact in self._contacts:
            if contact not in self.heard:
                self._send(contact, asks=True)

    def add(self, neighbour: str) -> None:
        if neighbour in self.heard or len(self.heard) < MAX_NEIGHBOURS:
            self.heard[neighbour] = self._ctx.now
            self._asked.pop(neighbour, None)

    def is_stranger(self, node: str) -> bool:
        """Whether it shares a medium with this node, and no beacon has said what it hears."""
        return not self._chooses and node not in self.heard

    def remove(self, neighbour: str) -> None:
        if self.heard.pop(neighbour, None) is not None and neighbour not in self._lost:
            self._lost.append(neighbour)

    def receive(self, beacon: Beacon, sender: str) -> None:
        me, now = self._ctx.address, self._ctx.now
        named = beacon.neighbours
        if len(named) != len(beacon.ages) or any(route_fault((sender, each)) for each in named):
            raise Malformed("a beacon's neighbours are not sound")
        unheard = me not in named and len(named) < MAX_NAMED and not self._chooses
        if unheard:
            self._cache.doubt(sender, now)
        elif me in named:
            self._cache.blacklist.clear(sender)
        self._cache.learn((me, sender), now)
        self.add(sender)
        # The answer names the sender, so a neighbour that does hear it will not ask in turn.
        if beacon.asks or (unheard and sender in self.heard):
            self._send(sender, asks=unheard and sender in self.heard)
        for other, age in zip(named[:MAX_NAMED], beacon.ages, strict=False):
            if other == me or age >= self._cache.lifetime:
                continue
            self._cache.learn((sender, other), now - max(age, 0))
            wants = self._chooses and len(self.heard) + len(self._asked) < self._wanted
            if wants and other not in self.heard and other not in self._asked:
                self._asked[other] = None
                self._send(other, asks=True)

    def leave(self) -> None:
        for neighbour in self.heard:
            self._ctx.down(Beacon((), (), leaving=True, to=neighbour))

    def _tick(self) -> None:
        now = self._ctx.now
        self._asked.clear()
        for silent in [each for each, at in self.heard.items() if now - at > MISSES * self._period]:
            self.remove(silent)
            self._cache.forget(self._ctx.address, silent, now)
        if not self._chooses:
            self._send(None)
            return
        for neighbour in self.heard:
            self._send(neighbour)
        self._solicit()
        self._lost.rotate()
        if self._lost and self._lost[0] not in self.heard:
            self._send(self._lost[0], asks=True)

    def _send(self, to: str | None, *, asks: bool = False) -> None:
        named = self._ctx.random.sample(list(self.heard), min(len(self.heard), MAX_NAMED))
        if to in self.heard and to not in named:
            named[0] = to
        # A link that may be one-way is too old for anyone to cache.
        now, doubted = self._ctx.now, self._cache.blacklist
        ages = tuple(math.inf if each in doubted else now - self.heard[each] for each in named)
        self._ctx.count("beacons_sent")
        self._ctx.down(Beacon(tuple(named), ages, asks, reads_trees=True, to=to))
