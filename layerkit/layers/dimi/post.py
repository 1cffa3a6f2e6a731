"""Takes events to members: over a link, or straight to another channel of the same unit."""

from __future__ import annotations

from collections.abc import Callable

from layerkit.kernel import Context, Sendable
from layerkit.layers.common.events import Disconnect, LinkDown

from . import names
from .unit import Unit

#: Seconds without use after which a link is given back, and a link that has not come up.
IDLE, IDLE_DIALLING = 3.0, 15.0


class Post:
    def __init__(self, ctx: Context) -> None:
        self._ctx, self._unit = ctx, Unit.of(ctx)
        self._suffix = f"/{ctx.channel}"
        #: When each link came up, and when each was last used. The transport bounds both.
        self.up_since: dict[str, float] = {}
        self._used: dict[str, float] = {}

    def member(self, peer: str) -> str:
        """The layers below leave out a channel's name where it is the same as this one's."""
        return peer if "/" in peer else peer + self._suffix

    def is_local(self, member: str) -> bool:
        return names.unit_of(member) == self._ctx.address

    def send(self, member: str, event: Sendable) -> None:
        ctx = self._ctx
        unit, _, name = member.partition("/")
        if unit != ctx.address:
            self._used[member] = ctx.now
            event.to = unit if name == ctx.channel else member
            ctx.down(event)
        elif (other := self._unit.trees.get(name)) is not None and name != ctx.channel:
            event.to, event.source = None, names.own(ctx)
            below = other.post.below
            below.soon(below.up, event)
        else:
            reason = f"this unit has no other channel named `{name}`"
            ctx.soon(self.below.up, LinkDown(member, reason, absent=True))

    @property
    def below(self) -> Context:
        """Where an event starts if it is to seem to come from the network."""
        return self._ctx.bound.contexts[self._ctx.position + 1]

    def link_up(self, member: str) -> None:
        self.up_since[member] = self._used[member] = self._ctx.now

    def link_down(self, member: str) -> None:
        self.up_since.pop(member, None)
        self._used.pop(member, None)

    def tidy(self, wanted: Callable[[str], bool]) -> None:
        now = self._ctx.now
        for member, used in list(self._used.items()):
            idle = IDLE if member in self.up_since else IDLE_DIALLING
            if now - used > idle and not wanted(member):
                del self._used[member]
                same_name = names.name_of(member) == self._ctx.channel
                self._ctx.down(Disconnect(names.unit_of(member) if same_name else member))
