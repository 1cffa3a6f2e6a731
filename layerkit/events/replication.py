"""The calls between the application and the layers that keep replicas equal."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import Call, Event, MessageCall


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
class Reset(Event):
    """Down: a majority is lost for good, so let this node's view be primary, from the best state
    in it. Messages that only the lost members held are gone. In a primary it does nothing."""
