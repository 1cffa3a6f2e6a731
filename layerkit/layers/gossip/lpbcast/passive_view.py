"""What a member knows of those who are not its neighbours."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from layerkit.toolkit import Backoff, BoundedMap
from layerkit.wire import address

from .events import MemberUpdate

MAX_KNOWN, MAX_LOST, MAX_NEWS = 32, 32, 8
#: Seconds before a lost member is first tried again, and the most that doubling makes of them.
FIRST_PROBE, LAST_PROBE = 1.0, 60.0


class PassiveMembers:
    """Members to fall back on, members that were lost, and recent joins and leaves."""

    def __init__(self, draw: Callable[[int], int]) -> None:
        self._draw = draw
        #: Members that could fill a place in the view. A random one makes way for a new one.
        self.known: list[str] = []
        #: Members that vanished without a goodbye, and contacts that have not answered: when to
        #: try each next, and its back-off. Trying them is what heals a partition.
        self._lost: BoundedMap[str, tuple[float, Backoff]] = BoundedMap(MAX_LOST)
        self._news: deque[MemberUpdate] = deque(maxlen=MAX_NEWS)
        self._heard: deque[tuple[str, int, bool]] = deque(maxlen=4 * MAX_NEWS)
        #: Counts the news, so that each neighbour hears each piece once.
        self.serial = 0

    @property
    def lost(self) -> list[str]:
        return list(self._lost)

    def learn(self, member: str) -> bool:
        """Returns whether it is new."""
        if member in self.known or not address.names_peer(member):
            return False
        if len(self.known) >= MAX_KNOWN:
            self.draw()
        self.known.append(member)
        return True

    def draw(self) -> str:
        return self.known.pop(self._draw(len(self.known)))

    def forget(self, member: str) -> None:
        if member in self.known:
            self.known.remove(member)

    def lose(self, member: str, now: float) -> None:
        backoff = Backoff(FIRST_PROBE, LAST_PROBE)
        self._lost.setdefault(member, (now + backoff.next(), backoff))

    def find(self, member: str | None) -> bool:
        """Returns whether it had been lost."""
        return self._lost.pop(member or "", None) is not None

    def due(self, now: float) -> list[str]:
        """The lost members to try now."""
        due = [member for member, (time, _) in self._lost.items() if time <= now]
        for member in due:
            _, backoff = self._lost[member]
            self._lost[member] = now + backoff.next(), backoff
        return due

    def report(self, news: MemberUpdate) -> bool:
        """Note a join or a leave, to pass on if it may go further. Returns whether it is new."""
        member, incarnation, joined, links = news
        if (member, incarnation, joined) in self._heard:
            return False
        self._heard.append((member, incarnation, joined))
        if links > 0:
            self._news.append((member, incarnation, joined, min(links - 1, 1)))
            self.serial += 1
        return True

    def news_since(self, serial: int) -> list[MemberUpdate]:
        return list(self._news)[-min(self.serial - serial, MAX_NEWS) :]
