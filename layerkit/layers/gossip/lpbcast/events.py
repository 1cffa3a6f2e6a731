"""What `lpbcast` sends. Each event names its sender's incarnation, so that a late one from
before a restart is not taken for the new node's."""

from __future__ import annotations

import attrs

from layerkit.kernel import Sendable

#: A join or a leave: the member, its incarnation, whether it joined, and the hops left to go.
MemberUpdate = tuple[str, int, bool, int]


@attrs.define
class MembershipEvent(Sendable):
    wire_name = "lpbcast"
    is_control = True
    incarnation: int


@attrs.define
class NeighbourRequest(MembershipEvent):
    """Asks to be in the receiver's view. The answer echoes `called`, the name that was dialled.

    A node whose view is full evicts a neighbour for a `high_priority` request. For one that is
    `joining` it starts random walks that find places elsewhere.
    """

    wire_name = "lpbcast.knock"
    called: str
    joining: bool = False
    high_priority: bool = False


@attrs.define
class NeighbourAccept(MembershipEvent):
    """The receiver is now in the sender's view. `others` is a sample of that view."""

    wire_name = "lpbcast.accept"
    called: str | None
    others: list[str]


@attrs.define
class NeighbourDisconnect(MembershipEvent):
    """A refusal or an eviction. An evicted node links to `successor`, which took its place."""

    wire_name = "lpbcast.part"
    called: str | None
    others: list[str]
    successor: str | None = None


@attrs.define
class ForwardJoin(MembershipEvent):
    """A random walk, whose last node takes `joiner` in. `incarnation` is the joiner's."""

    wire_name = "lpbcast.walk"
    joiner: str
    steps: int


@attrs.define
class NeighbourHeartbeat(MembershipEvent):
    """Sent to a neighbour that has had no other traffic for a while."""

    wire_name = "lpbcast.beat"
    news: list[MemberUpdate] | None
    others: list[str]


@attrs.define
class LeaveGroup(MembershipEvent):
    """The sender is closing. `others` may take its place in the receiver's view."""

    wire_name = "lpbcast.goodbye"
    others: list[str]
