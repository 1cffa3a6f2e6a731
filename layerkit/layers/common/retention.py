"""The events between the application and a layer that gives `retention`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from layerkit.kernel import Event, Message


@attrs.define
class Reserve(Event):
    """Down, before a `Keep`: set aside `size` bytes for `key`, or raise `SendError`. With no size,
    give them up. `was_held` is the answer to whether the key had any."""

    key: str
    size: int | None
    was_held: bool = False


@attrs.define
class Keep(Message):
    """Down: a message to retain or, if it `retracts`, the end of its key's value. It waits its turn
    among other messages, but never leaves the node in this form."""

    wire_name = "retain.keep"
    retracts: bool = False


@attrs.define
class Interested(Event):
    """Down: the application takes what `matches(topic, payload)`, which is now more than before."""

    matches: Callable[[str | None, Any], bool]


@attrs.define
class Replayed(Event):
    """Up: what has just been delivered is state that the application must have to be ready."""
