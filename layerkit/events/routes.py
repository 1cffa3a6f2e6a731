"""The events by which routing and overlays work with the layers above them."""

from __future__ import annotations

from collections.abc import Mapping

import attrs

from layerkit.kernel import Event, Sendable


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
