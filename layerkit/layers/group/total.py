"""Total order, from a sequencer."""

from __future__ import annotations

from collections import deque
from typing import Any

import attrs

from layerkit.kernel import SPLIT, STOP, Batch, Context, Layer, Malformed, Sendable, Stop, up
from layerkit.properties import TOTAL, VIEW_SYNCHRONY
from layerkit.toolkit import pass_up_all

from .events import AgreedView, keeps_one_history


@attrs.define
class Order(Sendable):
    """The next places go to these senders' next messages: each run is a sender's place in the view,
    and a count."""

    wire_name = "total.order"
    is_control = True
    runs: list[tuple[int, int]]


@attrs.define
class Total(Layer):
    """Delivers the messages of a view in one order on all its members.

    Senders multicast, and the oldest member says in which order it got their messages, for many at
    a time. What it had not ordered when the view ends is delivered sender by sender. So the sides
    of a partition may disagree on the last few, unless `uniform` and `primary` stand above.
    """

    provides = (Order,)
    gives = (TOTAL,)
    needs = (VIEW_SYNCHRONY,)
    hides = ()
    shareable = False

    _places: dict[str | None, int] = attrs.field(factory=dict, init=False)
    #: Each sender's messages that are waiting, and the runs that are waiting for messages.
    _waiting: list[deque[Sendable]] = attrs.field(factory=list, init=False)
    _runs: deque[list[int]] = attrs.field(factory=deque, init=False)
    _is_sequencer: bool = attrs.field(default=False, init=False)
    #: At the sequencer, the runs that it has yet to announce.
    _fresh: list[list[int]] = attrs.field(factory=list, init=False)

    def stats(self) -> dict[str, Any]:
        return {"held": sum(map(len, self._waiting)), "sequencer": next(iter(self._places), None)}

    @up(Sendable)
    def receive(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None or event.is_control:
            return None
        return self._hold([event], ctx)

    @up(Batch)
    def receive_all(self, batch: Batch, ctx: Context) -> Stop | None:
        if batch.to is not None:
            return None
        return self._hold(batch.messages, ctx) if batch.is_message else SPLIT

    def _hold(self, events: list[Sendable], ctx: Context) -> Stop:
        sender = self._places[events[0].source]
        self._waiting[sender] += events
        if self._is_sequencer:
            if not (fresh := self._fresh):
                ctx.soon(self._announce, ctx)
            if fresh and fresh[-1][0] == sender:
                fresh[-1][1] += len(events)
            else:
                fresh.append([sender, len(events)])
        elif self._runs:
            self._deliver(ctx)
        return STOP

    @up(Order)
    def ordered(self, event: Order, ctx: Context) -> Stop:
        """The sequencer too waits for this, which the end of the view may keep from being sent."""
        if not all(0 <= sender < len(self._waiting) and count > 0 for sender, count in event.runs):
            raise Malformed("an order names no sender")
        self._runs.extend(map(list, event.runs))
        self._deliver(ctx)
        return STOP

    @up(AgreedView)
    def view_changed(self, event: AgreedView, ctx: Context) -> None:
        """The members that come here together hold the same messages and runs."""
        if not keeps_one_history(ctx):
            while self._runs:  # The first run's messages went with their sender.
                self._runs.popleft()
                self._deliver(ctx)
        for waiting in self._waiting:
            for message in waiting:
                if keeps_one_history(ctx):
                    ctx.drop(message, "unordered")  # Its sender, if alive, sends it again.
                else:
                    ctx.up(message)
        self._places = {name: place for place, name in enumerate(event.view.members)}
        self._waiting, self._runs, self._fresh = [deque() for _ in self._places], deque(), []
        self._is_sequencer = self._places[ctx.address] == 0

    def _announce(self, ctx: Context) -> None:
        if self._fresh:
            ctx.down(Order([(sender, count) for sender, count in self._fresh]))
            self._fresh = []

    def _deliver(self, ctx: Context) -> None:
        runs = self._runs
        while runs:
            waiting, count = self._waiting[runs[0][0]], runs[0][1]
            taken = min(count, len(waiting))
            pass_up_all(ctx, [waiting.popleft() for _ in range(taken)])
            if taken < count:
                runs[0][1] -= taken
                return
            runs.popleft()
