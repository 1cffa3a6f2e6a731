"""A group that agrees, under faults that also strike within view changes and state transfers."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from layerkit.config import catalogue
from layerkit.config.loading import StackSource
from layerkit.events import Reset
from layerkit.kernel import Message
from layerkit.sim import SimChannel, Simulation, Wired
from layerkit.sim.network import Packet

from .group_checks import Violation, check_group, settling
from .history import History
from .schedule import KINDS, Fault
from .trial import Trial

#: The events during which a random fault may strike.
MOMENTS = (
    *("group.prepare", "group.promise", "group.cut", "group.install", "total.order"),
    *("uniform.holding", "primary.report", "primary.attempt", "primary.has-state", "state.chunk"),
)
#: How often each kind of random fault is drawn.
WEIGHTS = {"partition": 4, "cut": 3, "freeze": 3, "restart": 3} | dict.fromkeys(
    ["scatter", "loss", "crash", "leave", "raise", "slow"], 1
)
FATAL = ("crash", "restart", "leave")
#: Bytes that are added to a snapshot, so that its transfer takes several round trips.
PADDING = 60_000


@attrs.define(eq=False)
class Application(History):
    """A `History` that can be made to raise, and has a large snapshot."""

    raises: bool = False

    def on_message(self, message: Message) -> int:
        if self.raises and self.is_alive:  # Once its channel has closed, nothing would mend it.
            self.raises = False
            raise RuntimeError("the fault `raise`")
        return super().on_message(message)

    def snapshot(self) -> Any:
        return [self.applied, bytes(PADDING)]

    def restore(self, snapshot: Any) -> None:
        super().restore(snapshot[0])


class GroupTrial(Trial):
    """Every node lists all as its contacts, sends, and records its `History`.

    With the layer `primary`, its `expect` is the number of nodes unless `settings` says otherwise.
    """

    _weights = WEIGHTS
    _amounts: Mapping[str, tuple[float, ...]] = {}

    def __init__(
        self,
        stack: StackSource = "replicated",
        nodes: int = 3,
        *,
        seed: int = 0,
        network: Wired | None = None,
        settings: Mapping[str, Any] | None = None,
        trace: bool = False,
    ) -> None:
        sessions = Simulation().open(stack, settings=settings)._core.bound.listed
        names = {catalogue.name_of(type(each.session.layer)): each.name for each in sessions}
        self.layers = list(names)
        if "primary" in names:
            settings = {f"{names['primary']}.expect": nodes, **(settings or {})}
        self.histories: list[History] = []
        #: Why channels have ended by themselves.
        self.ended: list[str] = []
        self._applications: dict[int, Application] = {}
        self._armed: list[Fault] = []
        self._leaving: dict[int, SimChannel] = {}
        #: Messages so far; callbacks that were made to raise; times that the group was reset.
        self._count = self._failures = self.resets = 0
        #: When the last fault that has begun ends.
        self._quiet_at = 0.0
        network = network or Wired(latency=0.005, jitter=0.005, bandwidth=100e6)
        super().__init__(stack, nodes, seed=seed, network=network, settings=settings, trace=trace)
        self.sim.network.taps.append(self._watch)

    def random_schedule(
        self, duration: float = 10.0, most: int = 6, *, including: str | None = None
    ) -> list[Fault]:
        """Faults that the trial's seed decides. Half of them wait for a step of the protocols. With
        `including`, one of them is of that kind, and does not wait."""
        draw = self.sim.random
        schedule: list[Fault] = []
        weights = self._weights if "state-transfer" in self.layers else WEIGHTS | {"raise": 0}
        for kind in draw.choices(list(weights), list(weights.values()), k=draw.randint(1, most)):
            during = draw.choice(MOMENTS) if draw.random() < 0.5 else None
            if including is not None and not schedule:
                kind, during = including, None
            is_many = kind in ("partition", "scatter", "cut") and draw.random() < 0.6
            count = draw.randint(1, self._nodes - 1) if is_many else int(during is None)
            nodes = tuple(sorted(draw.sample(range(self._nodes), count)))
            at, lasts = (
                draw.uniform(0, duration),
                draw.choice([0.3, 4, 10]) * draw.uniform(0.1, 1.5),
            )
            amount = draw.choice(self._amounts.get(kind) or KINDS.get(kind, (0,))[:2])
            schedule.append(Fault(kind, round(at, 3), round(lasts, 3), nodes, amount, during))
        return schedule

    def play(
        self, schedule: Sequence[Fault], *, duration: float = 12.0, settle: float = 120.0
    ) -> None:
        """The nodes send throughout, and most of all just as a fault strikes. When the faults have
        ended, it runs until the group has settled, for at most `settle` seconds."""
        sim = self.sim
        self.schedule += schedule
        for fault in schedule:
            start = self._begin if fault.during is None else self._armed.append
            sim.at(sim.now + fault.at, functools.partial(start, fault))
        for _ in range(int(duration)):
            sim.at(sim.now + sim.random.uniform(0, duration), self._burst)
        sim.run(max([duration, *(each.at + 0.1 for each in schedule)]))
        self._armed.clear()
        while sim.now <= self._quiet_at:
            sim.run(self._quiet_at - sim.now + 0.1)
        self._run_until_settled(settle)

    def check(self) -> None:
        """Raise `Violation` unless the group has every property of its layers. If crashes can have
        cost it its majority, it need not have a primary; it is then reset, and must go on."""
        check_group(self.histories, self.layers)
        if self.ended and not self._failures:
            raise Violation({"settling": self.ended[0]})
        living = [each for each in self.histories if each.is_alive]
        if "primary" not in self.layers or not living or living[0].views[-1].primary:
            return
        last = self._highest_epoch()
        since = [each for m in self.histories for each in m.views if each.epoch >= last]
        lost = {name for each in since for name in each.members.values()} - {m.name for m in living}
        needed = self._members_needed()
        if 2 * (len(lost) + self._failures) < needed <= len(living):
            raise Violation({"settling": f"there is no primary, though only {lost} crashed"})
        self.resets += 1
        (chosen := next(iter(self.running.values()))).signal(Reset())
        self.sim.run(1)
        self._run_until_settled(30)
        states = {(tuple(each.applied), each.views[-1].primary) for each in living}
        have_parted = len(states) > 1 and "state-transfer" in self.layers
        if have_parted or not all(is_primary for _, is_primary in states):
            raise Violation({"settling": "the group did not go on as one after a reset"})
        self._check_fence(chosen, last, "a reset")

    def _highest_epoch(self) -> int:
        return max(each.epoch for member in self.histories for each in member.views if each.primary)

    def _check_fence(self, channel: SimChannel, fence: int, what: str) -> None:
        if (epoch := channel.view.epoch) <= fence:
            raise Violation({"rising fence": f"the epoch went from {fence} to {epoch} in {what}"})

    def _members_needed(self) -> int:
        return self._nodes // 2 + 1

    def _run_until_settled(self, seconds: float) -> None:
        """It has once the living have stayed in one view for a while, with nothing to do."""
        deadline, calm = self.sim.now + seconds, 0
        while calm < 2 and self.sim.now < deadline:
            before = sum(len(each.steps) for each in self.histories)
            self.sim.run(1)
            self._remove_ended()
            is_still = before == sum(len(each.steps) for each in self.histories)
            is_done = is_still and not any(settling(self.histories)) and not self._is_busy()
            calm = calm + 1 if is_done else 0

    def _remove_ended(self) -> None:
        for number, channel in list(self.running.items()):
            if channel._core.ended:  # As one does whose callback has failed twice.
                self._applications[number].is_alive = False
                self._has_ended(number, str(self.running.pop(number)._app.failure))
                self.sim.crash(channel)  # Its process exits, which frees the address.

    def _has_ended(self, number: int, why: str) -> None:
        self.ended.append(why)

    def _is_busy(self) -> bool:
        for channel in self.running.values():
            has_work = channel._core.unsent() or channel._callbacks.busy
            if has_work and (channel.view.primary or "primary" not in self.layers):
                return True
        return False

    def _start(self, number: int) -> None:
        self._applications[number] = self._application(number, f"{number}.{len(self.lives)}")
        self.histories.append(self._applications[number])
        self.running[number] = self.sim.open(self._stack, **self._options(number))
        self.lives.append(self.running[number])

    def _application(self, number: int, name: str) -> Application:
        return Application(name)

    def _options(self, number: int) -> dict[str, Any]:
        history = self._applications[number]
        return {
            "listen": f"node{number}:1",
            "join": [f"node{each}:1" for each in range(self._nodes)],
            "settings": self._settings,
            "meta": history.name,
            "on_view": history.on_view,
            "on_message": history.on_message,
            "state": history if "state-transfer" in self.layers else None,
        }

    def _senders(self) -> list[int]:
        return list(range(self._nodes))

    def _burst(self) -> None:
        """Messages within a few round trips, so that some are caused by others."""
        sim = self.sim
        for _ in range(sim.random.randint(1, 6)):
            send = functools.partial(self._send_one, sim.random.choice(self._senders()))
            sim.at(sim.now + sim.random.uniform(0, 4 * self._network.latency), send)

    def _send_one(self, number: int) -> None:
        if (channel := self.running.get(number)) is not None and not channel._host.frozen_until:
            self._count += 1
            if not channel._core.ended:
                channel.send(self._applications[number].sending(f"m{self._count}"))

    def _watch(self, packet: Packet) -> None:
        for fault in self._armed:
            if (fault.during or "").encode() in getattr(packet, "data", b""):
                self._armed.remove(fault)
                victim = self.sim.random.choice([packet.source, packet.target or packet.source])
                struck = (n for n in range(self._nodes) if victim.address == f"node{n}:1")
                self._begin(attrs.evolve(fault, nodes=fault.nodes or tuple(struck)), soon=True)
                return

    def _begin(self, fault: Fault, *, soon: bool = False) -> None:
        sim = self.sim
        self._burst()
        time = sim.now + sim.random.uniform(0, (1.5 if soon else 5) * self._network.latency)
        self._quiet_at = max(self._quiet_at, time + fault.lasts)
        sim.at(time, functools.partial(self._strike, fault, True))
        sim.at(time + fault.lasts, functools.partial(self._strike, fault, False))

    def _strike(self, fault: Fault, begins: bool) -> None:
        victims = [each for each in fault.nodes if each in self.running]
        others = (self._applications[each] for each in self.running if each not in victims)
        is_last = not any(view.primary for each in others for view in each.views)
        if begins and is_last and "primary" in self.layers and fault.kind in FATAL:
            return  # With nobody left who knows of the group, a new one begins from nothing.
        if fault.kind == "raise":
            for number in victims:
                self._applications[number].raises = begins
            self._failures += begins
        elif fault.kind == "scatter" and begins:
            rest = [f"node{each}:1" for each in range(self._nodes) if each not in fault.nodes]
            self.sim.partition(rest, *([f"node{each}:1"] for each in fault.nodes))
        elif fault.kind == "leave" and begins:
            for number in victims:
                self._applications[number].is_alive = False
                self._leaving[number] = self.running.pop(number)
                self._leaving[number].close(0.1)
        else:
            kind = {"scatter": "partition", "leave": "restart"}.get(fault.kind, fault.kind)
            for number in fault.nodes:
                if kind in ("crash", "restart") and begins and number in victims:
                    self._applications[number].is_alive = False
                elif kind == "restart" and not begins and number in self._leaving:
                    self.sim.crash(self._leaving.pop(number))
            super()._strike(attrs.evolve(fault, kind=kind), begins)
