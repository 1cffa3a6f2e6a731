"""Traffic and figures for experiments on mobile ad hoc networks."""

from __future__ import annotations

import functools
import statistics
from collections import Counter
from typing import Any

import attrs

from layerkit.kernel import ConfigError, Duration, Size, param
from layerkit.layers.manet.walk.model import delivery_probability

from ..metrics import Figures, ratio
from ..run import Member, Metric, Run, Workload

#: How many times in a run the subscription tables are sampled.
SAMPLES = 10


@attrs.define
class Flows(Workload):
    """Constant-rate unicast: flow n goes from the nth node to the nth from the end."""

    group: str | None = param(None, "the group whose nodes take part; by default, all nodes")
    count: int = param(10, "the number of flows", least=1)
    rate: float = param(4.0, "messages a second in each flow", least=1e-6, most=1e6)
    size: Size = param(64, "bytes of each payload", least=8, most=2**26)
    begin: Duration = param(10.0, "when the first flow begins", least=0)
    stagger: Duration = param(0.0, "time between the beginnings of two flows", least=0)
    end: Duration | None = param(None, "when all end; by default, 10 s before the run does")

    def start(self, run: Run) -> None:
        run.sim.at(self.begin, functools.partial(self._begin, run))

    def _begin(self, run: Run) -> None:
        nodes = run.alive(self.group)
        if 2 * self.count > len(nodes):
            raise ConfigError(f"{self.count} flows need twice as many nodes, not {len(nodes)}")
        for n in range(self.count):
            self._schedule(run, nodes[n], nodes[-1 - n], self.begin + n * self.stagger, 0)

    def _schedule(self, run: Run, sender: Member, to: Member, begin: float, turn: int) -> None:
        def send() -> None:
            if sender.alive:
                run.send(sender, self.size, to=to)
                self._schedule(run, sender, to, begin, turn + 1)

        time = begin + turn / self.rate
        if time < (run.duration - 10 if self.end is None else self.end):
            run.sim.at(time, send)


class Routing(Metric):
    """What routing and the radio cost over the whole run, and how that is spread over nodes."""

    def result(self, run: Run) -> Figures:
        layers = [member.channel.stats().get("dsr", {}) for member in run.members]
        sent = sorted(each["packets_sent"] for each in run.sim.traffic().values())
        radio = run.sim.network.stats()
        deliveries = sum(len(each.arrivals) for each in run.sent)
        # A radio acknowledges every unicast frame that arrives; elsewhere `dsr` does.
        acks = radio.get("acknowledgements", 0) + sum(each.get("acks_sent", 0) for each in layers)
        return {
            "control_packets": sum(each.get("control_sent", 0) for each in layers),
            "acknowledgements": acks,
            "collisions": radio.get("collisions"),
            "frames_per_delivery": ratio(radio["frames"], deliveries)
            if "frames" in radio
            else None,
            "load_min": min(sent, default=None),
            "load_median": statistics.median(sent) if sent else None,
            "load_max": max(sent, default=None),
        }


@attrs.define
class Walks(Metric):
    """How far subscriptions are spread, and the delivery that the model predicts from that."""

    _samples: list[tuple[float, int, float, float]] = attrs.field(factory=list, init=False)

    def start(self, run: Run) -> None:
        for n in range(1, SAMPLES + 1):
            run.sim.at(run.duration * n / SAMPLES, functools.partial(self._sample, run))

    def result(self, run: Run) -> Figures:
        names = ("holders", "holders_max", "walk_length", "model_delivery")
        if not self._samples:
            return dict.fromkeys(names)
        figures = zip(names, zip(*self._samples, strict=True), strict=True)
        return {n: max(v) if n.endswith("max") else statistics.fmean(v) for n, v in figures}

    def _sample(self, run: Run) -> None:
        every = (member.channel.stats().get("walk-pubsub") for member in run.alive())
        layers: list[dict[str, Any]] = [each for each in every if each is not None]
        holders = Counter(subscriber for each in layers for subscriber in each["held"])
        lengths = [each["walk_length"] for each in layers if each.get("published")]
        if holders and lengths:
            informed, length = statistics.fmean(holders.values()), statistics.fmean(lengths)
            # The subscriber itself is one more node that knows of its subscription.
            model = delivery_probability(len(layers), informed + 1, round(length))
            self._samples.append((informed, max(holders.values()), length, model))
