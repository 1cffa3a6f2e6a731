"""Follows messages from node to node and through the layers, from outside them."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from layerkit.events import Deliver
from layerkit.kernel import Event, Scope, Sendable
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.routing import UP
from layerkit.sim.network import Packet
from layerkit.wire.codec import Codec

from ..run import MARK, Run

#: Steps that are held during a run. Beyond that, only every second message is followed, then
#: every fourth, and so on.
MAX_STEPS = 500_000
#: Steps of one message.
MAX_JOURNEY = 50_000
#: Messages in a page besides those that were asked for, and their steps.
SHOWN, SHOWN_STEPS = 12, 60_000


class JourneyStep(NamedTuple):
    time: float
    node: str
    session: str
    #: `up`, `down`, `dropped`, or `lost` in the network.
    action: str
    #: The event that carried the message, or why it was dropped or lost.
    detail: str
    peer: str | None
    #: Whether this is where a copy came into the node.
    arrives: bool = False


class Journey:
    def __init__(self) -> None:
        self.steps: list[JourneyStep] = []
        #: Steps that did not fit.
        self.omitted = 0
        #: For each node, the lowest place in its stack at which the message was seen going up.
        self.entrances: dict[str, int] = {}


class Follower:
    """An `Observer`. A message is known by its mark, inside whatever events wrap it. So it is
    out of sight below a layer that compresses or encrypts it."""

    def __init__(self, run: Run, wanted: Collection[int]) -> None:
        self.journeys: dict[int, Journey] = {}
        self._run, self._wanted = run, wanted
        self._encode = Codec().encode
        self._stride, self._held = 1, 0

    def handling(self, ctx: Place, direction: int, event: Event) -> None:
        if isinstance(event, Deliver):
            event = event.message
        if not isinstance(event, Sendable):
            return
        node, kind = ctx.address, type(event).__name__
        for journey in self._carried(event):
            if direction != UP:
                self._add(journey, JourneyStep(ctx.now, node, ctx.name, "down", kind, event.to))
                continue
            if arrives := ctx.position >= journey.entrances.get(node, 0):
                journey.entrances[node] = ctx.position
            self._add(
                journey, JourneyStep(ctx.now, node, ctx.name, "up", kind, event.source, arrives)
            )

    def dropped(self, scope: Scope, event: Event | None, reason: str) -> None:
        if isinstance(event, Sendable):
            for journey in self._carried(event):
                step = JourneyStep(
                    scope.now, scope.address, scope.name, "dropped", reason, event.to
                )
                self._add(journey, step)

    def lost(self, packet: Packet, reason: str) -> None:
        data = getattr(packet, "data", None)
        target = None if packet.target is None else packet.target.address
        if packet.windowed and reason == "loss":
            reason = "loss, which the stream repairs"
        step = JourneyStep(
            self._run.sim.now, packet.source.address, "network", "lost", reason, target
        )
        for journey in self._marked(data if isinstance(data, bytes) else b""):
            self._add(journey, step)

    def choose(self, missed: Collection[int]) -> list[int]:
        """The messages to show: those asked for, then some that missed a node, then others."""
        others = sorted(self.journeys.keys() - set(self._wanted))
        failed = _spread([each for each in others if each in missed], SHOWN // 2)
        rest = _spread([each for each in others if each not in failed], SHOWN - len(failed))
        chosen, steps = [each for each in dict.fromkeys(self._wanted) if each in self.journeys], 0
        for number in failed + rest:
            steps += len(self.journeys[number].steps)
            if steps <= SHOWN_STEPS:
                chosen.append(number)
        return chosen

    def _carried(self, event: Sendable) -> Iterator[Journey]:
        try:
            return self._marked(self._encode(event))
        except (TypeError, ValueError, OverflowError):
            return iter(())  # A layer below may yet turn it into something that can be encoded.

    def _marked(self, data: bytes) -> Iterator[Journey]:
        at = data.find(MARK)
        while at >= 0:
            digits = data[(at := at + len(MARK)) : at + 4]
            number = int.from_bytes(digits)
            if len(digits) == 4 and number < len(self._run.sent) and self._follows(number):
                if number not in self.journeys:
                    self.journeys[number] = Journey()
                yield self.journeys[number]
            at = data.find(MARK, at)

    def _follows(self, number: int) -> bool:
        return number % self._stride == 0 or number in self._wanted

    def _add(self, journey: Journey, step: JourneyStep) -> None:
        if len(journey.steps) >= MAX_JOURNEY:
            journey.omitted += 1
            return
        journey.steps.append(step)
        self._held += 1
        if self._held > MAX_STEPS:
            self._stride *= 2
            self.journeys = {n: each for n, each in self.journeys.items() if self._follows(n)}
            thinnable = (each for n, each in self.journeys.items() if n not in self._wanted)
            self._held = sum(len(each.steps) for each in thinnable)


def _spread(entries: list[Any], count: int) -> list[Any]:
    count = min(count, len(entries))
    return [entries[n * len(entries) // count] for n in range(count)]
