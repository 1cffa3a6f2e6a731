"""Delivery of a node's messages to itself."""

from __future__ import annotations

import attrs

from layerkit.kernel import SPLIT, STOP, Batch, Context, Layer, Sendable, Stop, down
from layerkit.properties import LOOPBACK


@attrs.define
class Loopback(Layer):
    """Lets a node receive its own messages: those for every peer, and those for itself. Above
    `group`, the first kind come in their turn among the other members'."""

    gives = (LOOPBACK,)
    hides = ()

    @down(Sendable)
    def turn_back(self, event: Sendable, ctx: Context) -> Stop | None:
        comes_back = "view-synchrony" in ctx.below  # From the group, in its turn.
        if comes_back and event.to is None:
            return None
        if event.to == ctx.address or (event.to is None and not event.is_control):
            own = ctx.decode(ctx.encode(event))  # As a peer would get it, sharing nothing.
            own.source, own.to = ctx.address, event.to if comes_back else own.to
            ctx.up(own)
        return STOP if event.to == ctx.address else None

    @down(Batch)
    def pass_by(self, batch: Batch, ctx: Context) -> Stop | None:
        turns = "view-synchrony" not in ctx.below if batch.to is None else batch.to == ctx.address
        return SPLIT if turns else None
