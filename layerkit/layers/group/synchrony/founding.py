"""Tells a node that knows of no group whom it must hear from before it may help to found one."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from .connectivity import TICKS, Connectivity
from .wire import Row

#: Failed attempts to reach a contact that show that nobody is there. A single one may be chance.
REFUSALS = 2


class ContactSurvey:
    """A node outside the view may belong to a group that exists already. So it is awaited until it
    joins the view, refuses connections or times out; and for as long as it says that it does."""

    def __init__(self, links: Connectivity) -> None:
        self._links = links
        #: For each node outside the view: the tick at which the wait began, and failed dials.
        self._since: dict[str, int] = {}
        self._refusals: dict[str, int] = {}
        #: The node that has answered for each contact that is not its own address.
        self._aliases: dict[str, str] = {}

    def awaited(self, contacts: Iterable[str], members: Collection[str], own: Row) -> list[str]:
        links = self._links
        self._aliases = {each: self._aliases[each] for each in contacts if each in self._aliases}
        known = [*(self._aliases.get(e, e) for e in contacts), *links.peers, *links.introduced()]
        self._since = {e: self._since.get(e, links.ticks) for e in known if e not in members}
        self._refusals = {e: count for e, count in self._refusals.items() if e in self._since}
        return [name for name in self._since if self._is_awaited(name, own)]

    def answered_for(self, contact: str, peer: str) -> None:
        self._aliases[contact] = peer

    def refused(self, name: str) -> bool:
        """A link could not be made. Returns whether to try once more."""
        self._refusals[name] = self._refusals.get(name, 0) + 1
        return self._refusals[name] < REFUSALS

    def _is_awaited(self, name: str, own: Row) -> bool:
        is_in_time = self._links.ticks - self._since[name] <= TICKS
        if (peer := self._links.peers.get(name)) is None:
            return is_in_time and self._refusals.get(name, 0) < REFUSALS
        if (row := peer.row) is None or row.settings is None:  # It cannot say if it has a group.
            return True
        # Of two views of newcomers that hear each other and cannot merge, only the better founds.
        return is_in_time or row.score > own.score or any(e.knows_group for e in row.allegiances)
