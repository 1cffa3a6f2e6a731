"""The page about one run."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

from layerkit.sim import Radio

from .. import display
from ..metrics import percentile, ratio, reached_nobody
from ..results import Result
from ..run import JOIN_GRACE, Run, Sent
from ..scenario import ScenarioFile
from . import drawing, views
from .recording import MAX_DRAWN, MAX_VIEWS, Recording

#: Equal spans into which the charts cut a run.
SPANS = 50
#: Faults that are marked and listed, faults that are also named in the charts, and messages that
#: are listed as having missed a node.
MAX_FAULTS, NAMED_FAULTS, MAX_MISSED = 200, 8, 30


def write(
    path: Path, file: ScenarioFile, result: Result, recording: Recording, command: str
) -> None:
    run = recording.run
    missed = [each.number for each in run.sent if _missing(run, each)]
    # An obsolete message is allowed to go missing, so show those only if there are no others.
    missed = [each for each in missed if not run.sent[each].obsolete] or missed
    unheard, network = [each.number for each in reached_nobody(run)], run.sim.network
    drawing.write_page(
        path,
        "run.html",
        title=file.path.name,
        description=file.description,
        result=result,
        headline=[*display.HEADLINE, "messages", "reached_nobody"],
        stay=run.scenario.timing.stay,
        grace=JOIN_GRACE,
        unheard=unheard[:MAX_MISSED],
        unheard_count=len(unheard),
        unowed_count=sum(not run.owed(run.sent[each]) for each in unheard),
        leaders=views.leaders(recording),
        command=command,
        stacks=_stacks(recording),
        charts=_charts(recording),
        views=views.chart(recording, run.marks[:MAX_FAULTS]),
        lags=views.lag_chart(recording, run.marks[:MAX_FAULTS]),
        views_omitted=recording.view_count > MAX_VIEWS,
        faults=run.marks[:MAX_FAULTS],
        fault_count=len(run.marks),
        missed=missed[:MAX_MISSED],
        missed_count=len(missed),
        recording=recording,
        drawn=MAX_DRAWN,
        data={
            "nodes": list(recording.nodes),
            "drawn": min(len(recording.nodes), MAX_DRAWN),
            "lives": [[recording.nodes[x.address], x.started, x.ended] for x in run.members],
            "times": [round(each, 6) for each in recording.times],
            "links": recording.spells,
            "places": recording.places,
            "range": network.range if isinstance(network, Radio) else None,
            "faults": run.marks[:MAX_FAULTS],
            "messages": [
                _message(recording, run.sent[each])
                for each in recording.follower.choose(set(missed or unheard))
            ],
        },
    )


def _missing(run: Run, sent: Sent) -> list[str]:
    return [each.address for each in run.owed(sent) if each not in sent.arrivals]


def _stacks(recording: Recording) -> list[tuple[list[str], Any]]:
    """Each distinct stack, with the groups that run it."""
    alike: dict[str, tuple[list[str], Any]] = {}
    for group, sessions in recording.stacks.items():
        count = len({each.number for each in recording.run.members if each.group == group})
        alike.setdefault(repr(sessions), ([], sessions))[0].append(f"{group} ({count})")
    return list(alike.values())


def _message(recording: Recording, sent: Sent) -> dict[str, Any]:
    journey, index = recording.follower.journeys[sent.number], recording.nodes
    return {
        "number": sent.number,
        "time": sent.time,
        "sender": index[sent.sender.address],
        "size": sent.size,
        "key": sent.key,
        "obsolete": sent.obsolete,
        "owed": len(recording.run.owed(sent)),
        "arrivals": [index[each.address] for each in sent.arrivals],
        "missing": [index[each] for each in _missing(recording.run, sent)],
        "omitted": journey.omitted,
        "steps": [
            [round(time - sent.time, 6), index.get(node), *words, index.get(peer or ""), +arrives]
            for time, node, *words, peer, arrives in journey.steps
        ],
    }


def _charts(recording: Recording) -> str:
    run = recording.run
    width = (run.duration or 1) / SPANS
    owed, arrived = [0] * SPANS, [0] * SPANS
    latencies: list[list[float]] = [[] for _ in range(SPANS)]
    for sent in run.sent:
        span, receivers = min(int(sent.time / width), SPANS - 1), run.owed(sent)
        times = [sent.arrivals[each] - sent.time for each in receivers if each in sent.arrivals]
        latencies[span] += times
        if not sent.obsolete:
            owed[span] += len(receivers)
            arrived[span] += len(times)
    samples = [(0.0, 0), *zip(recording.times, recording.bytes_sent, strict=True)]
    rates = [(b[1] - a[1]) / (b[0] - a[0] or 1) / 1000 for a, b in itertools.pairwise(samples)]
    with drawing.canvas(11, 5.4, is_timeline=True) as figure:
        delivery, latency, traffic = figure.subplots(3, sharex=True)

        def plot(axes: Any, values: list[float | None], scale: float, label: str) -> None:
            points = [((n + 0.5) * width, scale * y) for n, y in enumerate(values) if y is not None]
            axes.plot([x for x, _ in points], [y for _, y in points], ".-", label=label)

        plot(delivery, list(map(ratio, arrived, owed)), 100, "delivered")
        delivery.set(ylabel="delivered, %", ylim=(-8, 108))
        if unheard := {min(int(e.time / width), SPANS - 1) for e in reached_nobody(run)}:
            places = [(span + 0.5) * width for span in sorted(unheard)]
            style = {"color": "#c93c20", "label": "messages that reached nobody"}
            delivery.legend(handles=delivery.plot(places, [0] * len(places), "x", **style))
        for share, label in ((0.5, "median"), (0.99, "99th percentile")):
            plot(latency, [percentile(sorted(each), share) for each in latencies], 1000, label)
        latency.set(ylabel="latency, ms", ylim=(0, 1.1 * max(latency.get_ylim()[1], 1)))
        latency.legend(loc="best")
        traffic.stairs(rates, [time for time, _ in samples], fill=True, alpha=0.6)
        traffic.set(ylabel="all nodes send, kB/s", xlabel="simulated seconds")
        traffic.set_xlim(0, SPANS * width)
        free_from: dict[int, float] = {}  # Names that would overlap take a higher line.
        for time, fault in run.marks[:MAX_FAULTS]:
            for axes in (delivery, latency, traffic):
                axes.axvline(time, color="#c93c20", linewidth=0.8, linestyle="--")
            if len(run.marks) <= NAMED_FAULTS:
                length = (len(fault) + 1) * SPANS * width / 140
                start = max(min(time, SPANS * width - length), 0)
                line = next(n for n in itertools.count() if free_from.get(n, 0) <= start)
                free_from[line] = start + length
                up, place = (0, 3 + 11 * line), delivery.get_xaxis_transform()
                delivery.annotate(fault, (start, 1), up, place, "offset points", color="#c93c20")
        figure.align_ylabels()
        drawing.align_time(figure, 0.1 + 0.16 * len(free_from))
        return drawing.svg(figure)
