"""`layerkit sim`."""

from __future__ import annotations

import json
from typing import Any

import click

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import nearest
from layerkit.lab import Run, results
from layerkit.lab.scenario import Case, ScenarioFile

from . import options, tables


@click.command("sim")
@click.argument("scenario")
@click.option("--seed", type=int, help="Run this one seed, in place of the file's.")
@click.option("--variant", "variants", multiple=True, help="Run only this variant.")
@options.settings
@click.option("--json", "as_json", is_flag=True, help="Print every run's figures as JSON.")
def command(
    scenario: str,
    seed: int | None,
    variants: tuple[str, ...],
    settings: dict[str, Any],
    as_json: bool,
) -> None:
    """Run every case of the file SCENARIO, and print the means over its seeds."""
    file = ScenarioFile(scenario, settings)
    for name in set(variants) - set(file.variants):
        raise ConfigError(f"--variant: there is no variant `{name}`{nearest(name, file.variants)}")
    cases = [case for case in file.cases if not variants or case.variant in variants]
    jobs = [(case, each) for case in cases for each in (file.seeds if seed is None else [seed])]
    done: list[results.Result] = []
    with tables.progress(len(jobs)) as report:
        for case, each in jobs:
            done.append(_run(file, case, each, lambda share: report(len(done) + share)))
    if as_json:
        click.echo(json.dumps(results.as_json(done), indent=2))
    else:
        tables.print_summaries(results.summarise(done), file.show)


def _run(file: ScenarioFile, case: Case, seed: int, progress: Any) -> results.Result:
    try:
        figures = Run(file.scenario(case), seed).execute(progress)
    except Exception as error:
        error.add_note(f"with seed {seed}, variant {case.variant}, and {case.labels}")
        raise
    return results.Result(case.variant, case.labels, seed, figures)
