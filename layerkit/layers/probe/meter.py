"""Counts the traffic at one place in a stack."""

from __future__ import annotations

import contextlib
from typing import Any

import attrs

from layerkit.kernel import Context, Duration, Layer, Sendable, down, param, up

_TOTALS = ("messages_down", "bytes_down", "messages_up", "bytes_up")


@attrs.define
class Meter(Layer):
    """Counts the events and the encoded bytes that pass each way, and changes nothing.

    `stats()` has the totals, and each one's rate a second over the last `period`.
    """

    hides = ()

    period: Duration = param(1.0, "the time over which each rate is averaged", least=0.01)

    _totals: list[int] = attrs.field(factory=lambda: [0] * 4, init=False)
    _before: list[int] = attrs.field(factory=lambda: [0] * 4, init=False)
    _rates: list[float] = attrs.field(factory=lambda: [0.0] * 4, init=False)
    _since: float = attrs.field(default=0.0, init=False)

    def on_open(self, ctx: Context) -> None:
        self._since = ctx.now
        ctx.every(self.period, lambda: self._take_rates(ctx.now))

    @down(Sendable)
    def going_down(self, event: Sendable, ctx: Context) -> None:
        self._count(0, event, ctx)

    @up(Sendable)
    def going_up(self, event: Sendable, ctx: Context) -> None:
        self._count(2, event, ctx)

    def stats(self) -> dict[str, Any]:
        rates = {
            f"{name}_per_second": rate for name, rate in zip(_TOTALS, self._rates, strict=True)
        }
        return dict(zip(_TOTALS, self._totals, strict=True)) | rates

    def _count(self, index: int, event: Sendable, ctx: Context) -> None:
        self._totals[index] += 1
        # A layer below may yet turn it into something that can be encoded.
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            self._totals[index + 1] += len(ctx.encode(event))

    def _take_rates(self, now: float) -> None:
        elapsed = now - self._since or self.period
        self._rates = [(a - b) / elapsed for a, b in zip(self._totals, self._before, strict=True)]
        self._before, self._since = list(self._totals), now
