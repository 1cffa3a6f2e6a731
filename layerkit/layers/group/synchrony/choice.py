"""Which nodes should form a view: a function of their rows alone."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Collection, Mapping

from ..events import Member
from .wire import Row

Rows = Mapping[Member, Row]

#: One voter counts for more than any number of other members.
VOTER_WEIGHT = 256


def choose(own: Member, rows: Rows, limit: int) -> tuple[frozenset[Member], tuple[int, ...]]:
    """The best set with `own` in it whose members all hear each other, and are not wanted in a
    better one; and its score."""
    available = {each for each in rows if each == own or are_linked(own, each, rows)}
    # All must rank sets alike, and nodes of an earlier release know nothing of voters.
    heeds_voters = all(row.settings is not None for row in rows.values())
    while True:
        found = {_largest(own, available, rows, limit)}
        if heeds_voters and available not in found:
            found.add(_largest(own, available, rows, limit, _fellow_voters(own, rows)))
        offered = {rows[each].desire for each in available} - found
        rivals = (e for e in offered if own in e and e <= available and is_connected(e, rows))
        merit, best = max((score(e, rows, heeds_voters), e) for e in (*found, *rivals))
        taken = {
            each
            for each in best
            if each != own and own not in rows[each].desire and rows[each].score > merit
        }
        if not taken:
            return best, merit
        available -= taken


def score(members: Collection[Member], rows: Rows, heeds_voters: bool) -> tuple[int, ...]:
    """Higher is better: more of a primary's voters, if they are a majority of it; more members;
    more of them from one view; fewer accusers among them, since a node that misses others is the
    likelier to be at fault; older members; and then any order."""
    own_rows = [rows[each] for each in members]
    return (
        len(members) + (VOTER_WEIGHT * _voters_kept(own_rows) if heeds_voters else 0),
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


def _voters_kept(rows: list[Row]) -> int:
    """The most voters of any one primary that are among these, if they are a majority of it."""
    voters = [each for row in rows for each in row.allegiances if each.electorate is not None]
    counts = Counter(each.electorate for each in voters)
    return max(
        (counts[e.electorate] for e in voters if counts[e.electorate] >= e.majority), default=0
    )


def _fellow_voters(own: Member, rows: Rows) -> set[Member]:
    ours = {each.electorate for each in rows[own].allegiances} - {None}
    return {m for m, row in rows.items() if any(e.electorate in ours for e in row.allegiances)}


def _largest(
    own: Member, available: set[Member], rows: Rows, limit: int, spared: Collection[Member] = ()
) -> frozenset[Member]:
    """Drops the node with the most broken links until there are none, and one of `spared` only if
    no other would help. That may miss the largest set, but each node searches from itself, and
    takes up a better one that another finds."""
    if len(available) <= limit and is_connected(everyone := frozenset(available), rows):
        return everyone
    members, view = set(available), rows[own].view
    broken: dict[Member, set[Member]] = {each: set() for each in members}
    for each in members:
        for unheard in members - rows[each].hears:
            broken[each].add(unheard)
            broken[unheard].add(each)

    def weakness(each: Member) -> tuple[object, ...]:
        row, count = rows[each], len(broken[each] & members)
        goes_first = count > 0 and each not in spared
        return goes_first, count, row.view != view, row.accuses, row.seniority, each

    while len(members) > limit or any(broken[each] & members for each in members):
        members.remove(max(members - {own}, key=weakness))
    return frozenset(members)
