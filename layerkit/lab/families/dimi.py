"""Workloads and figures for a multicast tree, such as that of the stack `dimi`."""

from __future__ import annotations

import functools
import graphlib
import statistics
from typing import Any

import attrs

from layerkit.kernel import ConfigError, Duration, param
from layerkit.layers.dimi import events
from layerkit.sim import Graph

from ..metrics import Figures, percentile
from ..run import Member, Metric, Run, Workload

#: The time of the first monitoring record, in milliseconds since 1970.
_EPOCH = 1_577_836_800_000
_SENSORS = (
    ("cpu.load", "double"),
    ("memory.free", "long"),
    ("disk.free", "long"),
    ("net.latency", "double"),
    ("process.count", "int"),
    ("service.state", "string"),
)


@attrs.define
class Records(Workload):
    """The oldest node sends batches of monitoring records. Each has a sensor's name, a time, a
    type, and four values of which one is used. Sensors, values and intervals are random."""

    batches: int = param(20, "messages to send", least=1, most=10**6)
    records: int = param(1000, "records in each message", least=1, most=10**5)
    begin: Duration = param(5.0, "when the first message is sent", least=0)
    period: Duration = param(1.0, "time between messages", least=0)
    hosts: int = param(20, "monitored machines, each with six sensors", least=1)
    named: bool = param(True, "whether a record is a map, or else a list with no field names")

    def start(self, run: Run) -> None:
        for number in range(self.batches):
            run.sim.at(self.begin + number * self.period, functools.partial(self._send, run))

    def _send(self, run: Run) -> None:
        random, batch = run.random, []
        time = _EPOCH + round(1000 * run.sim.now)
        for _ in range(self.records):
            time += random.randrange(50)
            sensor, kind = random.choice(_SENSORS)
            record = {
                "sname": f"host{random.randrange(self.hosts)}.{sensor}",
                "timestamp": time,
                "dataType": kind,
                "intValue": random.randrange(500) if kind == "int" else 0,
                "longValue": random.randrange(2**34) if kind == "long" else 0,
                "doubleValue": 100 * random.random() if kind == "double" else 0.0,
                "stringValue": random.choice(("up", "busy", "down")) if kind == "string" else None,
            }
            batch.append(record if self.named else list(record.values()))
        run.send(run.alive()[0], 8, fields={"records": batch})


@attrs.define
class Cells(Workload):
    """Starts units that are each a cell, whose neighbours are the nearest of those that already
    run, as an administrator would list them."""

    group: str
    count: int = param(100, "units to start", least=0, most=5000)
    neighbours: int = param(3, "neighbours of each cell; with 0 it makes no query", least=0)
    spacing: Duration = param(0.05, "the time from one unit's start to the next", least=0)

    def start(self, run: Run) -> None:
        if not isinstance(network := run.sim.network, Graph):
            raise ConfigError("`cells` needs a `graph` network")
        for number in range(1, self.count + 1):
            run.sim.at(number * self.spacing, functools.partial(self._start_one, run, network))

    def _start_one(self, run: Run, network: Graph) -> None:
        places = {each: n for n, each in enumerate(dict.fromkeys(x.address for x in run.members))}
        running = [each.address for each in run.alive()]
        running.sort(key=lambda each: network.between(len(places), places[each]))
        run.start(self.group, settings={"discovery.neighbours": running[: self.neighbours]})


@attrs.define
class Roam(Workload):
    """Each node of a group keeps moving to the base of another cell, chosen at random."""

    group: str
    to: str = param("", "the group of the bases that it moves between")
    stay: Duration = param(5.0, "mean time that a node stays in a cell", least=0.01)
    away: Duration = param(0.0, "time offline between cells; 0 is a handover", least=0)
    at: Duration = param(0.0, "when the nodes begin to roam", least=0)
    until: Duration | None = param(None, "when the last move may start; by default, no limit")

    def start(self, run: Run) -> None:
        if not self.to:
            raise ConfigError("`roam` needs `to`, the group of the bases")
        run.sim.at(self.at, functools.partial(self._begin, run))

    def _begin(self, run: Run) -> None:
        for member in run.alive(self.group):
            self._schedule_move(run, member)

    def _schedule_move(self, run: Run, member: Member) -> None:
        time = run.sim.now + self.stay * run.random.uniform(0.5, 1.5)
        if self.until is None or time < self.until:
            run.sim.at(time, functools.partial(self._depart, run, member))

    def _depart(self, run: Run, member: Member) -> None:
        if member.alive:
            if self.away:
                member.channel.signal(events.Suspend())
            run.sim.at(run.sim.now + self.away, functools.partial(self._reconnect, run, member))

    def _reconnect(self, run: Run, member: Member) -> None:
        if member.alive:
            here = member.channel.stats()["mobility"]["base"]
            bases = [each.address for each in run.alive(self.to) if each.address != here]
            member.channel.signal(events.Resume(run.random.choice(bases or [here])))
            run.mark(f"move of {member.address}")
            self._schedule_move(run, member)


@attrs.define
class TreeShape(Metric):
    """How long a group's nodes took to be ready and to end their search for a parent, whether
    messages came in order, and the tree as it stands at the end."""

    group: str | None = param(None, "the group whose joins are timed; by default, every node")

    _last: dict[Member, int] = attrs.field(factory=dict, init=False)
    _disordered: int = attrs.field(default=0, init=False)

    def start(self, run: Run) -> None:
        run.on_arrival.append(self._arrived)

    def result(self, run: Run) -> Figures:
        trees = {each: each.channel.stats().get("tree", {}) for each in run.members}
        joiners = [each for each in run.members if self.group in (None, each.group)]
        joiners = [each for each in joiners if trees[each].get("state") != "root"]
        joins = [trees[each]["join_time"] for each in joiners if "join_time" in trees[each]]
        readies = [x.channel.ready_since - x.started for x in joiners if x.channel.ready_since]
        survivors = {each.address: trees[each] for each in run.alive() if trees[each]}
        depths = [tree["depth"] for tree in survivors.values()]
        return {
            "ready_mean": statistics.fmean(readies) if readies else None,
            "join_mean": statistics.fmean(joins) if joins else None,
            "join_p90": percentile(sorted(joins), 0.9),
            "join_max": max(joins, default=None),
            "unjoined": len(joiners) - len(readies),
            "out_of_order": self._disordered,
            "depth_mean": statistics.fmean(depths) if depths else None,
            "children_max": max(
                (len(tree["children"]) for tree in survivors.values()), default=None
            ),
            "cycles": has_cycle(survivors),
            "inner_lost": sum(bool(trees[x].get("children")) for x in run.members if not x.alive),
        }

    def _arrived(self, member: Member, number: int) -> None:
        self._disordered += number < self._last.get(member, -1)
        self._last[member] = number


def has_cycle(trees: dict[str, dict[str, Any]]) -> int:
    """One if some unit is its own ancestor, going by the `tree` stats of each address."""
    try:
        graphlib.TopologicalSorter({key: each["parents"] for key, each in trees.items()}).prepare()
    except graphlib.CycleError:
        return 1
    return 0
