"""How likely a random walk is to meet a subscription, and how long it must therefore be."""

from __future__ import annotations

import functools


def delivery_probability(nodes: int, informed: float, hops: int) -> float:
    """The chance that a walk of `hops` steps reaches one of `informed` nodes among `nodes`.

    This is equation 3.5 of Côrte-Real (2007). It assumes that nothing is lost, and that every
    step is as likely to go to one node as to another, except for the node it came from.
    """
    if informed >= nodes - 2:
        return 1.0 if hops > 1 or informed >= nodes - 1 else informed / (nodes - 1)
    first, later = informed / (nodes - 1), informed / (nodes - 2)
    total = first * (1 - first) ** (hops - 1)
    total += sum(later * (1 - later) ** (hops - k) for k in range(2, hops + 1))
    return min(total, 1.0)


def expected_informed(nodes: int, messages: int) -> float:
    """How many different nodes are reached by `messages` advertisements, each to a random node."""
    others = max(nodes - 1, 1)
    return others * (1 - (1 - 1 / others) ** messages)


@functools.lru_cache(maxsize=1024)
def walk_length(wanted: float, nodes: int, messages: int, walks: int, longest: int) -> int:
    """The fewest hops, up to `longest`, with which `walks` walks deliver the `wanted` share."""
    informed = expected_informed(nodes, messages)
    for hops in range(1, longest):
        if 1 - (1 - delivery_probability(nodes, informed, hops)) ** walks >= wanted:
            return hops
    return longest
