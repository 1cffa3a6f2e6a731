"""Measures what membership costs, for the dimensioner."""

from __future__ import annotations

from layerkit.kernel import Context, Sendable

#: Bytes that an event costs besides its own: its packet's headers, and the packet of its ack.
OVERHEAD = 170
#: Seconds that must have been measured before a rate means anything.
LEAST_TIME = 30.0


class UploadMeter:
    """Counts the bytes of the batches and snapshots that this node sends: what entries cause.

    One member's upload says little: the sequencer's is high, and a snapshot is large and rare. So
    stamps carry each member's rate, and a reading is the mean of those that were heard.
    """

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._since: float | None = None
        self._sent = 0.0
        self._heard, self._samples = 0.0, 0

    def start(self) -> None:
        self._since, self._sent = self._ctx.now, 0.0

    def send(self, event: Sendable) -> None:
        if self._since is not None:
            self._sent += len(self._ctx.encode(event)) + OVERHEAD
        self._ctx.down(event)

    @property
    def rate(self) -> int:
        """Bytes a second, or zero if nothing is being measured."""
        if self._since is None or self._ctx.now - self._since < LEAST_TIME:
            return 0
        return round(self._sent / (self._ctx.now - self._since))

    def hear(self, rate: int) -> None:
        if rate > 0:
            self._heard, self._samples = self._heard + rate, self._samples + 1

    def read(self) -> float:
        """A member's mean upload since the last reading. Then what has been counted here loses a
        share of its weight, so that `rate` follows the last few periods."""
        assert self._since is not None
        mean = self._heard / self._samples if self._samples else self.rate
        self._heard, self._samples = 0.0, 0
        self._sent *= 0.75
        self._since += 0.25 * (self._ctx.now - self._since)
        return mean
