"""What `group` sends. It repairs and reports losses itself, so to the links it is all control."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import Sendable

from ..events import Allegiance, Member

MAX_BALLOT, MAX_PLACE = 2**62, 2**16


def ballot_of(epoch: int, incarnation: int) -> int:
    """A ballot names the view that it installs: its epoch, and its coordinator's incarnation."""
    return epoch << 32 | incarnation


def epoch_of(ballot: int) -> int:
    return ballot >> 32


@attrs.frozen
class Settings:
    """The parameters of `group` that concern a node's peers."""

    timeout: float
    window: int
    max_members: int


@attrs.frozen
class Row:
    """What one node knows and wants."""

    view: int
    #: Its place in that view, oldest first; and how many members of it it does not hear.
    seniority: int
    accuses: int
    promised: int
    hears: frozenset[Member]
    desire: frozenset[Member] = frozenset()
    score: tuple[int, ...] = ()
    #: Whether it has held that desire for long enough to act on it.
    agrees: bool = False
    #: Whether it wants a new view even if the members stay the same.
    renews: bool = False
    #: None from an earlier release, which does not declare allegiances either.
    settings: Settings | None = None
    allegiances: tuple[Allegiance, ...] = ()

    @property
    def is_in_range(self) -> bool:
        """Whether the numbers that other nodes raise or add up will still fit the wire."""
        places = self.seniority, self.accuses
        return 0 <= self.promised < MAX_BALLOT and all(0 <= each < MAX_PLACE for each in places)


@attrs.define
class GroupEvent(Sendable):
    wire_name = "group"
    is_control = True


@attrs.define
class Heartbeat(GroupEvent):
    wire_name = "group.heartbeat"
    incarnation: int
    #: The version of the sender's row, which comes along until the receiver is known to have it.
    version: int
    row: Row | None
    #: The receiver's incarnation and the version of its row, as the sender has them.
    seen: tuple[int, int]
    #: Whether the sender holds delivery, because its application or a layer can take no more.
    paused: bool
    #: In the sender's view: the batches that it has sent, those that all have delivered, and those
    #: of the receiver's that it has delivered.
    view: int
    sent: int
    stable: int
    ack: int
    asks_for_ack: bool = False
    #: To a contact that has not answered: the name by which the sender knows it. If that is not
    #: the receiver's own address, the receiver sends it back in `answers_for`.
    calls: str | None = None
    answers_for: str | None = None


@attrs.define
class Goodbye(GroupEvent):
    wire_name = "group.goodbye"
    incarnation: int


@attrs.define
class Data(GroupEvent):
    """A batch of encoded events from the member at the place `sender` in a view. If it comes from
    that member itself, `stable` and `ack` are as in a heartbeat."""

    wire_name = "group.data"
    view: int
    sender: int
    number: int
    channel: str
    bodies: list[Any]
    stable: int = 0
    ack: int = 0


@attrs.define
class Resend(GroupEvent):
    """Asks for a member's batches after the one numbered `after`."""

    wire_name = "group.resend"
    view: int
    sender: int
    after: int


@attrs.define
class ChangeEvent(GroupEvent):
    wire_name = "group.change"
    ballot: int


@attrs.define
class Prepare(ChangeEvent):
    wire_name = "group.prepare"
    members: frozenset[Member]


@attrs.define
class Promise(ChangeEvent):
    wire_name = "group.promise"
    view: int
    seniority: int
    #: How many batches it holds of each member of that view.
    received: list[int]
    meta: bytes


@attrs.define
class Cut(ChangeEvent):
    """For each member of the receiver's view: how many batches to deliver, and who has them."""

    wire_name = "group.cut"
    counts: list[int]
    holders: list[str]


@attrs.define
class Flushed(ChangeEvent):
    wire_name = "group.flushed"


@attrs.frozen
class Entrant:
    """A member of a new view, and the view from which it comes."""

    member: Member
    meta: bytes
    view: int


@attrs.define
class Install(ChangeEvent):
    wire_name = "group.install"
    #: Oldest first.
    entrants: list[Entrant]
    #: For each old view, how many batches of each of its members are delivered in it.
    cuts: dict[int, list[int]]
