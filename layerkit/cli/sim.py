"""`layerkit sim`: runs a scenario."""

from __future__ import annotations

import json
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from layerkit.config.tree import Item, Text
from layerkit.kernel import ConfigError
from layerkit.kernel.errors import nearest
from layerkit.lab import Run, results
from layerkit.lab.report.recording import Recording
from layerkit.lab.scenario import Case, ScenarioFile
from layerkit.sim.collector import collect_rarely

from . import options, tables

#: Messages that `--follow` may name.
MAX_FOLLOWED = 20


@click.command("sim")
@click.argument("scenario")
@click.option("--seed", type=int, help="Run this one seed, in place of the file's.")
@click.option("--variant", "variants", multiple=True, help="Run only this variant.")
@options.settings
@click.option("--json", "as_json", is_flag=True, help="Print every run's figures as JSON.")
@click.option(
    "--report",
    metavar="FILE.html",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write a page about the first run.",
)
@click.option(
    "--follow",
    metavar="NUMBER",
    type=click.IntRange(0),
    multiple=True,
    help="Show this message's path in the report; the first is 0.",
)
def command(
    scenario: str,
    seed: int | None,
    variants: tuple[str, ...],
    settings: dict[str, Any],
    as_json: bool,
    report: Path | None,
    follow: tuple[int, ...],
) -> None:
    """Run every case of the file SCENARIO, and print the means over its seeds."""
    if report is not None:
        from layerkit.lab.report import run_page

        if not report.parent.is_dir():
            raise ConfigError(f"--report: there is no folder {report.parent}")
    if len(follow) > (0 if report is None else MAX_FOLLOWED):
        raise ConfigError(f"--follow goes with --report, for {MAX_FOLLOWED} messages at most")
    collect_rarely()
    file = ScenarioFile(scenario, settings)
    seeds = file.seeds if seed is None else [seed]
    jobs = [(case, each) for case in cases_of(file, variants) for each in seeds]
    done: list[results.Result] = []
    with tables.progress(len(jobs)) as progress:
        for case, each in jobs:
            run = Run(file.scenario(case), each)
            recording = None if report is None or done else Recording(run, follow)
            done.append(_execute(run, case, recording, lambda share: progress(len(done) + share)))
            if report is not None and recording is not None:
                again = _repeating(file, case, each, follow, report)
                run_page.write(report, file, done[0], recording, again)
                for number in sorted(set(follow) - recording.follower.journeys.keys()):
                    sent = f"{len(run.sent)} were sent"
                    click.echo(f"--follow: no layer saw a message {number}; {sent}", err=True)
                click.echo(f"{report} shows the run {describe(case, each)}", err=True)
    if as_json:
        click.echo(json.dumps(results.as_json(done), indent=2))
    else:
        tables.print_summaries(results.summarise(done), file.show)


def cases_of(file: ScenarioFile, variants: tuple[str, ...]) -> list[Case]:
    for name in set(variants) - set(file.variants):
        raise ConfigError(f"--variant: there is no variant `{name}`{nearest(name, file.variants)}")
    return [case for case in file.cases if not variants or case.variant in variants]


def describe(case: Case, seed: int) -> str:
    variant = [] if case.variant is None else [f"variant {case.variant}"]
    return ", ".join([f"with seed {seed}", *variant, *(f"{k}={v}" for k, v in case.labels.items())])


def as_typed(name: str, file: ScenarioFile, *given: tuple[str, object]) -> str:
    """A command line, with the `--set` options of the command that is running."""
    scenario = click.get_current_context().params["scenario"]
    pairs = [
        *(("--set", f"{key}={typed(file, item)}") for key, item in file.settings.items()),
        *given,
    ]
    return shlex.join(["layerkit", name, scenario, *(str(word) for each in pairs for word in each)])


def _execute(
    run: Run, case: Case, recording: Recording | None, progress: Callable[[float], object]
) -> results.Result:
    def step(share: float) -> None:
        if recording is not None:
            recording.sample()
        progress(share)

    try:
        return results.Result(case.variant, case.labels, run.seed, run.execute(step))
    except Exception as error:
        error.add_note(describe(case, run.seed))
        raise


def _repeating(
    file: ScenarioFile, case: Case, seed: int, follow: tuple[int, ...], report: Path
) -> str:
    """The command for this one run."""
    return as_typed(
        "sim",
        file,
        *(("--set", f"{key}={typed(file, item)}") for key, item in case.point.items()),
        *([] if case.variant is None else [("--variant", case.variant)]),
        ("--seed", seed),
        *(("--follow", each) for each in follow),
        ("--report", report),
    )


def typed(file: ScenarioFile, item: Item) -> str:
    """A value as `--set` takes it, short of its secrets."""
    return _typed(file.redactor.item(item))


def _typed(item: Item, inner: bool = False) -> str:
    value = item.value
    if isinstance(value, dict):
        return f"{{{', '.join(f'{json.dumps(k)}: {_typed(v, True)}' for k, v in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(_typed(each, True) for each in value)}]"
    if value is None or (inner and (not isinstance(value, Text) or set(value) & set(",[]{}"))):
        return json.dumps(value, ensure_ascii=False)
    # A path in a file is relative to that file, and one in a command to the working folder.
    name, colon, rest = str(value).partition(":")
    beside = Path(item.where.source).parent / name
    return f"{beside}{colon}{rest}" if item.where.line and beside.is_file() else str(value)
