"""What `fifo` sends.

Each end of a link draws a token, and takes only packets that bear it, as with SCTP's verification
tag. A link that breaks gets new tokens, so nothing from an earlier link or incarnation is taken.
"""

from __future__ import annotations

import attrs

from layerkit.kernel import Sendable


@attrs.define
class FifoOpen(Sendable):
    """Opens the link and this channel on it. Later it serves as a keep-alive and a window probe.

    `mine` is the sender's token, and `yours` the receiver's.
    """

    wire_name = "fifo.hello"
    is_control = True
    mine: int
    #: Zero until it is known.
    yours: int
    #: Whether the channel is open at this end, and whether this end wants an answer.
    is_open: bool
    asks: bool


@attrs.define
class FifoData(Sendable):
    """Segment `number` of the stream. `stamp` counts transmissions, retransmissions included, so
    that an acknowledgement shows which of them it answers."""

    wire_name = "fifo.data"
    token: int
    number: int
    stamp: int
    events: list[bytes]


@attrs.define
class ControlData(FifoData):
    """`FifoData` that holds nothing of the application's, or that is being sent again."""

    wire_name = "fifo.more"
    is_control = True


@attrs.define
class Ack(Sendable):
    """The segments that have `arrived`, as the edges of `Ranges`; how many of them were `taken`,
    that is passed up; and the latest `stamp` that was seen."""

    wire_name = "fifo.ack"
    is_control = True
    token: int
    arrived: list[int]
    taken: int
    stamp: int


@attrs.define
class Close(Sendable):
    """This channel is done with the link."""

    wire_name = "fifo.bye"
    is_control = True
    token: int


@attrs.define
class Reset(Sendable):
    """There is no link here with the token that you used."""

    wire_name = "fifo.unknown"
    is_control = True
    token: int
