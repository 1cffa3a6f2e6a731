"""Per-sender (FIFO) order over a broadcast that keeps none.

Each message gets a number, and a receiver holds those that come early. The difficulty is that some
numbers never come, although nothing is wrong. Each of the three causes is dealt with by itself:

- Obsolete messages are purged on the way. So the sender lists, in each header, the numbers that
  have become obsolete since its last message without a key. Such a message is never purged, and
  neither is the latest one, so the list reaches every receiver.
- A latecomer is not sent what went before it. So each header says when the message before it was
  sent, from which a receiver can tell that nothing earlier is owed to it.
- A filter below withholds what does not match. So the subscription is widened to everything, and
  the application's own filter is applied above this layer.

Whatever else is missing has been lost, and is given up after `wait`.
"""

from __future__ import annotations

from typing import Any

import attrs

from layerkit import events
from layerkit.filters import EVERYTHING, NOTHING
from layerkit.kernel import (
    STOP,
    Context,
    Duration,
    Layer,
    Sendable,
    Size,
    Stop,
    down,
    header_on,
    param,
    up,
)
from layerkit.kernel.events import ChannelClose, key_of
from layerkit.kernel.notices import Gap
from layerkit.properties import ORDERED, PUBSUB, UNIQUE
from layerkit.toolkit import BoundedMap, Ranges
from layerkit.toolkit.duplicates import MAX_ORIGINS, Origin, new_incarnation

from .sequences import MAX_LISTED, Header, InboundSequence, OutboundSequence

#: Seconds to wait for a missing message, unless `wait` is set: where the stack repairs, and not.
WAIT_FOR_REPAIR, WAIT = 30.0, 2.0
#: Destinations with a sequence of their own. One that is forgotten starts a new sequence.
MAX_DESTINATIONS = 4096
#: What a held event is taken to cost besides its bytes.
OVERHEAD = 300


@attrs.define
class Obsoleted(Sendable):
    """Lists obsolete numbers, when a run of messages with keys has left too many for a header."""

    wire_name = "sender-order.obsolete"
    incarnation: int
    edges: list[int]

    @property
    def is_message(self) -> bool:
        return False


