"""What `frag` sends. Layers below it that count unconfirmed messages need to know it."""

from __future__ import annotations

import attrs

from layerkit.kernel import Sendable


@attrs.define
class Fragment(Sendable):
    """`subject` stands for the event's key, where a layer below may purge obsolete pieces."""

    wire_name = "frag"
    serial: int
    index: int
    count: int
    data: bytes
    subject: int | None = None

    @property
    def is_message(self) -> bool:
        return self.index == self.count - 1
