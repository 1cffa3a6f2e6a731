"""The events that cross the network, grouped by the layer that sends them.

Members are named `host:port/name`. Fields travel by position, so their order is fixed. An
`incarnation` is always the channel's, from its descriptor.
"""

from __future__ import annotations

from typing import Any, ClassVar

import attrs

from layerkit.kernel import Sendable
from layerkit.toolkit.history import OVERHEAD

#: The shortest and longest heartbeat periods, in seconds.
MIN_HEARTBEAT, MAX_HEARTBEAT = 0.01, 3600.0


@attrs.frozen
class ChannelDescriptor:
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
class RootPath:
    """A member's ancestors, and its distance from the root.

    `members` leads down to the member itself, through each one's primary parent, and `distance` is
    the sum along it. If it is `rooted` it begins at the root; if not, at a member that is looking
    for a parent. `others` are the ancestors that are reached only through redundant parents.
    """

    members: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    distance: float = 0.0
    rooted: bool = False

    def __contains__(self, member: str) -> bool:
        return member in self.members or member in self.others


@attrs.define
class Control(Sendable):
    is_control: ClassVar[bool] = True


# The tree


@attrs.define
class Ask(Control):
    """A probe, answered by an `Info` with the same `token`.

    Sent to a base, `about` names one of its nodes, and asks about the channel that the node is in.
    `padding` asks for an answer of that many bytes, by which to measure bandwidth.
    """

    wire_name = "dimi.ask"
    token: int
    about: str = ""
    padding: int = 0


@attrs.define
class Info(Control):
    """The answer to `Ask`: where `member` is in the tree. It has no descriptor if it is in none.

    It is `usable` as a parent if it has a path to the root that avoids the asker, and `has_room` if
    it would take the asker as a child. `description` is what its `Measure.describe` returned. A
    producer at a node is not in the tree itself, and sets `refer` to the root. `subtree` counts
    the member and those of its descendants that it knows of; it is zero if it would not `Swap`.
    """

    wire_name = "dimi.info"
    token: int
    member: str
    descriptor: ChannelDescriptor | None = None
    destroyed: bool = False
    usable: bool = False
    has_room: bool = False
    depth: int = 0
    distance: float = 0.0
    parents: tuple[str, ...] = ()
    children: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    description: Any = None
    padding: bytes = b""
    refer: str | None = None
    subtree: int = 0


@attrs.define
class Attach(Control):
    """Asks to become a child. A `leaf` relays to no other unit, and is outside `max_children`."""

    wire_name = "dimi.attach"
    leaf: bool = False


@attrs.define
class Accept(Control):
    """Grants an `Attach`. It is sent again if the descriptor changes."""

    wire_name = "dimi.accept"
    descriptor: ChannelDescriptor
    root_path: RootPath


@attrs.define
class Decline(Control):
    """Refuses an `Attach`."""

    wire_name = "dimi.decline"
    reason: str


@attrs.define
class Swap(Control):
    """Asks a child of `parent` to move under the sender, `distance` away, and yield its place."""

    wire_name = "dimi.swap"
    parent: str
    distance: float


@attrs.define
class Vacated(Control):
    """Answers a `Swap`: the sender has left its parent."""

    wire_name = "dimi.vacated"


@attrs.define
class Heartbeat(Control):
    """A parent's heartbeat."""

    wire_name = "dimi.heartbeat"


@attrs.define
class Pulse(Control):
    """A child's heartbeat. When its descendants change, it lists some of them."""

    wire_name = "dimi.pulse"
    descendants: tuple[str, ...] | None = None


@attrs.define
class AncestorsChanged(Control):
    """From a parent: its present root path."""

    wire_name = "dimi.ancestors"
    root_path: RootPath


@attrs.define
class Leave(Control):
    """A child leaves. With `moved` it has another parent, and with `away` it will be back."""

    wire_name = "dimi.leave"
    moved: bool = False
    away: bool = False


@attrs.define
class Dismiss(Control):
    """A parent drops its child, which should find another parent."""

    wire_name = "dimi.dismiss"


@attrs.define
class Destroy(Control):
    """From a parent: the producer has ended the channel or, with `gone`, the root is lost."""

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
    """One message of the stream. `path` lists the members that it has passed through.

    `produced` and `sent` are wall-clock times: at the producer, and at the last member of `path`.

    With a `count` above one it is a *run* of so many messages without keys, from `number` on, and
    `body` is the list of their bodies, encoded.
    """

    wire_name = "dimi.data"
    incarnation: int
    number: int
    key: str | None
    produced: float
    sent: float
    path: tuple[str, ...]
    body: bytes
    filtered: bool = False
    count: int = 1

    #: Lower layers need not report its loss: `stream` fetches it again, or reports a gap.
    is_message = False


@attrs.define
class Fetch(Control):
    """Asks a parent for the stream from `start` on. None means from when it accepted the child.

    `run_limit` is the size in bytes of the largest run that the child takes.
    """

    wire_name = "dimi.fetch"
    incarnation: int
    start: int | None
    run_limit: int = 0


@attrs.define
class Refetch(Control):
    """Asks for these ranges of sequence numbers to be sent again: a negative acknowledgement."""

    wire_name = "dimi.refetch"
    incarnation: int
    ranges: list[int]


