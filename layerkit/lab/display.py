"""How figures are put before people: which of them, and in what units."""

from __future__ import annotations

from collections.abc import Sequence

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import nearest

from .results import Summary

#: The figures by which cases are compared, unless the scenario chooses.
HEADLINE = (
    "delivery_ratio",
    "atomicity",
    "latency_p50",
    "latency_p99",
    "duplicates",
    "packets",
    "bytes",
)


def names(summaries: Sequence[Summary]) -> list[str]:
    return list(dict.fromkeys(name for each in summaries for name in each.metrics))


def chosen(summaries: Sequence[Summary], show: Sequence[str]) -> list[str]:
    """`show`, or else the headline figures, those that the scenario adds, and `reached_nobody`
    unless it is zero."""
    if not (every := names(summaries)):
        return []
    for name in set(show) - set(every):
        raise ConfigError(f"show: there is no figure `{name}`{nearest(name, every)}")
    lost = ["reached_nobody"] if any(e.metrics.get("reached_nobody") for e in summaries) else []
    return list(show) or [*HEADLINE, *lost, *every[every.index("bytes_per_payload_byte") + 1 :]]


def unit(name: str) -> tuple[float, str]:
    """What a figure is multiplied by, and the unit that it then has."""
    if name.startswith(("delivery_ratio", "atomicity")):
        return 100, "%"
    return (1000, "ms") if name.startswith("latency") else (1, "")


def figure(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    scale, symbol = unit(name)
    if symbol:
        digits = 3 if symbol == "%" and 0.99 < value < 1 else 1
        return f"{scale * value:,.{digits}f} {symbol}"
    return f"{value:,.0f}" if abs(value) >= 1000 or value % 1 == 0 else f"{value:.4g}"
