"""Whether a view may be primary, and who has the state: a function of the members' reports."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import attrs

from ..events import Member
from .wire import Electorate, Lineage, LogEnd, Resignation, Standing

#: Each member's standing, oldest member first.
Reports = Mapping[Member, Standing]


@attrs.frozen
class Decision:
    lineage: Lineage
    last: Electorate | None
    #: The attempts since, that may have succeeded somewhere.
    attempts: tuple[Electorate, ...]
    #: The end of the log that counts, and how much of it someone has delivered.
    end: LogEnd
    delivered: int
    #: The members that have that log and the state that goes with it.
    current: tuple[Member, ...]
    #: Why the view cannot be primary, if it cannot.
    obstacle: str | None = None
    #: Whether the current members suffice, so that they need not wait for the others.
    serves_at_once: bool = False
    #: Whether the view has its majority, and all who held the log have lost the state.
    is_hopeless: bool = False


def decide(reports: Reports, expect: int, seed: int, *, has_log: bool) -> Decision:
    """`seed` is the same on all members, and names a lineage that begins in this view."""
    lineages = sorted({each.lineage for each in reports.values() if each.lineage is not None})
    options = [_judge(each, reports, expect, has_log) for each in lineages]
    if not options:
        options = [_first(reports, expect, seed, has_log)]
    # Groups that began apart cannot both go on. One with no messages never displaces one with some.
    best = max(options, key=lambda e: (e.lineage[0], e.end[1] > 0, not e.obstacle, e.end[1]))
    if best.obstacle is not None and any(each.resets for each in reports.values()):
        return _reset(best, reports, seed)
    return best


def donor(decision: Decision, reports: Reports) -> Member:
    """The youngest, which spares the leader."""
    keepers = [each for each in decision.current if reports[each].keeps_state]
    return (keepers or decision.current)[-1]


def _first(reports: Reports, expect: int, seed: int, has_log: bool) -> Decision:
    """The oldest member's state becomes everyone's, in case they did not all start alike."""
    oldest = max(reports, key=lambda each: (reports[each].has_state, reports[each].keeps_state))
    current = (oldest,) if has_log else tuple(reports)
    obstacle = _shortfall(reports, None, (), set(), expect)
    return Decision((0, seed), None, (), (0, 0), 0, current, obstacle, len(current) >= expect)


def _judge(lineage: Lineage, reports: Reports, expect: int, has_log: bool) -> Decision:
    kin = {member: each for member, each in reports.items() if each.lineage == lineage}
    resigned = [resignation for each in kin.values() for resignation in each.resigned]
    informants: list[Standing | Resignation] = [*kin.values(), *resigned]
    last = max((each.last for each in informants if each.last is not None), default=None)
    known = {attempt for each in informants for attempt in each.attempts}
    attempts = tuple(sorted(each for each in known if _may_have_formed(each, last, reports)))
    best = max(kin.values(), key=lambda each: each.end)
    holders = [
        member
        for member, each in kin.items()
        if (each.last_epoch, each.end[1]) == (best.last_epoch, best.end[1])
        and each.end[0] >= (0 if last is None else last.epoch)
    ]
    current = tuple(e for e in holders if kin[e].has_state) if has_log else tuple(reports)
    # A voter that has closed is no longer counted, unless it took messages with it.
    gone = {each.member for each in resigned if each.end <= best.end}
    obstacle = _shortfall(reports, last, attempts, gone, expect)
    is_hopeless = obstacle is None and not current
    if is_hopeless:
        obstacle = "none of its members has the latest state"
    suffice = _shortfall(current, last, attempts, gone, expect) is None
    delivered = max(each.delivered for each in kin.values())
    return Decision(
        lineage, last, attempts, best.end, delivered, current, obstacle, suffice, is_hopeless
    )


def _may_have_formed(attempt: Electorate, last: Electorate | None, reports: Reports) -> bool:
    """It has not if one of its voters is here, and never recorded it."""
    if last is not None and attempt <= last:
        return False
    return all(attempt in reports[each].attempts for each in attempt.voters if each in reports)


def _shortfall(
    present: Collection[Member],
    last: Electorate | None,
    attempts: tuple[Electorate, ...],
    gone: set[Member],
    expect: int,
) -> str | None:
    for electorate in attempts if last is None else (last, *attempts):
        voters = [each for each in electorate.voters if each not in gone]
        if voters and 2 * (count := sum(each in present for each in voters)) <= len(voters):
            missing = ", ".join(each[0] for each in voters if each not in present)
            return (
                f"it has {count} of the {len(voters)} voters of epoch {electorate.epoch}, and "
                f"lacks {missing}. A node that restarts has lost its vote. If a majority is gone "
                "for good, signal `events.Reset()` on one member"
            )
    if last is None and len(present) < expect:
        return f"it has {len(present)} of the {expect} members that the first primary needs"
    # Only a reset leaves fewer voters than a majority of `expect`.
    if last is not None and len(present) < min(expect // 2 + 1, len(last.voters)):
        return f"it has {len(present)} members, which is no majority of the {expect} expected"
    return None


def _reset(stuck: Decision, reports: Reports, seed: int) -> Decision:
    """Go on from the best state that is here, and forget who is not."""

    def merit(member: Member) -> tuple[object, ...]:
        each = reports[member]
        return each.has_state, each.lineage == stuck.lineage, each.end

    current = stuck.current or (max(reports, key=merit),)
    best = reports[current[0]]
    lineage, at_once = (stuck.lineage[0] + 1, seed), len(current) == len(reports)
    return Decision(lineage, None, (), best.end, best.delivered, current, None, at_once)
