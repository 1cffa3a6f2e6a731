"""The parameters of `tree`."""

from __future__ import annotations

from typing import Literal

import attrs

from layerkit.kernel import Duration, Layer, param
from layerkit.kernel.errors import nearest

from . import wire
from .measures import SHIPPED, Measure


@attrs.define
class TreeSettings(Layer):
    """Those marked "the channel's" count at its creator alone, and reach every other member."""

    description: str = param("", "the channel's: what it carries")
    priority: int = param(1, "the channel's: 1 goes first when several have a backlog", least=1)
    heartbeat: Duration = param(
        1.0, "the channel's: between heartbeats", least=wire.MIN_HEARTBEAT, most=wire.MAX_HEARTBEAT
    )
    measure: str = param("latency", "the channel's: latency, bandwidth, hops or one of `measures`")
    measures: dict[str, type[Measure]] | None = param(None, "your own measures, by name")
    max_children: int = param(4, "units that it feeds; its own nodes do not count", least=0)
    max_cpu: float = param(1.0, "no new child or channel above this use", least=0, most=1)
    max_memory: float = param(1.0, "no new child or channel above this use", least=0, most=1)
    parents: int = param(1, "parents that it tries to have", least=1, most=16)
    entry: Literal["member", "root"] = param("member", "where searches begin; `root` is HMTP")
    improve: Duration = param(5.0, "between looks for a better parent; 0 never looks", least=0)
    directness: float = param(
        1.0, "in such a look, the weight of a parent's own distance from the root", least=0, most=1
    )
    timeout: Duration = param(2.0, "for a member's answer", least=0.01)
    patience: Duration = param(1.5, "for which it tries to enter before it fails", least=0)
    root_timeout: Duration = param(20.0, "silence after which the root is gone", least=0)
    persist: bool | None = param(
        None, "never fail to enter, and outlive the root; by default unless a contact is a URL"
    )

    def __attrs_post_init__(self) -> None:
        if self.measure not in (known := self.known_measures):
            raise ValueError(f"there is no measure `{self.measure}`{nearest(self.measure, known)}")

    @property
    def known_measures(self) -> dict[str, type[Measure]]:
        return SHIPPED | (self.measures or {})
