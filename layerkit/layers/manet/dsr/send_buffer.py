"""The send buffer: packets that wait for a route, and the requests that look for one."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from layerkit.kernel import Context, Sendable
from layerkit.toolkit import Backoff, BoundedMap

from .packets import UNICAST, DsrData
from .queues import CAPACITY, PacketQueue

#: Targets that may be sought at once, and those whose back-off is remembered.
MAX_TARGETS, MAX_BACKOFFS = 256, 1024
#: Bytes for all targets together.
TOTAL = 8 * CAPACITY
#: Seconds that the first propagating request waits for a reply. Each later wait is twice as long.
FIRST_WAIT = 0.5


class SendBuffer:
    """A queue for each target that has no route, and the timing of its route requests.

    The first request is non-propagating: it asks only the neighbours. The back-off between later
    ones outlasts the packets, so a stream of packets for an absent node does not flood the network.
    """

    def __init__(
        self,
        ctx: Context,
        request: Callable[[str, bool], None],
        give_up: Callable[[str, list[DsrData], str], None],
        neighbour_wait: float,
        longest_wait: float,
    ) -> None:
        """`request(target, propagating)` sends a route request. `give_up(target, packets, reason)`
        gets the packets that are discarded."""
        self._ctx, self._request, self._give_up = ctx, request, give_up
        self._neighbour_wait, self._longest_wait = neighbour_wait, longest_wait
        self.queues: dict[str, PacketQueue] = {}
        #: For each target that has not answered, the back-off and when the next request may go.
        self._backoffs: BoundedMap[str, tuple[Backoff, float]] = BoundedMap(MAX_BACKOFFS)

    def waiting(self) -> Iterator[Sendable]:
        return (packet for queue in self.queues.values() for packet, _ in queue)

    def congested(self) -> bool:
        return any(queue.is_backed_up(self._ctx.now) for queue in self.queues.values())

    def hold(self, packet: DsrData, target: str) -> None:
        now, queue = self._ctx.now, self.queues.get(target)
        total = sum(each.size for each in self.queues.values())
        if total >= TOTAL or (queue is None and len(self.queues) >= MAX_TARGETS):
            self._give_up(target, [packet], "buffer_full")
        elif queue is None:
            queue = self.queues[target] = PacketQueue(self._ctx)
            queue.add(packet, now)
            self._poll(target, queue)
        elif not queue.add(packet, now):
            self._give_up(target, [packet], "buffer_full")

    def found(self, target: str) -> list[DsrData]:
        """There is a route to the target. Stop asking for one, and return the target's packets."""
        self._backoffs.pop(target, None)
        queue = self.queues.pop(target)
        queue.alarm.cancel()
        return [deduct_wait(packet, self._ctx.now - since) for packet, since in queue.drain()]

    def take_control(self, target: str) -> list[DsrData]:
        """Remove and return those of the target's packets that carry no message."""
        queue, taken = self.queues[target], []
        for packet, since in queue.drain():
            if isinstance(packet, DsrData) and packet.kind != UNICAST:
                taken.append(deduct_wait(packet, self._ctx.now - since))
            else:
                queue.add(packet, since)
        return taken

    def expire(self) -> None:
        """A target that has not been sought for a while starts afresh."""
        since = self._ctx.now - 2 * self._longest_wait
        self._backoffs.retain(lambda backoff_and_due: backoff_and_due[1] > since)

    def _poll(self, target: str, queue: PacketQueue) -> None:
        """Give up on the packets that have waited too long, and keep asking for the others."""
        now, expired = self._ctx.now, []
        for packet, since in queue.drain():
            assert isinstance(packet, DsrData)
            if now - since >= packet.wait_ms / 1000:
                expired.append(packet)
            else:
                queue.add(packet, since)
        if queue:
            wait = min(self._ask(target, now) - now, FIRST_WAIT)
            queue.alarm.set(wait, lambda: self._poll(target, queue))
        else:
            del self.queues[target]
        if expired:
            self._give_up(target, expired, "no_route")

    def _ask(self, target: str, now: float) -> float:
        """Send a request if it is time, and return the time for the next."""
        earlier = self._backoffs.get(target)
        backoff, due = earlier or (Backoff(FIRST_WAIT, self._longest_wait), now)
        if now >= due - 1e-6:
            self._request(target, earlier is not None)
            wait = backoff.next() if earlier else self._neighbour_wait
            due = now + min(wait, self._longest_wait) * self._ctx.random.uniform(0.9, 1.1)
        self._backoffs.refresh(target, (backoff, due))
        return due


def deduct_wait(packet: Sendable, seconds: float) -> DsrData:
    """Deduct the time that a packet has waited from the time that it may still wait."""
    assert isinstance(packet, DsrData)
    packet.wait_ms = max(packet.wait_ms - int(seconds * 1000), 0)
    return packet
