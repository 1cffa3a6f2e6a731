"""Holds what is sent before a channel has anyone to send it to."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from layerkit.events import Flush
from layerkit.kernel import Context, Sendable
from layerkit.kernel.notices import Undelivered

#: Bytes that are held before the sender is told to wait. And those that are held at most, which
#: leaves room for the pieces of a large message.
CAPACITY, MAX_HELD = 2**20, 64 * 2**20


class PreJoinQueue:
    """A bounded queue of events. Its owner blocks the sender while it is `full`."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self.events: deque[tuple[Sendable, int]] = deque()
        self._size = 0

    def __len__(self) -> int:
        return len(self.events)

    @property
    def messages(self) -> int:
        """How many of the events are the application's."""
        return sum(event.is_message for event, _ in self.events)

    @property
    def full(self) -> bool:
        return self._size >= CAPACITY

    def report(self, flush: Flush) -> None:
        flush.held_above += self.messages

    def hold(self, event: Sendable) -> None:
        if self._size >= MAX_HELD:
            self._ctx.drop(event, "no_peer")
            if event.is_message:
                self._ctx.notify(Undelivered(event.to, 1, 0, "there is nobody to send to"))
            return
        size = len(self._ctx.encode(event)) + 100
        self.events.append((event, size))
        self._size += size

    def release(self, send: Callable[[Sendable], object], able: Callable[[], bool]) -> None:
        """Pass the events to `send`, oldest first, for as long as `able()` says."""
        while self.events and able():
            send(self.take())

    def take(self) -> Sendable:
        event, size = self.events.popleft()
        self._size -= size
        return event

    def discard(self) -> None:
        self.release(lambda event: self._ctx.drop(event, "no_peer"), lambda: True)
