"""Progress bars on stderr, and tables of figures on stdout."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from layerkit.lab import display
from layerkit.lab.display import figure
from layerkit.lab.results import Summary


@contextlib.contextmanager
def progress(total: float) -> Iterator[Callable[[float], None]]:
    """A function that takes how much is done. Only a terminal sees the bar."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("simulating", total=total)
        yield lambda done: bar.update(task, completed=done)


def print_summaries(summaries: Sequence[Summary], show: Sequence[str]) -> None:
    columns = display.chosen(summaries, show)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    if len(summaries) == 1:
        table.add_column("figure")
        table.add_column("value", justify="right")
        for name in display.names(summaries):
            table.add_row(name, figure(name, summaries[0].metrics[name]))
    else:
        named = summaries[0].variant is not None
        for heading in [*summaries[0].settings, *["variant"] * named]:
            table.add_column(heading)
        for heading in columns:
            table.add_column(heading, justify="right")
        for each in summaries:
            labels = [*map(str, each.settings.values()), *[str(each.variant)] * named]
            table.add_row(*labels, *(figure(name, each.metrics.get(name)) for name in columns))
    Console(width=10_000, markup=False, highlight=False, emoji=False).print(table)
