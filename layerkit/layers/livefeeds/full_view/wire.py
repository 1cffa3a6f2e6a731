"""What `full-view` sends. Entries travel as their `MemberEntry.data`, or its `short` form."""

from __future__ import annotations

import attrs

from ..events import FeedControl

#: For each sequencer and incarnation, how many of its batches have been applied without a gap.
Vector = list[tuple[str, int, int]]
#: The same, each followed by the age in seconds of that sequencer's latest batch.
AgedVector = list[tuple[str, int, int, int]]

#: The `slots` of a batch that a node without a view returns, so that the sender covers its range.
HANDED_BACK = -1


@attrs.define
class AnnounceEntries(FeedControl):
    """To a sequencer: put these entries in your next batch, and if `urgent` send it now."""

    wire_name = "view.announce"
    entries: list[bytes]
    urgent: bool


@attrs.define
class ViewBatch(FeedControl):
    """A sequencer's `number`th batch of joins and departures.

    The receiver passes it on, with the promotion `slots`, to the members between the two keys of
    `span`. A batch that anti-entropy sends has no span, and goes no further.
    """

    wire_name = "view.batch"
    sequencer: str
    incarnation: int
    number: int
    entries: list[bytes]
    age: int = 0
    span: tuple[int, int] | None = None
    slots: int = 0
    #: Towards a member that reads short entries: `entries`, deflated, in place of that field.
    packed: bytes = b""

    @property
    def handed_back(self) -> bool:
        return self.slots <= HANDED_BACK


@attrs.define
class UnreadBatch(FeedControl):
    """Returns an encoded `ViewBatch` with a short entry whose filter the sender does not have."""

    wire_name = "view.unread"
    batch: bytes


@attrs.define
class VectorStamp(FeedControl):
    """For anti-entropy: the batches that the sender has applied, and the checksum of its view."""

    wire_name = "view.stamp"
    vector: Vector
    checksum: int
    is_answer: bool
    #: Bytes a second that membership costs the sender, if it measures that.
    upload: int = 0


@attrs.define
class ViewRequest(FeedControl):
    """Asks for a `ViewSnapshot`."""

    wire_name = "view.download"
    #: From a node that reads a packed snapshot: the digests of the filters that it has.
    known: list[bytes] | None = None


@attrs.define
class ViewSnapshot(FeedControl):
    """The whole view: its members, its departures with their ages, and the batches that it has."""

    wire_name = "view.snapshot"
    entries: list[bytes]
    gone: list[tuple[bytes, int]]
    vector: AgedVector
    #: If the request allowed it: `entries` and `gone`, deflated, in place of those fields.
    packed: bytes = b""


@attrs.define
class ViewRedirect(FeedControl):
    """The sender has no view, but `member` should. If it knows of nobody, it names itself."""

    wire_name = "view.elsewhere"
    member: str
    #: From a node that has never joined: the others like it that it waits for.
    waiting_for: list[str] | None = None
