"""Redraws each paper's main figure from our runs. `make figures` calls it."""

from __future__ import annotations

import itertools
import json
import math
import shlex
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click

from layerkit.lab import confidence, results
from layerkit.lab.report import drawing
from layerkit.lab.sweep.store import Store

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent

Runs = list[dict[str, Any]]
STAR = {"marker": "*", "markersize": 13, "linestyle": "", "markeredgecolor": "black", "zorder": 5}


def curve(
    axes: Any, runs: Runs, x: Callable[[Any], float], name: str, scale: float = 1, **style: Any
) -> list[tuple[float, float]]:
    """Plot a figure's mean and interval at each `x`, and return the means."""
    points = []
    for at, alike in itertools.groupby(sorted(runs, key=x), x):
        mean, margin = confidence.interval(run["metrics"][name] for run in alike)
        points.append((at, scale * mean, math.nan if margin is None else scale * margin))
    style = {"marker": "o", "markersize": 4, "capsize": 3} | style
    axes.errorbar(*zip(*points, strict=True), **style)
    return [point[:2] for point in points]


def of(runs: Runs, variant: str) -> Runs:
    return [run for run in runs if run["variant"] == variant]


def setting(key: str) -> Callable[[Any], float]:
    return lambda run: run["settings"][key]


def semantic_gossip(axes: Any, runs: Runs) -> None:
    means = {
        stack: curve(
            axes, of(runs, stack), setting("load"), "atomicity", 100, label=stack, c=colour
        )
        for stack, colour in (("gossip", "C2"), ("gossip-eager", "C0"), ("gossip-plain", "C1"))
    }
    # The paper gives both values at one load: that at which its plain gossip was down to 49 %.
    (x0, y0), (x1, y1) = next(
        pair for pair in itertools.pairwise(means["gossip-plain"]) if pair[0][1] >= 49 > pair[1][1]
    )
    load = x0 + (x1 - x0) * (y0 - 49) / (y0 - y1)
    axes.plot(load, 49, c="C1", label="the paper's plain gossip: 49 %, set on our curve", **STAR)
    axes.plot(load, 64, c="C0", label="the paper's protocol at that load: 64 %", **STAR)
    axes.set_title("Gossip under a rising load: 12 nodes, 1 kB messages, 1 Mbit/s links")
    axes.set_xlabel("messages a second from each node")
    axes.set(ylabel="never-obsolete messages that reach everyone, %", ylim=(-3, 103))


def dsr_walk(axes: Any, runs: Runs) -> None:
    walks = [run for run in runs if run["variant"] != "flood"]

    def length(run: Any) -> int:
        return int(run["variant"].removeprefix("length-"))

    curve(axes, walks, length, "delivery_ratio", 100, label="dsr-walk, without streams")
    curve(axes, walks, length, "model_delivery", 100, label="the thesis's model", marker="")
    axes.axhline(90, c="black", linestyle="--", label="the thesis's best: about 90 %")
    axes.set_title("Random-walk delivery: 50 radios at rest, 3 publishers, 5 subscribers")
    axes.set(xlabel="steps in a walk", xticks=range(1, 19), ylabel="delivered, %", ylim=(0, 103))


def dimi(axes: Any, runs: Runs) -> None:
    crowd = setting("groups.crowd.count")
    for variant, way, colour in (
        ("any-member", "any member", "C0"),
        ("root-only", "the root", "C1"),
    ):
        ours, label = of(runs, variant), f"through {way}"
        curve(axes, ours, crowd, "join_mean", 1000, c=colour, label=f"{label}: search ended")
        curve(axes, ours, crowd, "ready_mean", 1000, c=colour, label=f"{label}: ready", ls=":")
    axes.margins(y=0.35)  # Room for the legend.
    axes.set_title("Entering a DIMI channel of 400 units, on 500 routers")
    axes.set(xlabel="units that enter at once", ylabel="mean time, ms", xlim=0, ylim=0)


