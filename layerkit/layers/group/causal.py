"""Causal order, by vector clocks."""

from __future__ import annotations

from collections import deque
from typing import Any

import attrs

from layerkit.kernel import STOP, Context, Layer, Malformed, Sendable, Stop, down, header_on, up
from layerkit.kernel.notices import Gap
from layerkit.properties import CAUSAL, VIEW_SYNCHRONY

from .events import AgreedView, keeps_one_history


@attrs.define
class Causal(Layer):
    """Delivers a message only after all that its sender had delivered before sending it.

    Each carries how many of every member's messages that was, in this view. If a cause is lost
    with its sender when the view ends, so are the messages that wait for it, with a `Gap`.
    """

    gives = (CAUSAL,)
    needs = (VIEW_SYNCHRONY,)
    hides = (header_on(Sendable),)
    shareable = False

    _epoch: int = attrs.field(default=0, init=False)
    _places: dict[str | None, int] = attrs.field(factory=dict, init=False)
    _delivered: list[int] = attrs.field(factory=list, init=False)
    #: Each sender's messages that are waiting, with their clocks.
    _waiting: list[deque[tuple[Sendable, list[int]]]] = attrs.field(factory=list, init=False)

    def stats(self) -> dict[str, Any]:
        return {"held": sum(map(len, self._waiting))}

    @down(Sendable)
    def stamp(self, event: Sendable, ctx: Context) -> None:
        if event.to is None and not event.is_control:
            event.push((self._epoch, self._delivered[:]))

    @up(Sendable)
    def receive(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None or event.is_control:
            return None
        epoch, clock = event.pop(tuple[int, list[int]])
        if epoch != self._epoch:  # It came too late for its view, all of which has been delivered.
            clock = []
        elif len(clock) != len(self._delivered):
            raise Malformed("its clock does not fit the view")
        self._waiting[self._places[event.source]].append((event, clock))
        while self._deliver_some(ctx):
            pass
        return STOP

    @up(AgreedView)
    def view_changed(self, event: AgreedView, ctx: Context) -> None:
        for name, waiting in zip(self._places, self._waiting, strict=True):
            if waiting:
                ctx.drop(None, "cause_lost", len(waiting))
                if not keeps_one_history(ctx):
                    ctx.notify(Gap(name or "", len(waiting)))
        self._epoch = event.view.epoch
        self._places = {name: place for place, name in enumerate(event.view.members)}
        self._delivered, self._waiting = [0] * len(self._places), [deque() for _ in self._places]

    def _deliver_some(self, ctx: Context) -> bool:
        delivered, progressed = self._delivered, False
        for sender, waiting in enumerate(self._waiting):
            while waiting and all(map(int.__le__, waiting[0][1], delivered)):
                delivered[sender] += 1
                ctx.up(waiting.popleft()[0])
                progressed = True
        return progressed
