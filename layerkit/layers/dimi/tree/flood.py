"""Carries messages down a tree that has no `stream` above it: at most once, with no repair."""

from __future__ import annotations

from layerkit.kernel import Sendable
from layerkit.kernel.events import key_of
from layerkit.layers.common.send_gate import SendGate
from layerkit.toolkit import DuplicateFilter
from layerkit.toolkit.duplicates import Versions

from ..member_state import Interest
from ..wire import Flood
from .member import TreeMember


class TreeFlooder:
    """Forwards each new message to every child. At the root, `gate` takes the application's."""

    def __init__(self, member: TreeMember) -> None:
        self._member, self._ctx, children = member, member.ctx, member.neighbours.children
        self.gate = SendGate(member.ctx, children, children.__len__, self._originate)
        self.gate.joined = True  # Only the root sends, and it has nothing to join.
        self._seen, self._versions = DuplicateFilter(max_origins=4), Versions()
        self._count = 0

    def receive(self, flood: Flood) -> None:
        member, ctx, descriptor = self._member, self._ctx, self._member.descriptor
        if descriptor is None or flood.incarnation != descriptor.incarnation:
            ctx.drop(flood, "other_channel")
            return
        origin = descriptor.producer, flood.incarnation
        if member.name in flood.path:
            ctx.drop(flood, "cycle")
            member.neighbours.break_cycle(flood.source or "")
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
            if member.state.interest is Interest.CONSUMING:
                event.source = descriptor.producer
                ctx.up(event)

    def _originate(self, event: Sendable) -> None:
        assert self._member.descriptor is not None
        flood = Flood(self._member.descriptor.incarnation, self._count, (), self._ctx.encode(event))
        flood.obsolescence = event.obsolescence
        self._count += 1
        self._forward(flood)

    def _forward(self, flood: Flood) -> None:
        """A blocked child is left to the transport's buffer, which is bounded and counts drops."""
        flood.path = (*flood.path, self._member.name)
        self._member.neighbours.tell_children(flood)
