"""Sends events to members: over a link, or directly to another channel of the same unit."""

from __future__ import annotations

from collections.abc import Callable

from layerkit.events import Disconnect, LinkDown
from layerkit.kernel import Context, Sendable

from .. import names

#: Seconds without use after which a link is closed: one that is up, and one still connecting.
IDLE, IDLE_CONNECTING = 3.0, 15.0


class MemberRouter:
    """Translates between members' names and the peers of the layers below, and closes idle links.

    `local` finds the router of another channel of this unit by the channel's name.
    """

    def __init__(self, ctx: Context, local: Callable[[str], MemberRouter | None]) -> None:
        self._ctx, self._local = ctx, local
        #: When each link came up, and when each was last used. The transport bounds both.
        self.up_since: dict[str, float] = {}
        self._used: dict[str, float] = {}

    def member(self, peer: str) -> str:
        """A peer's full name. Lower layers omit the channel's name if it is the same as ours."""
        return peer if "/" in peer else f"{peer}/{self._ctx.channel}"

    def is_local(self, member: str) -> bool:
        return names.unit_of(member) == self._ctx.address

    def send(self, member: str, event: Sendable) -> None:
        ctx = self._ctx
        unit, _, name = member.partition("/")
        if unit != ctx.address:
            self._used[member] = ctx.now
            event.to = unit if name == ctx.channel else member
            ctx.down(event)
        elif (other := self._local(name)) is not None and other is not self:
            event.to, event.source = None, names.own(ctx)
            other._ctx.soon(other._ctx.arrive, event)
        else:
            reason = f"this unit has no other channel named `{name}`"
            ctx.soon(self._ctx.arrive, LinkDown(member, reason, absent=True))

    def link_up(self, member: str) -> None:
        self.up_since[member] = self._used[member] = self._ctx.now

    def link_down(self, member: str) -> None:
        self.up_since.pop(member, None)
        self._used.pop(member, None)

    def close_idle(self, needed: Callable[[str], bool]) -> None:
        for member, used in list(self._used.items()):
            idle = IDLE if member in self.up_since else IDLE_CONNECTING
            if self._ctx.now - used > idle and not needed(member):
                del self._used[member]
                same_name = names.name_of(member) == self._ctx.channel
                self._ctx.down(Disconnect(names.unit_of(member) if same_name else member))
