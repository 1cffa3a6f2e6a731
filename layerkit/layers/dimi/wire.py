"""What units say to each other. Units are named as members: `host:port/name`."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs

from layerkit.kernel import Sendable

#: Seconds between heartbeats, at least and at most.
MIN_HEARTBEAT, MAX_HEARTBEAT = 0.01, 3600.0


@attrs.frozen
class Charter:
    """A channel's identity, and the settings that its creator chose for every member."""

    root: str
    #: Tells this channel from an earlier or later one with the same root.
    incarnation: int
    producer: str
    description: str = ""
    priority: int = 1
    heartbeat: float = 1.0
    measure: str = "latency"
    filter: str | None = None

    def __attrs_post_init__(self) -> None:
        if not MIN_HEARTBEAT <= self.heartbeat <= MAX_HEARTBEAT:
            raise ValueError("the heartbeat period is out of range")


@attrs.frozen
class Lineage:
    """Where a unit stands."""

    #: From the root to the unit itself, through each first parent.
    path: tuple[str, ...] = ()
    #: Its ancestors by way of other parents.
    others: tuple[str, ...] = ()
    #: The sum of the distances along `path`.
    distance: float = 0.0
    #: False while it, or the top of its path, is looking for a parent.
    rooted: bool = False

    def __contains__(self, member: str) -> bool:
        return member in self.path or member in self.others


@attrs.define
class Control(Sendable):
    is_control: ClassVar[bool] = True


# The tree


@attrs.define
class Ask(Control):
    """Say where you stand. `about` asks a base for the channel that one of its nodes is in."""

    wire_name = "dimi.ask"
    token: int
    about: str = ""
    padding: int = 0


@attrs.define
class Info(Control):
    """The answer to `Ask`. It has no charter if `member` is in no channel."""

    wire_name = "dimi.info"
    token: int
    member: str
    charter: Charter | None = None
    destroyed: bool = False
    #: Whether the root reaches it, other than through the asker; and whether it takes a child.
    usable: bool = False
    has_room: bool = False
    depth: int = 0
    distance: float = 0.0
    parents: tuple[str, ...] = ()
    children: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    #: What its measure of distance says of it.
    description: Any = None
    padding: bytes = b""
    #: From a producer at a node, which is not in the tree itself: the root.
    refer: str | None = None


@attrs.define
class Attach(Control):
    """Take me as a child. A `leaf` relays to no other unit, and counts against no limit."""

    wire_name = "dimi.attach"
    leaf: bool = False


@attrs.define
class Accept(Control):
    """You are my child. It is sent again if the charter changes."""

    wire_name = "dimi.accept"
    charter: Charter
    lineage: Lineage


@attrs.define
class Decline(Control):
    wire_name = "dimi.decline"
    reason: str


@attrs.define
class Heartbeat(Control):
    """From a parent."""

    wire_name = "dimi.heartbeat"


@attrs.define
class Pulse(Control):
    """From a child, with some of the units below it if they have changed."""

    wire_name = "dimi.pulse"
    below: tuple[str, ...] | None = None


@attrs.define
class AncestorsChanged(Control):
    wire_name = "dimi.ancestors"
    lineage: Lineage


@attrs.define
class Leave(Control):
    """From a child. One that `moved` has another parent, and one that is `away` will be back."""

    wire_name = "dimi.leave"
    moved: bool = False
    away: bool = False


@attrs.define
class Dismiss(Control):
    """From a parent: find another."""

    wire_name = "dimi.dismiss"


@attrs.define
class Destroy(Control):
    """The channel is over: by its producer's will, or because its root is `gone`."""

    wire_name = "dimi.destroy"
    gone: bool = False


@attrs.define
class Flood(Sendable):
    """A message on a tree that has no `stream` above it."""

    wire_name = "dimi.flood"
    incarnation: int
    number: int
    path: tuple[str, ...]
    body: bytes


# The stream


@attrs.define
class Data(Sendable):
    wire_name = "dimi.data"
    incarnation: int
    number: int
    key: str | None
    #: Wall-clock times: at the producer, and at the last unit of `path`.
    produced: float
    sent: float
    path: tuple[str, ...]
    body: bytes
    filtered: bool = False

    @property
    def is_message(self) -> bool:
        """A lost one is fetched again, and `stream` reports what cannot be."""
        return False


@attrs.define
class Fetch(Control):
    """Send me the stream from `start` on; with None, from when you took me."""

    wire_name = "dimi.fetch"
    incarnation: int
    start: int | None


