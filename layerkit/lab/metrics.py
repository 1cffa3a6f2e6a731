"""Figures about a run. `DeliveryFigures` and `Traffic` are always measured."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from layerkit.kernel import ConfigError, param
from layerkit.sim import Graph

from .run import Metric, Run, Sent

Figures = Mapping[str, float | None]


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def percentile(ordered: Sequence[float], share: float) -> float | None:
    """By nearest rank."""
    return ordered[max(math.ceil(share * len(ordered)) - 1, 0)] if ordered else None


def reached_nobody(run: Run) -> list[Sent]:
    """The messages that no application got, whether or not any was owed them. An obsolete message
    is allowed to go missing, so it does not count."""
    return [sent for sent in run.sent if not sent.arrivals and not sent.obsolete]


class DeliveryFigures(Metric):
    def result(self, run: Run) -> Figures:
        # Owed and arrived: for messages that never became obsolete, and for all.
        owed, arrived = [0, 0], [0, 0]
        unkeyed = complete = 0
        latencies: list[float] = []
        for sent in run.sent:
            receivers = run.owed(sent)
            times = [sent.arrivals[each] - sent.time for each in receivers if each in sent.arrivals]
            latencies += times
            totals = (1,) if sent.obsolete else (0, 1)
            for index in totals:
                owed[index] += len(receivers)
                arrived[index] += len(times)
            if sent.key is None and receivers:
                unkeyed += 1
                complete += len(times) == len(receivers)
        latencies.sort()
        return {
            "messages": len(run.sent),
            "deliveries": sum(len(sent.arrivals) for sent in run.sent),
            "reached_nobody": len(reached_nobody(run)),
            "delivery_ratio": ratio(arrived[0], owed[0]),
            "delivery_ratio_all": ratio(arrived[1], owed[1]),
            "atomicity": ratio(complete, unkeyed),
            "latency_mean": ratio(math.fsum(latencies), len(latencies)),
            **{f"latency_p{n}": percentile(latencies, n / 100) for n in (50, 90, 99)},
            "latency_max": percentile(latencies, 1),
            "duplicates": run.duplicates,
            "stale": run.stale,
        }


class Traffic(Metric):
    def start(self, run: Run) -> None:
        self._marks: list[tuple[float, int, int]] = []
        note = functools.partial(self._note, run)
        run.in_window(note, note)

    def result(self, run: Run) -> Figures:
        first, last = [(0.0, 0, 0), *self._marks][-2:]
        packets, size = last[1] - first[1], last[2] - first[2]
        deliveries = payload = 0
        for sent in run.sent:
            inside = sum(first[0] <= time <= last[0] for time in sent.arrivals.values())
            deliveries += inside
            payload += inside * sent.size
        return {
            "packets": packets,
            "bytes": size,
            "packets_per_delivery": ratio(packets, deliveries),
            "bytes_per_payload_byte": ratio(size, payload),
        }

    def _note(self, run: Run) -> None:
        sent = run.sim.traffic().values()
        totals = (sum(each[name] for each in sent) for name in ("packets_sent", "bytes_sent"))
        self._marks.append((run.sim.now, next(totals), next(totals)))


@attrs.define
class Links(Metric):
    """On a graph network. *Stress* is the bytes that a link carried over the payload bytes that
    were sent, among links that carried at least half as many. *Stretch* is a delivery's latency
    over the delay of the direct path."""

    _marks: list[tuple[dict[tuple[int, int], int], int]] = attrs.field(factory=list, init=False)

    def start(self, run: Run) -> None:
        network = run.sim.network
        if not isinstance(network, Graph):
            raise ConfigError("the metric `links` needs a `graph` network")

        def note() -> None:
            self._marks.append((network.carried(), sum(sent.size for sent in run.sent)))

        run.in_window(note, note)

    def result(self, run: Run) -> Figures:
        (before, sent_before), (after, sent_after) = [({}, 0), *self._marks][-2:]
        payload = sent_after - sent_before
        copies = [(after[link] - before.get(link, 0)) / payload for link in after if payload]
        stress = [each for each in copies if each >= 0.5]
        stretch = []
        for sent in run.sent:
            for member, time in sent.arrivals.items():
                if direct := run.sim.network.delay(sent.sender.channel._host, member.channel._host):
                    stretch.append((time - sent.time) / direct)
        return {
            "stress_mean": statistics.fmean(stress) if stress else None,
            "stress_max": max(stress, default=None),
            "stretch_mean": statistics.fmean(stretch) if stretch else None,
        }


@attrs.define
class Counters(Metric):
    """Numbers from `stats()`, summed over every node that ever ran."""

    names: tuple[str, ...] = param((), "paths into stats(), such as semantic.dropped.obsolete")

    def result(self, run: Run) -> Figures:
        every = [member.channel.stats() for member in run.members]
        return {name: sum(_find(stats, name) for stats in every) for name in self.names}


def _find(stats: Any, name: str) -> float:
    for step in name.split("."):
        stats = stats.get(step) if isinstance(stats, dict) else None
    return stats if isinstance(stats, int | float) else 0
