"""Reads the two XML files of DIMI's discovery: a `<RESOURCE>` to announce, and a `<QUERY>`."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from layerkit.kernel import ConfigError

from .. import units
from ..problems import Problems
from ..text import read_text
from .xml import Element


def read_resource(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a `Resource`. Raises `ConfigError`."""
    problems = Problems()
    root = _root(path, "RESOURCE", problems)
    children = root.children("TYPE", "URL", "DESCRIPTION", "LEASE", "PROPERTIES")
    given = _once(root, children, ("TYPE", "URL"), problems)
    fields: dict[str, Any] = {}
    for tag, element in given.items():
        if tag == "PROPERTIES":
            fields["properties"] = _pairs(element.children("PROPERTY"), problems)
        else:
            fields[tag.lower()] = _seconds(element, problems) if tag == "LEASE" else _text(element)
    problems.check()
    return fields


def read_query(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `dimi.find`. Raises `ConfigError`."""
    problems = Problems()
    root = _root(path, "QUERY", problems)
    children = list(root.children("TYPE", "TTL", "TIMEOUT", "CRITERIA"))
    given = _once(root, (each for each in children if each.tag != "CRITERIA"), ("TYPE",), problems)
    fields: dict[str, Any] = {
        "criteria": _pairs((each for each in children if each.tag == "CRITERIA"), problems)
    }
    if "TYPE" in given:
        fields["type"] = _text(given["TYPE"])
    if "TIMEOUT" in given:
        fields["timeout"] = _seconds(given["TIMEOUT"], problems)
    if "TTL" in given:
        ttl = units.quantity(given["TTL"].text)
        if ttl is None or ttl < 0 or ttl != ttl.to_integral_value():
            problems.error(given["TTL"].where, "<TTL> is a whole number of cells, such as 1")
        else:
            fields["ttl"] = int(ttl)
    problems.check()
    return fields


def _root(path: str | os.PathLike[str], tag: str, problems: Problems) -> Element:
    root = Element.parse(read_text(path), str(path), problems)
    if root.tag != tag:
        raise ConfigError(f"{root.where}: the file must start with <{tag}>, not <{root.tag}>")
    root.attributes(())
    return root


def _once(
    parent: Element, children: Iterable[Element], required: tuple[str, ...], problems: Problems
) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for child in children:
        child.attributes(())
        if (first := found.setdefault(child.tag, child)) is not child:
            problems.error(child.where, f"<{child.tag}> is repeated (line {first.where.line})")
    for tag in required:
        if tag not in found or not found[tag].text:
            problems.error(parent.where, f"<{parent.tag}> needs a <{tag}>")
    return found


def _pairs(elements: Iterable[Element], problems: Problems) -> dict[str, str]:
    found: dict[str, str] = {}
    for element in elements:
        pair = element.attributes(("name", "value"))
        if element.text:
            problems.error(element.where, f"<{element.tag}> holds no text: give it a `value`")
        if pair["name"] in found:
            problems.error(element.where, f"`{pair['name']}` is repeated")
        found[pair["name"]] = _unwrapped(pair["value"])
    return found


def _text(element: Element) -> str:
    return _unwrapped(" ".join(element.text.split()))


def _unwrapped(text: str) -> str:
    """A channel's URL has no spaces, so any come from a line that was wrapped."""
    return "".join(text.split()) if text.lower().startswith("dimi://") else text


def _seconds(element: Element, problems: Problems) -> float:
    text = element.text
    seconds = units.quantity(text if units.quantity(text) is None else f"{text}ms", "duration")
    if seconds is None or seconds < 0:
        problems.error(element.where, f"<{element.tag}> is milliseconds, or a time such as 5s")
    return float(seconds or 0)
