"""The events by which routing, overlays and the layers above them work together."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import attrs

from layerkit.events import Hurried as Hurried
from layerkit.events import PassiveView as PassiveView
from layerkit.events import RouteQuery as RouteQuery
from layerkit.events import Sighted as Sighted
from layerkit.kernel import Context, Event, Sendable

#: The reasons in `dsr`'s `SendFailed` that blame this node's own queues, and not the destination.
CONGESTED = ROUTE_BACKLOG, LINK_BACKLOG = (
    "too much waits for a route",
    "too much waits for the link",
)


def ask_routes(ctx: Context, then: Callable[[Mapping[str, int] | None], object]) -> None:
    """Send a `RouteQuery` down, and call `then` with its `hops`."""
    query = RouteQuery()
    ctx.down(query)
    ctx.soon(lambda: then(query.hops))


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
