"""Durations, sizes and rates, as they are written."""

from __future__ import annotations

import re
from decimal import Decimal

_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}

UNITS: dict[str, dict[str, Decimal | int]] = {
    "duration": {
        **dict.fromkeys(("us", "\u00b5s", "\u03bcs"), Decimal("1e-6")),
        "ms": Decimal("1e-3"),
        **dict.fromkeys(("s", "sec"), 1),
        "min": 60,
        "h": 3600,
    },
    "size": {f"{prefix}b": factor for prefix, factor in _PREFIXES.items()},
    "rate": {
        f"{prefix}{unit}": factor * bits
        for prefix, factor in _PREFIXES.items()
        for unit, bits in (("bit", 1), ("bit/s", 1), ("bps", 1), ("b/s", 8))
    },
    "share": {"%": Decimal("0.01")},
}
EXAMPLES = {
    "duration": "a duration such as 50ms, 2s or 5min",
    "size": "a size such as 512, 64kB or 2MiB",
    "rate": "a rate such as 64kbit, 10Mbit or 2MB/s",
}

_QUANTITY = re.compile(r"([-+]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?)\s*(\S*)")


def quantity(text: str, *kinds: str) -> Decimal | None:
    """A number, times its unit if it has one of these kinds. None if it is neither."""
    match = _QUANTITY.fullmatch(text.strip().lower()) if len(text) < 100 else None
    if match is None:
        return None
    factors = [UNITS[kind].get(match[2]) for kind in kinds] if match[2] else [1]
    factor = next((each for each in factors if each is not None), None)
    return None if factor is None else Decimal(match[1].replace("_", "")) * factor


def show(value: float, kind: str) -> str:
    """`value` in the largest unit that keeps it whole."""
    scales: dict[str, list[tuple[str, float]]] = {
        "duration": [("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3), ("us", 1e-6)],
        "size": [("GiB", 2**30), ("MiB", 2**20), ("MB", 1e6), ("kB", 1e3), ("KiB", 2**10)],
        "rate": [("Gbit", 1e9), ("Mbit", 1e6), ("kbit", 1e3), ("bit", 1)],
    }
    for unit, factor in scales[kind]:
        if value >= factor and round(value / factor, 6).is_integer():
            return f"{round(value / factor)}{unit}"
    return f"{value:.12g}"
