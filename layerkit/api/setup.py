"""What an application gives a channel as it opens."""

from __future__ import annotations

from collections.abc import Callable, Container
from typing import Any

import attrs

from layerkit.kernel import Event

from .callbacks import OnMessage


@attrs.frozen
class Setup:
    on_message: OnMessage | None = None
    #: The callbacks for calls and indications, each with the class that it takes.
    on: tuple[tuple[type[Event], Callable[[Any], object]], ...] = ()
    #: Returns the events to send down before `Join`.
    opening: Callable[[], list[Event]] = list
    #: Takes the stack's link properties, and raises `ConfigError` if they will not do.
    check: Callable[[Container[str]], object] = bool
