"""The events by which routing, overlays and the layers above them work together."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import attrs

from layerkit.kernel import Context, Event, Sendable


@attrs.define
class RouteQuery(Event):
    """Down: asks to which nodes routes are cached. It starts no route discovery.

    A routing layer sets `hops` to `{node: length of its route}`, which must not be changed. With no
    routing layer below, it stays None.
    """

    hops: Mapping[str, int] | None = None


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
