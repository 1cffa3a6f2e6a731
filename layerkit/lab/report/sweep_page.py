"""The page about a sweep: each figure's mean and confidence interval, over the grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .. import confidence, display, results
from ..results import Result
from ..scenario import ScenarioFile
from . import drawing

#: Lines in a chart, and failures that are listed. The table and the CSV file have the rest.
MAX_SERIES, MAX_FAILURES = 20, 100


class Row(NamedTuple):
    labels: dict[str, Any]
    runs: int
    #: For each figure, its mean and half the width of its interval.
    figures: dict[str, tuple[float | None, float | None]]


def write(
    path: Path,
    file: ScenarioFile,
    done: list[Result],
    failed: list[tuple[Result, str]],
    total: int,
    command: str,
) -> None:
    summaries = results.summarise(done)
    known = display.names(summaries)
    names = display.chosen(summaries, [each for each in file.show if each in known])
    cases: dict[str, list[Result]] = {}
    for each in done:
        cases.setdefault(repr(_labels(each)), []).append(each)
    rows = [
        Row(
            _labels(runs[0]),
            len(runs),
            {name: confidence.interval(run.metrics.get(name) for run in runs) for name in names},
        )
        for runs in cases.values()
    ]
    across, series = _arrange(rows)
    drawing.write_page(
        path,
        "sweep.html",
        title=file.path.name,
        description=file.description,
        command=command,
        names=names,
        rows=rows,
        charts=[_chart(name, across, dict(list(series.items())[:MAX_SERIES])) for name in names],
        undrawn=max(len(series) - MAX_SERIES, 0),
        failures=[(_labels(each), each.seed, error) for each, error in failed[:MAX_FAILURES]],
        counts=(len(done), len(failed), total),
    )


def _labels(result: Result) -> dict[str, Any]:
    return result.settings | ({} if result.variant is None else {"variant": result.variant})


def _arrange(rows: Sequence[Row]) -> tuple[str, dict[str, list[Row]]]:
    """The key to draw across, which is the first that varies in number, and a line for each
    combination of the others."""
    columns = {key: [row.labels[key] for row in rows] for key in (rows[0].labels if rows else ())}
    varied = [key for key, each in columns.items() if len(set(map(str, each))) > 1]
    across = next((key for key in varied if _numeric(columns[key])), varied[0] if varied else "")
    series: dict[str, list[Row]] = {}
    for row in rows:
        others = ((key, row.labels[key]) for key in varied if key != across)
        name = ", ".join(str(v) if key == "variant" else f"{key}={v}" for key, v in others)
        series.setdefault(name, []).append(row)
    return across, series


def _numeric(values: Sequence[Any]) -> bool:
    return all(type(each) in (int, float) for each in values)


def _chart(name: str, across: str, series: dict[str, list[Row]]) -> str:
    scale, symbol = display.unit(name)
    every = [row.labels.get(across, "") for rows in series.values() for row in rows]
    numeric, ticks = _numeric(every), list(dict.fromkeys(map(str, every)))
    with drawing.canvas(5.2, 3.2 + 0.2 * math.ceil((len(series) - 1) / 2)) as figure:
        axes, lines = figure.subplots(), list[Any]()
        for n, rows in enumerate(series.values()):
            points = []
            for row in rows:
                (mean, margin), x = row.figures[name], row.labels.get(across, "")
                if not numeric:
                    x = ticks.index(str(x)) + 0.6 * ((n + 0.5) / len(series) - 0.5)
                points.append(
                    (x, scale * (math.nan if mean is None else mean), scale * (margin or 0))
                )
            xs, ys, margins = zip(*sorted(points), strict=True)
            style = "os"[n // 10] + "-" * numeric
            lines.append(axes.errorbar(xs, ys, margins, fmt=style, capsize=3, markersize=4))
        if not numeric:
            tilt: Any = {"rotation": 30, "ha": "right"} if len("".join(ticks)) > 40 else {}
            axes.set_xticks(range(len(ticks)), [each[:40] for each in ticks], **tilt)
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        axes.set(xlabel=across, ylabel=symbol)
        axes.yaxis.set_major_formatter("{x:,.10g}")
        if symbol:  # An interval can reach past what a share or a latency can be.
            low, high = axes.get_ylim()
            axes.set_ylim(max(low, 0), min(high, 100 + (100 - low) / 20) if symbol == "%" else high)
        axes.set_title(name, loc="left", fontweight="bold")
        if len(series) > 1:
            figure.legend(lines, [x[:40] for x in series], loc="outside lower center", ncols=2)
        return drawing.svg(figure)