def livefeeds(axes: Any, runs: Runs) -> None:
    theirs = {"k1": 393.5, "k2": 308.5, "k3": 283.3, "k4": 274.9}
    for shift, figure, label in (
        (-0.2, "super_upload_bare", "a super node"),
        (0.2, "member_upload_bare", "super nodes and standbys together"),
    ):
        ours = [statistics.fmean(run["metrics"][figure] for run in of(runs, k)) for k in theirs]
        bars = axes.bar([n + shift for n in range(len(theirs))], ours, 0.3, label=label)
        axes.bar_label(bars, fmt="{:.0f}")
    axes.plot(list(theirs.values()), c="C2", label="the thesis, with 20,000 nodes", **STAR)
    axes.set_xticks(range(len(theirs)), [f"k = {k[1:]}" for k in theirs])
    axes.margins(y=0.35)  # Room for the legend.
    axes.set_title("The cost of membership: 2,000 nodes, 1.4 joins a second")
    axes.set_ylabel("mean upload without IP and UDP headers, B/s")


class Paper(NamedTuple):
    draw: Callable[[Any, Runs], None]
    #: A scenario in examples/scenarios with the options of `layerkit sweep`, and what is kept.
    sweep: str
    figures: tuple[str, ...]


PAPERS = {
    "semantic-gossip": Paper(semantic_gossip, "semantic-gossip.yaml", ("atomicity",)),
    "dsr-walk": Paper(
        dsr_walk, "dsr-walk-length.yaml --set duration=160", ("delivery_ratio", "model_delivery")
    ),
    "dimi": Paper(
        dimi,
        "dimi-crowd.yaml --vary groups.crowd.count=10,50,100",
        ("ready_mean", "join_mean"),
    ),
    "livefeeds": Paper(
        livefeeds,
        "livefeeds-membership.yaml --variant k1 --variant k2 --variant k3 --variant k4",
        ("super_upload_bare", "member_upload_bare"),
    ),
}


def command_of(paper: Paper) -> str:
    return f"layerkit sweep examples/scenarios/{paper.sweep}"


def measure(paper: Paper) -> Runs:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", *shlex.split(command_of(paper)), "--out", out]
        if subprocess.run(command, cwd=ROOT).returncode:
            raise click.ClickException("the sweep did not finish, so the kept runs stay")
        return results.as_json([run for run, _ in Store(Path(out)).runs.values()])["runs"]


def keep(name: str, runs: Runs) -> None:
    paper = PAPERS[name]
    kept = (run | {"metrics": {k: run["metrics"][k] for k in paper.figures}} for run in runs)
    lines = ",\n".join(sorted(map(json.dumps, kept)))
    head = f'"format": {results.FORMAT}, "command": {json.dumps(command_of(paper))}'
    (HERE / f"{name}.json").write_text(f'{{{head}, "runs": [\n{lines}\n]}}\n')


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(PAPERS)))
@click.option("--measure", "again", is_flag=True, help="Run the scenarios again first.")
@click.option("--runs", type=click.File(), help="Keep this output of `layerkit sim --json` first.")
@click.option("--out", type=Path, default=HERE, help="The folder for the pictures.")
def main(names: tuple[str, ...], again: bool, runs: Any, out: Path) -> None:
    """Draw the figures with these NAMES, or all of them."""
    if runs is not None:
        if len(names) != 1 or again:
            raise click.UsageError("--runs is for one figure, and takes the place of --measure")
        keep(names[0], json.load(runs)["runs"])
    for name in names or PAPERS:
        if again:
            keep(name, measure(PAPERS[name]))
        with drawing.canvas(7, 4) as figure:
            axes = figure.subplots()
            PAPERS[name].draw(axes, json.loads((HERE / f"{name}.json").read_text())["runs"])
            axes.legend()
            figure.savefig(out / f"{name}.png", dpi=130, metadata={"Software": None})
        click.echo(out / f"{name}.png")


if __name__ == "__main__":
    main()
