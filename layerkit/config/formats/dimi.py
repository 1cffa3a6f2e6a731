"""Reads DIMI's two configuration files, a unit's and a channel's, in XML or YAML.

Either stands for the shipped stack `dimi`, with the settings that the file's fields map to.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs

from layerkit.kernel import ConfigError

from .. import units
from ..model import Document
from ..problems import Problems
from ..tree import Item, Text

if TYPE_CHECKING:
    from .xml import Element

UNIT, CHANNEL = "dimi-du-config", "dimi-channel-config"

#: The settings that each plain field stands for.
_UNIT_FIELDS = {"message-buffer-size": ("stream.buffer", "mobility.buffer")}
_ACCEPTANCE_FIELDS = {"cpu-max-usage": ("tree.max_cpu",), "memory-max-usage": ("tree.max_memory",)}
_CHANNEL_FIELDS = {
    "description": ("tree.description",),
    "priority": ("tree.priority",),
    "filter": ("filters.use",),
    "heart-beat-period": ("tree.heartbeat",),
    "distance-metric": ("tree.measure",),
    "producer-buffer-overflow-behavior": ("mobility.overflow",),
}
#: For each list of classes: the XML tag of an entry, and the setting.
_LISTS = {
    "filter-list": ("filter", "filters.own"),
    "distance-metrics-list": ("distance-metric", "tree.measures"),
}
_ACCEPTANCE = "new-child-acceptance"
_PARTS = {
    UNIT: (*_LISTS, *_UNIT_FIELDS, _ACCEPTANCE),
    _ACCEPTANCE: tuple(_ACCEPTANCE_FIELDS),
    CHANNEL: tuple(_CHANNEL_FIELDS),
}
#: Other names for the shipped classes: those of the original Java implementation, and short ones.
_CLASSES = {
    name: f"layerkit.dimi:{ours}"
    for package, names in (
        ("dimi.channel.filter", ("Diff", "Zip")),
        ("dimi.network.metrics", ("Latency", "Bandwidth", "Hops")),
    )
    for ours in names
    for name in (f"{package}.{ours}", ours.lower())
}
_XML_ROOT = re.compile(rf"(?is)(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)*+<({UNIT}|{CHANNEL})\b")


def is_xml(text: str) -> bool:
    return _XML_ROOT.match(text) is not None


def is_yaml(root: Item) -> bool:
    return isinstance(root.value, dict) and (UNIT in root.value or CHANNEL in root.value)


def from_xml(text: str, source: str, problems: Problems) -> Item:
    """The file in the shape of its YAML equivalent. Raises `CantCreateChannel` for a channel's
    file that is not well formed."""
    from layerkit.layers.dimi.errors import CantCreateChannel

    from .xml import Element

    found = _XML_ROOT.match(text)
    assert found is not None
    kind = found[1].lower()
    try:
        root = Element.parse(text, source, problems)
        if root.tag != kind.upper():
            raise ConfigError(f"{root.where}: write <{kind.upper()}>, not <{root.tag}>")
        item = Item({kind: _element(root, problems)}, root.where)
        if kind == CHANNEL:
            problems.check()
    except ConfigError as error:
        raise (CantCreateChannel if kind == CHANNEL else ConfigError)(*error.problems) from None
    return item


def settings(root: Item, problems: Problems) -> dict[str, Item]:
    """The file's values, keyed by `session.parameter`."""
    top = root.entries("a DIMI file", problems, (UNIT, CHANNEL))
    unit, channel = (_part(top, name, problems) for name in (UNIT, CHANNEL))
    acceptance = _part(unit, _ACCEPTANCE, problems)
    if (period := channel.get("heart-beat-period")) and _is_bare_number(period):
        channel["heart-beat-period"] = Item(Text(f"{period.value}ms"), period.where)
    for name, share in acceptance.items():
        if _is_bare_number(share):
            problems.error(share.where, f"`{name}` is a percentage: write it as in 70%")
    found: dict[str, Item] = {}
    for given, fields in (
        (unit, _UNIT_FIELDS),
        (acceptance, _ACCEPTANCE_FIELDS),
        (channel, _CHANNEL_FIELDS),
    ):
        found |= {key: given[name] for name in given if name in fields for key in fields[name]}
    if (description := channel.get("description")) and description.value is None:
        del found["tree.description"]
    for name, (_, key) in _LISTS.items():
        if name in unit:
            found[key] = Item(dict(_classes(unit[name], name, problems)), unit[name].where)
    if "filter-list" in unit:
        found["filters.shipped"] = Item([], unit["filter-list"].where)
    return found


def document(root: Item, shipped: Document, problems: Problems) -> Document:
    """The `shipped` stack with the file's settings applied."""
    given = settings(root, problems)
    stacks = {}
    for name, stack in shipped.stacks.items():
        sessions = []
        for session in stack.sessions:
            prefix = f"{session.name}."
            own = {key.removeprefix(prefix): given[key] for key in given if key.startswith(prefix)}
            where = next((own[key].where for key in ("use", "measure") if key in own), root.where)
            sessions.append(attrs.evolve(session, parameters=session.parameters | own, where=where))
        stacks[name] = attrs.evolve(stack, sessions=sessions, where=root.where)
    return attrs.evolve(shipped, stacks=stacks, source=root.where.source)


def _part(parent: dict[str, Item], name: str, problems: Problems) -> dict[str, Item]:
    return parent[name].entries(f"`{name}`", problems, _PARTS[name]) if name in parent else {}


def _is_bare_number(item: Item) -> bool:
    return units.quantity(str(item.value)) is not None


def _classes(item: Item, what: str, problems: Problems) -> Iterator[tuple[str, Item]]:
    for name, given in item.entries(f"`{what}`", problems).items():
        place = given.value
        if isinstance(place, str):
            place = _CLASSES.get(place, place)
            place = Text(place if ":" in place else ":".join(place.rsplit(".", 1)))
        yield name, Item(place, given.where)


def _element(element: Element, problems: Problems) -> Item:
    name = element.tag.lower()
    element.attributes(())
    if name in _LISTS:
        tag, _ = _LISTS[name]
        entries = (_entry(each, problems) for each in element.children(tag.upper()))
        pairs = [each for each in entries if each is not None]
    elif name in _PARTS:
        children = element.children(*(part.upper() for part in _PARTS[name]))
        pairs = [(each.tag.lower(), _element(each, problems)) for each in children]
    else:
        return Item(Text(" ".join(element.text.split())), element.where)
    found: dict[str, Item] = {}
    for key, item in pairs:
        if found.setdefault(key, item) is not item:
            problems.error(
                item.where, f"`{key}` is repeated (first on line {found[key].where.line})"
            )
    return Item(found, element.where)


def _entry(element: Element, problems: Problems) -> tuple[str, Item] | None:
    children = list(element.children("NAME", "IMPL"))
    fields = {each.tag: each for each in children if each.text}
    if len(fields) != 2 or len(children) != 2:
        problems.error(element.where, f"<{element.tag}> needs one <NAME> and one <IMPL>")
        return None
    return fields["NAME"].text, Item(Text(fields["IMPL"].text), fields["IMPL"].where)
