"""The route cache: the links that this node has learned of, and the best routes over them."""

from __future__ import annotations

import heapq
import itertools
import math

from layerkit.toolkit import BoundedMap

from .blacklist import Blacklist
from .packets import MAX_HOPS, Link, Route, route_fault

#: Broken links that are remembered.
MAX_BROKEN = 256
#: Seconds for which computed routes are used while no link comes or goes.
REPLAN = 1.0
#: Each break multiplies the lifetime of links by `SHRINK`; each second adds `GROW` seconds.
SHRINK, GROW = 0.95, 0.4
#: Extra hops that a link that is about to expire costs, while the lifetime is at its longest.
RISK = 0.5


class RouteCache:
    """A link cache (RFC 4728, appendix A): it keeps single links, and so has every route that can
    be put together from them. Links are taken to work both ways, so none is kept to a neighbour
    on the `blacklist`.

    Each link has the time at which it was last known to work, and expires `lifetime` later. That
    shrinks while links keep breaking, and grows back while they hold. The best route is short
    and fresh: a link costs one hop, and more for its age, the more so the faster links break.
    """

    def __init__(self, me: str, shortest: float, longest: float, capacity: int) -> None:
        self._me, self._capacity = me, capacity
        self._shortest, self._longest = min(shortest, longest), longest
        self.lifetime = longest
        #: Each node's links, and when they last worked.
        self.links: dict[str, dict[str, float]] = {}
        self.size = 0
        self.blacklist = Blacklist()
        #: Set when a link is added. Whoever waits for a route clears it.
        self.grown = False
        self._broken: BoundedMap[Link, float] = BoundedMap(MAX_BROKEN)
        self._previous: dict[str, str] = {}
        self._hops: dict[str, int] = {}
        self._planned_at = -math.inf
        self._expired_at: float | None = None

    def learn(self, route: Route, worked_at: float) -> None:
        """Every link of `route` worked at that time."""
        links, one = self.links, route[0]
        for other in route[1:]:
            try:
                if worked_at > links[one][other]:
                    links[one][other] = links[other][one] = worked_at
            except KeyError:
                if worked_at > self._broken.get(_link(one, other), -math.inf) and one != other:
                    self._add(one, other, worked_at)
            one = other

    def forget(self, one: str, other: str, now: float) -> None:
        """The link is broken. Only evidence that it worked after `now` brings it back."""
        self._broken.refresh(_link(one, other), now)
        if other in self.links.get(one, ()):
            self._remove(one, other)
            self.lifetime = max(self.lifetime * SHRINK, self._shortest)

    def doubt(self, neighbour: str, now: float) -> None:
        """The neighbour may not hear this node."""
        self.blacklist.doubt(neighbour, now)
        if neighbour in self.links.get(self._me, ()):
            self._remove(self._me, neighbour)

    def forget_node(self, node: str, now: float) -> None:
        for other in list(self.links.get(node, ())):
            self.forget(node, other, now)

    def broken_since(self, time: float, limit: int) -> tuple[Link, ...]:
        """The links that broke last, if they did so after `time` and are still broken."""
        latest = itertools.islice(reversed(self._broken.items()), limit)
        return tuple(
            link for link, at in latest if at > time and link[1] not in self.links.get(link[0], ())
        )

    def expire(self, now: float) -> None:
        passed = 0.0 if self._expired_at is None else now - self._expired_at
        self._expired_at = now
        self.lifetime = min(self.lifetime + GROW * passed, self._longest)
        self.blacklist.expire(now)
        self._broken.retain(lambda broke_at: now - broke_at < self._longest)
        oldest = now - self.lifetime
        for _, one, other in [each for each in self._all() if each[0] < oldest]:
            self._remove(one, other)

    def hops(self, now: float) -> dict[str, int]:
        """The length of the best route to each node that has one."""
        if now - self._planned_at > REPLAN:
            (self._previous, self._hops), self._planned_at = self._plan(now), now
        return self._hops

    def route(self, target: str, now: float) -> Route | None:
        """The best route, from this node to `target`."""
        if target not in self.links or target not in self.hops(now):
            return None
        route = _trace(self._previous, target)
        return None if route_fault(route) else route

    def routes(self, now: float) -> dict[str, Route]:
        """The best route to every node. Unlike `route`, it leaves the stored plan as it is."""
        previous, _ = self._plan(now)
        return {node: _trace(previous, node) for node in previous}

    def cost(self, route: Route, now: float) -> float:
        """In hops. An unknown link counts as about to expire, and a broken one as infinite."""
        total, risk = 0.0, self.risk()
        for one, other in itertools.pairwise(route):
            if other in self.links.get(one, ()):
                total += 1 + (now - self.links[one][other]) * risk
            elif now - self._broken.get(_link(one, other), -math.inf) < self._shortest:
                return math.inf
            else:
                total += 1 + self.lifetime * risk
        return total

    def ages(self, route: Route, now: float) -> tuple[float, ...]:
        return tuple(now - self.links[one][other] for one, other in itertools.pairwise(route))

    def presumed(self, now: float) -> float:
        """The time to cache for links that a packet has yet to cross: half a lifetime ago."""
        return now - self.lifetime / 2

    def strain(self) -> float:
        """How fast links break, by movement or by congestion: from 0 to 1."""
        span = self._longest - self._shortest
        return (self._longest - self.lifetime) / span if span else 0.0

    def risk(self) -> float:
        """The hops that each second of a link's age adds to its cost."""
        return RISK * self._longest / self.lifetime**2

    def _all(self) -> list[tuple[float, str, str]]:
        rows = self.links.items()
        return [(at, one, other) for one, row in rows for other, at in row.items() if one < other]

    def _add(self, one: str, other: str, worked_at: float) -> None:
        if self._me in (one, other) and (one in self.blacklist or other in self.blacklist):
            return
        if self.size >= self._capacity:
            for _, *link in heapq.nsmallest(self._capacity // 8 + 1, self._all()):
                self._remove(*link)
        self.links.setdefault(one, {})[other] = self.links.setdefault(other, {})[one] = worked_at
        self.size += 1
        self.grown, self._planned_at = True, -math.inf

    def _remove(self, one: str, other: str) -> None:
        for near, far in ((one, other), (other, one)):
            del self.links[near][far]
            if not self.links[near]:
                del self.links[near]
        self.size -= 1
        if self._previous.get(one) == other or self._previous.get(other) == one:
            self._planned_at = -math.inf

    def _plan(self, now: float) -> tuple[dict[str, str], dict[str, int]]:
        """Each node's predecessor and hops, by Dijkstra's algorithm."""
        links, me, risk, inf = self.links, self._me, self.risk(), math.inf
        previous: dict[str, str] = {}
        hops, costs = {me: 0}, {me: 0.0}
        frontier = [(0.0, me)] if me in links else []
        while frontier:
            cost, node = heapq.heappop(frontier)
            if cost > costs[node] or (count := hops[node] + 1) > MAX_HOPS:
                continue
            for other, worked_at in links[node].items():
                total = cost + 1 + (now - worked_at) * risk
                if total < costs.get(other, inf):
                    costs[other], previous[other], hops[other] = total, node, count
                    heapq.heappush(frontier, (total, other))
        del hops[me]
        return previous, hops


def _trace(previous: dict[str, str], target: str) -> Route:
    nodes = [target]
    while nodes[-1] in previous:
        nodes.append(previous[nodes[-1]])
    return tuple(reversed(nodes))


def _link(one: str, other: str) -> Link:
    return (one, other) if one < other else (other, one)
