"""The events by which routing, overlays and the layers above them work together."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import attrs

from layerkit.kernel import Context, Event, Sendable


@attrs.define
class RouteQuery(Event):
    """Down: to whom are routes known, and how long are they? Asking starts no discovery.

    A routing layer fills in `hops`, which is not to be changed. Without one it stays None.
    """

    hops: Mapping[str, int] | None = None


def ask_routes(ctx: Context, then: Callable[[Mapping[str, int] | None], object]) -> None:
    """Send a `RouteQuery` down, and call `then` with its `hops`."""
    query = RouteQuery()
    ctx.down(query)
    ctx.soon(lambda: then(query.hops))


@attrs.define
class PassiveView(Event):
    """Up, from an overlay: all the members that it knows besides those of its `ViewChange`s."""

    members: tuple[str, ...]


@attrs.define
class Sighted(Event):
    """Down, to an overlay: these nodes have just shown themselves to be members."""

    members: tuple[str, ...]


@attrs.define
class Hurried(Sendable):
    """The base of events whose sender would rather hear `SendFailed` soon than wait for a route."""
