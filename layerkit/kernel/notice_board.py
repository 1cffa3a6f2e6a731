"""A channel's notices, kept so that no report of a loss is itself lost."""

from __future__ import annotations

from collections import Counter, deque

import attrs

from .notices import Gap, Undelivered

#: Notices that are kept as they came, and the peers for which losses are added up by name.
MAX_NOTICES, MAX_PEERS = 256, 1024


class NoticeBoard:
    """Holds the latest notices until the application takes them.

    An older one makes way for a new one. If it reported a loss, its count is added to one notice
    for that peer, so the counts that the application sees always add up to all that was reported.
    """

    def __init__(self) -> None:
        self.recent: deque[object] = deque()
        #: For the monitor: the last notices and their wall times, whether they were taken or not.
        self.history: deque[tuple[float, object]] = deque(maxlen=20)
        self._summed: dict[tuple[type, str | None], Gap | Undelivered] = {}
        #: Every message that was ever reported: as not delivered to a peer, and as missed from
        #: a sender. None stands for the whole group, and for peers beyond `MAX_PEERS`.
        self.undelivered: Counter[str | None] = Counter()
        self.missed: Counter[str | None] = Counter()

    def post(self, notice: object) -> bool:
        """Returns whether an older notice was lost to make room."""
        if isinstance(notice, Undelivered):
            _add(self.undelivered, notice.peer, notice.unsent + notice.unknown)
        elif isinstance(notice, Gap):
            _add(self.missed, notice.source, notice.count)
        self.recent.append(notice)
        if len(self.recent) <= MAX_NOTICES:
            return False
        if isinstance(oldest := self.recent.popleft(), Gap | Undelivered):
            self._sum(oldest)
        return not isinstance(oldest, Gap | Undelivered)

    def take(self) -> list[object]:
        taken = [*self._summed.values(), *self.recent]
        self._summed.clear()
        self.recent.clear()
        return taken

    def _sum(self, notice: Gap | Undelivered) -> None:
        peer = notice.source if isinstance(notice, Gap) else notice.peer
        if len(self._summed) >= MAX_PEERS and (type(notice), peer) not in self._summed:
            peer = None
        before = self._summed.get((type(notice), peer))
        if isinstance(notice, Gap):
            count = notice.count + (before.count if isinstance(before, Gap) else 0)
            self._summed[Gap, peer] = Gap(peer or "other senders", count)
        elif isinstance(before, Undelivered):
            counts = before.unsent + notice.unsent, before.unknown + notice.unknown
            self._summed[Undelivered, peer] = Undelivered(peer, *counts, notice.reason)
        else:
            self._summed[Undelivered, peer] = attrs.evolve(notice, peer=peer)


def _add(totals: Counter[str | None], peer: str | None, count: int) -> None:
    totals[peer if peer in totals or len(totals) < MAX_PEERS else None] += count
