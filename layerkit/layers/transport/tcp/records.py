"""What the two ends of a link say to each other on substream 0."""

from __future__ import annotations

import functools

import attrs

from layerkit.kernel import Sendable
from layerkit.wire.codec import Codec
from layerkit.wire.frames import frame


@attrs.define
class Hello(Sendable):
    """From the dialler. `wanted` is the address that it dialled, and `dial` counts its hellos."""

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
class SimultaneousOpen(Sendable):
    """Both sides dialled at once, and the other connection is the one to keep."""

    wire_name = "tcp.crossed"


@attrs.define
class Offer(Sendable):
    """This side has `channel` and takes its frames on `substream`. `answers` is the substream
    of the offer that this one replies to, or zero. `wants` is the other side's channel, if that
    has another name. `headers` lists its layers that add headers: see `compose.headers`."""

    wire_name = "tcp.offer"
    channel: str
    substream: int
    window: int
    max_frame: int
    answers: int
    wants: str = ""
    headers: tuple[tuple[str, int], ...] = ()


@attrs.define
class Absent(Sendable):
    """There is no channel here by the name that the offer of `substream` wants."""

    wire_name = "tcp.absent"
    substream: int


@attrs.define
class Withdraw(Sendable):
    """The channel that this side offered on `substream` has closed."""

    wire_name = "tcp.withdraw"
    channel: str
    substream: int


@attrs.define
class AckRequest(Sendable):
    """Acknowledge now what you have taken."""

    wire_name = "tcp.confirm"


@attrs.define
class MismatchReport(Sendable):
    """What you send on `channel` does not fit the stack here."""

    wire_name = "tcp.complaint"
    channel: str
    detail: str


@attrs.define
class CloseRequest(Sendable):
    """May the link close? This side sends no data until it has a `CloseReply`."""

    wire_name = "tcp.idle"


@attrs.define
class CloseReply(Sendable):
    """Whether the link may close. It may not if this side still has a use for it."""

    wire_name = "tcp.verdict"
    close: bool


@functools.cache
def codec() -> Codec:
    handshake = [Hello, Identity, Welcome, SimultaneousOpen]
    return Codec(
        [*handshake, Offer, Absent, Withdraw, AckRequest, MismatchReport, CloseRequest, CloseReply]
    )


def framed(record: Sendable) -> bytes:
    return frame(0, 0, codec().encode(record))
