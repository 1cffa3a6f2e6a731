"""What `secure` sends."""

from __future__ import annotations

import attrs

from layerkit.kernel import Sendable


@attrs.define
class Greeting(Sendable):
    """A `Terms`, sealed under each of the sender's secrets."""

    wire_name = "secure.greeting"
    is_control = True
    nonce: bytes
    boxes: list[bytes]


@attrs.define
class NoCommonSecret(Sendable):
    """No secret here opens your greeting. Anyone could say so, so it is only ever reported."""

    wire_name = "secure.denied"
    is_control = True


@attrs.define
class Sealed(Sendable):
    """Numbers start at 1. A zero is a *prompt*, which says: I cannot open what you sent to me, or
    `to_all`, so greet me. To the first release it is a bad packet, which has the same effect."""

    wire_name = "secure"
    to_all: bool
    number: int
    box: bytes


@attrs.define
class SealedControl(Sealed):
    wire_name = "secure.c"
    is_control = True


@attrs.define
class SealedBatch(Sealed):
    """Its box holds a list of `count` encoded messages. It goes only to a peer that has said that
    it `reads_batches`."""

    wire_name = "secure.b"
    count: int

    @property
    def carried_messages(self) -> int:
        return self.count


@attrs.frozen(repr=False)
class Terms:
    address: str
    channel: str
    #: A nonce to be echoed, unless no answer is wanted; and the echo of the receiver's.
    challenge: bytes
    echo: bytes
    #: Whether the sender has accepted the receiver's keys.
    accepted: bool
    #: For this peer, and for the sender's broadcasts; each with the packets that it has sealed.
    keys: tuple[tuple[bytes, int], tuple[bytes, int]]
    #: Where else the sender listens. The first release does not say.
    addresses: list[str] | None = None
    #: Whether it is broadcast, to make those greet that cannot open the sender's broadcasts.
    invites: bool = False
    reads_batches: bool = False
