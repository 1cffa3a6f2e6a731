"""What `presence` sends."""

from __future__ import annotations

import enum

import attrs

from layerkit.kernel import Sendable


class Status(enum.IntEnum):
    """What is known of a member. At one version a later status overrides an earlier one, and only
    a higher version leads back to ALIVE."""

    ALIVE = 0
    #: Another member takes it to be gone. It is still in the view.
    DOUBTED = 1
    FAILED = 2
    CLOSED = 3


@attrs.frozen
class Record:
    address: str
    incarnation: int
    #: It starts from the wall clock, so that a restarted node's is mostly higher at once.
    version: int
    status: Status
    meta: bytes = b""

    @property
    def is_member(self) -> bool:
        return self.status <= Status.DOUBTED

    def overrides(self, other: Record | None) -> bool:
        return other is None or (self.version, self.status) > (other.version, other.status)


@attrs.define
class PresenceEvent(Sendable):
    """Each is a sign of life from this incarnation of its source. An observer's is zero."""

    wire_name = "presence"
    is_control = True
    incarnation: int


@attrs.define
class Ping(PresenceEvent):
    wire_name = "presence.ping"


@attrs.define
class Pong(PresenceEvent):
    wire_name = "presence.pong"
    checksum: int


@attrs.define
class ProbeRequest(PresenceEvent):
    """Asks the receiver to ping these members, and to report."""

    wire_name = "presence.probe"
    members: list[str]


class Finding(enum.IntEnum):
    REACHED = 0
    SILENT = 1
    #: The link to it broke, or could not be made.
    REFUSED = 2


@attrs.define
class ProbeReport(PresenceEvent):
    wire_name = "presence.report"
    members: list[str]
    finding: Finding


@attrs.define
class News(PresenceEvent):
    wire_name = "presence.news"
    records: list[Record]


@attrs.define
class ListRequest(PresenceEvent):
    """Asks for the receiver's whole list. `own` is the sender's record, unless it observes."""

    wire_name = "presence.ask"
    own: Record | None
    serial: int


@attrs.define
class ListPage(PresenceEvent):
    wire_name = "presence.page"
    serial: int
    index: int
    count: int
    records: list[Record]
