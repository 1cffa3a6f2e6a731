"""The events that hold a sender back, stop the reading, and empty a channel that is closing."""

from __future__ import annotations

import attrs

from .events import Event


@attrs.define
class Blocked(Event):
    """Up: send nothing more to `peer` until `Writable`. With no peer, send nothing at all.

    What is already on its way is still taken. With `shed`, the application does not wait when
    its own backlog is full, but gives up the oldest message in it.
    """

    peer: str | None
    shed: bool = False


@attrs.define
class Writable(Event):
    """Up: ends a `Blocked`. It also comes when the link is lost."""

    peer: str | None


@attrs.define
class PauseReading(Event):
    """Down: the application is not keeping up. Deliver no more until `ResumeReading`."""


@attrs.define
class ResumeReading(Event):
    """Down: ends a `PauseReading`."""


@attrs.define
class Closing(Event):
    """Down, once: the application has called `close`. The layers still work until `ChannelClose`,
    and one with something to finish takes `ctx.hold_close()`."""


@attrs.define
class Leaving(Event):
    """Down, once, when a closing channel has nothing left to send or to answer: the moment for a
    layer's last word. To await the reply, take `ctx.hold_close()`, and release it within `seconds`.
    It does not come if `close` has run out of time."""

    seconds: float


@attrs.define
class Flush(Event):
    """Down, repeatedly, while a channel closes: send at once, and count what is not yet safe.

    A layer that can tell for itself whether the application's messages are safe stops it.
    """

    left: int = 0
    #: Messages that layers hold and have never passed down, which no lower layer can count.
    held_above: int = 0

    def report(self, left: int) -> None:
        """Report unconfirmed messages. Layers may count the same ones, so the largest figure
        stands, not the sum."""
        self.left = max(self.left, left)
