"""Progress bars on stderr, and tables of figures on stdout."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import nearest
from layerkit.lab.results import Summary

#: The columns of a table of several cases, unless the scenario chooses.
HEADLINE = (
    "delivery_ratio",
    "atomicity",
    "latency_p50",
    "latency_p99",
    "duplicates",
    "packets",
    "bytes",
)


@contextlib.contextmanager
def progress(total: float) -> Iterator[Callable[[float], None]]:
    """A function that takes how much is done. Only a terminal sees the bar."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("simulating", total=total)
        yield lambda done: bar.update(task, completed=done)


def print_summaries(summaries: Sequence[Summary], show: Sequence[str]) -> None:
    every = list(dict.fromkeys(name for each in summaries for name in each.metrics))
    for name in set(show) - set(every):
        raise ConfigError(f"show: there is no figure `{name}`{nearest(name, every)}")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    if len(summaries) == 1:
        table.add_column("figure")
        table.add_column("value", justify="right")
        for name in every:
            table.add_row(name, figure(name, summaries[0].metrics[name]))
    else:
        added = every[every.index("bytes_per_payload_byte") + 1 :]
        columns = show or [*HEADLINE, *added]
        named = summaries[0].variant is not None
        for heading in [*summaries[0].settings, *["variant"] * named]:
            table.add_column(heading)
        for heading in columns:
            table.add_column(heading, justify="right")
        for each in summaries:
            labels = [*map(str, each.settings.values()), *[str(each.variant)] * named]
            table.add_row(*labels, *(figure(name, each.metrics.get(name)) for name in columns))
    Console(width=10_000, markup=False, highlight=False, emoji=False).print(table)


def figure(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    if name.startswith(("delivery_ratio", "atomicity")):
        return f"{100 * value:.3f} %" if 0.99 < value < 1 else f"{100 * value:.1f} %"
    if name.startswith("latency"):
        return f"{1000 * value:,.1f} ms"
    return f"{value:,.0f}" if abs(value) >= 1000 or value == round(value) else f"{value:.4g}"
