"""The events between `Replica` and the group's other layers."""

from __future__ import annotations

import attrs

from layerkit.events import View
from layerkit.kernel import Event, Message, Sendable


@attrs.define
class Submitted(Message):
    """A message whose sender waits for its own delivery, and knows it by `ticket`."""

    wire_name = "submitted"
    ticket: int = 0


@attrs.define
class KeepsState(Event):
    """Down: the application has a state, and can give snapshots of it."""


@attrs.define
class StateLost(Event):
    """Down: the application's state can no longer be trusted. It needs another; or, for the reason
    given, it leaves `for_good`."""

    for_good: str | None = None


@attrs.define
class Reinstate(Event):
    """Up: a reset has found no better state than the one that was given up for lost."""


@attrs.define
class Subsumed(Event):
    """Up: this node's own `message` will not be delivered here, because the state that it has just
    been given includes it."""

    message: Sendable


@attrs.define
class Belated(Event):
    """Up: the messages from here to the next primary view belong to `view`."""

    view: View
