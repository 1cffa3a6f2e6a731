"""The events of flow control: two that hold a sender back, and two that stop the reading."""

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
