"""What `dsr`, `flood` and `walk-pubsub` share: delivery that may lose, but never duplicates."""

from __future__ import annotations

from typing import ClassVar

import attrs

from layerkit.events import PauseReading, ResumeReading
from layerkit.kernel import Context, Event, Layer, Message, Sendable, Stop, down
from layerkit.layers.common.delivery import DeliveryQueue
from layerkit.properties import ORDERED, RELIABLE
from layerkit.toolkit import DuplicateFilter
from layerkit.toolkit.duplicates import Origin, new_incarnation

#: Bytes that are kept for an application that is not reading.
CAPACITY = 512 * 1024


@attrs.define
class BestEffortLayer(Layer):
    """Numbers what it sends, so that a receiver can drop duplicates and old values of a key."""

    spoils: ClassVar[tuple[str, ...]] = (RELIABLE, ORDERED)
    hides: ClassVar[tuple[type[Event], ...]] = (Sendable,)
    shareable = False
    #: Bytes of each packet that are set aside for the layer's own fields.
    overhead: ClassVar[int]

    _ctx: Context = attrs.field(init=False)
    _incarnation: int = attrs.field(init=False)
    _number: int = attrs.field(default=-1, init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _delivery: DeliveryQueue = attrs.field(init=False)

    def payload_limit(self, below: int) -> int:
        return max(below - self.overhead, 0)

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation = ctx, new_incarnation(ctx)
        self._delivery = DeliveryQueue(ctx, CAPACITY)

    @down(PauseReading, ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> Stop | None:
        self._delivery.pause(isinstance(event, PauseReading))

    def _next_id(self) -> tuple[str, int, int]:
        """This node's address, its incarnation, and the next sequence number."""
        self._number += 1
        return self._ctx.address, self._incarnation, self._number

    def _deliver(self, event: Sendable, size: int, origin: Origin, number: int) -> None:
        """Pass up an event that is no duplicate. Only messages wait for a slow application, and
        above a broadcast their wrappers: other events may be for a layer above to relay."""
        if isinstance(event, Message) or ("group" in self.gives and not event.is_control):
            self._delivery.deliver(event, size, origin, number)
        else:
            event.source = origin[0]
            self._ctx.up(event)
