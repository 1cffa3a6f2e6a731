"""Faults that scenarios can name."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar, Literal

import attrs

from layerkit.kernel import Duration, Rate, param

from .run import Member, Run, Workload, named


@attrs.define
class _Fault(Workload):
    """Strikes nodes that are drawn at random from those running."""

    at: Duration = param(0.0, "when it strikes", least=0)
    until: Duration | None = param(None, "when it is undone; by default, never")
    group: str | None = param(None, "the group whose nodes it strikes; by default, any")
    count: int | None = param(None, "how many nodes it strikes", least=0)
    share: float = param(
        1.0, "the share of nodes that it strikes, if there is no `count`", least=0, most=1
    )
    spare: int = param(0, "how many of the oldest to leave alone", least=0)

    name: ClassVar[str]

    def __attrs_post_init__(self) -> None:
        if self.until is not None and self.until <= self.at:
            raise ValueError("`until` must be later than `at`")

    def start(self, run: Run) -> None:
        run.sim.at(self.at, functools.partial(self._begin, run))

    def strike(self, run: Run, victims: list[Member]) -> None:
        raise NotImplementedError

    def undo(self, run: Run, victims: list[Member]) -> None:
        raise NotImplementedError

    def _begin(self, run: Run) -> None:
        running = run.alive(self.group)
        candidates = running[self.spare :]
        count = round(self.share * len(running)) if self.count is None else self.count
        victims = run.random.sample(candidates, min(count, len(candidates)))
        run.mark(f"{self.name} of {named(victims)}")
        self.strike(run, victims)
        if self.until is not None:
            run.sim.at(self.until, functools.partial(self._end, run, victims))

    def _end(self, run: Run, victims: list[Member]) -> None:
        run.mark(f"end of {self.name}")
        self.undo(run, victims)


@attrs.define
class Crash(_Fault):
    """Nodes stop in silence, and at `until` restart at their addresses."""

    name = "crash"

    def strike(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            run.stop(victim, silently=type(self) is Crash)

    def undo(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            run.sim.crash(victim.channel)  # One that leaves may still be flushing.
            run.start(victim.group, victim.number)


@attrs.define
class Leave(Crash):
    """Nodes close their channels, and at `until` restart at their addresses."""

    name = "leave"


@attrs.define
class Partition(_Fault):
    """Nodes are cut off from the rest. One partition stands at a time."""

    name = "partition"
    share: float = param(
        0.5, "the share of nodes that it strikes, if there is no `count`", least=0, most=1
    )

    def strike(self, run: Run, victims: list[Member]) -> None:
        run.sim.partition([victim.channel for victim in victims])

    def undo(self, run: Run, victims: list[Member]) -> None:
        run.sim.heal()


@attrs.define
class Cut(_Fault):
    """Each node's packets stop reaching some others, while theirs still reach it. Undoing it ends
    every cut and partition."""

    name = "cut"
    receivers: int = param(1, "how many other nodes each of them stops reaching", least=1)

    def strike(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            others = [each for each in run.alive(None) if each is not victim]
            for other in run.random.sample(others, min(self.receivers, len(others))):
                run.sim.cut(victim.channel, other.channel)

    def undo(self, run: Run, victims: list[Member]) -> None:
        run.sim.heal()


@attrs.define
class Freeze(_Fault):
    """Nodes' processes stop, as by SIGSTOP, and go on at `until`."""

    name = "freeze"

    def __attrs_post_init__(self) -> None:
        if self.until is None or self.until <= self.at:
            raise ValueError("it needs an `until` that is later than `at`")

    def strike(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            run.sim.freeze(victim.channel, (self.until or self.at) - self.at)

    def undo(self, run: Run, victims: list[Member]) -> None:
        """They go on by themselves."""


@attrs.define
class Throttle(_Fault):
    """Nodes' links slow down."""

    name = "throttle"
    bandwidth: Rate = param(64e3, "the rate to which their links fall", least=1)

    def strike(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            run.sim.throttle(victim.channel, self.bandwidth)

    def undo(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            run.sim.throttle(victim.channel, None)


@attrs.define
class Slow(_Fault):
    """Nodes' applications slow down, or stop reading."""

    name = "slowdown"
    each: Duration | None = param(
        None, "the time that each message takes them; by default they stop", least=0
    )

    def strike(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            run.sim.slow(victim.channel, math.inf if self.each is None else self.each)

    def undo(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            run.sim.slow(victim.channel, 0)


@attrs.define
class DiskFault(_Fault):
    """Nodes' disks become slow, full or failing until `until`, or are corrupted or wiped.

    A node whose disk gives an error stops. At `until` its disk is repaired, or replaced by an
    empty one if it was corrupted, and the node starts again.
    """

    name = "disk fault"
    kind: Literal["slow", "full", "failing", "corrupt", "wiped"] = param("slow", "what goes wrong")
    latency: Duration = param(0.5, "the time that a sync of a slow disk takes", least=0)

    def strike(self, run: Run, victims: list[Member]) -> None:
        for disk in (run.sim.disk(victim.address) for victim in victims):
            faults = {"full": disk.fill, "failing": disk.fail, "corrupt": disk.corrupt}
            slow = functools.partial(disk.slow, self.latency)
            (slow if self.kind == "slow" else faults.get(self.kind, disk.wipe))()

    def undo(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            disk = run.sim.disk(victim.address)
            disk.wipe() if self.kind == "corrupt" else disk.repair()
            if victim.alive and (victim.channel.left is not None or self.kind == "corrupt"):
                run.stop(victim)
                run.start(victim.group, victim.number)


@attrs.define
class Configure(_Fault):
    """Nodes change live parameters."""

    name = "reconfiguration"
    settings: dict[str, Any] = param({}, "what changes, as in {gossip.fanout: 6}")

    def __attrs_post_init__(self) -> None:
        if self.until is not None or not self.settings:
            raise ValueError("it takes `settings` and no `until`: undo it with another entry")

    def strike(self, run: Run, victims: list[Member]) -> None:
        for victim in victims:
            victim.channel.configure(self.settings)


@attrs.define
class Churn(Workload):
    """New nodes of a group arrive at random, and each of its nodes stays for a random time.
    The gaps between arrivals are exponentially distributed."""

    group: str
    rate: float = param(1.0, "arrivals a second", least=1e-6, most=1e4)
    stay: Duration = param(60.0, "the mean time for which a node stays", least=1e-3)
    at: Duration = param(0.0, "when it begins", least=0)
    until: Duration | None = param(None, "when it ends; by default, never")
    spare: int = param(0, "how many of the oldest nodes stay for good", least=0)
    silent: bool = param(True, "whether nodes crash, or else leave")
    stays: Literal["exponential", "uniform"] = param(
        "exponential", "how stays are distributed: a uniform one is at most twice the mean"
    )

    def start(self, run: Run) -> None:
        run.sim.at(self.at, functools.partial(self._begin, run))

    def _begin(self, run: Run) -> None:
        run.mark("churn")
        members = run.alive(self.group)[self.spare :]
        for member, left in zip(members, self._remaining(run, len(members)), strict=True):
            self._after(run, left, member)
        self._after(run, run.random.expovariate(self.rate), None)

    def _remaining(self, run: Run, count: int) -> list[float]:
        """What is left of the stays of so many nodes, oldest first, if the churn had always been.
        Long stays are the likelier to be under way, each at any point of its length."""
        if self.stays == "exponential":
            return [self._stay(run) for _ in range(count)]
        lengths = [2 * self.stay * run.random.random() ** 0.5 for _ in range(count)]
        ages = [(length * run.random.random(), length) for length in lengths]
        return [length - age for age, length in sorted(ages, reverse=True)]

    def _stay(self, run: Run) -> float:
        if self.stays == "uniform":
            return run.random.uniform(0, 2 * self.stay)
        return run.random.expovariate(1 / self.stay)

    def _after(self, run: Run, delay: float, leaver: Member | None) -> None:
        time = run.sim.now + delay
        if self.until is None or time < self.until:
            run.sim.at(time, functools.partial(self._act, run, leaver))

    def _act(self, run: Run, leaver: Member | None) -> None:
        if leaver is None:
            member = run.start(self.group)
            self._after(run, self._stay(run), member)
            self._after(run, run.random.expovariate(self.rate), None)
        elif leaver.alive:
            run.stop(leaver, silently=self.silent)
