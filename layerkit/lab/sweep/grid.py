"""The runs of a sweep."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from layerkit.config import tree
from layerkit.config.problems import Where
from layerkit.config.tree import Item, Text
from layerkit.kernel import ConfigError

from ..results import Result
from ..scenario import Case, ScenarioFile

MAX_RUNS = 100_000


@attrs.frozen
class Job:
    case: Case
    seed: int

    @property
    def key(self) -> str:
        return key_of(self.result({}))

    def result(self, metrics: dict[str, float | None]) -> Result:
        return Result(self.case.variant, self.case.labels, self.seed, metrics)


def key_of(result: Result) -> str:
    """What tells one run of a sweep from the others."""
    return json.dumps([result.variant, result.settings, result.seed], sort_keys=True)


def read_values(key: str, text: str) -> list[Item]:
    """`a,b,c`. A comma within brackets or braces belongs to its value."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "[{") - (character in "]}")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    if depth or not all(each.strip() for each in parts):
        raise ConfigError(
            f"--vary {key}: write values as a,b,c, with none empty and brackets closed"
        )
    return [tree.from_text(each, Where(f"--vary {key}")) for each in parts]


def jobs(cases: Sequence[Case], seeds: Sequence[int]) -> list[Job]:
    if len(cases) * len(seeds) > MAX_RUNS:
        raise ConfigError(f"a sweep may have {MAX_RUNS} runs, not {len(cases) * len(seeds)}")
    every = (Job(case, seed) for case in cases for seed in seeds)
    return list({each.key: each for each in every}.values())


def order(file: ScenarioFile, job: Job) -> dict[str, Any]:
    """A job as JSON data, from which `worker` makes it again."""
    return {
        "settings": packed(file.settings),
        "point": packed(job.case.point),
        "variant": job.case.variant,
        "seed": job.seed,
    }


def packed(items: Mapping[str, Item]) -> dict[str, Any]:
    """Items as JSON data. They keep their place, on which a relative path depends."""

    def pack(item: Item) -> list[Any]:
        value = item.value
        if isinstance(value, dict | list):
            value = packed(value) if isinstance(value, dict) else list(map(pack, value))
        return [value, isinstance(value, Text), item.where.source, item.where.line]

    return {key: pack(item) for key, item in items.items()}


def unpacked(data: Mapping[str, Any]) -> dict[str, Item]:
    def unpack(entry: list[Any]) -> Item:
        value, is_text, source, line = entry
        if isinstance(value, dict | list):
            value = unpacked(value) if isinstance(value, dict) else list(map(unpack, value))
        return Item(Text(value) if is_text else value, Where(source, line))

    return {key: unpack(entry) for key, entry in data.items()}
