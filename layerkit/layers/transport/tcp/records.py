"""What the two ends of a link say to each other on lane 0."""

from __future__ import annotations

import functools

import attrs

from layerkit.kernel import Sendable
from layerkit.wire.codec import Codec


@attrs.define
class Hello(Sendable):
    """From the dialler. `wanted` is who it thinks it has reached, and `dial` counts its hellos."""

    wire_name = "tcp.hello"
    address: str
    incarnation: int
    wanted: str
    dial: int
    timeout: float


@attrs.define
class Identity(Sendable):
    """The answer to a `Hello` that used another name, or that came from this very node."""

    wire_name = "tcp.identity"
    address: str
    incarnation: int


@attrs.define
class Welcome(Sendable):
    """The link stands. Any `Hello` from this side with a `dial` up to `dials` is stale."""

    wire_name = "tcp.welcome"
    incarnation: int
    dials: int
    timeout: float


@attrs.define
class Crossed(Sendable):
    """Both sides dialled at once, and the other connection is the one to keep."""

    wire_name = "tcp.crossed"


@attrs.define
class Offer(Sendable):
    """This side has `channel` and takes its frames on `lane`. `answers` is the lane of the
    offer that this one replies to, or zero. `wants` is the other side's channel, if that has
    another name."""

    wire_name = "tcp.offer"
    channel: str
    lane: int
    window: int
    max_frame: int
    answers: int
    wants: str = ""


@attrs.define
class Absent(Sendable):
    """There is no channel here by the name that the offer of `lane` wants."""

    wire_name = "tcp.absent"
    lane: int


@attrs.define
class Withdraw(Sendable):
    """The channel that this side offered on `lane` has closed."""

    wire_name = "tcp.withdraw"
    channel: str
    lane: int


@attrs.define
class Confirm(Sendable):
    """Acknowledge now what you have taken."""

    wire_name = "tcp.confirm"


@attrs.define
class Complaint(Sendable):
    """What you send on `channel` does not fit the stack here."""

    wire_name = "tcp.complaint"
    channel: str
    detail: str


@attrs.define
class Idle(Sendable):
    """May the link close? This side sends no data until it has a `Verdict`."""

    wire_name = "tcp.idle"


@attrs.define
class Verdict(Sendable):
    wire_name = "tcp.verdict"
    close: bool


@functools.cache
def codec() -> Codec:
    handshake = [Hello, Identity, Welcome, Crossed]
    return Codec([*handshake, Offer, Absent, Withdraw, Confirm, Complaint, Idle, Verdict])
