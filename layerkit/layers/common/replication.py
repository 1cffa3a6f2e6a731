"""The events between the application and the layers that keep replicas equal."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import Call, Event, Message, MessageCall, Sendable

from .members import View


@attrs.define
class Submitted(Message):
    """A message whose sender waits for its own delivery, and knows it by `ticket`."""

    wire_name = "submitted"
    ticket: int = 0


@attrs.define
class Reset(Event):
    """Down: a majority is lost for good, so let this node's view be primary, from the best state
    in it. Messages that only the lost members held are gone. In a primary it does nothing."""


@attrs.define
class KeepsState(Event):
    """Down: the application has a state, and can give snapshots of it."""


@attrs.define
class Submit(MessageCall[Any]):
    """Down, from `submit`: send `message` to all, and answer with what `on_message` returns for
    it on this node."""

    if_abandoned = "the message may still be applied"
    needs_callbacks = True


@attrs.define
class TakeSnapshot(Call[Any]):
    """Up: answer with the state after all that has been delivered so far. `state.snapshot` does."""


@attrs.define
class Restore(Call[Any]):
    """Up: replace the state with `snapshot` before handling anything later, as `state.restore`
    does."""

    snapshot: Any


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
