"""What `gossip` and `repair` send."""

from __future__ import annotations

import attrs

from layerkit.kernel import Sendable
from layerkit.layers.common.listing import Listing
from layerkit.toolkit.duplicates import Origin


@attrs.define
class Rumor(Sendable):
    """An event as opaque bytes: number `number` from one incarnation of `sender`, which has
    crossed `hops` links."""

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
    rumor.header_stack, rumor.message_envelope = [], None
    rumor.obsolescence = None if key is None else ((origin, key), number)
    return rumor


@attrs.define
class Have(Sendable):
    """Lists rumors that the sender can serve. With a `cursor` it is a digest of the sender's
    history, to be answered with `DigestAck`; without, it announces new arrivals.

    A digest also says what has been `forgotten`: for each sender and incarnation, the number below
    which the history no longer has its messages, and the age in seconds of the last of those.
    """

    wire_name = "gossip.have"
    is_control = True
    listing: Listing
    cursor: int = 0
    forgotten: list[tuple[str, int, int, float]] | None = None


@attrs.define
class Want(Sendable):
    """Asks for the listed rumors. `age` is how long the asker has existed: it is not owed those
    that arrived before that. Obsolete ones are sent only if the request is `fresh`, that is, if
    it answers an announcement rather than a digest.

    With `last_values` it asks only which of the listed, forgotten numbers are still kept as the
    last values of their keys. The answer is a `Have`.
    """

    wire_name = "repair.want"
    is_control = True
    listing: Listing
    serial: int
    age: float
    fresh: bool
    last_values: bool = False


@attrs.define
class Served(Sendable):
    """Follows the rumors that answer a `Want`, and names those that will not come because they
    are `obsolete`, too `early` for the asker, or `not_kept` any more."""

    wire_name = "repair.served"
    serial: int
    obsolete: Listing
    early: Listing
    not_kept: Listing


@attrs.define
class DigestAck(Sendable):
    """Nothing in the digest with this cursor is missing here."""

    wire_name = "repair.got"
    is_control = True
    cursor: int


@attrs.define
class DeliveryReport(Sendable):
    """From a node that is leaving: it got all messages below number `end` from this
    `incarnation` of the receiver."""

    wire_name = "repair.receipt"
    is_control = True
    incarnation: int
    end: int
