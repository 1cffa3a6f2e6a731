"""YAML, or the same shape in Python, as a tree whose every part knows where it stands.

Scalars stay text until a parameter's type says how to read them, so `007` and `no` survive.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import nearest

from .problems import NOWHERE, Problems, Where

#: Parts in a document, with aliases expanded, and their depth.
MAX_PARTS = 50_000
MAX_DEPTH = 32

_PASTED_SPACES = re.compile(r"^[ \xa0-]*(?:[\w.:-]+:[ \xa0]+)?", re.MULTILINE)
_CORE = "tag:yaml.org,2002:"
_TAGS = {_CORE + tag for tag in ("str", "int", "float", "bool", "null", "timestamp", "value")}
_TAGS |= {_CORE + "map", _CORE + "seq"}


class Text(str):
    """A scalar as it was written, whose type is not yet known."""

    __slots__ = ()


@attrs.frozen
class Item:
    """`value` is a `dict[str, Item]`, a `list[Item]`, `Text`, None, or a Python value."""

    value: Any
    where: Where = attrs.field(default=NOWHERE, eq=False)

    def entries(
        self, what: str, problems: Problems, allowed: Iterable[str] | None = None
    ) -> dict[str, Item]:
        """The entries of a mapping. Anything else, and keys that are not allowed, are errors."""
        if self.value is None:
            return {}
        if not isinstance(self.value, dict):
            problems.error(self.where, f"{what} must be a mapping, as in {{name: value}}")
            return {}
        valid = list(self.value if allowed is None else allowed)
        for key in self.value.keys() - valid:
            problems.error(self.value[key].where, f"{what} has no `{key}`{nearest(key, valid)}")
        return {key: self.value[key] for key in self.value if allowed is None or key in valid}

    def elements(self, what: str, problems: Problems) -> list[Item]:
        if self.value is not None and not isinstance(self.value, list):
            problems.error(self.where, f"{what} must be a list, with `- ` before each entry")
            return []
        return self.value or []

    def texts(self) -> Iterator[str]:
        """Every scalar in it."""
        if isinstance(self.value, dict | list):
            for each in self.value.values() if isinstance(self.value, dict) else self.value:
                yield from each.texts()
        elif self.value is not None:
            yield str(self.value)

    def name(self, what: str, problems: Problems) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            problems.error(self.where, f"{what} must be a name")
            return ""
        return self.value.strip()


def from_python(value: Any, where: Where, depth: int = MAX_DEPTH) -> Item:
    if isinstance(value, Item):
        return value
    if depth == 0:
        raise ConfigError(f"{where}: values may nest {MAX_DEPTH} deep at most")
    if isinstance(value, Mapping):
        return Item({key: from_python(v, where, depth - 1) for key, v in value.items()}, where)
    if isinstance(value, list | tuple):
        return Item([from_python(each, where, depth - 1) for each in value], where)
    return Item(value, where)


def from_text(text: str, where: Where) -> Item:
    """A value from the command line or from XML: a scalar, or YAML's `[a, b]` or `{a: b}`."""
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "{}"):
        problems = Problems()
        item = _compose(text, where.source, problems, where)
        if not problems.errors:
            return item
    return Item(Text(text), where)


def from_yaml(text: str, source: str, problems: Problems) -> Item:
    """The document's tree. Raises `ConfigError` if it is not YAML, or is empty."""
    # Text that is pasted from a web page has no-break spaces where YAML needs plain ones.
    text = _PASTED_SPACES.sub(lambda match: match[0].replace("\xa0", " "), text)
    found = len(problems.errors)
    item = _compose(text, source, problems, None)
    if item.value is None:
        if len(problems.errors) == found:
            problems.error(Where(source, 1), "the file is empty")
        problems.check()
    return item


def _compose(text: str, source: str, problems: Problems, fixed: Where | None) -> Item:
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    try:
        _refuse_deep(YAML(typ="safe", pure=True).scan(text))
        loader = YAML(typ="safe", pure=True)
        loader.composer.warn_double_anchors = False  # YAML allows them.
        node = loader.compose(text)
        if node is not None:
            return _Builder(source, problems, fixed).item(node, MAX_DEPTH)
    except _TooMuch as error:
        problems.error(Where(source, error.args[0]), error.args[1])
    except (YAMLError, ValueError, AssertionError, OverflowError) as error:
        problems.error(*_explain(error, text, source))
    return Item(None, Where(source, 1))


class _TooMuch(Exception):
    pass


def _refuse_deep(tokens: Iterable[Any]) -> None:
    depth = 0
    for count, token in enumerate(tokens):
        kind = type(token).__name__
        if kind.startswith(("Flow", "Block")):
            depth += kind.endswith("StartToken") - kind.endswith("EndToken")
        if depth > MAX_DEPTH or count > 4 * MAX_PARTS:
            raise _TooMuch(token.start_mark.line + 1, _TOO_MUCH)


_TOO_MUCH = f"a file may nest {MAX_DEPTH} deep and hold {MAX_PARTS} values at most"


def _explain(error: Exception, text: str, source: str) -> tuple[Where, str]:
    mark = getattr(error, "problem_mark", None)
    line = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
    cause = getattr(error, "problem", None) or getattr(error, "reason", None) or str(error)
    lines = text.split("\n")
    if "\t" in lines[min(line, len(lines) - 1)]:
        cause = "YAML does not take a tab here: use spaces"
    elif (start := getattr(error, "context_mark", None)) and start.line != line:
        cause += f" ({getattr(error, 'context', '')}, from line {start.line + 1})"
    return Where(source, line + 1), f"not valid YAML: {cause}"


class _Builder:
    def __init__(self, source: str, problems: Problems, fixed: Where | None) -> None:
        self._source, self._problems, self._fixed = source, problems, fixed
        self._parts = 0

    def item(self, node: Any, depth: int, at: Any = None) -> Item:
        where = self._where(at or node)
        self._parts += 1
        if depth == 0 or self._parts > MAX_PARTS:
            raise _TooMuch(where.line, _TOO_MUCH)
        if str(node.tag) not in _TAGS:
            self._problems.error(where, f"the tag `{node.tag}` has no meaning here")
        if node.id == "sequence":
            return Item([self.item(each, depth - 1) for each in node.value], where)
        if node.id == "mapping":
            return Item(self._mapping(node, depth), where)
        if str(node.tag) == _CORE + "null":
            return Item(None, where)
        return Item(node.value if node.style else Text(node.value.strip()), where)

    def _mapping(self, node: Any, depth: int) -> dict[str, Item]:
        own: dict[str, Item] = {}
        merged: dict[str, Item] = {}
        for key, value in node.value:
            item = self.item(value, depth - 1, at=key)
            if key.id != "scalar":
                self._problems.error(item.where, "a key must be a plain name")
            elif str(key.tag) == _CORE + "merge":
                maps = item.value if isinstance(item.value, list) else [item]
                for each in maps:
                    merged = each.entries("what `<<` merges", self._problems) | merged
            elif (name := key.value.strip()) in own:
                first = own[name].where.line
                self._problems.error(item.where, f"`{name}` is repeated (first on line {first})")
            else:
                own[name] = item
        return merged | own

    def _where(self, node: Any) -> Where:
        return self._fixed or Where(self._source, node.start_mark.line + 1)
