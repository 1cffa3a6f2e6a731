"""The groups of nodes in a scenario, and its timing."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import attrs

from layerkit import filters
from layerkit.config.tree import Item
from layerkit.kernel import Duration, param

MAX_NODES = 100_000


@attrs.define
class Group:
    """Nodes that are alike. The nth of the group `name` listens on `name-n:1`."""

    stack: Item
    count: int = param(1, "how many nodes", least=0, most=MAX_NODES)
    settings: dict[str, Item] = attrs.Factory(dict)
    start: Duration = param(0.0, "when the first node starts", least=0)
    spacing: Duration = param(0.0, "the time from one node's start to the next", least=0)
    join: str = param("first", "the contact: first, none, previous, random, member, or a group")
    receives: bool = param(True, "whether its nodes subscribe, and count as receivers")
    topic: str | None = param(None, "subscribe to this topic only")
    where: str | None = param(None, "subscribe to what matches this filter only")

    def __attrs_post_init__(self) -> None:
        try:
            filters.subscription(self.topic, self.where)
        except filters.FilterError as error:
            raise ValueError(str(error)) from None


@attrs.define
class Timing:
    duration: Duration = param(60.0, "how long the run lasts", least=0, most=10**7)
    window: tuple[Duration, Duration] | None = param(
        None, "in which traffic is measured; by default from the first message to the end"
    )
    stay: Duration | None = param(
        None, "how long a node must outlive a message to be owed it; by default, to the end"
    )


def source(group: Group) -> Any:
    """The group's stack as `Simulation.open` takes it."""
    return group.stack.value if isinstance(group.stack.value, Path) else group.stack
