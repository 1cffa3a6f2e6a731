"""Stands in for `tree` in a stack that has none: every consumer links directly to the producer."""

from __future__ import annotations

from collections.abc import Callable

from layerkit.events import Connect, Disconnect, Joined, LinkDown, LinkUp, RefuseSends
from layerkit.kernel import Context, Event
from layerkit.toolkit.duplicates import new_incarnation

from .. import names
from ..errors import not_producer
from ..events import ChildAdded, ChildLost, Entered, ParentAdded, ParentLost
from ..wire import Accept, ChannelDescriptor, RootPath


class StarTopology:
    """Turns link events into those that `tree` would send, and passes them to `emit`."""

    def __init__(
        self, ctx: Context, contacts: tuple[str, ...], emit: Callable[[Event, Context], object]
    ) -> None:
        self._ctx, self._emit, self._root = ctx, emit, False
        self._descriptor: ChannelDescriptor | None = None
        self._contacts: tuple[str, ...] = ()
        if contacts:
            ctx.up(RefuseSends(not_producer()))
        self.replace_contacts(contacts)

    def replace_contacts(self, contacts: tuple[str, ...]) -> None:
        """A unit that is in no channel, and has no contact, is the producer."""
        ctx, before, self._contacts = self._ctx, self._contacts, contacts
        if self._root:
            return
        for contact in contacts:
            ctx.down(Connect(contact))
        for contact in before:
            if contact not in contacts:
                ctx.down(Disconnect(contact))
        if not contacts and self._descriptor is None:
            self._root = True
            self._descriptor = ChannelDescriptor(names.own(ctx), new_incarnation(ctx), ctx.address)
            self._emit(Entered(self._descriptor, root=True), ctx)
            if before:
                ctx.up(RefuseSends(None))
                ctx.up(Joined())

    def link_changed(self, event: LinkUp | LinkDown) -> None:
        peer = event.peer
        if isinstance(event, LinkDown):
            lost = (
                ChildLost(peer, int(event.failed), event.failed) if self._root else ParentLost(peer)
            )
            self._emit(lost, self._ctx)
        elif self._root and self._descriptor is not None:
            self._ctx.down(Accept(self._descriptor, RootPath(), to=peer))
            self._emit(ChildAdded(peer), self._ctx)

    def accepted(self, peer: str, descriptor: ChannelDescriptor) -> None:
        if not self._root:
            if descriptor != self._descriptor:
                self._descriptor = descriptor
                self._emit(Entered(descriptor, leaf=True), self._ctx)
            self._emit(ParentAdded(peer), self._ctx)
