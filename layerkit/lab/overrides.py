"""Changes to a scenario's tree: its parameters, its variants, and `--set`."""

from __future__ import annotations

import re
from collections.abc import Mapping

from layerkit.config.problems import Problems
from layerkit.config.tree import Item, Text
from layerkit.kernel.errors import nearest

#: Top-level keys whose entries are plug-ins, written `{name: {parameter: value}}`.
PLUGGED = ("network", "workload", "faults", "metrics")

_REFERENCE = re.compile(r"\$([A-Za-z_][\w-]*)")


def apply(root: Item, path: list[str], value: Item, problems: Problems) -> Item:
    """`root` with `value` at `path`.

    A plug-in's name may be left out of a path. In a list, a step is an index or a plug-in's
    name, and with neither the change goes to every entry.
    """
    if not path:
        return value
    if not isinstance(root.value, dict):
        return root
    head, *rest = path
    if head == "groups" and len(rest) > 3 and rest[1] == "settings":
        rest[2:] = [".".join(rest[2:])]
    held = root.value.get(head, Item(None, value.where))
    changed = _plugged(held, rest, value, problems) if head in PLUGGED else _set(held, rest, value)
    return Item(root.value | {head: changed}, root.where)


def substitute(item: Item, parameters: Mapping[str, Item], problems: Problems) -> Item:
    """`item` with each value `$name` replaced by that parameter."""
    value = item.value
    if isinstance(value, dict):
        return Item({k: substitute(v, parameters, problems) for k, v in value.items()}, item.where)
    if isinstance(value, list):
        return Item([substitute(each, parameters, problems) for each in value], item.where)
    if not isinstance(value, Text) or not (match := _REFERENCE.fullmatch(value)):
        return item
    if match[1] not in parameters:
        hint = nearest(match[1], parameters)
        problems.error(item.where, f"there is no parameter `{match[1]}`{hint}")
    return parameters.get(match[1], item)


def _set(item: Item, path: list[str], value: Item) -> Item:
    if not path:
        return value
    held = item.value if isinstance(item.value, dict) else {}
    inner = _set(held.get(path[0], Item(None, value.where)), path[1:], value)
    return Item(held | {path[0]: inner}, item.where)


def _plugged(item: Item, path: list[str], value: Item, problems: Problems) -> Item:
    if not path:
        return value
    if isinstance(item.value, list):
        entries = list(item.value)
        chosen = [n for n, each in enumerate(entries) if path[0] in (str(n), _name(each))]
        if path[0].isdigit() and not chosen:
            problems.error(value.where, f"the list has no entry {path[0]}: the first is 0")
            return item
        for n in chosen or range(len(entries)):
            entries[n] = _plugged(entries[n], path[1:] if chosen else path, value, problems)
        return Item(entries, item.where)
    if (name := _name(item)) is None:
        problems.error(value.where, f"the scenario has nothing in which to set `{path[-1]}`")
        return item
    return _set(item, path if path[0] == name else [name, *path], value)


def _name(entry: Item) -> str | None:
    if isinstance(entry.value, dict) and len(entry.value) == 1:
        return str(next(iter(entry.value)))
    return entry.value if isinstance(entry.value, str) else None
