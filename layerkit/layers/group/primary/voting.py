"""Whether a view may be primary, and who has the state: a function of the members' reports.

Members of an earlier release decide from the same reports, without the fields that were added
since. In a view with one of them, those fields may only add an obstacle, which is always safe: it
looks to the others as if this member were slow.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import attrs

from ..events import Member, Origin
from .wire import Electorate, Lineage, LogEnd, Resignation, Standing

#: Each member's standing, oldest member first.
Reports = Mapping[Member, Standing]

#: Resets that a group remembers; and the most that is added to an epoch, so that it fits the wire.
MAX_ANCESTORS, MAX_OFFSET = 32, 2**62
#: How often the oldest founder is asked for its state before another's is taken instead.
FOUNDER_TRIES = 3
HOW_TO_RESET = "run `layerkit reset`, or signal `events.Reset()` on one member"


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
    #: Whether every voter is here or has closed, and no member has any state or is restoring one.
    is_hopeless: bool = False
    #: The voters that are not here, and have not closed.
    absent: frozenset[Member] = frozenset()
    #: As in `Standing`, for the group that goes on.
    origin: Origin | None = None
    ancestors: tuple[Lineage, ...] = ()
    offset: int = 0


def decide(reports: Reports, seed: int, *, has_log: bool) -> Decision:
    """`seed` is the same on all members, and names a lineage that begins in this view."""
    expect = max(each.expect for each in reports.values())
    lineages = sorted({each.lineage for each in reports.values() if each.lineage is not None})
    options = [_judge(each, reports, expect, has_log) for each in lineages]
    if not options or (_unable_founders(reports) and all(map(_is_unbegun, options))):
        options = [_first(reports, expect, seed, has_log)]
    # Groups that began apart cannot both go on. One with no messages never displaces one with some.
    best = max(options, key=lambda e: (e.lineage[0], e.end[1] > 0, not e.obstacle, e.end[1]))
    best = _with_identity(best, reports)
    if len({each.origin.id for each in reports.values() if each.origin is not None}) > 1:
        # The view formed before their allegiances were known. The next will part them again.
        obstacle = "it has members of groups that began apart"
        return attrs.evolve(best, obstacle=obstacle, is_hopeless=False)
    is_new = _is_new(best)
    if best.obstacle is not None and any(each.resets for each in reports.values()):
        best = _reset(best, reports, seed)
    if best.obstacle is None and best.last is None and (is_new or best.offset):
        return _from_the_clock(best, reports)
    return best


def is_rival(own: Standing, decision: Decision) -> bool:
    """Whether a member has applied messages of another history, which no reset has overruled."""
    if own.lineage in (None, decision.lineage) or not own.delivered:
        return False
    assert own.lineage is not None
    if own.origin is not None and (decision.origin is None or decision.origin.id != own.origin.id):
        return True
    has_forked = any(
        each[0] == own.lineage[0] and each != own.lineage for each in decision.ancestors
    )
    return has_forked or own.lineage[0] >= decision.lineage[0]


def _with_identity(decision: Decision, reports: Reports) -> Decision:
    kin = [each for each in reports.values() if each.lineage == decision.lineage]
    origin = min((each.origin for each in kin if each.origin is not None), default=None)
    if origin is None and not any(each.is_legacy for each in reports.values()):
        origin = Origin(_clock(reports) if _is_new(decision) else 0, decision.lineage[1])
    ancestors = max((each.ancestors for each in kin), key=len, default=())
    offset = min(max(0, *(each.offset for each in reports.values())), MAX_OFFSET)
    return attrs.evolve(decision, origin=origin, ancestors=ancestors, offset=offset)


def _is_new(decision: Decision) -> bool:
    """Whether the group has yet to have its first primary."""
    return decision.last is None and decision.end[1] <= 0 and decision.lineage[0] == 0


def _from_the_clock(decision: Decision, reports: Reports) -> Decision:
    """A new or reset group starts above every epoch that a lost one can have had."""
    if not all(each.uses_clock for each in reports.values()):
        return decision
    return attrs.evolve(decision, offset=min(max(decision.offset, _clock(reports), 1), MAX_OFFSET))


def _clock(reports: Reports) -> int:
    """The median, so that one wrong clock does no harm."""
    return sorted(each.clock for each in reports.values())[len(reports) // 2]


def _first(reports: Reports, expect: int, seed: int, has_log: bool) -> Decision:
    """The oldest member's state becomes everyone's, in case they did not all start alike."""
    unable = _unable_founders(reports)
    oldest = max(
        reports, key=lambda e: (reports[e].has_state, reports[e].keeps_state, e not in unable)
    )
    current = (oldest,) if has_log else tuple(reports)
    obstacle = _shortfall(reports, None, (), set(), expect) or _unanswered(reports)
    return Decision((0, seed), None, (), (0, 0), 0, current, obstacle, len(current) >= expect)


def _unable_founders(reports: Reports) -> set[Member]:
    """Those that keep failing to give their state, so that a group must begin from another's."""
    if any(each.is_legacy for each in reports.values()):
        return set()
    failures = (pair for each in reports.values() for pair in each.failed_donors)
    return {donor for donor, count in failures if count >= FOUNDER_TRIES}


def _is_unbegun(decision: Decision) -> bool:
    return _is_new(decision) and not decision.attempts


def _unanswered(reports: Reports) -> str | None:
    if any(each.origin is not None for each in reports.values()):
        return "none of its members has the state of the group that they have met"
    awaited = ", ".join(sorted({name for each in reports.values() for name in each.awaited}))
    return f"it founds no group while one may exist at {awaited}" if awaited else None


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
    if (
        last is None and best.end[1] <= 0 and lineage[0] == 0
    ):  # An attempt to found a group was cut short.
        obstacle = obstacle or _unanswered(reports)
    voters = {voter for each in (last, *attempts) if each is not None for voter in each.voters}
    absent = frozenset(voters - gone - reports.keys())
    has_any = any(kin[e].has_state or (e in holders and not kin[e].failed) for e in kin)
    is_hopeless = obstacle is None and not absent and not has_any
    if obstacle is None and not current:
        obstacle = (
            f"none of its members has the latest state. If no other has either, {HOW_TO_RESET}"
        )
    suffice = _shortfall(current, last, attempts, gone, expect) is None
    delivered = max(each.delivered for each in kin.values())
    return Decision(
        lineage,
        last,
        attempts,
        best.end,
        delivered,
        current,
        obstacle,
        suffice,
        is_hopeless,
        absent,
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
                f"for good, {HOW_TO_RESET}"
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
    return attrs.evolve(
        Decision(lineage, None, (), best.end, best.delivered, current, None, at_once),
        origin=stuck.origin,
        ancestors=(*stuck.ancestors, stuck.lineage)[-MAX_ANCESTORS:],
        offset=stuck.offset,
    )
