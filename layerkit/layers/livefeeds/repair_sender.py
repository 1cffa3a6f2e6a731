"""Sends the publications that peers have asked for, as fast as each link takes them."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable

from layerkit.kernel import Context
from layerkit.toolkit import BoundedMap
from layerkit.toolkit.duplicates import Origin

#: Peers that are served at once.
MAX_ASKERS = 64
#: Bytes that go down before the link is given the chance to say that it is blocked.
CHUNK = 16 * 1024


class RepairSender:
    """A request may be for far more than the link buffers. Its rest waits here, as numbers, and
    goes on when the link is writable: so the link never runs dry, and keeps its congestion window.

    `send(peer, origin, number)` sends one publication, if it is still kept, and returns its size.
    """

    def __init__(self, ctx: Context, burst: int, send: Callable[[str, Origin, int], int]) -> None:
        self._ctx, self._burst, self._send = ctx, burst, send
        self._blocked: set[str | None] = set()
        self._wanted: BoundedMap[str, deque[tuple[Origin, int]]]
        self._wanted = BoundedMap(MAX_ASKERS, lambda *_: ctx.drop(None, "congested"))
        self._room: dict[str, int] = {}

    def serve(self, peer: str, wanted: Iterable[tuple[Origin, int]]) -> None:
        """A request that comes while another is being served would mostly repeat it."""
        if peer in self._wanted:
            self._ctx.drop(None, "congested")
            return
        self._wanted[peer] = deque(wanted)
        self._room = {each: self._room.get(each, 0) for each in self._wanted} | {peer: self._burst}
        self._go_on(peer)

    def set_blocked(self, peer: str | None, blocked: bool) -> None:
        if blocked:
            self._blocked.add(peer)
        elif peer in self._blocked:
            self._blocked.remove(peer)
            self._ctx.after(0, lambda: self._go_on(peer or ""))

    def abandon(self, peer: str) -> None:
        self._wanted.pop(peer, None)

    def _go_on(self, peer: str) -> None:
        if (wanted := self._wanted.get(peer)) is None or peer in self._blocked:
            return
        until = max(self._room[peer] - CHUNK, 0)
        while wanted and self._room[peer] > until:
            self._room[peer] -= self._send(peer, *wanted.popleft())
        if wanted and self._room[peer] > 0:
            self._ctx.after(0, lambda: self._go_on(peer))
        else:
            del self._wanted[peer]
