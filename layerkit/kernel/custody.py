"""Counts the messages that a layer holds, for one that declares `holds_back` but ignores `Flush`.

Without this, `close` could not wait for such messages, and they would be lost in silence.
"""

from __future__ import annotations

from typing import Any

from .events import Message, Sendable


class Custody:
    """Its methods are put into the downward routes, just before and just after the layer."""

    def __init__(self) -> None:
        self.count = 0

    def entered(self, event: Sendable, ctx: Any) -> None:
        self.count += event.is_message

    def left(self, event: Sendable, ctx: Any) -> None:
        """An event of the layer's own may wrap any number of messages, so it stands for all."""
        if event.is_message:
            self.count = max(self.count - 1, 0) if isinstance(event, Message) else 0
