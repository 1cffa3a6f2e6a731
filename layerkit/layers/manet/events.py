"""The events by which routing, overlays and the layers above them work together."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import attrs

from layerkit.kernel import Context, Event, Sendable

#: The reasons in `dsr`'s `SendFailed` that blame this node's own queues, and not the destination.
CONGESTED = ROUTE_BACKLOG, LINK_BACKLOG = (
    "too much waits for a route",
    "too much waits for the link",
)


@attrs.define
class RouteQuery(Event):
    """Down: asks to which nodes routes are cached. It starts no route discovery.

    A routing layer sets `hops` to `{node: length of its route}`, which must not be changed. With no
    routing layer below, it stays None.
    """

    hops: Mapping[str, int] | None = None
    #: How fast links have lately been breaking, by movement or by congestion: from 0 to 1.
    strain: float = 0.0
    #: Whether a neighbour runs a release from before streams and trees.
    hears_released: bool = False


def ask_routes(ctx: Context, then: Callable[[Mapping[str, int] | None], object]) -> None:
    """Send a `RouteQuery` down, and call `then` with its `hops`."""
    query = RouteQuery()
    ctx.down(query)
    ctx.soon(lambda: then(query.hops))


@attrs.define
class PassiveView(Event):
    """Up, from an overlay: its whole passive view. The active view is told by `ViewChange`."""

    members: tuple[str, ...]


@attrs.define
class Sighted(Event):
    """Down, to an overlay: a layer above has just learned that these nodes are live members."""

    members: tuple[str, ...]


@attrs.define
class Hurried(Sendable):
    """The base of events that wait only briefly for a route: `dsr.hurry`, not `dsr.patience`.

    It suits a sender that has another node to try once it gets `SendFailed`.
    """


@attrs.define
class Hinted(Sendable):
    """The base of events that ask more of `dsr` than a unicast. It is free to ignore the hints."""

    @property
    def shares_route(self) -> bool:
        """Whether equal copies that are sent in a row, each to one node, may go down one tree.
        They then wait for a route only as long as a `Hurried` event."""
        return False

    @property
    def alerts_relays(self) -> bool:
        """Whether each node that relays it is to send it up in a `Relayed`.

        That event passes by the layers that sign or wrap. So `dsr` sends it only in a stack that
        has none above it, which it knows once a `Hinted` event has come down with no header.
        """
        return False


@attrs.define
class Relayed(Event):
    """Up: this node has just relayed `event` for others."""

    event: Sendable
