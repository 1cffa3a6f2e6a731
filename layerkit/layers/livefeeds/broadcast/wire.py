"""What `filtered-broadcast` sends."""

from __future__ import annotations

import attrs

from ..events import FeedControl
from ..publication import Carrier, WirePublication

#: Tickets that no `Delegate` has. A `HandBack` with the first asks whether its receiver reads runs,
#: and one with the second says yes. Earlier releases drop both.
READS_RUNS_QUERY, READS_RUNS = -1, -2


@attrs.define
class Submit(Carrier):
    """From a node without a view to its super node: be the root of this publication's tree."""

    wire_name = "feed.submit"
    publication: WirePublication
    age: float
    detours: int


@attrs.define
class Delegate(Carrier):
    """A publication that the receiver's filter matches, and the duty to pass it on to the matching
    members whose keys lie between `low` and `high`.

    The sender knows of `others` such members. A receiver that knows of fewer answers `HandBack`.
    """

    wire_name = "feed.spread"
    publication: WirePublication
    age: float
    low: int
    high: int
    others: int
    ticket: int


@attrs.define
class HandBack(FeedControl):
    """The sender cannot cover the range of the `Delegate` with this ticket. The receiver must."""

    wire_name = "feed.back"
    ticket: int
