"""What a member does when it hears a group that began apart from its own.

Two groups never share a view, so neither can overwrite the other's state or disturb its vote. The
younger gives way, but only to a primary that works: a straggler from a group that is long dead must
not end its successor. Until then both go on as they are, and their members are told.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from layerkit.events import View
from layerkit.kernel import Context
from layerkit.kernel.notices import Refused

from ..events import Allegiance, Member
from .wire import Standing

#: Microseconds within which two groups count as founded together, by nodes that started at once.
TOGETHER = 2_000_000
#: Seconds between notices, while another group is heard.
REMINDER = 60.0


class Meeting:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        #: How many messages had been applied here when the other group was first heard. It then
        #: stays as it is, so that both sides compare the same two numbers.
        self.position: int | None = None
        self._told_at = -math.inf

    def note(self, heard: Mapping[str, Allegiance], delivered: int) -> None:
        self.position = (self.position or delivered) if heard else None
        if heard and self._ctx.now - self._told_at >= REMINDER:
            self._told_at = self._ctx.now
            reason = (
                "it belongs to another group, which began apart from this one; the younger of the "
                "two ends when the older has a primary"
            )
            self._ctx.notify(Refused(min(heard), reason))


def allegiance_of(
    channel: str, own: Member, standing: Standing, view: View, position: int | None
) -> Allegiance:
    last, origin, electorate, majority = standing.last, standing.origin, None, 0
    if last is not None and own in last.voters and standing.has_state:
        staying = set(last.voters) - {each.member for each in standing.resigned}
        electorate, majority = (last.epoch, last.round), len(staying) // 2 + 1
    knows_group = last is not None or origin is not None
    return Allegiance(channel, knows_group, origin, view.primary, electorate, majority, position)


def yields_to(own: Allegiance, others: Iterable[Allegiance]) -> Allegiance | None:
    """A member of a group to which this member's must give way, if there is one."""
    return next((each for each in others if each.is_primary and _prevails(each, own)), None)


def _prevails(other: Allegiance, own: Allegiance) -> bool:
    if not own.is_stranger_to(other) or own.position is None or other.position is None:
        return False
    assert own.origin is not None and other.origin is not None
    if not own.position and not own.is_primary:
        return True
    is_close = abs(own.origin.founded - other.origin.founded) < TOGETHER
    if is_close and bool(own.position) != bool(other.position):
        return not own.position  # Then neither loses a message.
    theirs = other.origin.founded, -other.position, other.origin.id
    return theirs < (own.origin.founded, -own.position, own.origin.id)
