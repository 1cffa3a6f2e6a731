"""Appia's XML form of stack files. Sessions are listed bottom first."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

from lxml import etree

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import nearest

from .. import model
from ..model import ChannelSpec, Document, SessionSpec, StackSpec
from ..problems import Problems, Where
from ..tree import Item, Text, from_text
from . import yaml


def undeclared(text: str) -> str:
    """Decoded XML without its declaration, whose encoding no longer applies, and above which
    people leave blank lines."""
    return re.sub(r"\A\s*<\?xml\s[^>]*\?>", lambda match: "\n" * match[0].count("\n"), text)


class Element:
    """An XML element that reports what does not belong in it."""

    def __init__(self, node: Any, source: str, problems: Problems) -> None:
        self._node, self._problems = node, problems
        self.tag: str = etree.QName(node).localname
        self.where = Where(source, node.sourceline or 1)

    @classmethod
    def parse(cls, text: str, source: str, problems: Problems) -> Element:
        """The root. No DTD is fetched and no entity is expanded. Raises `ConfigError`."""
        text = undeclared(text)
        parser = etree.XMLParser(resolve_entities=False, load_dtd=False, no_network=True)
        try:
            root = etree.fromstring(text.encode(errors="replace"), parser)
        except etree.XMLSyntaxError as error:
            cause = re.sub(r",? line \d+, column \d+$", "", error.msg or "").strip()
            raise ConfigError(f"{source}:{error.lineno or 1}: not valid XML: {cause}") from None
        subset: Any = root.getroottree().docinfo.internalDTD
        if (subset is not None and subset.entities()) or any(root.iter(etree.Entity)):
            found = re.search(r"<!ENTITY|&(?!#|amp;|lt;|gt;|quot;|apos;)", text)
            line = text.count("\n", 0, found.start() if found else 0) + 1
            raise ConfigError(f"{source}:{line}: entities are not expanded: write the value out")
        return cls(root, source, problems)

    def children(self, *allowed: str) -> Iterator[Element]:
        for stray in (self._node.text, *(child.tail for child in self._node)):
            if stray and stray.strip():
                self._problems.error(self.where, f"<{self.tag}> holds no text of its own")
        for node in self._node.iterchildren(etree.Element):
            child = Element(node, self.where.source, self._problems)
            if child.tag in allowed:
                yield child
            else:
                hint = nearest(child.tag, allowed)
                self._problems.error(child.where, f"<{self.tag}> holds no <{child.tag}>{hint}")

    def attributes(self, required: Iterable[str], optional: Iterable[str] = ()) -> dict[str, str]:
        valid = [*required, *optional]
        found = {key: text.strip() for key, text in self._node.attrib.items() if "}" not in key}
        for key in found.keys() - valid:
            self._problems.error(self.where, f"<{self.tag}> has no `{key}`{nearest(key, valid)}")
        for key in required:
            if not found.setdefault(key, ""):
                self._problems.error(self.where, f"<{self.tag}> needs `{key}`")
        return {key: text for key, text in found.items() if key in valid}

    @property
    def text(self) -> str:
        if any(True for _ in self._node.iterchildren(etree.Element)):
            self._problems.error(self.where, f"<{self.tag}> holds only text")
        parts = (self._node.text, *(child.tail for child in self._node))
        return "".join(part or "" for part in parts).strip()


def read(root: Element, problems: Problems) -> Document:
    document = Document(source=root.where.source)
    document.appia = root.attributes((), model.APPIA_ROOT)
    for key in document.appia:
        problems.warn(root.where, f"`{key}` is not used: a node has one scheduler and no threads")
    for child in root.children("template", "management", "channel"):
        if child.tag == "template":
            stack = _template(child, problems)
            if document.stacks.setdefault(stack.name, stack) is not stack:
                problems.error(child.where, f"the template `{stack.name}` is repeated")
        elif child.tag == "channel":
            document.channels.append(_channel(child, problems))
        else:
            document.management = child.attributes((), model.APPIA_MANAGEMENT)
            problems.warn(child.where, "<management> is not used: there is no JMX")
    if not document.stacks:
        problems.error(root.where, "there is no <template>")
    return document


def _template(element: Element, problems: Problems) -> StackSpec:
    sessions = []
    for child in element.children("session"):
        fields = child.attributes(["name"], ["sharing"])
        protocols = list(child.children("protocol"))
        if len(protocols) != 1 or not protocols[0].text:
            problems.error(child.where, "<session> needs one <protocol> that names a layer")
            continue
        sharing = Item(fields.get("sharing", "private"), child.where)
        session = SessionSpec(protocols[0].text, fields["name"], where=protocols[0].where)
        session.sharing = yaml.read_sharing(sharing, problems)
        sessions.append(session)
    if not sessions:
        problems.error(element.where, "the template has no sessions")
    return StackSpec(element.attributes(["name"])["name"], sessions[::-1], element.where)


def _channel(element: Element, problems: Problems) -> ChannelSpec:
    fields = element.attributes(
        ["name", "template"], ["initialized", "label", *model.APPIA_CHANNEL]
    )
    channel = ChannelSpec(fields["name"], fields["template"], is_xml=True, where=element.where)
    initialized = Item(fields.get("initialized", "yes"), element.where)
    channel.initialized = yaml.read_flag("initialized", initialized, problems)
    channel.label = fields.get("label") or None
    channel.appia = {key: fields[key] for key in model.APPIA_CHANNEL if key in fields}
    for key, value in channel.appia.items():
        if value.lower() != "no":
            problems.warn(element.where, f"`{key}` is not used: it has no meaning outside Java")
    for child in element.children("chsession", "memorymanagement"):
        if child.tag == "memorymanagement":
            given = child.attributes((), model.MEMORY)
            limits = {key: Item(Text(text), child.where) for key, text in given.items()}
            channel.memory = Item(limits, child.where)
            continue
        session = child.attributes(["name"])["name"]
        held = channel.settings.setdefault(session, Item({}, child.where)).value
        for parameter in child.children("parameter"):
            name = parameter.attributes(["name"])["name"]
            if name in held:
                problems.error(parameter.where, f"`{name}` of `{session}` is repeated")
            held[name] = from_text(parameter.text, parameter.where)
    return channel


def write(document: Document) -> str:
    """Templates take no parameters, so a stack's own move to its channels. A stack that has
    some and no channel gets one that is not initialized."""
    try:
        root = _root(document)
    except ValueError as error:
        raise ConfigError(f"{document.source}: cannot be written as XML: {error}") from None
    etree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{etree.tostring(root, encoding="unicode")}\n'


def _root(document: Document) -> Any:
    root = etree.Element("appia", document.appia)
    channels = list(document.channels)
    for stack in document.stacks.values():
        template = etree.SubElement(root, "template", name=stack.name)
        for session in reversed(stack.sessions):
            node = etree.SubElement(template, "session", name=session.name, sharing=session.sharing)
            etree.SubElement(node, "protocol").text = str(session.layer)
        unused = all(channel.stack != stack.name for channel in channels)
        if unused and any(session.parameters for session in stack.sessions):
            channels.append(ChannelSpec(stack.name, stack.name, initialized=False))
    if document.management is not None:
        etree.SubElement(root, "management", document.management)
    for channel in channels:
        _write_channel(root, channel, document.stacks.get(channel.stack))
    return root


def _write_channel(root: Any, channel: ChannelSpec, stack: StackSpec | None) -> None:
    fields = {"name": channel.name, "template": channel.stack}
    fields["initialized"] = "yes" if channel.initialized else "no"
    if channel.label is not None:
        fields["label"] = channel.label
    node = etree.SubElement(root, "channel", fields | channel.appia)
    if channel.memory is not None:
        limits = {key: _text(item) for key, item in channel.memory.value.items()}
        etree.SubElement(node, "memorymanagement", limits)
    sessions = stack.sessions if stack else []
    settings = {each.name: dict(each.parameters) for each in sessions if each.parameters}
    for name, item in channel.settings.items():
        settings.setdefault(name, {}).update(item.value)
    for name, given in settings.items():
        session = etree.SubElement(node, "chsession", name=name)
        for key, item in given.items():
            etree.SubElement(session, "parameter", name=key).text = _text(item)


def _text(item: Item) -> str:
    if isinstance(item.value, dict | list):
        return yaml.dump(item, flow=True).strip()
    return "" if item.value is None else str(item.value)
