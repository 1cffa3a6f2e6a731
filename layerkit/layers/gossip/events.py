"""What `gossip` and `repair` send."""

from __future__ import annotations

import itertools
from typing import Any

import attrs

from layerkit.kernel import Event, Malformed, Sendable
from layerkit.layers.common.listing import Listing
from layerkit.toolkit.duplicates import Origin

#: The values of `Have.greeting`.
HELLO, REPLY = 1, 2
_KEY_TYPES = frozenset({str, type(None)})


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
class Push(Sendable):
    """Rumors that travel along a tree: `bodies` has those numbered from `number` on. A single one
    may have a `key`. Several have `keys` instead, for a peer that has said that it `reads_keys`.
    The tree is the sender's own, unless it names one that it has `borrowed`.

    Like `Graft` and `Prune`, it goes only to a peer that has sent a greeting.
    """

    wire_name = "gossip.push"
    sender: str
    incarnation: int
    number: int
    hops: int
    key: str | None
    bodies: list[Any]
    borrowed: Origin | None = None
    keys: list[Any] | None = None

    @property
    def is_message(self) -> bool:
        """The group repairs its loss, so a link need not report that, nor hurry to confirm it."""
        return False

    def size(self) -> int:
        """The bytes of the bodies. It checks them faster than an annotation would."""
        bodies = self.bodies
        if {*map(type, bodies)} != {bytes} or (self.key is not None and len(bodies) > 1):
            raise Malformed("not a batch of rumors")
        keys = self.keys
        if keys is not None and (len(keys) != len(bodies) or {*map(type, keys)} - _KEY_TYPES):
            raise Malformed("a batch of rumors does not have a key for each")
        return sum(map(len, bodies))

    def singles(self) -> list[Push]:
        """A push for each of its rumors, which can then become obsolete by itself."""
        origin, singles = (self.sender, self.incarnation), []
        rows = zip(self.keys or itertools.repeat(self.key), self.bodies, strict=False)
        for number, (key, body) in enumerate(rows, self.number):
            single = push_for(self.to or "", origin, number, self.hops, key, [body], self.borrowed)
            single.header_stack = self.header_stack[:]
            singles.append(single)
        return singles


def push_for(
    peer: str,
    origin: Origin,
    number: int,
    hops: int,
    key: str | None,
    bodies: list[bytes],
    borrowed: Origin | None,
    keys: list[str | None] | None = None,
) -> Push:
    """As `rumor_for`."""
    push = object.__new__(Push)
    push.sender, push.incarnation = origin
    push.number, push.hops, push.key, push.borrowed = number, hops, key, borrowed
    push.bodies, push.keys, push.to, push.source = bodies, keys, peer, None
    push.header_stack, push.message_envelope = [], None
    push.obsolescence = None if key is None else ((origin, key), number)
    return push


@attrs.define
class Graft(Sendable):
    """Asks to be the receiver's child in the tree of this sender."""

    wire_name = "gossip.graft"
    is_control = True
    sender: str
    incarnation: int


@attrs.define
class Prune(Sendable):
    """Undoes a `Graft`."""

    wire_name = "gossip.prune"
    is_control = True
    sender: str
    incarnation: int


@attrs.define
class Greeted(Event):
    """From `repair`: a `Have` with this `greeting` has come from `peer`."""

    peer: str
    greeting: int
    reads_keys: bool = False


@attrs.define
class Duplicated(Event):
    """From `repair`: `peer` has pushed, down the tree of `root`, what was here already."""

    root: Origin
    peer: str


@attrs.define
class Have(Sendable):
    """Lists rumors that the sender can serve. With a `cursor` it is a digest of the sender's
    history, to be answered with `DigestAck`; without, it announces new arrivals.

    A digest also says what has been `forgotten`: for each sender and incarnation, the number below
    which the history no longer has its messages, and the age in seconds of the last of those.

    What is `pushed` is probably on its way along a tree, so the receiver waits before it asks.
    A `greeting` lists nothing, and says that its sender takes part in trees. It is `HELLO`, or the
    `REPLY` to that. A node that knows nothing of trees sees an empty announcement.
    """

    wire_name = "gossip.have"
    is_control = True
    listing: Listing
    cursor: int = 0
    forgotten: list[tuple[str, int, int, float]] | None = None
    pushed: bool = False
    greeting: int = 0
    reads_keys: bool = False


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
