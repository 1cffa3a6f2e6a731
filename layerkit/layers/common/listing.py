"""Lists of messages by sender and number, as repair protocols exchange them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from layerkit.kernel import Malformed
from layerkit.toolkit import Ranges
from layerkit.toolkit.duplicates import Origin

#: Messages by number: a sender, its incarnation, and the edges of `Ranges`.
#: It is checked by `from_listing`, which is quicker at it than an annotation would be.
Listing = list[Any]

#: Senders in one listing, and ranges of each.
MAX_LISTED, MAX_RANGES = 64, 128


def to_listing(numbers: Mapping[Origin, Ranges]) -> Listing:
    return [(*origin, each.edges[: 2 * MAX_RANGES]) for origin, each in numbers.items() if each]


def from_listing(listing: Listing) -> dict[Origin, Ranges]:
    if len(listing) > MAX_LISTED:
        raise Malformed("it lists too many senders")
    numbers = {}
    for entry in listing:
        name, incarnation, edges = entry if type(entry) is list and len(entry) == 3 else (0, 0, 0)
        if type(name) is not str or type(incarnation) is not int or type(edges) is not list:
            raise Malformed("not a listing")
        numbers[name, incarnation] = Ranges.from_wire(edges, MAX_RANGES)
    return numbers
