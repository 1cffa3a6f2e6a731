"""How long to wait for an acknowledgement, and how many packets to have under way."""

from __future__ import annotations

import math

MIN_WINDOW, MAX_WINDOW = 8, 2048
#: Seconds: the timeout before any round trip is known, and its bounds afterwards.
FIRST_TIMEOUT, MIN_TIMEOUT, MAX_TIMEOUT = 0.25, 0.01, 4.0
#: Seconds of standing queue at which the window stops growing.
MAX_QUEUE_DELAY = 0.05


class Congestion:
    """The retransmission timeout, as in RFC 6298, and the congestion window.

    The window is revised once a round trip. Loss counts as congestion only if the round trip has
    also grown, which shows a queue; the window then shrinks by what is queued, as in Westwood.
    So random loss on a radio does not slow the link. It halves only when most packets are lost.
    """

    def __init__(self) -> None:
        self.window: float = 2 * MIN_WINDOW
        self.round_trip = self._variation = 0.0
        self.backoff = 1
        self._starting = True
        #: The shortest round trip ever, and in this round.
        self._base = self._lowest = math.inf
        self._round_ends = 0.0
        self._acknowledged = self._lost = 0

    @property
    def timeout(self) -> float:
        settled = 1.25 * self.round_trip + 4 * self._variation if self.round_trip else FIRST_TIMEOUT
        return min(max(settled, MIN_TIMEOUT) * self.backoff, max(MAX_TIMEOUT, settled))

    @property
    def reordering(self) -> float:
        """How long a packet that a later one has overtaken may still take."""
        usual = self.round_trip or FIRST_TIMEOUT
        return usual + max(self.round_trip / 4, 2 * self._variation, 0.001)

    def measured(self, seconds: float) -> None:
        if self.round_trip:
            self._variation += (abs(seconds - self.round_trip) - self._variation) / 4
            self.round_trip += (seconds - self.round_trip) / 8
        else:
            self.round_trip, self._variation = max(seconds, 1e-6), seconds / 2
        self._base, self._lowest = min(self._base, seconds), min(self._lowest, seconds)

    def lost(self) -> None:
        self._lost += 1

    def timed_out(self) -> None:
        self.backoff = min(2 * self.backoff, 1024)
        if self.backoff > 4:
            self.window, self._starting = MIN_WINDOW, True

    def acknowledged(self, count: int, now: float) -> None:
        self.backoff = 1
        self._acknowledged += count
        if now < self._round_ends or self._lowest == math.inf:
            return
        queue_free = 1.25 * self._base + 0.002
        if self._lost > self._acknowledged:
            self.window, self._starting = self.window / 2, False
        elif self._lost and self._lowest > queue_free:
            self.window, self._starting = self.window * max(queue_free / self._lowest, 0.5), False
        elif self._lowest > queue_free + MAX_QUEUE_DELAY:
            self.window, self._starting = self.window * 0.9, False
        elif 2 * self._acknowledged >= self.window:  # A window that is not used proves nothing.
            self.window += self.window if self._starting else max(self.window / 16, 1)
        self.window = min(max(self.window, MIN_WINDOW), MAX_WINDOW)
        self._round_ends = now + self.round_trip
        self._acknowledged, self._lost, self._lowest = 0, 0, math.inf
