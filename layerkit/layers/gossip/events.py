"""What `gossip` and `repair` send."""

from __future__ import annotations

import attrs

from layerkit.kernel import Sendable
from layerkit.layers.common.listing import Listing
from layerkit.toolkit.duplicates import Origin


@attrs.define
class Rumor(Sendable):
    """The `number`th event from one life of `sender`, as opaque bytes, after `hops` links."""

    wire_name = "gossip.rumor"
    sender: str
    incarnation: int
    number: int
    hops: int
    key: str | None
    body: bytes


def rumor_for(
    peer: str, origin: Origin, number: int, hops: int, key: str | None, body: bytes
) -> Rumor:
    """A rumor that is ready to go down. Its body is shared with other peers', not copied."""
    rumor = object.__new__(Rumor)  # In half the time of `Rumor(...)`; it runs for every copy.
    rumor.sender, rumor.incarnation = origin
    rumor.number, rumor.hops, rumor.key = number, hops, key
    rumor.body, rumor.to, rumor.source = body, peer, None
    rumor.header_stack = []
    rumor.obsolescence = None if key is None else ((origin, key), number)
    return rumor


@attrs.define
class Have(Sendable):
    """These can be asked for here. With a `cursor` it is a digest, to be answered with `Got`."""

    wire_name = "gossip.have"
    is_control = True
    listing: Listing
    cursor: int = 0


@attrs.define
class Want(Sendable):
    """Send these, except what came more than `age` seconds ago, before the asker's time.
    Obsolete ones are wanted only if they were just announced, and so are `fresh`."""

    wire_name = "repair.want"
    is_control = True
    listing: Listing
    serial: int
    age: float
    fresh: bool


@attrs.define
class Served(Sendable):
    """Follows the rumors that answer a `Want`, and names those that will not come because they
    are `obsolete`, too `early` for the asker, or no longer `kept`."""

    wire_name = "repair.served"
    serial: int
    obsolete: Listing
    early: Listing
    not_kept: Listing


@attrs.define
class Got(Sendable):
    """Nothing in the digest with this cursor is missing here."""

    wire_name = "repair.got"
    is_control = True
    cursor: int


@attrs.define
class Receipt(Sendable):
    """From a node that is leaving: it got the messages of your `incarnation` up to, not with,
    `end`."""

    wire_name = "repair.receipt"
    is_control = True
    incarnation: int
    end: int
