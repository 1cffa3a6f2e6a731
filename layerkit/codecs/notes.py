"""What `Typed` sends beside the fields, where plain data alone would lose something.

The fields stay plain, so that filters can read them and older nodes can decode them. The rest goes
in up to three tables of `[path, text]` rows, where a path is the keys and indexes that lead to a
value. The receiver applies the rows to a copy of the payload, and then decodes that copy.
"""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Callable
from typing import Any, NamedTuple

#: The exact digits of a Decimal, which travels as a float.
DECIMALS = "$decimals"
#: The IANA time zone of a datetime, which travels as ISO text with an offset.
ZONES = "$zones"
#: Which alternative of a union a value is, where the receiver would assume another.
KINDS = "$kinds"

Path = tuple[Any, ...]
#: The table, path and text of each row. A container's row comes after those of its contents.
Notes = list[tuple[str, Path, str]]


class Labelled(NamedTuple):
    """Received data, with the name of the union's alternative that is to decode it."""

    data: Any
    label: str


def apply_notes(payload: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of `payload` with each noted value restored. The original may be shared."""
    result = {**payload}
    copied: set[int] = set()
    for table, restore in _RESTORERS:
        if table not in payload:
            continue
        for (*steps, last), text in payload[table]:
            if type(text) is not str:
                raise TypeError(f"{table} must hold text")
            holder: Any = result
            for step in steps:
                if id(holder[step]) not in copied:
                    holder[step] = holder[step].copy()
                    copied.add(id(holder[step]))
                holder = holder[step]
            holder[last] = restore(holder[last], text)
    return result


def _in_zone(text: str, key: str) -> datetime.datetime:
    """If this machine lacks the zone, or has other rules for it, keeps the sender's offset."""
    import zoneinfo

    moment = datetime.datetime.fromisoformat(text)
    try:
        zone = zoneinfo.ZoneInfo(key)
    except (LookupError, ValueError, OSError):
        return moment
    for fold in (0, 1):
        local = moment.replace(tzinfo=zone, fold=fold)
        if local.utcoffset() == moment.utcoffset():
            return local
    return moment


_RESTORERS: tuple[tuple[str, Callable[[Any, str], Any]], ...] = (
    (DECIMALS, lambda _, digits: decimal.Decimal(digits)),
    (ZONES, _in_zone),
    (KINDS, Labelled),
)
