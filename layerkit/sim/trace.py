"""The record of what every layer of a simulation did."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from layerkit.kernel import Context, Event, Scope, Sendable
from layerkit.kernel.routing import UP

#: Steps that are kept; the oldest make way.
MAX_STEPS = 1_000_000


class Step(NamedTuple):
    time: float
    node: str
    session: str
    #: `up`, `down`, or `dropped` and the reason.
    action: str
    event: str
    peer: str

    def __str__(self) -> str:
        time, node, session, action, event, peer = self
        return f"{time:11.6f} {node} {session} {action} {event} {peer}".rstrip()


class Tracer:
    def __init__(self) -> None:
        self.steps: deque[Step] = deque(maxlen=MAX_STEPS)

    def handling(self, ctx: Context, direction: int, event: Event) -> None:
        self._add(ctx, "up" if direction == UP else "down", event, direction == UP)

    def dropped(self, scope: Scope, event: Event | None, reason: str) -> None:
        self._add(scope, f"dropped ({reason})", event, getattr(event, "to", None) is None)

    def _add(self, scope: Scope, action: str, event: Event | None, inbound: bool) -> None:
        peer = getattr(event, "peer", None)
        if isinstance(event, Sendable):
            peer = event.source if inbound else event.to
        name = "-" if event is None else type(event).__name__
        self.steps.append(Step(scope.now, scope.address, scope.name, action, name, str(peer or "")))
