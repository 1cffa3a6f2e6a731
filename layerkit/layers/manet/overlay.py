"""What both overlays do alike."""

from __future__ import annotations

import attrs

from layerkit.kernel import STOP, Context, Layer, Stop, down, up
from layerkit.layers.common.events import Join, Joined, ViewChange

from .views import Views


@attrs.define
class Overlay(Layer):
    needs = ("unicast",)
    shareable = False

    _ctx: Context = attrs.field(init=False)
    _views: Views = attrs.field(init=False)
    _contacts: tuple[str, ...] = attrs.field(default=(), init=False)
    _joined: bool = attrs.field(default=True, init=False)

    @down(Join)
    def join(self, event: Join, ctx: Context) -> None:
        self._contacts = tuple(each for each in event.contacts if each != ctx.address)
        self._joined = not event.contacts
        if self._joined:
            ctx.up(Joined())
        ctx.soon(self._knock)

    @up(Joined, ViewChange)
    def hide(self, event: Joined | ViewChange, ctx: Context) -> Stop:
        """The layers below know nodes, which need not be members."""
        return STOP

    def _knock(self) -> None:
        """Ask the contacts to be let in."""
        raise NotImplementedError
