"""What stands in for the tree when `stream` has none: consumers linked straight to the producer."""

from __future__ import annotations

from typing import TYPE_CHECKING

from layerkit.kernel import Context
from layerkit.layers.common.events import Connect, RefuseSends
from layerkit.toolkit.duplicates import new_incarnation

from . import names
from .errors import not_producer
from .events import ChildAdded, ChildLost, Entered, ParentAdded, ParentLost
from .wire import Accept, Charter, Lineage

if TYPE_CHECKING:
    from .stream import Stream


class Star:
    def __init__(self, stream: Stream, ctx: Context, contacts: tuple[str, ...]) -> None:
        self._stream, self._ctx = stream, ctx
        self._charter: Charter | None = None
        self._root = not contacts
        if self._root:
            self._charter = Charter(names.own(ctx), new_incarnation(ctx), ctx.address)
            stream.entered(Entered(self._charter, root=True), ctx)
        else:
            ctx.up(RefuseSends(not_producer()))
        for contact in contacts:
            ctx.down(Connect(contact))

    def link_up(self, peer: str) -> None:
        if self._root and self._charter is not None:
            self._ctx.down(Accept(self._charter, Lineage(), to=peer))
            self._stream.kin_changed(ChildAdded(peer), self._ctx)

    def link_down(self, peer: str, *, failed: bool) -> None:
        lost = ChildLost(peer, int(failed)) if self._root else ParentLost(peer)
        self._stream.kin_changed(lost, self._ctx)

    def accepted(self, peer: str, charter: Charter) -> None:
        if not self._root:
            if charter != self._charter:
                self._charter = charter
                self._stream.entered(Entered(charter, leaf=True), self._ctx)
            self._stream.kin_changed(ParentAdded(peer), self._ctx)
