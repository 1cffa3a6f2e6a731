"""Draws a multicast tree from the route cache, for as few transmissions as it can."""

from __future__ import annotations

import heapq
import math
from collections.abc import Collection, Iterator

from .cache import RouteCache
from .packets import Branch

#: What one more child costs a node that transmits already, where a transmission costs one.
EXTRA_CHILD = 0.3


def plan_tree(
    cache: RouteCache, root: str, targets: Collection[str], barred: Collection[str], now: float
) -> dict[str, str]:
    """The parent of each node of a tree from `root`, parents first. It avoids the `barred` nodes,
    and leaves out the targets to which the cache has no route.

    The tree grows by the cheapest path to any target that it lacks, as in Takahashi and
    Matsuyama's heuristic for Steiner trees. One run of Dijkstra's algorithm serves for all the
    paths: a node that joins the tree goes back into the frontier at no cost.
    """
    links, risk = cache.links, cache.risk()
    wanted = {each for each in targets if each in links and each not in barred}
    parents: dict[str, str] = {}
    previous: dict[str, str] = {}
    costs = {root: 0.0}
    frontier = [(0.0, root)] if root in links else []
    while frontier and wanted:
        cost, node = heapq.heappop(frontier)
        if cost > costs[node]:
            continue
        if node in wanted:
            path = [node]
            while path[-1] != root and path[-1] not in parents:
                path.append(previous[path[-1]])
            for each in reversed(path):
                if each != root:
                    parents[each] = previous[each]
                costs[each] = 0.0 if each == node else EXTRA_CHILD - 1
                heapq.heappush(frontier, (costs[each], each))
            wanted.difference_update(path)
            continue
        for other, worked_at in links[node].items():
            total = cost + 1 + (now - worked_at) * risk
            if total < costs.get(other, math.inf) and other not in parents and other not in barred:
                costs[other], previous[other] = total, node
                heapq.heappush(frontier, (total, other))
    return parents


def to_branches(
    parents: dict[str, str], targets: Collection[str], cache: RouteCache, now: float
) -> tuple[Branch, ...]:
    places = {node: place for place, node in enumerate(parents, 1)}
    return tuple(
        (node, places.get(parent, 0), int(10 * (now - cache.links[node][parent])), node in targets)
        for node, parent in parents.items()
    )


def links_of(branches: tuple[Branch, ...], root: str) -> Iterator[tuple[str, str, float]]:
    """Each link as parent and child, with the seconds since it was known to work."""
    for node, parent, age, _ in branches:
        yield branches[parent - 1][0] if parent else root, node, age / 10


def targets_by_child(branches: tuple[Branch, ...]) -> dict[str, list[str]]:
    """For each child of the root, the targets that it is to reach, itself included."""
    children: list[str] = []
    found: dict[str, list[str]] = {}
    for node, parent, _, is_target in branches:
        children.append(children[parent - 1] if parent else node)
        if is_target:
            found.setdefault(children[-1], []).append(node)
    return found
