"""Which nodes should form a view: a function of their rows alone."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Collection, Mapping

from ..events import Member
from .wire import Row

Rows = Mapping[Member, Row]


def choose(own: Member, rows: Rows, limit: int) -> tuple[frozenset[Member], tuple[int, ...]]:
    """The best set with `own` in it whose members all hear each other, and are not wanted in a
    better one; and its score."""
    available = {each for each in rows if each == own or are_linked(own, each, rows)}
    while True:
        largest = _largest(own, available, rows, limit)
        offered = {rows[each].desire for each in available} - {largest}
        rivals = (each for each in offered if len(each) >= len(largest) and own in each)
        candidates = [largest, *(e for e in rivals if e <= available and is_connected(e, rows))]
        merit, best = max((score(each, rows), each) for each in candidates)
        taken = {
            each
            for each in best
            if each != own and own not in rows[each].desire and rows[each].score > merit
        }
        if not taken:
            return best, merit
        available -= taken


def score(members: Collection[Member], rows: Rows) -> tuple[int, ...]:
    """Higher is better: more members; more of them from one view; fewer accusers among them, since
    a node that misses others is the likelier to be at fault; older members; and then any order."""
    own_rows = [rows[each] for each in members]
    return (
        len(members),
        max(Counter(row.view for row in own_rows).values()),
        -sum(row.accuses for row in own_rows),
        -sum(row.seniority for row in own_rows),
        zlib.crc32(repr(sorted(members)).encode()),
    )


def are_linked(one: Member, other: Member, rows: Rows) -> bool:
    return one in rows[other].hears and other in rows[one].hears


def is_connected(members: frozenset[Member], rows: Rows) -> bool:
    """Whether they all hear each other. A node hears itself."""
    return all(each in rows and members <= rows[each].hears for each in members)


def _largest(own: Member, available: set[Member], rows: Rows, limit: int) -> frozenset[Member]:
    """Drops the node with the most broken links until there are none. That may miss the largest
    set, but each node searches from itself, and takes up a better one that another finds."""
    if len(available) <= limit and is_connected(everyone := frozenset(available), rows):
        return everyone
    members, view = set(available), rows[own].view
    broken: dict[Member, set[Member]] = {each: set() for each in members}
    for each in members:
        for unheard in members - rows[each].hears:
            broken[each].add(unheard)
            broken[unheard].add(each)

    def weakness(each: Member) -> tuple[object, ...]:
        row = rows[each]
        return len(broken[each] & members), row.view != view, row.accuses, row.seniority, each

    while len(members) > limit or any(broken[each] & members for each in members):
        members.remove(max(members - {own}, key=weakness))
    return frozenset(members)
