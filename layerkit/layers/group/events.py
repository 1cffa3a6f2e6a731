"""The local events by which this family's layers work together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from layerkit.events import NewView, View
from layerkit.kernel import Context, Event

#: An address and an incarnation.
Member = tuple[str, int]


@attrs.define
class AgreedView(NewView):
    """Up: every message of the view before has come, and this is the next."""

    #: The members of the view before that have delivered the same in it as this node.
    stayed: tuple[str, ...] = ()
    #: Whether no message will be sent in it: it is this node's first, or only leads to the next.
    is_passing: bool = False
    #: While this node knows of no group: the nodes outside the view that may belong to one. When
    #: the last of them has answered or timed out, a new view follows.
    awaited: tuple[str, ...] = ()

    @property
    def members(self) -> list[Member]:
        return list(self.incarnations.items())

    def followed_by(
        self, members: list[Member], metas: Mapping[str, Any], **fields: Any
    ) -> AgreedView:
        """A view of these members, with who has joined and left since this one."""
        before = self.members
        joined = tuple(each[0] for each in members if each not in before)
        left = tuple(each[0] for each in before if each not in members)
        view = View({each: metas[each] for each, _ in members}, joined, left, **fields)
        return AgreedView(view, dict(members))


def keeps_one_history(ctx: Context) -> bool:
    """Whether `primary` stands above `total` and `uniform` in this channel. It then takes care of
    the messages that a view leaves unfinished."""
    return "one-history" in ctx.on_top


@attrs.define
class Renew(Event):
    """Down: begin a new view, even if it has the same members."""

    #: Whether its epoch must pass any that members out of reach may have come to.
    leaps: bool = False


@attrs.frozen(order=True)
class Origin:
    """Names a group for life, through every reset. The older group sorts first."""

    #: Its founders' clock, in microseconds; zero if an earlier release founded it.
    founded: int
    id: int


@attrs.frozen
class Allegiance:
    """What one channel's `primary` says of itself to the nodes that hear this one."""

    channel: str
    #: Whether it belongs to a group or has met one; and that group, once it is known to exist.
    knows_group: bool = False
    origin: Origin | None = None
    is_primary: bool = False
    #: If it is a voter: the epoch and round of its electorate, and how many make a majority of it.
    electorate: tuple[int, int] | None = None
    majority: int = 0
    #: While it hears another group: how many messages it had applied when it first did.
    position: int | None = None

    def is_stranger_to(self, other: Allegiance) -> bool:
        if self.origin is None or other.origin is None or self.channel != other.channel:
            return False
        return self.origin.id != other.origin.id


@attrs.define
class Declare(Event):
    """Down: tell the other nodes this. Members of different groups are then kept out of each
    other's views, and a view that keeps a primary's voters together is preferred to a larger."""

    allegiance: Allegiance


@attrs.define
class Strangers(Event):
    """Up, now and then: the members of other groups that this node hears, by their addresses."""

    heard: dict[str, Allegiance]


@attrs.define
class Quit(Event):
    """Down: leave the group for good, though the channel stays open."""

    #: Whether the node stays in the group for the other channels that share the session.
    only_this_channel: bool = False


@attrs.define
class HoldDelivery(Event):
    """Down: the layer `holder` has no room for more messages, or has room again."""

    holder: str
    holds: bool


@attrs.define
class Excuse(Event):
    """Down: the application is busy with a snapshot, or is done. Meanwhile it may fall behind."""

    busy: bool


@attrs.define
class Voters(Event):
    """Down, to `uniform`: deliver in this view what a majority of these holds, and of all."""

    epoch: int
    voters: list[str]


@attrs.define
class CountHeld(Event):
    """Down: how many messages does `uniform` hold? Read the answer in `ctx.soon`."""

    count: int = 0


@attrs.define
class InDoubt(Event):
    """Up, from `uniform`: the messages from here to the next view are not known to be held by a
    majority. Another member may have delivered them, or none."""


@attrs.define
class GiveState(Event):
    """Up: these members need the state as it is after the messages so far."""

    epoch: int
    receivers: list[str]


@attrs.define
class AwaitState(Event):
    """Up: fetch the state from `donor`, and answer with `StateReceived` or `TransferFailed`."""

    epoch: int
    donor: str


@attrs.define
class StateReceived(Event):
    """Down: the application gets the state before anything that is delivered from now on.
    `StateRestored` follows if it takes it, and `StateLost` if it fails."""

    epoch: int


@attrs.define
class StateRestored(Event):
    """Down: the application has the state that was received in this epoch."""

    epoch: int


@attrs.define
class TransferFailed(Event):
    """Down: no state has come, and the application's own is untouched."""

    epoch: int
    reason: str
    #: Whether the donor's `snapshot` failed, which may pass. Otherwise what came was of no use.
    by_donor: bool


@attrs.define
class EndTransfer(Event):
    """Up: the view has ended, and with it any transfer."""
