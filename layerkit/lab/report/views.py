"""Each node's views and lag over time, as charts."""

from __future__ import annotations

import itertools

from layerkit.events import View

from . import drawing
from .recording import Recording

#: Views with the same members and epoch share a colour. Those outside a primary are grey.
COLOURS = ["#9ecae1", "#a1d99b", "#fdd0a2", "#bcbddc", "#fcbba1", "#99d8c9", "#f6e58d", "#f7b6d2"]
OUTSIDE = "#dddddd"
#: Characters that fit across the chart.
WIDTH = 135
#: Characters of a node's name that fit in the margin; epochs that are listed with their leaders.
MAX_NAME, MAX_LEADERS = 14, 200


def leaders(recording: Recording) -> list[tuple[float, View]]:
    """Each view that had a leader, and when a node first had it."""
    first: dict[object, tuple[float, View]] = {}
    for time, _, view in sorted(itertools.chain(*recording.views.values()), key=lambda e: e[0]):
        if view.leader is not None:
            first.setdefault((view.epoch, view.leader), (time, view))
    return list(first.values())[:MAX_LEADERS]


def chart(recording: Recording, faults: list[tuple[float, str]]) -> str | None:
    """None if no stack has views."""
    if not recording.views:
        return None
    run, colours = recording.run, itertools.cycle(COLOURS)
    colour_of: dict[object, str] = {}
    with drawing.canvas(11, 0.6 + 0.42 * len(recording.views), is_timeline=True) as figure:
        axes = figure.subplots()
        for row, series in enumerate(recording.views.values()):
            free_from = 0.0  # Where the next label above the row may start.
            ends = [time for time, _, _ in series[1:]] + [run.duration]
            for (start, member, view), end in zip(series, ends, strict=True):
                length = min(end, run.duration if member.ended is None else member.ended) - start
                is_outside = "primary" in member.channel._core.properties and not view.primary
                name = view.epoch, frozenset(view.members)
                if name not in colour_of and not is_outside and length > run.duration / WIDTH:
                    colour_of[name] = next(colours)
                colour = OUTSIDE if is_outside else colour_of.get(name, COLOURS[0])
                axes.barh(row, length, 0.6, start, color=colour, edgecolor="white", linewidth=0.5)
                epoch = view.epoch if view.epoch < 1000 else f"…{view.epoch % 1000:03}"
                label = f"{epoch}: " * bool(view.epoch) + str(len(view.members))
                label += " ★" * (is_leader := view.leader == member.address)
                needed = (len(label) + 1) * run.duration / WIDTH
                if length > needed:
                    axes.text(start + length / 2, row, label, ha="center", va="center")
                elif is_leader and start >= free_from:  # It goes above its bar, which is too short.
                    place = min(start, run.duration - 0.8 * needed)
                    axes.text(place, row - 0.31, label, va="bottom", fontsize=7)
                    free_from = place + 0.8 * needed
        for time, _ in faults:
            axes.axvline(time, color="#c93c20", linewidth=0.8, linestyle="--")
        names = [e if len(e) <= MAX_NAME else f"…{e[1 - MAX_NAME :]}" for e in recording.views]
        axes.set_yticks(range(len(names)), names)
        axes.set(xlim=(0, run.duration or 1), xlabel="simulated seconds")
        axes.set_ylim(len(names) - 0.5, -0.7)
        drawing.align_time(figure, 0.05)
        axes.grid(False)
        return drawing.svg(figure)


def lag_chart(recording: Recording, faults: list[tuple[float, str]]) -> str | None:
    """None if no stack has a log."""
    if not recording.lags:
        return None
    with drawing.canvas(11, 2.2, is_timeline=True) as figure:
        axes = figure.subplots()
        for address, series in recording.lags.items():
            axes.plot(*zip(*series, strict=True), label=address, linewidth=1)
        for time, _ in faults:
            axes.axvline(time, color="#c93c20", linewidth=0.8, linestyle="--")
        axes.set(xlim=(0, recording.run.duration or 1), xlabel="simulated seconds")
        axes.set_ylabel("entries behind")
        axes.legend(loc="upper left", ncols=6, fontsize=7)
        drawing.align_time(figure, 0.05)
        return drawing.svg(figure)