@attrs.define
class SenderOrder(Layer):
    """Delivers each sender's messages in the order in which they were sent, over any broadcast.

    It does not wait for messages that became obsolete, or that were sent before this node joined.
    One that is lost holds up its sender's later ones for `wait`, and is then a `Gap`. For every
    message that it passes over, the layers above get `Skipped`. Messages to all, and those to one
    node, are separate sequences. Every subscriber must see every number, so a stack below no longer
    routes by filter. Over links that keep order already, it does nothing.
    """

    provides = (Obsoleted, events.Skipped)
    gives = (ORDERED, UNIQUE)
    spoils = (PUBSUB,)
    hides = (header_on(Sendable),)
    shareable = False

    wait: Duration | None = param(
        None,
        "how long a missing message is awaited; by default 30s if the stack repairs, or else 2s",
        least=0.01,
    )
    capacity: Size = param(
        32 * 2**20, "the most bytes held; beyond it, waits end early", least=1, live=True
    )

    _ctx: Context = attrs.field(init=False)
    _needed: bool = attrs.field(default=True, init=False)
    _wait: float = attrs.field(default=WAIT, init=False)
    _outbound: BoundedMap[str | None, OutboundSequence] = attrs.field(init=False)
    _inbound: BoundedMap[Origin, InboundSequence] = attrs.field(init=False)
    #: The sequences that hold something, the one that has done so for longest first.
    _stalled: dict[InboundSequence, None] = attrs.field(factory=dict, init=False)
    _held_bytes: int = attrs.field(default=0, init=False)
    #: Since when messages have been owed to this node, and whether it has any subscription.
    _since: float = attrs.field(default=0.0, init=False)
    _subscribed: bool = attrs.field(default=False, init=False)
    _awaits_subscription: bool = attrs.field(default=False, init=False)
    _joined: bool = attrs.field(default=False, init=False)
    _paused: bool = attrs.field(default=False, init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx, below = ctx, ctx.below
        self._needed, self._since = not below >= {"ordered", "unique"}, ctx.now
        self._wait = self.wait or (WAIT_FOR_REPAIR if below & {"reliable", "repaired"} else WAIT)
        self._outbound = BoundedMap(MAX_DESTINATIONS)
        self._inbound = BoundedMap(MAX_ORIGINS, lambda _, sequence: self._give_up_all(sequence))

    def stats(self) -> dict[str, Any]:
        held = sum(len(each.held) for each in self._stalled)
        return {"held": held, "buffered_bytes": self._held_bytes, "senders": len(self._inbound)}

    @down(Sendable)
    def number(self, event: Sendable, ctx: Context) -> None:
        if not self._needed:
            return
        if event.is_control:
            event.push(None)
            return
        if (sequence := self._outbound.get(event.to)) is None:
            sequence = self._outbound[event.to] = OutboundSequence(new_incarnation(ctx), ctx.now)
        if (overflow := sequence.take_overflow()) is not None:
            ctx.down(Obsoleted(sequence.incarnation, overflow.edges, to=event.to))
        event.push(sequence.next_header(key_of(event), ctx.now))

    @up(Sendable)
    def order(self, event: Sendable, ctx: Context) -> Stop | None:
        if not self._needed or (header := event.pop(Header | None)) is None:
            return None
        sequence = self._sequence(event, header.incarnation)
        if sequence.has_passed(header.number):
            return self._too_late(event, header, sequence)
        in_turn = header.number == sequence.next
        size = 0 if in_turn else len(ctx.encode(event)) + OVERHEAD
        sequence.hold(event, header, size, ctx.now)
        self._held_bytes += size
        self._advance(sequence)
        while self._held_bytes > self.capacity:
            self._give_up(next(iter(self._stalled)))
        return STOP

    @up(Obsoleted)
    def obsoleted(self, event: Obsoleted, ctx: Context) -> Stop:
        sequence = self._sequence(event, event.incarnation)
        sequence.note_obsolete(Ranges.from_wire(event.edges, 2 * MAX_LISTED))
        self._advance(sequence)
        return STOP

    @down(events.Subscribe)
    def widen(self, event: events.Subscribe, ctx: Context) -> None:
        subscribed = event.filter != NOTHING
        if "pubsub" in ctx.below:
            self._awaits_subscription |= subscribed and not self._subscribed
            self._subscribed, event.filter = subscribed, EVERYTHING if subscribed else NOTHING

    @up(events.Joined, events.Subscribed)
    def start(self, event: events.Joined | events.Subscribed, ctx: Context) -> None:
        """What was sent before now is not owed to this node."""
        if isinstance(event, events.Joined) and not self._joined:
            self._joined, self._since = True, ctx.now
        elif isinstance(event, events.Subscribed) and self._awaits_subscription:
            self._awaits_subscription, self._since = False, ctx.now
            for sequence in self._inbound.values():
                sequence.started = False

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> None:
        self._paused = isinstance(event, events.PauseReading)
        for sequence in self._stalled:
            self._set_alarm(sequence, ctx.now)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        for sequence in list(self._stalled):
            self._give_up_all(sequence)

    def _sequence(self, event: Sendable, incarnation: int) -> InboundSequence:
        origin = event.source or "", incarnation
        sequence = self._inbound.get(origin) or InboundSequence(self._ctx, origin[0])
        self._inbound.refresh(origin, sequence)
        return sequence

    def _too_late(self, event: Sendable, header: Header, sequence: InboundSequence) -> Stop:
        if sequence.was_wrongly_skipped(header, self._since):
            self._ctx.notify(Gap(sequence.source, 1))
        return self._ctx.drop(event, "too_late")

    def _advance(self, sequence: InboundSequence) -> None:
        """Pass up what is in turn, and wait for what is missing."""
        ctx = self._ctx
        if sequence.held and sequence.gap_is_from_before(self._since):
            self._skip(sequence, "early")
        while sequence.held:
            if sequence.next in sequence.held:
                event, size = sequence.take()
                self._held_bytes -= size
                ctx.up(event)
            elif count := sequence.skip_obsolete():
                ctx.up(events.Skipped(sequence.source, count, "obsolete"))
            else:
                self._stalled.setdefault(sequence)
                if not sequence.alarm.is_set or not sequence.started:
                    self._set_alarm(sequence, sequence.waiting_since)
                return
        self._stalled.pop(sequence, None)
        sequence.alarm.cancel()

    def _set_alarm(self, sequence: InboundSequence, since: float) -> None:
        """While the application is not reading, the layers below may hold what is missing."""
        sequence.alarm.cancel()
        if not self._paused:
            left = since + sequence.patience(self._since, self._wait) - self._ctx.now
            sequence.alarm.set(left, lambda: self._give_up(sequence))

    def _give_up(self, sequence: InboundSequence) -> None:
        self._skip(sequence, "early" if sequence.gap_may_be_from_before(self._since) else "lost")
        self._advance(sequence)

    def _give_up_all(self, sequence: InboundSequence) -> None:
        while sequence.held:
            self._give_up(sequence)

    def _skip(self, sequence: InboundSequence, reason: events.SkipReason) -> None:
        count = sequence.skip_gap(presumed_early=reason == "early")
        if reason == "lost":
            self._ctx.drop(None, "missed", count.lost)
            self._ctx.notify(Gap(sequence.source, count.lost))
        self._ctx.up(events.Skipped(sequence.source, count.all, reason))