@attrs.define
class Span(Control):
    """Tells a child how far the stream goes, so that it notices the loss of the last messages.

    The parent has sent the numbers in [`start`, `sent`), and its own stream ends before `head`.
    With `final`, nothing will follow. With `flushing`, a closing unit is waiting for `Progress`.
    """

    wire_name = "dimi.span"
    incarnation: int
    start: int
    sent: int
    head: int
    final: bool = False
    flushing: bool = False


@attrs.define
class Skip(Control):
    """A parent cannot send the numbers in [`start`, `end`).

    The ranges in `obsolete` were superseded by later values of their keys, and are no loss. With
    `never_had`, the messages predate the parent's joining, so the root may still have them.
    """

    wire_name = "dimi.skip"
    incarnation: int
    start: int
    end: int
    obsolete: list[int]
    never_had: bool = False


@attrs.define
class Progress(Control):
    """A child's cumulative acknowledgement, for itself and for its subtree.

    The child has every message before `head`, every unit of its subtree those before `safe`, and
    every application there those before `read`. The subtree has `consumers` applications, of which
    `behind` are lagging but still advancing, and `stalled` are lagging and have stopped.
    """

    wire_name = "dimi.progress"
    incarnation: int
    head: int
    safe: int
    read: int
    consumers: int
    behind: int
    stalled: int
    #: The edges of the latest ranges of messages that a failed unit of the subtree never confirmed.
    abandoned: list[int] | None = None


# Filters


@attrs.define
class Propose(Control):
    """Asks a peer whether it can undo this filter."""

    wire_name = "dimi.propose"
    filter: str


@attrs.define
class Agree(Control):
    """The answer to `Propose`. Sent again, it asks the sender to forget its reference message."""

    wire_name = "dimi.agree"
    filter: str
    able: bool


@attrs.define
class Filtered(Sendable):
    """An event, compressed by a filter into `data`.

    Of a `Data` event only the body is compressed, and `envelope` is the event without its body.
    For any other event, `envelope` is empty. `size` and `checksum` (CRC-32) are the original's.

    `reference` is the serial of the message that it was compressed against. It has a `serial` of
    its own if later messages will be compressed against it. In both fields, 0 means none.
    """

    wire_name = "dimi.filtered"
    filter: str
    envelope: bytes
    data: bytes
    size: int
    checksum: int
    reference: int = 0
    serial: int = 0

    @property
    def is_message(self) -> bool:
        return not self.envelope


# Mobility


@attrs.define
class Enter(Control):
    """From a node to its base: join the channel that `contacts` name, on the node's behalf.

    `base` is the address by which the node knows the base, and `Admitted` repeats it. A node that
    has been in the channel before gives its `descriptor`, and in `since` the first number it lacks.
    """

    wire_name = "dimi.enter"
    base: str
    contacts: tuple[str, ...]
    persist: bool
    descriptor: ChannelDescriptor | None = None
    since: int | None = None


@attrs.define
class Open(Control):
    """From a node to its base: be the root of the node's new channel."""

    wire_name = "dimi.open"
    base: str
    descriptor: ChannelDescriptor


@attrs.define
class Admitted(Control):
    """Grants an `Enter` or an `Open`. `member` is the base's member in the channel."""

    wire_name = "dimi.admitted"
    base: str
    member: str


@attrs.define
class Denied(Control):
    """Refuses an `Enter` or an `Open`. `error` is the name of a `DimiError` class."""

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

    #: Lower layers need not report its loss: the producer keeps it until `Taken`.
    is_message = False


@attrs.define
class Poll(Control):
    """A mobile producer has uploaded `count` messages, and asks the root for a `Taken`.

    With `last`, it ends the channel instead.
    """

    wire_name = "dimi.poll"
    root: str
    incarnation: int
    count: int
    last: bool = False


@attrs.define
class Taken(Control):
    """The root acknowledges the first `count` uploads.

    With `resend`, later ones were lost. With `over`, the channel no longer exists.
    """

    wire_name = "dimi.taken"
    incarnation: int
    count: int
    resend: bool = False
    over: bool = False


def buffered_size(message: Data | Upload) -> int:
    """The bytes that a message counts for in a buffer."""
    return len(message.body) + OVERHEAD * (message.count if isinstance(message, Data) else 1)


# Discovery


@attrs.frozen
class Resource:
    """Something that `find` can discover. A directory lists it for `lease` seconds at a time."""

    type: str
    url: str
    description: str = ""
    lease: float = 60.0
    properties: dict[str, str] = attrs.Factory(dict)


@attrs.define
class Announcement(Control):
    """Adds a resource to a directory, or renews it. A lease of zero withdraws it."""

    wire_name = "dimi.announcement"
    resource: Resource


@attrs.define
class Query(Control):
    """Asks a directory for the resources of `type` whose properties include `criteria`.

    While `ttl` is above zero, the directory passes it on to its neighbours with one less.
    """

    wire_name = "dimi.query"
    asker: str
    token: int
    ttl: int
    type: str
    timeout: float
    criteria: dict[str, str]


@attrs.define
class Answer(Control):
    """A directory's matches for the `Query` with this `token`, sent straight to the asker."""

    wire_name = "dimi.answer"
    token: int
    resources: list[Resource]
