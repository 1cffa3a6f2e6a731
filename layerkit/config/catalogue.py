"""Finds a layer, or any other plug-in class, by the name that a file gives it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import os
import pkgutil
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import layerkit.layers
from layerkit.kernel import Layer
from layerkit.kernel.errors import nearest
from layerkit.kernel.schema import undecorated

from . import appia

ENTRY_POINTS = "layerkit.layers"


class NotFound(LookupError):
    """A name leads to no usable class. The message says why."""


@functools.cache
def shipped() -> dict[str, str]:
    """`module:Class` for the name of each layer that comes with layerkit."""
    found: dict[str, str] = {}
    for family in pkgutil.iter_modules(layerkit.layers.__path__, "layerkit.layers."):
        listed = getattr(importlib.import_module(family.name), "LAYERS", {})
        found |= {name: f"{family.name}.{place}" for name, place in listed.items()}
    return found


def installed() -> dict[str, str]:
    """`shipped`, and the layers that other packages register."""
    from importlib.metadata import entry_points

    return {each.name: each.value for each in entry_points(group=ENTRY_POINTS)} | shipped()


def shipped_layers() -> dict[str, type[Layer]]:
    return {name: load(place, Path()) for name, place in shipped().items()}


def name_of(layer: type) -> str:
    place = f"{layer.__module__}:{layer.__qualname__}"
    return next((name for name, each in shipped().items() if each == place), layer.__name__)


def find_layer(name: str | type, beside: Path, given: Mapping[str, Any]) -> type[Layer]:
    """The class for a name in a stack. `given` names come first. Raises `NotFound`."""
    found: Any = name
    if isinstance(name, str) and name in given:
        found, beside = given[name], Path()
    if isinstance(found, str):
        place = found if ":" in found else shipped().get(appia.equivalent(found) or found)
        if place is None and (place := installed().get(found)) is None:
            raise NotFound(_unknown(found, given))
        found = load(place, beside)
    if not (isinstance(found, type) and issubclass(found, Layer)):
        raise NotFound(f"`{getattr(name, '__name__', name)}` is not a subclass of layerkit.Layer")
    if (bare := undecorated(found)) is not None:
        raise NotFound(f"the layer {bare.__name__} has fields, so it needs @attrs.define")
    return found


def load(place: str, beside: Path) -> Any:
    """What `package.module:Name` or `file.py:Name` names. Raises `NotFound`."""
    where, _, name = (part.strip() for part in place.rpartition(":"))
    try:
        if where.endswith(".py"):
            module = _load_file(beside / where)
        else:
            module = importlib.import_module(where)
    except NotFound:
        raise
    except (Exception, SystemExit) as error:
        raise NotFound(f"cannot import `{where}`: {type(error).__name__}: {error}") from None
    try:
        return functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise NotFound(f"`{where}` has no `{name}`{nearest(name, classes)}") from None


def _load_file(path: Path) -> Any:
    """A file is run once for each content that it has, so that its classes keep their identity."""
    if not path.is_file():
        raise NotFound(f"there is no file {path}")
    path, source = path.resolve(), path.read_bytes()
    name = f"layerkit_file_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}_{path.stem}"
    with _loading:
        if name not in sys.modules:
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec is not None
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            try:
                with _importing_from(str(path.parent)):
                    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


@contextlib.contextmanager
def _importing_from(folder: str) -> Iterator[None]:
    """Let a file import those beside it while it runs. The program's own entries stay in place."""
    if added := folder not in sys.path:
        sys.path.append(folder)
    try:
        yield
    finally:
        if added:
            sys.path[:] = [each for each in sys.path if each is not folder]


def _unlock() -> None:
    global _loading
    _loading = threading.RLock()


#: Held while a file runs, so that no other thread sees half of it.
_loading = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)


def _unknown(name: str, given: Mapping[str, Any]) -> str:
    if name.count(".") >= 2:
        return (
            f"layerkit has no equivalent of `{name}`: write one, and name it with "
            "`--layer NAME=module:Class` or `layers={NAME: cls}`"
        )
    return f"there is no layer `{name}`{nearest(name, [*installed(), *given])}"
