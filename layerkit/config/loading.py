"""Turns whatever names a stack into a `Document`: a shipped name, a path, or a Python list."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import nearest

from . import tree
from .formats import dimi, yaml
from .includes import Expander
from .model import Document
from .problems import NOWHERE, Problems
from .text import read_text

StackSource = str | os.PathLike[str] | Sequence[Any] | Mapping[str, Any]


@functools.cache
def stacks_folder() -> Path:
    """Inside the package once it is installed, and beside it in a clone."""
    package = Path(__file__).parent.parent
    return package / "stacks" if (package / "stacks").is_dir() else package.parent / "stacks"


def shipped_stacks() -> list[str]:
    return sorted(path.stem for path in stacks_folder().glob("*.yaml"))


def locate(name: str | os.PathLike[str], beside: Path = Path()) -> Path:
    """The file of a shipped stack, or the path itself."""
    if isinstance(name, str) and name == os.path.basename(name):
        for shipped in (f"{name}.yaml", name):
            hidden = shipped == name and os.path.exists(beside / name)
            if not hidden and os.path.isfile(stacks_folder() / shipped):
                return stacks_folder() / shipped
        if "." not in name and not os.path.exists(beside / name):
            hint = nearest(name, shipped_stacks())
            raise ConfigError(f"{name}: there is no such shipped stack or file{hint}")
    return beside / name


def load(source: StackSource | tree.Item, problems: Problems) -> Document:
    """Mistakes go to `problems`; one that ends the reading raises `ConfigError`.

    The document may be shared with other callers, and must not be changed.
    """

    def read_included(name: str, folder: Path) -> tuple[Path, Document]:
        path = locate(name, folder)
        return path, _read_file(path, problems)

    if isinstance(source, str | os.PathLike):
        document = _read_file(locate(source), problems)
    elif isinstance(source, list | tuple | Mapping | tree.Item):
        document = _read(tree.from_python(source, NOWHERE), problems)
    else:
        raise ConfigError("a stack is a shipped name, a path, or a list of layers")
    return Expander(read_included, problems).expand(document)


def _read_file(path: Path, problems: Problems) -> Document:
    document, found = parse(read_text(path), str(path))
    problems.errors |= found.errors
    problems.warnings |= found.warnings
    return document


def dimi_settings(path: str | os.PathLike[str]) -> dict[str, tree.Item]:
    """The settings in one of DIMI's own configuration files. Raises `ConfigError`."""
    problems, text = Problems(), read_text(path)
    found = dimi.settings(
        (dimi.from_xml if dimi.is_xml(text) else tree.from_yaml)(text, str(path), problems),
        problems,
    )
    problems.check()
    return found


@functools.lru_cache(maxsize=64)  # A simulation opens the same file thousands of times.
def parse(text: str, name: str) -> tuple[Document, Problems]:
    problems = Problems()
    if not text.lstrip().startswith("<"):
        return _read(tree.from_yaml(text, name, problems), problems), problems
    if dimi.is_xml(text):
        return _read(dimi.from_xml(text, name, problems), problems), problems
    from .formats import xml

    root = xml.Element.parse(text, name, problems)
    if root.tag != "appia":
        raise ConfigError(f"{root.where}: a stack file starts with <appia>, not <{root.tag}>")
    return xml.read(root, problems), problems


def _read(root: tree.Item, problems: Problems) -> Document:
    if dimi.is_yaml(root):
        return dimi.document(root, load(stacks_folder() / "dimi.yaml", problems), problems)
    return yaml.read(root, problems)
