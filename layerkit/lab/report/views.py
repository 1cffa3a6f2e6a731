"""Each node's views over time, as a chart."""

from __future__ import annotations

import itertools

from . import drawing
from .recording import Recording

#: Views with the same members and epoch share a colour. Those outside a primary are grey.
COLOURS = ["#9ecae1", "#a1d99b", "#fdd0a2", "#bcbddc", "#fcbba1", "#99d8c9", "#f6e58d", "#f7b6d2"]
OUTSIDE = "#dddddd"
#: Characters that fit across the chart.
WIDTH = 150


def chart(recording: Recording, faults: list[tuple[float, str]]) -> str | None:
    """None if no stack has views."""
    if not recording.views:
        return None
    run, colours = recording.run, itertools.cycle(COLOURS)
    colour_of: dict[object, str] = {}
    with drawing.canvas(11, 0.7 + 0.3 * len(recording.views)) as figure:
        axes = figure.subplots()
        for row, series in enumerate(recording.views.values()):
            ends = [time for time, _, _ in series[1:]] + [run.duration]
            for (start, member, view), end in zip(series, ends, strict=True):
                length = min(end, run.duration if member.ended is None else member.ended) - start
                is_outside = "primary" in member.channel._core.properties and not view.primary
                name = view.epoch, frozenset(view.members)
                if name not in colour_of and not is_outside and length > run.duration / WIDTH:
                    colour_of[name] = next(colours)
                colour = OUTSIDE if is_outside else colour_of.get(name, COLOURS[0])
                axes.barh(row, length, 0.8, start, color=colour, edgecolor="white", linewidth=0.5)
                label = f"{view.epoch}: " * bool(view.epoch) + str(len(view.members))
                label += " ★" * (view.leader == member.address)
                if length * WIDTH > (len(label) + 1) * run.duration:
                    axes.text(start + length / 2, row, label, ha="center", va="center")
        for time, _ in faults:
            axes.axvline(time, color="#c93c20", linewidth=0.8, linestyle="--")
        axes.set_yticks(range(len(recording.views)), list(recording.views))
        axes.set(xlim=(0, run.duration or 1), xlabel="simulated seconds")
        axes.invert_yaxis()
        axes.grid(False)
        return drawing.svg(figure)
