"""Confidence intervals for the mean of a few runs."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Iterable

LEVEL = 0.95


def interval(values: Iterable[float | None]) -> tuple[float | None, float | None]:
    """The mean of the values that are defined, and half the width of its interval."""
    defined = [each for each in values if each is not None and math.isfinite(each)]
    if len(defined) < 2:
        return (defined[0] if defined else None), None
    error = statistics.stdev(defined) / math.sqrt(len(defined))
    return statistics.fmean(defined), student(len(defined) - 1) * error


@functools.lru_cache(maxsize=256)
def student(freedom: int) -> float:
    """The t within which `LEVEL` of Student's distribution lies.

    With t = sqrt(freedom) * tan(angle), the density is in proportion to a power of the angle's
    cosine, whose integral has a recurrence. The angle is found by bisection.
    """

    def area(angle: float) -> float:
        total = angle if freedom % 2 else math.sin(angle)
        for n in range(2 if freedom % 2 else 3, freedom, 2):
            total = (math.cos(angle) ** (n - 1) * math.sin(angle) + (n - 1) * total) / n
        return total

    low, high = 0.0, math.pi / 2
    wanted = LEVEL * area(high)
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if area(middle) < wanted else (low, middle)
    return math.sqrt(freedom) * math.tan(low)
