"""The send buffer: packets that wait for a route, and the requests that look for one."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import attrs

from layerkit.kernel import Context, Sendable, Timer

from .packets import Data
from .queues import CAPACITY, PacketQueue

#: Targets that may be sought at once, and those whose back-off is remembered.
MAX_SEARCHES, MAX_BACKOFFS = 256, 1024
#: Bytes for all targets together.
TOTAL = 8 * CAPACITY
#: Seconds after the first request that goes beyond the neighbours. Each later wait is twice
#: as long.
FIRST_WAIT = 0.5


@attrs.define
class _Search:
    queue: PacketQueue
    timer: Timer | None = None


class SendBuffer:
    """The first request for a target asks only the neighbours. The back-off outlasts the
    packets, so that a stream of them for an absent node does not flood the network."""

    def __init__(
        self,
        ctx: Context,
        request: Callable[[str, bool], None],
        give_up: Callable[[str, list[Data], str], None],
        neighbour_wait: float,
        longest_wait: float,
    ) -> None:
        """`request(target, far)` sends a request; `give_up(target, packets, reason)` gets what
        leaves without a route."""
        self._ctx, self._request, self._give_up = ctx, request, give_up
        self._neighbour_wait, self._longest_wait = neighbour_wait, longest_wait
        self.searches: dict[str, _Search] = {}
        #: For each target, the requests that went unanswered and when the next may go.
        self._backoffs: dict[str, tuple[int, float]] = {}

    @property
    def size(self) -> int:
        return sum(search.queue.size for search in self.searches.values())

    def waiting(self) -> Iterator[Sendable]:
        return (packet for search in self.searches.values() for packet, _ in search.queue)

    def congested(self) -> bool:
        return any(each.queue.is_backed_up(self._ctx.now) for each in self.searches.values())

    def hold(self, packet: Data, target: str) -> None:
        now, search = self._ctx.now, self.searches.get(target)
        if self.size >= TOTAL or (search is None and len(self.searches) >= MAX_SEARCHES):
            self._give_up(target, [packet], "buffer_full")
        elif search is None:
            search = self.searches[target] = _Search(PacketQueue(now))
            search.queue.add(packet, now)
            self._look(target, search)
        elif not search.queue.add(packet, now):
            self._give_up(target, [packet], "buffer_full")

    def found(self, target: str) -> list[Data]:
        """End the search, and return its packets."""
        self._backoffs.pop(target, None)
        search = self.searches.pop(target)
        if search.timer is not None:
            search.timer.cancel()
        return [spend(packet, self._ctx.now - since) for packet, since in search.queue.drain()]

    def expire(self) -> None:
        """A target that has not been sought for a while starts afresh."""
        since = self._ctx.now - 2 * self._longest_wait
        self._backoffs = {name: each for name, each in self._backoffs.items() if each[1] > since}

    def _look(self, target: str, search: _Search) -> None:
        now, expired = self._ctx.now, []
        for packet, since in search.queue.drain():
            assert isinstance(packet, Data)
            if now - since >= packet.patience / 1000:
                expired.append(packet)
            else:
                search.queue.add(packet, since)
        if search.queue:
            wait = min(self._ask(target, now) - now, FIRST_WAIT)
            search.timer = self._ctx.after(wait, functools.partial(self._look, target, search))
        else:
            del self.searches[target]
        if expired:
            self._give_up(target, expired, "no_route")

    def _ask(self, target: str, now: float) -> float:
        """Send a request if it is time, and return the time for the next."""
        asked, due = self._backoffs.pop(target, (0, now))
        if now >= due - 1e-6:
            self._request(target, asked > 0)
            wait = FIRST_WAIT * 2 ** min(asked - 1, 16) if asked else self._neighbour_wait
            wait = min(wait, self._longest_wait) * self._ctx.random.uniform(0.9, 1.1)
            asked, due = asked + 1, now + wait
        self._backoffs[target] = asked, due
        if len(self._backoffs) > MAX_BACKOFFS:
            del self._backoffs[next(iter(self._backoffs))]
        return due


def spend(packet: Sendable, seconds: float) -> Data:
    """Take the time that a packet has waited off its patience."""
    assert isinstance(packet, Data)
    packet.patience = max(packet.patience - int(seconds * 1000), 0)
    return packet
