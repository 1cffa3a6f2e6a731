"""The events between the application and a layer that gives `requests`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from layerkit.kernel import Event, Message


@attrs.define(eq=False)
class Ask(Event):
    """Down: send `message` as a request. Either `replied` or `failed` is called, once, with the
    destination, unless the request is withdrawn first."""

    message: Message
    #: Whether a callback waits for it, so that its handler must not wait behind another callback.
    nested: bool
    #: Seconds after which it fails with `TimeoutError`.
    timeout: float
    replied: Callable[[str, Any], object]
    failed: Callable[[str, Exception], object]
    #: The layer's own number for it.
    number: int = 0


@attrs.define
class Withdraw(Event):
    """Down: nobody waits for this request any more."""

    ask: Ask


@attrs.define
class Asked(Event):
    """Up: a request has come. Call `answer` once: with the reply, or with a reason and True if
    there is none."""

    message: Message
    nested: bool
    answer: Callable[[Any, bool], object]
