"""The user's files that a scenario needs, packed for machines that do not have them."""

from __future__ import annotations

import hashlib
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import attrs

import layerkit
from layerkit.api import node
from layerkit.config import loading
from layerkit.config.problems import Problems
from layerkit.kernel import ConfigError

from ..groups import source
from ..scenario import ScenarioFile

#: Bytes in all the files together.
MAX_BYTES = 128 * 2**20

_REWRITTEN = (".yaml", ".yml", ".xml")


@attrs.frozen
class Bundle:
    #: Contents by absolute path.
    files: dict[str, bytes]
    #: The working folder, the scenario as it was named there, and where the modules were found.
    folder: str
    scenario: str
    roots: list[str]
    home: str = attrs.Factory(lambda: os.path.expanduser("~"))

    def digests(self) -> dict[str, str]:
        """Of each file, by its path from the scenario's folder."""
        base = os.path.dirname(os.path.join(self.folder, self.scenario))
        return {
            Path(os.path.relpath(name, base)).as_posix(): hashlib.sha256(data).hexdigest()
            for name, data in sorted(self.files.items())
        }

    def unpack(self, root: Path) -> None:
        """Lay the files out under `root` as they lie at home, so that relative paths hold."""
        mirror(root, self.folder).mkdir(parents=True, exist_ok=True)
        for name, data in self.files.items():
            if name.endswith(_REWRITTEN):
                text = self.redirect(root, data.decode(errors="surrogateescape"))
                data = text.encode(errors="surrogateescape")
            mirror(root, name).parent.mkdir(parents=True, exist_ok=True)
            mirror(root, name).write_bytes(data)

    def redirect(self, root: Path, text: str) -> str:
        """`text`, with each absolute path of one of the files leading to its copy."""
        known = {name: name for name in self.files}
        known |= {f"~{x.removeprefix(self.home)}": x for x in self.files if x.startswith(self.home)}
        names = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
        return re.sub(rf"(?<![\w./~-])({names})", lambda m: str(mirror(root, known[m[1]])), text)


def mirror(root: Path, absolute: str) -> Path:
    return root.joinpath(*Path(absolute).parts[1:])


def gather(file: ScenarioFile, include: Iterable[Path], known: set[str]) -> Bundle:
    """The scenario, its stack files, the files that parameters name, and the modules that were
    imported for it, other than installed ones. `known` is `sys.modules` before it was read."""
    paths = {file.path}
    for case in file.cases:
        scenario = file.scenario(case)
        plugins = [scenario.network, *scenario.metrics, *(each for _, each in scenario.workloads)]
        for plugin in (each for each in plugins if attrs.has(type(each))):
            fields = attrs.fields(type(plugin))  # type: ignore[arg-type]
            paths.update(_paths([getattr(plugin, each.name) for each in fields if each.init]))
        for group in scenario.groups.values():
            document = loading.load(source(group), problems := Problems())
            paths.update(document.included)
            spec = node.choose_channel(document, None)
            (plan,) = node.plan(document, [spec], {"settings": group.settings}, problems)
            paths.update(_paths([group.stack.value, *(each.arguments for each in plan.sessions)]))
    for each in include:
        inside = (path for path in each.rglob("*") if "__pycache__" not in path.parts)
        paths.update(inside if each.is_dir() else [each])
    installed = [*site.getsitepackages(), site.getusersitepackages(), *layerkit.__path__]
    installed += [sysconfig.get_path("stdlib"), str(loading.stacks_folder())]
    roots = set()
    for name in sys.modules.keys() - known:
        found = getattr(sys.modules[name], "__file__", None)
        if found and not any(Path(found).is_relative_to(each) for each in installed):
            paths.add(path := Path(os.path.abspath(found)))
            roots.add(str(path.parents[name.count(".") + (path.stem == "__init__")]))
    shipped = loading.stacks_folder()
    paths = {x for x in paths if x.is_file() and (x.parent != shipped or x == file.path)}
    if sum(each.stat().st_size for each in paths) > MAX_BYTES:
        raise ConfigError(f"{file.path}: its files are larger than the limit of {MAX_BYTES} bytes")
    try:
        files = {os.path.abspath(each): each.read_bytes() for each in paths}
    except OSError as error:
        raise ConfigError(f"{error.filename}: cannot read the file: {error.strerror}") from None
    return Bundle(files, os.getcwd(), str(file.path), sorted(roots))


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, dict):
        yield from _paths(list(value.values()))
    elif isinstance(value, list | tuple | set | frozenset):
        for each in value:
            yield from _paths(each)
