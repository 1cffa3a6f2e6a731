"""Finds out which peers read runs of publications. Earlier releases do not."""

from __future__ import annotations

import math
from collections.abc import Callable

from layerkit.kernel import Context
from layerkit.toolkit import BoundedMap

from .publication import Publication

#: Peers that are remembered.
MAX_PEERS = 4096
#: Seconds before a peer is asked again. An answer holds for twice as long, since a node of another
#: release may take the peer's address.
ASK_EVERY = 30.0


class RunReaders:
    """A peer is asked, by `ask(peer)`, only when there is a run for it."""

    def __init__(self, ctx: Context, ask: Callable[[str], object]) -> None:
        self._ctx, self._ask = ctx, ask
        self._asked: BoundedMap[str, float] = BoundedMap(MAX_PEERS)
        self._answered: BoundedMap[str, float] = BoundedMap(MAX_PEERS)

    def fit(self, publication: Publication, peer: str) -> list[Publication]:
        """The publication as this peer can read it: whole, or one by one."""
        if not publication.is_run:
            return [publication]
        now = self._ctx.now
        if now - self._asked.get(peer, -math.inf) >= ASK_EVERY:
            self._asked.refresh(peer, now)
            self._ask(peer)
        reads_runs = now - self._answered.get(peer, -math.inf) < 2 * ASK_EVERY
        return [publication] if reads_runs else publication.singles()

    def answered(self, peer: str) -> None:
        self._answered.refresh(peer, self._ctx.now)

    def forget(self, peer: str) -> None:
        self._asked.pop(peer, None)
        self._answered.pop(peer, None)
