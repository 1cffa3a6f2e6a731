"""`layerkit sweep`: runs a grid of scenarios in parallel."""

from __future__ import annotations

import signal
import sys
from pathlib import Path
from typing import Any

import click

from layerkit.config import units, values
from layerkit.kernel import ConfigError
from layerkit.lab import results
from layerkit.lab.scenario import ScenarioFile
from layerkit.lab.sweep import bundle, grid
from layerkit.lab.sweep.store import Store, claim

from . import options, sim, tables


def _seconds(ctx: click.Context, option: click.Parameter, text: str | None) -> float | None:
    seconds = None if text is None else units.quantity(text, "duration")
    if text is not None and not 0 < (seconds or 0) < 1e7:
        raise click.BadParameter("write a duration above zero, as in 90s or 10min")
    return None if seconds is None else float(seconds)


@click.command("sweep")
@click.argument("scenario")
@click.option(
    "--vary",
    metavar="KEY=a,b,c",
    multiple=True,
    callback=options.pairs,
    help="Run at each of these values; several make a grid.",
)
@click.option("--seeds", type=click.IntRange(1, grid.MAX_RUNS), help="Runs of each case.")
@click.option("--variant", "variants", multiple=True, help="Run only this variant.")
@options.settings
@click.option("--out", required=True, type=Path, metavar="DIR", help="The folder for the results.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of this machine.")
@click.option("--workers", type=click.IntRange(1, 1024), help="Local runs at a time; one a core.")
@click.option("--timeout", metavar="DURATION", callback=_seconds, help="Fail a run after so long.")
@click.option(
    "--include",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="One more file or folder that the runs need.",
)
def command(
    scenario: str,
    vary: dict[str, str],
    seeds: int | None,
    variants: tuple[str, ...],
    settings: dict[str, Any],
    out: Path,
    scheduler: str | None,
    workers: int | None,
    timeout: float | None,
    include: tuple[Path, ...],
) -> None:
    """Run a grid of settings and seeds of the file SCENARIO, in parallel.

    It writes results.csv and report.html into --out. The same command resumes a sweep that was
    interrupted, and tries failed runs again.
    """
    from layerkit.lab.sweep import cluster  # isort: skip (its extra includes the other)
    from layerkit.lab.report import sweep_page

    for key in vary.keys() & {*settings, "seed", "seeds"}:
        raise ConfigError(
            f"--vary {key}: that is {'in --set too' if key in settings else '--seeds'}"
        )
    if scheduler is not None and workers is not None:
        raise ConfigError("--workers is for this machine: a scheduler has workers of its own")
    known = set(sys.modules)
    varied = {key: grid.read_values(key, text) for key, text in vary.items()}
    file = ScenarioFile(scenario, settings, varied)
    shown = {key: ",".join(sim.typed(file, each) for each in varied[key]) for key in varied}
    cases, first = sim.cases_of(file, variants), file.seeds[0]
    jobs = grid.jobs(cases, range(first, first + (seeds or len(file.seeds))))
    files = bundle.gather(file, include, known)
    click.get_current_context().with_resource(claim(out))
    store = Store(out, file.redactor)
    fixed = {k: values.plain(v) for k, v in settings.items() if k not in ("seed", "seeds", "show")}
    store.check(fixed, files.digests())
    waiting = [each for each in jobs if not store.is_done(each.key)]
    saved = len(jobs) - len(waiting)
    click.echo(
        f"{len(waiting)} runs to do" + f"; {saved} are saved already" * bool(saved), err=True
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    interrupted = False
    try:
        if waiting:
            store.begin(fixed, files.digests())
            with (
                cluster.connect(scheduler, workers) as client,
                tables.progress(len(jobs)) as report,
            ):
                report(saved)
                finished = cluster.perform(client, file, files, waiting, timeout)
                for count, (job, outcome) in enumerate(finished, saved + 1):
                    store.add(job.result(outcome.get("metrics", {})), outcome.get("error"))
                    if "error" in outcome:
                        cause = file.redactor.text(outcome["error"]).partition("\n")[0]
                        print(
                            f"failed {sim.describe(job.case, job.seed)}: {cause}", file=sys.stderr
                        )
                    report(count)
    except KeyboardInterrupt:
        interrupted = True
    finally:
        runs = [store.runs[each.key] for each in jobs if each.key in store.runs]
        done = [run for run, error in runs if error is None]
        failed = [(run, error) for run, error in runs if error is not None]
        store.write_table(runs)
        again = sim.as_typed("sweep", file, *_arguments(shown, seeds, variants, include, out))
        sweep_page.write(out / "report.html", file, done, failed, len(jobs), again)
    if done and not interrupted:
        tables.print_summaries(results.summarise(done), file.show)
    notes = f", {len(failed)} failed" * bool(failed) + "; the same command resumes" * interrupted
    click.echo(f"{len(done)} of {len(jobs)} runs done{notes}: see {out / 'report.html'}", err=True)
    sys.exit(int(len(done) < len(jobs)))


def _arguments(
    vary: dict[str, str],
    seeds: int | None,
    variants: tuple[str, ...],
    include: tuple[Path, ...],
    out: Path,
) -> list[tuple[str, object]]:
    return [
        *(("--vary", f"{key}={text}") for key, text in vary.items()),
        *([] if seeds is None else [("--seeds", seeds)]),
        *(("--variant", each) for each in variants),
        *(("--include", each) for each in include),
        ("--out", out),
    ]
