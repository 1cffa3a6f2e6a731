"""The pytest plugin: the `harness` fixture, and a report on the trial behind each failure."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from typing import Any

import pytest

from layerkit.kernel import Layer

from .harness import Harness
from .trial import Trial


@pytest.fixture
def harness() -> Iterator[Callable[..., Harness]]:
    """Makes a `Harness` for a layer, and closes it after the test."""
    made: list[Harness] = []

    def make(layer: Layer, **options: Any) -> Harness:
        made.append(Harness(layer, **options))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.when == "call":
        trial, Trial._latest = Trial._latest, None
        if report.failed and trial is not None:
            report.sections.append(("layerkit trial", trial.report()))
    return report
