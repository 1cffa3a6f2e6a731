"""What `supernode` sends. A filter is named by its `digest`."""

from __future__ import annotations

import attrs

from ..events import FeedControl
from ..publication import Carrier, WirePublication

#: Sub nodes that any super node can have.
MAX_SUBS = 1024


@attrs.define
class SubNodeRequest(FeedControl):
    """Asks the receiver to take the sender and its `followers` as sub nodes.

    A super node of that filter with room answers `KeepAlive`. Any other node answers `Referral`.
    """

    wire_name = "super.seek"
    digest: bytes
    followers: list[str]


@attrs.define
class Referral(FeedControl):
    """Nodes that may be the filter's super node. If the sender `has_view` there are no others, and
    the view can be downloaded from it or from `view_sources`."""

    wire_name = "super.lead"
    digest: bytes
    candidates: list[str]
    has_view: bool
    view_sources: list[str]
    #: From a node that has never joined: the others like it that it waits for.
    waiting_for: list[str] | None = None


@attrs.define
class KeepAlive(FeedControl):
    """`super_node` is alive, and has these `subs` in their order of succession.

    The first `standbys` of them are its standbys. `replaces` is the super node that it took over
    from. Its own successor can download the view from `view_sources`. If the message is `chained`,
    each sub node passes it to the next.
    """

    wire_name = "super.alive"
    digest: bytes
    super_node: str
    replaces: str | None
    subs: list[str]
    standbys: int
    view_sources: list[str]
    chained: bool


@attrs.define
class StandbyHeartbeat(FeedControl):
    """From a super node to its standbys, between keep-alives."""

    wire_name = "super.beat"


@attrs.define
class SubNodeGone(FeedControl):
    """To a super node: this sub node has left it, or cannot be reached."""

    wire_name = "super.gone"
    sub: str


@attrs.define
class Resign(FeedControl):
    """From a super node that is leaving: its sub nodes, in their order of succession."""

    wire_name = "super.resign"
    subs: list[str]


@attrs.define
class Promote(FeedControl):
    """From a super node that has used a promotion slot: become an extra super node."""

    wire_name = "super.promote"


@attrs.define
class Chain(Carrier):
    """A publication for the receiver, which passes it to the first of the `rest`, and so on."""

    wire_name = "super.chain"
    publication: WirePublication
    age: float
    rest: list[str]
