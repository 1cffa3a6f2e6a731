"""The YAML form of stack files, which is also the shape of a stack given as a Python list."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Mapping
from typing import Any

from .. import catalogue, model
from ..model import ChannelSpec, Document, SessionSpec, StackSpec
from ..problems import Problems
from ..tree import Item, Text
from ..values import Unfit, convert

_CHANNEL_KEYS = ("stack", "initialized", "label", "set", "memory", "appia")


def read(root: Item, problems: Problems) -> Document:
    document = Document(source=root.where.source)
    if isinstance(root.value, list):
        root = Item({"layers": root}, root.where)
    top = root.entries("a stack file", problems, ("layers", "stacks", "channels", "appia"))
    if "layers" in top:
        document.stacks[model.DEFAULT] = _stack(model.DEFAULT, top["layers"], problems)
        if "stacks" in top:
            problems.error(top["stacks"].where, "a file has `layers` or `stacks`, not both")
    elif "stacks" in top:
        for name, item in top["stacks"].entries("`stacks`", problems).items():
            document.stacks[name] = _stack(name, item, problems)
    if not document.stacks and not problems.errors:
        problems.error(root.where, "there is no stack: list its layers under `layers`")
    if "channels" in top:
        document.channels = list(_channels(top["channels"], document, problems))
    elif "layers" in top:
        document.channels = [ChannelSpec(model.DEFAULT, model.DEFAULT, where=top["layers"].where)]
    if "appia" in top:
        extras = top["appia"].entries("`appia`", problems, (*model.APPIA_ROOT, "management"))
        if (management := extras.pop("management", None)) is not None:
            entries = management.entries("`management`", problems, model.APPIA_MANAGEMENT)
            document.management = _texts(entries, problems)
        document.appia = _texts(extras, problems)
        if extras or management:
            problems.warn(top["appia"].where, "Appia's schedulers and JMX settings are not used")
    return document


def read_settings(entries: Mapping[str, Item], problems: Problems) -> dict[str, Item]:
    """`{session.parameter: value}` or `{session: {parameter: value}}`, as the latter."""
    settings: dict[str, Item] = {}
    for key, item in entries.items():
        session, dot, name = str(key).rpartition(".")
        if dot and not (isinstance(item.value, dict) and not item.value):
            given = {name.strip(): item}
        elif isinstance(item.value, dict):
            session, given = key, item.value
        else:
            problems.error(item.where, f"a setting is `session.parameter`, not `{key}`")
            continue
        held = settings.setdefault(session.strip(), Item({}, item.where)).value
        for repeated in held.keys() & given.keys():
            problems.error(item.where, f"`{session}.{repeated}` is set twice")
        held.update(given)
    return settings


def _stack(name: str, item: Item, problems: Problems) -> StackSpec:
    entries = item.elements("a stack", problems)
    if not entries and not item.value:
        problems.error(item.where, "the stack has no layers")
    sessions = (_session(entry, problems) for entry in entries)
    return StackSpec(name, [each for each in sessions if each is not None], item.where)


def _session(entry: Item, problems: Problems) -> SessionSpec | None:
    layer, given = entry.value, {}
    if isinstance(layer, dict) and len(layer) == 1:
        ((layer, item),) = layer.items()
        if layer == model.INCLUDE and not isinstance(item.value, dict):
            path = os.fspath(item.value) if isinstance(item.value, os.PathLike) else item.value
            name = Item(path, item.where).name("what `include` takes", problems)
            return SessionSpec(layer, layer, where=entry.where, includes=name) if name else None
        given = dict(
            item.entries(f"the settings of `{getattr(layer, '__name__', layer)}`", problems)
        )
    elif isinstance(layer, dict):
        problems.error(entry.where, "an entry names one layer: indent its settings further")
        return None
    if isinstance(layer, type):
        name = catalogue.name_of(layer)
    elif isinstance(layer, str) and layer.strip():
        layer = layer.strip()
        name = model.default_session_name(layer)
    else:
        problems.error(entry.where, "expected a layer's name or class")
        return None
    session = SessionSpec(layer, name, parameters=given, where=entry.where)
    if "session" in given:
        session.name = given.pop("session").name("`session`", problems) or name
    if "sharing" in given:
        sharing = given.pop("sharing")
        session.sharing = read_sharing(sharing, problems)
    return session


def read_sharing(item: Item, problems: Problems) -> str:
    text = str(item.value).strip().lower()
    if text not in model.SHARING:
        problems.error(item.where, f"`sharing` must be private, label or global, not `{text}`")
        return "private"
    return text


def read_flag(what: str, item: Item, problems: Problems) -> bool:
    try:
        return bool(convert(item, bool))
    except Unfit:
        problems.error(item.where, f"`{what}` must be yes or no, not `{item.value}`")
        return False


def _channels(item: Item, document: Document, problems: Problems) -> Iterable[ChannelSpec]:
    if not isinstance(item.value, list):
        for name, entry in item.entries("`channels`", problems).items():
            fields = entry.entries("a channel", problems, _CHANNEL_KEYS)
            yield _channel(name, entry, fields, document, problems)
        return
    for entry in item.value:
        fields = entry.entries("a channel", problems, ("name", *_CHANNEL_KEYS))
        name = fields.get("name", Item(None, entry.where)).name("a channel's `name`", problems)
        yield _channel(name, entry, fields, document, problems)


def _channel(
    name: str, entry: Item, fields: dict[str, Item], document: Document, problems: Problems
) -> ChannelSpec:
    only = next(iter(document.stacks)) if len(document.stacks) == 1 else None
    stack = fields.get("stack", Item(only, entry.where)).name("a channel's `stack`", problems)
    channel = ChannelSpec(name, stack, where=entry.where)
    if "initialized" in fields:
        channel.initialized = read_flag("initialized", fields["initialized"], problems)
    if "label" in fields:
        channel.label = fields["label"].name("`label`", problems)
    if "set" in fields:
        channel.settings = read_settings(fields["set"].entries("`set`", problems), problems)
    if (memory := fields.get("memory")) is not None:
        channel.memory = Item(memory.entries("`memory`", problems, model.MEMORY), memory.where)
    if (appia := fields.get("appia")) is not None:
        channel.appia = _texts(appia.entries("`appia`", problems, model.APPIA_CHANNEL), problems)
        problems.warn(appia.where, "Appia's JMX and message factory settings are not used")
    return channel


def _texts(entries: dict[str, Item], problems: Problems) -> dict[str, str]:
    return {key: item.name(f"`{key}`", problems) for key, item in entries.items()}


def write(document: Document) -> str:
    stacks = {name: list(map(_entry, stack.sessions)) for name, stack in document.stacks.items()}
    plain_channel = ChannelSpec(model.DEFAULT, model.DEFAULT)
    top: dict[str, Any] = {"stacks": stacks}
    if list(stacks) == [model.DEFAULT] and document.channels == [plain_channel]:
        top = {"layers": stacks[model.DEFAULT]}
    elif document.channels:
        top["channels"] = [_channel_entry(each) for each in document.channels]
    management = {} if document.management is None else {"management": document.management}
    if document.appia or management:
        top["appia"] = document.appia | management
    return dump(top, flow=None)


def dump(data: Any, *, flow: bool | None) -> str:
    """YAML for plain data and `Item`s. `Text` goes unquoted wherever YAML allows."""
    from ruamel.yaml import YAML
    from ruamel.yaml.nodes import MappingNode, ScalarNode, SequenceNode

    yaml, out = YAML(typ="safe", pure=True), io.StringIO()
    yaml.width = 4096
    yaml.indent(mapping=2, sequence=4, offset=2)

    def node(value: Any, inline: bool) -> Any:
        if isinstance(value, Item):
            if type(value.value) is str:
                return ScalarNode("tag:yaml.org,2002:str", value.value, style='"')
            return node(value.value, True)
        if isinstance(value, dict):
            inline |= all(isinstance(each, Item | str) for each in value.values()) and flow is None
            pairs = [(node(key, inline), node(each, inline)) for key, each in value.items()]
            return MappingNode("tag:yaml.org,2002:map", pairs, flow_style=inline)
        if isinstance(value, list):
            entries = [node(each, inline) for each in value]
            return SequenceNode("tag:yaml.org,2002:seq", entries, flow_style=inline)
        text = "null" if value is None else str(value)
        tag = str(yaml.resolver.resolve(ScalarNode, text, (True, False)))
        if value is not None and tag.endswith(("null", "merge", "value")):
            tag = "tag:yaml.org,2002:str"
        return ScalarNode(tag, text)

    yaml.serialize(node(data, bool(flow)), out)
    return out.getvalue()


def _entry(session: SessionSpec) -> Any:
    given: dict[str, Any] = {}
    if session.name != model.default_session_name(str(session.layer)):
        given["session"] = session.name
    if session.sharing != "private":
        given["sharing"] = session.sharing
    given |= session.parameters
    return {session.layer: given} if given else session.layer


def _channel_entry(channel: ChannelSpec) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for session, item in channel.settings.items():
        given = {f"{session}.{name}": value for name, value in item.value.items()}
        dotted = any("." in name for name in item.value)
        settings |= given if given and not dotted else {session: item}
    entry = {
        "name": channel.name,
        "stack": channel.stack,
        "initialized": None if channel.initialized else Text("false"),
        "label": channel.label,
        "set": settings or None,
        "memory": channel.memory,
        "appia": channel.appia or None,
    }
    return {key: value for key, value in entry.items() if value is not None}
