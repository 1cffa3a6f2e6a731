"""What `primary` sends, to all the members of the view that each event names."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import Sendable

from ..events import Member, Origin

#: Names a series of primaries: how often it has been reset, and a number drawn when it last was.
Lineage = tuple[int, int]
#: How far a log goes: the epoch in which its holder last attempted a primary, and its length.
LogEnd = tuple[int, int]


@attrs.frozen(order=True)
class Electorate:
    """The voters of a primary, or of an attempt at one. A view has up to two rounds."""

    epoch: int
    round: int
    voters: tuple[Member, ...]


@attrs.frozen
class Resignation:
    """A voter has closed, and so will never vote again. It leaves what it knew."""

    member: Member
    end: LogEnd
    last: Electorate
    attempts: tuple[Electorate, ...]


@attrs.frozen
class Standing:
    """What a member knows of past primaries, and what it holds."""

    lineage: Lineage | None = None
    last: Electorate | None = None
    attempts: tuple[Electorate, ...] = ()
    resigned: tuple[Resignation, ...] = ()
    #: The end of its log; the epoch of the last message in it; how many it has delivered.
    end: LogEnd = (0, 0)
    last_epoch: int = 0
    delivered: int = 0
    has_state: bool = True
    #: Whether it lost the state through a failure of its application.
    failed: bool = False
    #: Whether its application has any state to give; whether its operator has asked for a reset.
    keeps_state: bool = False
    resets: bool = False
    #: Its `primary.expect`. It is zero from an earlier release, which sends none of what follows.
    expect: int = 0
    #: Its group, once a primary of that is known to have formed; and the lineages before resets.
    origin: Origin | None = None
    ancestors: tuple[Lineage, ...] = ()
    #: Its wall clock, in microseconds; whether epochs may start from that; and what its group adds
    #: to a view's epoch before the application sees it.
    clock: int = 0
    uses_clock: bool = False
    offset: int = 0
    #: The nodes that it must hear from before it helps to found a group.
    awaited: tuple[str, ...] = ()
    #: How often it has failed to get the state from each donor.
    failed_donors: tuple[tuple[Member, int], ...] = ()

    @property
    def is_legacy(self) -> bool:
        return self.expect == 0


@attrs.define
class PrimaryEvent(Sendable):
    wire_name = "primary"
    is_control = True
    epoch: int


@attrs.define
class Report(PrimaryEvent):
    wire_name = "primary.report"
    standing: Standing


@attrs.define
class Attempt(PrimaryEvent):
    wire_name = "primary.attempt"
    round: int


@attrs.define
class TailEntry(PrimaryEvent):
    """Comes before `Baseline`: one message that is in the log, and not yet in the state."""

    wire_name = "primary.tail"
    sender: Member
    number: int
    body: bytes


@attrs.define
class Baseline(PrimaryEvent):
    """The part of the state that is this layer's: where the log stands, and each sender's last
    number in it. `view` is that of the tail: its epoch, its members' `meta` and its leader."""

    wire_name = "primary.baseline"
    end: LogEnd
    last_epoch: int
    delivered: int
    numbers: list[tuple[Member, int]]
    view: tuple[int, dict[str, Any], str | None]


@attrs.define
class HasState(PrimaryEvent):
    wire_name = "primary.has-state"


@attrs.define
class Resign(Sendable):
    """The last word of a member that closes. It goes to each member by itself, since the view may
    be ending already."""

    wire_name = "primary.resign"
    is_control = True
    lineage: Lineage
    resignation: Resignation
    wants_ack: bool = False


@attrs.define
class ResignAck(Sendable):
    wire_name = "primary.resign-ack"
    is_control = True


@attrs.define
class Inquiry(Sendable):
    """From an operator's node, which is in no view: asks for a `Status`, and perhaps a reset."""

    wire_name = "primary.inquiry"
    is_control = True
    resets: bool = False


@attrs.define
class Status(Sendable):
    wire_name = "primary.status"
    is_control = True
    members: list[str]
    epoch: int
    is_primary: bool
    #: How many messages it has applied, or None if it has no state of a group.
    position: int | None
    obstacle: str | None
