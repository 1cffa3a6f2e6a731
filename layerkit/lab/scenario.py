"""Scenario files: what to simulate, and the variants to compare."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from layerkit.api import node
from layerkit.config import loading, tree, values
from layerkit.config.problems import Problems, Where
from layerkit.config.text import read_text
from layerkit.config.tree import Item, Text
from layerkit.kernel import ConfigError, param
from layerkit.kernel.errors import nearest
from layerkit.sim.network import Network

from . import overrides, plugins
from .groups import Group, Timing, source
from .metrics import DeliveryFigures, Traffic
from .redaction import Redactor
from .run import Metric, Scenario, Workload

MAX_CASES, CHECKED_CASES = 10_000, 64

_PARTS = ("groups", *overrides.PLUGGED)
_FILE_KEYS = ("description", "parameters", "variants", "vary", "seed", "seeds", "show")
_JOINS = ("first", "none", "previous", "random", "member")


@attrs.frozen
class Case:
    """One variant at one point of `vary`."""

    variant: str | None
    point: dict[str, Item]
    redactor: Redactor = attrs.field(factory=Redactor, eq=False, repr=False)

    @property
    def labels(self) -> dict[str, Any]:
        return {key: self.redactor.data(values.plain(item)) for key, item in self.point.items()}


@attrs.define
class _Header:
    description: str = ""
    seed: int = param(1, "the seed of the first run")
    seeds: int = param(1, "how many runs each case gets", least=1, most=MAX_CASES)
    show: tuple[str, ...] = param((), "the figures in the table")


class ScenarioFile:
    """Raises `ConfigError` with every mistake that it finds."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        settings: Mapping[str, Any] | None = None,
        vary: Mapping[str, list[Item]] | None = None,
    ):
        self.path = Path(path)
        problems = Problems()
        root = tree.from_yaml(read_text(path), str(path), problems)
        valid = (*_FILE_KEYS, *_PARTS, *values.parameters(Timing))
        top = root.entries("a scenario", problems, valid)
        self._root = Item(top, root.where)
        self.settings = {
            key: tree.from_python(value, Where(f"--set {key}"))
            for key, value in (settings or {}).items()
        }

        def part(key: str) -> dict[str, Item]:
            return top[key].entries(f"`{key}`", problems) if key in top else {}

        given = {k: v for k, v in (top | self.settings).items() if k in values.parameters(_Header)}
        header = values.build(_Header, Item(given, root.where), "a scenario", problems) or _Header()
        self.description, self.show = header.description, header.show
        self.seeds = list(range(header.seed, header.seed + header.seeds))
        self._parameters = part("parameters")
        self.variants = {k: v.entries("a variant", problems) for k, v in part("variants").items()}
        self._vary = {
            key: item.elements(f"`{key}`", problems)
            for key, item in part("vary").items()
            if key not in self.settings
        } | dict(vary or {})
        self.cases = list(itertools.islice(self._cases(), MAX_CASES + 1))
        if not 0 < len(self.cases) <= MAX_CASES:
            problems.error(top.get("vary", root).where, f"`vary` must make 1 to {MAX_CASES} cases")
        for case in self.cases[:CHECKED_CASES]:  # Later cases would only repeat these mistakes.
            self._build(case, problems)
        problems.check()
        #: Whatever is written about this scenario goes through it.
        self.redactor = Redactor(self._secrets(problems))
        self.cases = [attrs.evolve(case, redactor=self.redactor) for case in self.cases]

    def scenario(self, case: Case) -> Scenario:
        problems = Problems()
        built = self._build(case, problems)
        problems.check()
        assert built is not None
        return built

    def _secrets(self, read: Problems) -> set[str]:
        """What was read as a secret, what later cases would be, and what was overridden."""
        seen: set[tuple[str | None, int]] = set()
        for number, case in enumerate(self.cases):
            parts = {(case.variant, id(item)) for item in (self._root, *case.point.values())}
            if number >= CHECKED_CASES and not parts <= seen:
                self._build(case, read)
            seen |= parts
        varied = [(key, item) for key, items in self._vary.items() for item in items]
        for key, item in (*self.settings.items(), *varied):
            if key.rpartition(".")[2] in read.secret_names:
                read.secrets.update(item.texts())
        return read.secrets

    def _cases(self) -> Iterator[Case]:
        for point in itertools.product(*self._vary.values()):
            for variant in tuple(self.variants) or (None,):
                yield Case(variant, dict(zip(self._vary, point, strict=True)))

    def _build(self, case: Case, problems: Problems) -> Scenario | None:
        root, parameters, settings = self._root, dict(self._parameters), {}
        if "network" not in root.value:
            root = Item(root.value | {"network": Item(Text("wired"), root.where)}, root.where)
        changes = self.variants.get(case.variant or "", {}) | case.point | self.settings
        for key, item in changes.items():
            path = key.split(".")
            if key in parameters:
                parameters[key] = item
            elif path[0] in (*_PARTS, *values.parameters(Timing)):
                root = overrides.apply(root, path, item, problems)
            elif len(path) > 1:
                settings[key] = item
            elif key not in values.parameters(_Header):
                hint = nearest(key, [*parameters, *_PARTS, *values.parameters(Timing)])
                problems.error(item.where, f"the scenario has no `{key}` to set{hint}")
        top = {key: item for key, item in root.value.items() if key not in _FILE_KEYS}
        top = overrides.substitute(Item(top), parameters, problems).value
        timed = {key: item for key, item in top.items() if key not in _PARTS}
        timing = values.build(Timing, Item(timed, root.where), "a scenario", problems)
        network = plugins.build(top["network"], Network, plugins.NETWORKS, problems)
        groups = _groups(top.get("groups", Item(None, root.where)), settings, problems)

        def listed(key: str, base: Any, shipped: Mapping[str, str]) -> list[tuple[Where, Any]]:
            item = top.get(key, Item(None))
            entries = item.value if isinstance(item.value, list) else [item] if item.value else []
            made = ((each.where, plugins.build(each, base, shipped, problems)) for each in entries)
            return [(where, each[1]) for where, each in made if each is not None]

        workloads = listed("workload", Workload, plugins.WORKLOADS)
        workloads += listed("faults", Workload, plugins.FAULTS)
        metrics = [DeliveryFigures(), Traffic()]
        metrics += [metric for _, metric in listed("metrics", Metric, plugins.METRICS)]
        known = top["groups"].entries("`groups`", problems) if "groups" in top else {}
        for where, workload in workloads:
            for name in (getattr(workload, field, None) for field in ("group", "to")):
                if isinstance(name, str) and name not in known:
                    problems.error(where, f"there is no group `{name}`{nearest(name, known)}")
        if timing is None or network is None:
            return None
        return Scenario(timing, network[1], groups, workloads, metrics)


