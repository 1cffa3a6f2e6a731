"""What a channel tells its application besides messages. `str()` of each is a plain sentence."""

from __future__ import annotations

import attrs

from .errors import describe_error


@attrs.frozen
class Notice:
    """The base of all notices."""


@attrs.frozen
class HandlerFailed(Notice):
    """A handler, timer or callback raised. Only the event that it was handling is lost."""

    layer: str
    event: str
    error: BaseException

    def __str__(self) -> str:
        return f"`{self.layer}` failed on {self.event}: {describe_error(self.error)}"


@attrs.frozen
class NotJoined(Notice):
    """No contact has let the channel in yet. It keeps trying."""

    contacts: tuple[str, ...]

    def __str__(self) -> str:
        return f"not joined yet; still trying {', '.join(self.contacts)}"


@attrs.frozen
class Unreachable(Notice):
    """A peer cannot be reached."""

    peer: str
    reason: str

    def __str__(self) -> str:
        return f"cannot reach {self.peer}: {self.reason}"


@attrs.frozen
class Undelivered(Notice):
    """Messages were given up on: `unsent` never left, and `unknown` left but went unconfirmed."""

    peer: str | None
    unsent: int
    unknown: int
    reason: str

    def __str__(self) -> str:
        fates = [f"{self.unsent} not sent"] if self.unsent else []
        fates += [f"{self.unknown} of unknown fate"] if self.unknown else []
        return f"messages for {self.peer or 'the group'}: {', '.join(fates)} ({self.reason})"


@attrs.frozen
class Gap(Notice):
    """`count` messages from `source` were missed and cannot be recovered."""

    source: str
    count: int

    def __str__(self) -> str:
        return f"{self.count} messages from {self.source} were missed and cannot be recovered"


@attrs.frozen
class Mismatch(Notice):
    """A peer's stack does not fit this one."""

    peer: str
    detail: str

    def __str__(self) -> str:
        return f"the stack of {self.peer} does not fit this one: {self.detail}"


@attrs.frozen
class Undecodable(Notice):
    """The channel's codec refused a message from `source`, which is lost."""

    source: str
    cause: Exception

    def __str__(self) -> str:
        text = describe_error(self.cause).partition(": ")[2]
        return f"the codec refused a message from {self.source}: {text[:300]}"


@attrs.frozen
class Refused(Notice):
    """A peer was turned away, for example for a wrong secret, certificate or version."""

    peer: str
    reason: str

    def __str__(self) -> str:
        return f"refused {self.peer}: {self.reason}"


@attrs.frozen
class LocalFault(Notice):
    """This machine is the trouble, and no peer: it has run out of descriptors, for example."""

    reason: str

    def __str__(self) -> str:
        return f"on this machine: {self.reason}"


@attrs.frozen
class InboxFull(Notice):
    """Nobody receives this channel's messages, so it has stopped reading, and calls wait too."""

    count: int

    def __str__(self) -> str:
        return (
            f"the inbox is full with {self.count} messages, so this node reads no more and cannot "
            "answer calls: receive them, give `on_message`, or subscribe only to what you need"
        )


@attrs.frozen
class NoPrimary(Notice):
    """This node's view is not the primary, so nothing is sent or delivered in it."""

    reason: str

    def __str__(self) -> str:
        return f"this view is not the primary: {self.reason}"


@attrs.frozen
class Stalled(Notice):
    """Sending or delivery has stood still for `seconds`. Nothing is lost by that."""

    seconds: float
    reason: str

    def __str__(self) -> str:
        return f"nothing has moved for {self.seconds:g} s: {self.reason}"


@attrs.frozen
class Excluded(Notice):
    """This node is out of its group, or has been. It comes back by itself."""

    reason: str

    def __str__(self) -> str:
        return f"this node has been out of the group: {self.reason}"
