"""The figures of several runs, and their means."""

from __future__ import annotations

import statistics
from collections.abc import Iterable
from typing import Any

import attrs

#: The version of the JSON form.
FORMAT = 1


@attrs.frozen
class Result:
    variant: str | None
    #: The values of what was varied.
    settings: dict[str, Any]
    seed: int
    metrics: dict[str, float | None]


@attrs.frozen
class Summary:
    variant: str | None
    settings: dict[str, Any]
    seeds: list[int]
    #: Means over the seeds in which each figure is defined.
    metrics: dict[str, float | None]


def summarise(results: Iterable[Result]) -> list[Summary]:
    cases: dict[str, list[Result]] = {}
    for result in results:
        cases.setdefault(repr((result.variant, result.settings)), []).append(result)
    return [
        Summary(runs[0].variant, runs[0].settings, [run.seed for run in runs], _means(runs))
        for runs in cases.values()
    ]


def as_json(results: list[Result]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "summary": [attrs.asdict(each) for each in summarise(results)],
        "runs": [attrs.asdict(each) for each in results],
    }


def _means(runs: list[Result]) -> dict[str, float | None]:
    means: dict[str, float | None] = {}
    for name in dict.fromkeys(name for run in runs for name in run.metrics):
        defined = [value for run in runs if (value := run.metrics.get(name)) is not None]
        means[name] = statistics.fmean(defined) if defined else None
    return means
