"""The parts that a scenario names. Each is an attrs class whose fields are its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from layerkit.config import catalogue, values
from layerkit.config.problems import Problems
from layerkit.config.tree import Item
from layerkit.kernel.errors import nearest

T = TypeVar("T")

NETWORKS = {
    "wired": "layerkit.sim:Wired",
    "graph": "layerkit.sim:Graph",
    "radio": "layerkit.sim:Radio",
}
WORKLOADS = {
    "publish": "layerkit.lab.workloads:Publish",
    "records": "layerkit.lab.families.dimi:Records",
    "cells": "layerkit.lab.families.dimi:Cells",
    "flows": "layerkit.lab.families.manet:Flows",
    "interests": "layerkit.lab.families.livefeeds:Interests",
    "news": "layerkit.lab.families.livefeeds:News",
}
FAULTS = {
    "crash": "layerkit.lab.faults:Crash",
    "leave": "layerkit.lab.faults:Leave",
    "partition": "layerkit.lab.faults:Partition",
    "cut": "layerkit.lab.faults:Cut",
    "freeze": "layerkit.lab.faults:Freeze",
    "throttle": "layerkit.lab.faults:Throttle",
    "slow": "layerkit.lab.faults:Slow",
    "disk": "layerkit.lab.faults:DiskFault",
    "configure": "layerkit.lab.faults:Configure",
    "churn": "layerkit.lab.faults:Churn",
    "roam": "layerkit.lab.families.dimi:Roam",
}
METRICS = {
    "links": "layerkit.lab.metrics:Links",
    "counters": "layerkit.lab.metrics:Counters",
    "tree": "layerkit.lab.families.dimi:TreeShape",
    "routing": "layerkit.lab.families.manet:Routing",
    "walks": "layerkit.lab.families.manet:Walks",
    "supernodes": "layerkit.lab.families.livefeeds:SuperNodes",
    "strays": "layerkit.lab.families.livefeeds:Strays",
}


def build(
    entry: Item, base: type[T], shipped: Mapping[str, str], problems: Problems
) -> tuple[str, T] | None:
    """`name`, or `{name: {parameter: value}}`, as its name and an instance of `base`."""
    name, given = entry.value, Item(None, entry.where)
    if isinstance(name, dict) and len(name) == 1:
        ((name, given),) = name.items()
    if not isinstance(name, str):
        example = next(iter(shipped))
        problems.error(entry.where, f"expected one name and its settings, as in `{example}: {{}}`")
        return None
    if ":" not in name and name not in shipped:
        problems.error(entry.where, f"there is no `{name}`{nearest(name, shipped)}")
        return None
    try:
        beside = entry.where.folder
        found: Any = catalogue.load(shipped.get(name, name), beside)
    except catalogue.NotFound as error:
        problems.error(entry.where, str(error))
        return None
    if not (isinstance(found, type) and issubclass(found, base)):
        problems.error(entry.where, f"`{name}` is not a subclass of {base.__name__}")
        return None
    made = values.build(found, given, f"`{name}`", problems)
    return None if made is None else (name, made)
