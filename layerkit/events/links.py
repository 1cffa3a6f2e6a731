"""The events by which layers work with a transport and its links."""

from __future__ import annotations

import attrs

from layerkit.kernel import Event, Sendable


@attrs.define
class Listen(Event):
    """Down: also listen on this port. A node that was given no address moves there."""

    port: int
    host: str | None = None


@attrs.define
class Connect(Event):
    """Down: keep a link to `peer`, making it again whenever it breaks, until `Disconnect`."""

    peer: str


@attrs.define
class Disconnect(Event):
    """Down: this channel has no more use for its link to `peer`."""

    peer: str


@attrs.define
class LinkUp(Event):
    """Up: this channel has a working link to `peer`. It is `accepted` if the peer dialled."""

    peer: str
    accepted: bool = attrs.field(default=False, eq=False)


@attrs.define
class LinkDown(Event):
    """Up: the link to `peer` is gone, or could not be made. What was in it may be lost.

    `failed` is false if it was closed in good order. `absent` is true if the peer's node is
    there, but the channel is not.
    """

    peer: str
    reason: str
    failed: bool = True
    absent: bool = False


@attrs.define
class Receiving(Event):
    """Up, a few times a second: part of a large event has come from `peer`.

    It is a sign of life, since the peer's heartbeats may be queued behind that event.
    """

    peer: str


@attrs.define
class AddressQuery(Event):
    """Down: under which other `addresses` has `peer` been found? Read the answer in `ctx.soon`.

    It is `guarded` if `secure` gave it. Then the peer has no others.
    """

    peer: str
    addresses: list[str] = attrs.Factory(list)
    guarded: bool = False


@attrs.define
class MessagesFor(Event):
    """Down: the control events that follow for `peer` hold a message, which is for no other."""

    peer: str


@attrs.define
class Suspect(Event):
    """Up, from a failure detector: `peer` has been silent for too long."""

    peer: str


@attrs.define
class Alive(Event):
    """Up, from a failure detector: `peer` is heard from, for the first time or again."""

    peer: str


@attrs.define
class StackMismatch(Event):
    """Down: `peer` sent what this stack cannot use. A transport that can tells it so."""

    peer: str
    detail: str


@attrs.define
class Medium(Event):
    """Up, as a datagram channel opens: what its link can do."""

    reports_failure: bool
    #: Whether one transmission reaches every neighbour, as on a radio or in an IP group.
    broadcasts: bool = False
    #: Whether only the neighbours in a given list are heard.
    enclosed: bool = False


@attrs.define
class Overheard(Event):
    """Up: `event` went from its `source` to its `to`, and was heard here in passing."""

    event: Sendable


@attrs.define
class SendFailed(Event):
    """Up: the link gave up on `event`, which is as the transport was given it."""

    event: Sendable
    reason: str
