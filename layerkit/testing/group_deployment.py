"""A replicated group under what its operators and its application do to it, besides faults."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from layerkit.config.loading import StackSource
from layerkit.events import Reset, View
from layerkit.kernel import Message
from layerkit.sim import SimChannel, Wired

from .group_checks import Violation
from .group_trial import WEIGHTS, Application, GroupTrial
from .schedule import DEPLOYMENT_KINDS, Fault

#: Seconds after a fault in which the group may still be recovering from it.
AFTERMATH = 20.0
#: Seconds for which newcomers stay, at least: enough for them to time out on a contact.
STAY = 9.0
#: The faults that can keep a newcomer from its contacts for longer than `group.timeout`.
SEPARATING = (
    "partition",
    "scatter",
    "cut",
    "freeze",
    "loss",
    "rival",
    "firewall",
    "busy-join",
    "raise-apart",
)
#: Bytes that are added to a snapshot, so that it has a second chunk.
PADDING = 17_000
#: Buffers that a few messages fill, so that the trial's light load counts as a heavy one.
SMALL_BUFFERS = {"uniform.capacity": 2000, "group.window": 4096}


@attrs.define(eq=False)
class _Replica(Application):
    """Its state names the member from which it was first copied, which tells groups apart. Only
    what it does in the trial's own group is recorded. It is also its channel's codec."""

    trial: DeploymentTrial = attrs.field(kw_only=True)
    channel: SimChannel = attrs.field(init=False)
    founder: str = attrs.Factory(lambda self: self.name, takes_self=True)
    #: How many messages it has applied in another group.
    applied_elsewhere: int = 0
    #: How many more calls of each kind will raise.
    bad_snapshots: float = 0
    bad_restores: float = 0
    bad_decodes: int = 0
    #: Whether one of those, or `on_message`, has raised since it last restored a state.
    has_failed: bool = False

    @property
    def is_rival(self) -> bool:
        return self.trial.founder not in (None, self.founder)

    def on_view(self, view: View) -> None:
        if view.primary and self.is_rival:
            self.trial.rival_founded(self)
            view = attrs.evolve(view, primary=False, leader=None)
        super().on_view(view)

    def on_message(self, message: Message) -> int:
        if not self.is_rival:
            self.has_failed |= self.raises
            return super().on_message(message)
        self.applied_elsewhere += 1
        return self.applied_elsewhere

    def snapshot(self) -> Any:
        if self.bad_snapshots:
            self.bad_snapshots -= 1
            raise OSError("the fault `bad-snapshot`")
        return [self.applied, bytes(PADDING), self.founder]

    def restore(self, snapshot: Any) -> None:
        if self.bad_restores:
            self.bad_restores, self.has_failed = self.bad_restores - 1, True
            if self.channel.is_ready:
                self.trial.violate("sound replicas", f"{self.name} was ready without the state")
            raise ValueError("the fault `bad-restore`")
        if snapshot[-1] != self.founder and (self.applied or self.applied_elsewhere):
            self.trial.violate("one history", f"another group overwrote the state of {self.name}")
        self.founder, self.has_failed = snapshot[-1], False
        if not self.is_rival:
            super().restore(snapshot)

    def encode(self, value: Any) -> Any:
        return value

    def decode(self, value: Any) -> Any:
        if self.bad_decodes:
            self.bad_decodes, self.has_failed = self.bad_decodes - 1, True
            raise ValueError("the fault `bad-codec`")
        return value


class DeploymentTrial(GroupTrial):
    """A `GroupTrial` of a stack with `state-transfer`, whose schedules also have surges of
    newcomers, members with other settings, joins under load, and a `snapshot`, `restore` or codec
    that fails. Between schedules, call `lose_majority` or `restart_all`."""

    _weights = WEIGHTS | dict.fromkeys(DEPLOYMENT_KINDS, 3)
    _amounts = DEPLOYMENT_KINDS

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
        #: The member from whose state the trial's own group began.
        self.founder: str | None = None
        self._broken: dict[str, str] = {}
        self._replicas: dict[int, _Replica] = {}
        self._own_settings: dict[int, dict[str, Any]] = {}
        #: Newcomers are numbered after the nodes. Those that start together list each other too.
        self._numbers = itertools.count(nodes)
        self._cohorts: dict[int, list[int]] = {}
        #: Each fault that has begun, with the time by which the group should have got over it.
        self._struck: list[tuple[Fault, float]] = []
        settings = {**SMALL_BUFFERS, **(settings or {})}
        super().__init__(stack, nodes, seed=seed, network=network, settings=settings, trace=trace)
        self._establish()

    def check(self) -> None:
        """As in a `GroupTrial`. Also, no group is founded beside one that answers, no state is
        overwritten by another group's, no member ends needlessly, and the epoch never falls."""
        serving = (each for each in self.running.values() if each.view.primary)
        if len(voters := {tuple(each.stats()["primary"]["voters"]) for each in serving}) > 1:
            self.violate("same voters", f"the members of the primary count on {voters}")
        if self._broken:
            raise Violation(self._broken)
        super().check()

    def lose_majority(self) -> None:
        """One member is cut off. The others go through more views and then crash, and the one is
        reset. New nodes take their places. Call it when the group has settled."""
        if len(self.running) < 3:
            return
        survivor = self.sim.random.choice(list(self.running))
        lost = {n: len(self._replicas[n].steps) for n in self.running if n != survivor}
        self.sim.partition([self.running[survivor]])
        while any(len(each.view.members) == len(self.running) for each in self.running.values()):
            self.sim.run(1)
        (guest,) = self._start_newcomers(1)
        self.sim.run(1)
        fence = self._highest_epoch()
        self._crash(*lost, guest)
        # The views that the lost members had without the survivor are in no chain with its own.
        for number, count in (lost | {guest: 0}).items():
            del self._replicas[number].steps[count:]
        self.sim.heal()
        self.running[survivor].signal(Reset())
        self.sim.run(1)
        self._check_fence(self.running[survivor], fence, "a reset")
        for number in range(self._nodes):
            if number not in self.running:
                self._start(number)
        self._run_until_settled(60)

    def restart_all(self) -> None:
        """Every member crashes, and new ones found a new group. The histories begin again."""
        fence = self._highest_epoch()
        self._crash(*self.running)
        self.histories, self.founder, self._own_settings = [], None, {}
        for number in range(self._nodes):
            self._start(number)
        self._establish()
        self._check_fence(self.running[0], fence, "a restart of all")

    def violate(self, name: str, evidence: str) -> None:
        self._broken.setdefault(name, evidence)

    def rival_founded(self, replica: _Replica) -> None:
        if not any(fault.kind in SEPARATING for fault, _ in self._struck):
            self.violate("one history", f"{replica.name} founded a group beside one that answers")

    def _establish(self) -> None:
        self.running[0].submit(self._replicas[0].sending("first"))
        self.sim.run(1)
        self.founder = self._replicas[0].founder

    # Members

    def _application(self, number: int, name: str) -> Application:
        replica = self._replicas[number] = _Replica(name, trial=self)
        return replica

    def _options(self, number: int) -> dict[str, Any]:
        options = super()._options(number)
        options["join"] += [f"node{each}:1" for each in self._cohorts.get(number, ())]
        options["settings"] = {**options["settings"], **self._own_settings.get(number, {})}
        return options | {"codec": self._replicas[number]}

    def _start(self, number: int) -> None:
        super()._start(number)
        self._replicas[number].channel = self.running[number]

    def _start_newcomers(self, count: int) -> list[int]:
        cohort = list(itertools.islice(self._numbers, count))
        for number in cohort:
            self._cohorts[number] = cohort
            self._start(number)
        return cohort

    def _crash(self, *numbers: int) -> None:
        for number in numbers:
            self._replicas[number].is_alive = False
            self.sim.crash(self.running.pop(number))

    def _senders(self) -> list[int]:
        return list(self.running) or [0]

    def _has_ended(self, number: int, why: str) -> None:
        ended = self._replicas[number]
        if not ended.is_rival or "began apart" not in why:
            super()._has_ended(number, why)
        if "began apart" in why and ended.applied:
            self.violate("one history", f"a younger group ended {ended.name}")
        best = max(self._replicas.values(), key=lambda e: (len(e.applied), not e.has_failed))
        is_better = len(best.applied) > len(ended.applied) and not best.has_failed
        if "no member has a state" in why and is_better and best.is_alive:
            self.violate("sound replicas", f"{ended.name} ended, though {best.name} has the state")

    def _run_until_settled(self, seconds: float) -> None:
        """A rival outlasts an older group that has no primary, so its operator must stop it."""
        if any(self._replicas[each].is_rival for each in self.running):
            super()._run_until_settled(AFTERMATH)
            rivals = [each for each in self.running if self._replicas[each].is_rival]
            if not any(self.running[n].view.primary for n in self.running if n not in rivals):
                self._crash(*rivals)
        super()._run_until_settled(seconds)

    def _members_needed(self) -> int:
        expects = (int(each["primary.expect"]) for each in self._own_settings.values())
        return max([self._nodes, *expects]) // 2 + 1

    # Faults

    def _strike(self, fault: Fault, begins: bool) -> None:
        if begins:
            self._struck.append((fault, self.sim.now + max(fault.lasts, STAY) + AFTERMATH))
        if fault.kind not in DEPLOYMENT_KINDS:
            super()._strike(fault, begins)
        elif fault.kind == "reconfigure":
            self._reconfigure(fault, begins)
        elif begins:
            getattr(self, f"_{fault.kind.replace('-', '_')}")(fault)

    def _surge(self, fault: Fault) -> None:
        for channel in self.running.values():
            if not channel._host.frozen_until:
                self.sim.freeze(channel, fault.amount)
        self._visit(fault, self._nodes)

    def _rival(self, fault: Fault) -> None:
        cohort = self._visit(fault, self._nodes, keeps_primary=False)
        self.sim.partition([self.running[each] for each in cohort])
        for _ in range(int(fault.amount)):
            self._later(5, functools.partial(self._send_one, cohort[0]))
        self._later(6, self.sim.heal)

    def _firewall(self, fault: Fault) -> None:
        walled = [each for number, each in self.running.items() if number not in fault.nodes]
        for number in self._visit(fault, self._nodes):
            for member in walled:
                self.sim.cut(member, self.running[number])
                self.sim.cut(self.running[number], member)
        self._later(max(fault.lasts, STAY), self.sim.heal)

    def _busy_join(self, fault: Fault) -> None:
        def stall_a_link(tries: int) -> None:
            members = (
                self.running[joiner].stats()["group"]["view"] if joiner in self.running else []
            )
            if len(members) > 1:
                self.sim.cut(self.sim.random.choice(members[:-1]), f"node{joiner}:1")
                self._later(1, self.sim.heal)
                sender = self.sim.random.choice(self._senders())
                for _ in range(20):
                    self._send_one(sender)
            elif tries:
                self._later(self._network.latency / 2, lambda: stall_a_link(tries - 1))

        (joiner,) = self._visit(fault, 1)
        stall_a_link(200)

    def _reconfigure(self, fault: Fault, begins: bool) -> None:
        draw = self.sim.random.choice
        for number in fault.nodes if begins else ():
            self._own_settings[number] = {
                "primary.expect": max(self._nodes + int(fault.amount), 2),
                "group.timeout": draw([1.5, 3, 3, 6]),
                "group.window": draw([1024, 2**20]),
            }
        super()._strike(attrs.evolve(fault, kind="restart" if fault.lasts < 3 else "leave"), begins)

    def _bad_snapshot(self, fault: Fault) -> None:
        for replica in (self._replicas[each] for each in fault.nodes):
            replica.bad_snapshots = fault.amount
            self._later(STAY, functools.partial(setattr, replica, "bad_snapshots", 0))
        self._visit(fault, 1)

    def _bad_restore(self, fault: Fault) -> None:
        (joiner,) = self._visit(fault, 1)
        self._replicas[joiner].bad_restores = fault.amount
        self.sim.slow(self.running[joiner], 0.1)
        self._failures += fault.amount > 1

    def _raise_apart(self, fault: Fault) -> None:
        def cut_off() -> None:
            self.sim.partition([f"node{each}:1" for each in fault.nodes])

        for number, channel in self.running.items():
            if number not in fault.nodes:
                self._replicas[number].raises = True
                self._failures += 1
                self.sim.slow(channel, 0.5)
                self._later(1, functools.partial(self.sim.slow, channel, 0))
                self._later(
                    STAY, functools.partial(setattr, self._replicas[number], "raises", False)
                )
        self._burst()
        self._later(0.2, cut_off)
        self._later(fault.lasts + 0.2, self.sim.heal)

    def _bad_codec(self, fault: Fault) -> None:
        for number in fault.nodes:
            self._replicas[number].bad_decodes = 1
            self._later(
                fault.lasts, functools.partial(setattr, self._replicas[number], "bad_decodes", 0)
            )
        self._failures += len(fault.nodes)

    def _visit(self, fault: Fault, count: int, *, keeps_primary: bool = True) -> list[int]:
        """Newcomers start, stay a while, and close together. Unless another fault interferes, a
        primary that they found must still be there before they close, and after."""

        def is_undisturbed() -> bool:
            return is_healthy and all(each is fault or over < began for each, over in self._struck)

        def check_primary() -> None:
            if is_undisturbed() and not all(each.view.primary for each in members):
                self.violate("healthy primary", f"it was lost in {fault}")

        def close() -> None:
            check_primary()
            must_join = fault.kind in ("surge", "busy-join") and is_undisturbed()
            if must_join and not all(self.running[each].is_ready for each in cohort):
                self.violate("joining", f"a newcomer did not get in, in {fault}")
            self._remove_ended()
            if must_join:  # What they say as they close is lost, unless they repeat it.
                self.sim.partition([self.running[each] for each in cohort])
                self._later(0.2, self.sim.heal)
            for number in cohort:
                if number in self.running:
                    self._replicas[number].is_alive = False
                    self.running.pop(number).close()

        began, members = self.sim.now, list(self.running.values())
        is_healthy = keeps_primary and len(members) >= self._members_needed()
        is_healthy &= all(each.view.primary for each in members)
        cohort = self._start_newcomers(count)
        self._later(stay := max(fault.lasts, STAY), close)
        self._later(stay + 8, check_primary)
        return cohort

    def _later(self, seconds: float, action: Callable[[], object]) -> None:
        self._quiet_at = max(self._quiet_at, self.sim.now + seconds)
        self.sim.at(self.sim.now + seconds, action)
