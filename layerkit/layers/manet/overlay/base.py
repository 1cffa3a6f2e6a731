"""What both overlays do alike."""

from __future__ import annotations

import attrs

from layerkit.events import ContactsChanged, Join, Joined, ViewChange
from layerkit.kernel import STOP, Context, Layer, Sendable, Stop, down, up
from layerkit.layers.common.groups import fan_out
from layerkit.properties import MEMBERSHIP, PUBSUB, UNICAST

from .views import PartialViews


@attrs.define
class Overlay(Layer):
    """Keeps the contacts, and hides the membership events of the layers below."""

    requires = (Join,)
    gives = (MEMBERSHIP,)
    needs = (UNICAST,)
    excludes = (PUBSUB,)
    hides = (Joined, ViewChange)
    shareable = False

    _ctx: Context = attrs.field(init=False)
    _views: PartialViews = attrs.field(init=False)
    _contacts: tuple[str, ...] = attrs.field(default=(), init=False)
    _joined: bool = attrs.field(default=True, init=False)

    @down(Join)
    def join(self, event: Join, ctx: Context) -> None:
        self._contacts = event.contacts
        self._joined = not event.contacts
        if self._joined:
            ctx.up(Joined())
        ctx.soon(self._request_join)

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        return None if event.is_control else fan_out(event, self._views.active, ctx)

    @down(ContactsChanged)
    def replace_contacts(self, event: ContactsChanged, ctx: Context) -> None:
        self._contacts = event.contacts
        if not self._joined and not self._contacts:
            self._joined = True
            ctx.up(Joined())
        elif not self._joined:
            ctx.soon(self._request_join)

    @up(Joined, ViewChange)
    def hide(self, event: Joined | ViewChange, ctx: Context) -> Stop:
        """The layers below report every node that they can reach, member or not."""
        return STOP

    def _request_join(self) -> None:
        """Send a join request to each contact."""
        raise NotImplementedError
