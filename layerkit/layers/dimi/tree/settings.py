"""The parameters of `tree`, in a class of their own so that its parts need not see the layer."""

from __future__ import annotations

from typing import Literal

import attrs

from layerkit.kernel import Duration, Layer, param
from layerkit.kernel.errors import nearest

from ..wire import MAX_HEARTBEAT, MIN_HEARTBEAT
from .measures import SHIPPED, Measure


@attrs.define
class TreeSettings(Layer):
    """The first four go into the channel's descriptor, so only its creator's values count."""

    description: str = param("", "text that says what the channel carries; the creator sets it")
    priority: int = param(
        1, "the lowest goes first when channels wait for one link; the creator sets it", least=1
    )
    heartbeat: Duration = param(
        1.0, "time between heartbeats; the creator sets it", least=MIN_HEARTBEAT, most=MAX_HEARTBEAT
    )
    measure: str = param(
        "latency", "distance by latency, bandwidth, hops or one of `measures`; the creator sets it"
    )
    measures: dict[str, type[Measure]] | None = param(None, "your `dimi.Measure` classes, by name")
    max_children: int = param(4, "the most units it relays to, not counting mobile nodes", least=0)
    max_cpu: float = param(
        1.0, "share of CPU in use above which it takes no new child or channel", least=0, most=1
    )
    max_memory: float = param(
        1.0, "share of memory in use above which it takes no new child or channel", least=0, most=1
    )
    parents: int = param(1, "parents to keep; each one sends it every message", least=1, most=16)
    entry: Literal["member", "root"] = param(
        "member", "where the search for a parent starts: at any member, or at the root as in HMTP"
    )
    improve: Duration = param(5.0, "mean time between tries for a better parent; 0: never", least=0)
    directness: float = param(
        0.05, "0 moves to the nearest parent, 1 to the shortest path from the root", least=0, most=1
    )
    swap: bool = param(True, "take a full parent's place from a child that is better off elsewhere")
    timeout: Duration = param(2.0, "time to wait for a member to answer a request", least=0.01)
    patience: Duration = param(
        1.5,
        "time for which a first join is retried before `ready` raises, unless `persist`",
        least=0,
    )
    root_timeout: Duration = param(
        20.0, "time with no parent and no reply from the root until it counts as gone", least=0
    )
    persist: bool | None = param(
        None, "retry joining for ever, and outlive the root; the default unless `join` has a URL"
    )

    def __attrs_post_init__(self) -> None:
        if self.measure not in (known := self.known_measures):
            raise ValueError(f"there is no measure `{self.measure}`{nearest(self.measure, known)}")

    @property
    def swaps(self) -> bool:
        return self.swap and self.entry == "member" and self.improve > 0

    @property
    def known_measures(self) -> dict[str, type[Measure]]:
        return SHIPPED | (self.measures or {})
