"""Carries messages down a tree that has no `stream` above it: at most once, and unrepaired."""

from __future__ import annotations

from typing import TYPE_CHECKING

from layerkit.kernel import Sendable
from layerkit.layers.common.send_gate import SendGate
from layerkit.toolkit import DuplicateFilter
from layerkit.toolkit.duplicates import Versions, key_of

from .wire import Flood

if TYPE_CHECKING:
    from .tree import Tree


class Flooder:
    def __init__(self, tree: Tree) -> None:
        self._tree, self._ctx, self._kin = tree, tree.ctx, tree.kin
        self.gate = SendGate(tree.ctx, tree.kin.children, tree.kin.children.__len__, self._start)
        self.gate.joined = True  # Only the root sends.
        self._seen, self._versions = DuplicateFilter(max_origins=4), Versions()
        self._count = 0

    def receive(self, flood: Flood) -> None:
        tree, ctx = self._tree, self._ctx
        if tree.charter is None or flood.incarnation != tree.charter.incarnation:
            ctx.drop(flood, "other_channel")
            return
        origin = tree.charter.producer, flood.incarnation
        if tree.me in flood.path:
            ctx.drop(flood, "cycle")
            self._kin.break_cycle(flood.source or "")
        elif not self._seen.add(origin, flood.number):
            ctx.drop(flood, "duplicate")
        else:
            event = ctx.decode(flood.body)
            if (key := key_of(event)) is not None:
                if not self._versions.admit(origin, key, flood.number):
                    ctx.drop(flood, "obsolete")
                    return
                flood.obsolescence = (origin, key), flood.number
            self._forward(flood)
            if not tree.retired:
                event.source = tree.charter.producer
                ctx.up(event)

    def review(self) -> None:
        """The unit's children may have changed."""
        if not self._tree.has_stream:
            self.gate.review()

    def _start(self, event: Sendable) -> None:
        assert self._tree.charter is not None
        flood = Flood(self._tree.charter.incarnation, self._count, (), self._ctx.encode(event))
        flood.obsolescence = event.obsolescence
        self._count += 1
        self._forward(flood)

    def _forward(self, flood: Flood) -> None:
        """A blocked child is left to the transport's buffer, which is bounded and counts drops."""
        flood.path = (*flood.path, self._tree.me)
        self._kin.tell_children(flood)
