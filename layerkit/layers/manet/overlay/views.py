"""What both overlays keep: the members that a node knows, in two views and a list of the lost."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from layerkit.events import ViewChange
from layerkit.kernel import Context, Malformed
from layerkit.toolkit import BoundedMap
from layerkit.wire import address

from ..events import PassiveView

#: Members that are remembered after they could not be reached.
MAX_LOST = 32
#: The most hops in a join walk, and members in a sample, whatever a peer asks for or sends.
MAX_WALK, MAX_SAMPLE = 32, 64


class PartialViews:
    """A member is in at most one of `active`, `passive` and `lost`, each oldest first. The layers
    above hear of changes once the event at hand has been handled."""

    def __init__(self, ctx: Context, max_passive: int) -> None:
        self._ctx, self._max_passive = ctx, max_passive
        self.active: dict[str, None] = {}
        self.passive: dict[str, None] = {}
        self.lost: BoundedMap[str, None] = BoundedMap(MAX_LOST)
        self._reported_active: tuple[str, ...] = ()
        self._reported_passive: tuple[str, ...] = ()
        self._changed = False

    def __contains__(self, member: str) -> bool:
        return member in self.active or member in self.passive

    def activate(self, member: str) -> None:
        self._move(member, self.active)

    def demote(self, member: str) -> None:
        self._move(member, self.passive)
        if len(self.passive) > self._max_passive:
            del self.passive[self._ctx.random.choice(list(self.passive))]

    def lose(self, member: str) -> None:
        if member in self:
            self._move(member, self.lost)

    def learn(self, members: Iterable[str], *, alive: bool) -> bool:
        """Add the unknown ones to the passive view, and return whether there were any. A lost
        member comes back only if it is known to be `alive`. Raises `Malformed`."""
        news = False
        for member in members:
            if member not in self and member != self._ctx.address:
                check_address(member)
                if alive or member not in self.lost:
                    self.demote(member)
                    news = True
        return news

    def sample(self, count: int, without: Iterable[str] = ()) -> list[str]:
        barred = set(without)
        members = [each for each in (*self.active, *self.passive) if each not in barred]
        return self._ctx.random.sample(members, min(count, len(members)))

    def next_lost(self) -> str | None:
        """Each of the lost in turn."""
        member = next(iter(self.lost), None)
        if member is not None:
            self.lost.move_to_end(member)
        return member

    def report(self) -> None:
        """Tell the layers above, now, of what has changed."""
        self._changed = False
        if (passive := tuple(self.passive)) != self._reported_passive:
            self._reported_passive = passive
            self._ctx.up(PassiveView(passive))
        before, self._reported_active = self._reported_active, tuple(self.active)
        if before != self._reported_active:
            known = set(before)
            added = tuple(each for each in self.active if each not in known)
            self._ctx.up(ViewChange(added, tuple(e for e in before if e not in self.active)))

    def stats(self) -> dict[str, Any]:
        return {
            "active_view": list(self.active),
            "passive_view": list(self.passive),
            "lost": list(self.lost),
        }

    def _move(self, member: str, view: dict[str, None]) -> None:
        if member in view or member == self._ctx.address:
            return
        for each in (self.active, self.passive, self.lost):
            each.pop(member, None)
        view[member] = None
        if not self._changed:
            self._changed = True
            self._ctx.soon(self.report)


def check_address(member: str | None) -> str:
    """Returns the name if it is a valid address, and raises `Malformed` if not."""
    if member is None or not address.is_address(member):
        raise Malformed("a member's name is not an address")
    return member