def _groups(item: Item, settings: dict[str, Item], problems: Problems) -> dict[str, Group]:
    entries, groups = item.entries("`groups`", problems), {}
    if not entries:
        problems.error(item.where, "a scenario needs `groups` of nodes")
    unused, sessions, complete = dict(settings), set(), True
    for name, entry in entries.items():
        if not (name.replace("-", "").replace("_", "").isalnum() and name.isascii()):
            problems.error(entry.where, "a group's name has only letters, digits, - and _")
        group = values.build(Group, entry, f"the group `{name}`", problems)
        names = None if group is None else _check_stack(group, settings, problems)
        if group is None or names is None:
            complete = False
            continue
        groups[name] = group
        sessions |= names
        unused = {key: value for key, value in unused.items() if key not in group.settings}
        if group.join not in (*_JOINS, *entries):
            hint = nearest(group.join, [*_JOINS, *entries])
            problems.error(entry.value["join"].where, f"`join` cannot be `{group.join}`{hint}")
    for key, value in unused.items():
        session = key.rpartition(".")[0]
        if complete:
            hint = nearest(session, sessions)
            problems.error(value.where, f"no group has a session `{session}`{hint}")
    return groups


def _check_stack(group: Group, settings: dict[str, Item], problems: Problems) -> set[str] | None:
    """Settle the group's stack and settings, and return the names of its sessions."""
    stack = group.stack
    try:
        if isinstance(stack.value, str):
            group.stack = Item(loading.locate(str(stack.value), stack.where.folder), stack.where)
        document = loading.load(source(group), problems)
        spec = node.choose_channel(document, None)
    except ConfigError as error:
        for problem in error.problems:
            problems.error(stack.where, problem)
        return None
    except IndexError:
        return None
    sessions = document.stacks[spec.stack].sessions if spec.stack in document.stacks else []
    names = {"app", *(session.name for session in sessions)}
    group.settings |= {k: v for k, v in settings.items() if k.rpartition(".")[0] in names}
    node.plan(document, [spec], {"settings": group.settings}, problems)
    return names