@attrs.define
class Refetch(Control):
    """Send me these ranges, once."""

    wire_name = "dimi.refetch"
    incarnation: int
    ranges: list[int]


@attrs.define
class Span(Control):
    """I have sent you from `start` to just before `sent`, and have all before `head`."""

    wire_name = "dimi.span"
    incarnation: int
    start: int
    sent: int
    head: int
    #: Whether the stream ends at `head`, and whether the producer waits for `Progress`.
    final: bool = False
    hurry: bool = False


@attrs.define
class Skip(Control):
    """I cannot send from `start` to just before `end`. Those in `obsolete` are no loss. With
    `never`, they were before my time, so that another unit may have them."""

    wire_name = "dimi.skip"
    incarnation: int
    start: int
    end: int
    obsolete: list[int]
    never: bool = False


@attrs.define
class Progress(Control):
    """I have all before `head`. From me down, every unit has all before `safe`, and every
    application all before `read`. Of those `consumers`, so many are `behind` but moving, and so
    many have `stalled`."""

    wire_name = "dimi.progress"
    incarnation: int
    head: int
    safe: int
    read: int
    consumers: int
    behind: int
    stalled: int


# Filters


@attrs.define
class Propose(Control):
    """May I use this filter on what I send you?"""

    wire_name = "dimi.propose"
    filter: str


@attrs.define
class Agree(Control):
    """The answer to `Propose`. Sent again, it asks the sender to start afresh."""

    wire_name = "dimi.agree"
    filter: str
    able: bool


@attrs.define
class Filtered(Sendable):
    """An event's bytes after a filter. With a `shell`, they are the body of that `Data`."""

    wire_name = "dimi.filtered"
    filter: str
    shell: bytes
    data: bytes
    #: The length and CRC-32 of the original.
    size: int
    checksum: int
    #: The serial of the message that it builds on, and its own if later ones build on it.
    reference: int = 0
    serial: int = 0

    @property
    def is_message(self) -> bool:
        return not self.shell


# Cells


@attrs.define
class Enter(Control):
    """From a node to its base: be in the channel that `contacts` name, for my sake."""

    wire_name = "dimi.enter"
    #: The base as the node knows it, which `Admitted` repeats.
    base: str
    contacts: tuple[str, ...]
    persist: bool
    #: The channel, and the first message that the node lacks, if it has been in it before.
    charter: Charter | None = None
    since: int | None = None


@attrs.define
class Open(Control):
    """From a node to its base: be the root of my channel."""

    wire_name = "dimi.open"
    base: str
    charter: Charter


@attrs.define
class Admitted(Control):
    wire_name = "dimi.admitted"
    base: str
    member: str


@attrs.define
class Denied(Control):
    """`error` is the name of one of the five."""

    wire_name = "dimi.denied"
    error: str
    reason: str


@attrs.define
class Upload(Sendable):
    """A mobile producer's message, on its way to the root."""

    wire_name = "dimi.upload"
    root: str
    incarnation: int
    serial: int
    body: bytes
    produced: float

    @property
    def is_message(self) -> bool:
        """Its producer keeps it until it is confirmed."""
        return False


@attrs.define
class Poll(Control):
    """From a mobile producer that has sent `count` messages: how many have you taken? With
    `last`, the channel ends here."""

    wire_name = "dimi.poll"
    root: str
    incarnation: int
    count: int
    last: bool = False


@attrs.define
class Taken(Control):
    """The root has taken `count` messages. With `again`, what followed them was lost."""

    wire_name = "dimi.taken"
    incarnation: int
    count: int
    again: bool = False
    #: Whether the channel no longer exists.
    over: bool = False


# Discovery


@attrs.frozen
class Resource:
    """Something that can be found, for `lease` seconds after each announcement."""

    type: str
    url: str
    description: str = ""
    lease: float = 60.0
    properties: dict[str, str] = attrs.Factory(dict)


@attrs.define
class Announcement(Control):
    """A lease of zero withdraws the resource."""

    wire_name = "dimi.announcement"
    resource: Resource


@attrs.define
class Query(Control):
    """Asks a directory, and through it `ttl` rings of neighbours, for the resources of `type`
    whose properties include `criteria`."""

    wire_name = "dimi.query"
    asker: str
    token: int
    ttl: int
    type: str
    timeout: float
    criteria: dict[str, str]


@attrs.define
class Answer(Control):
    wire_name = "dimi.answer"
    token: int
    resources: list[Resource]
