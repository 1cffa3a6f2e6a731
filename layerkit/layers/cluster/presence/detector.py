"""Finds the members that have failed: pings, suspicion, and the word of other members."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import attrs

from layerkit.kernel import Context

from .table import RINGS, MemberTable
from .wire import Finding, Ping, ProbeReport, ProbeRequest

#: Ticks in one `timeout`; after which an answer is late; and between pings on one ring.
TICKS, LATE, PERIOD = 16, 2, 4
#: Members that are asked to reach a late one, each time.
WITNESSES = 3
#: Members that are pinged beyond a late successor. If they are all late too, everyone is.
LOOK_PAST = 8
#: Members in one `ProbeRequest`.
MAX_PROBED = 128


@attrs.define
class _Probe:
    """A member that has been pinged, and has not been heard from since."""

    age: int = 0
    link_failures: int = 0
    #: What other members have found.
    findings: dict[str, Finding] = attrs.Factory(dict)


class FailureDetector:
    def __init__(
        self,
        ctx: Context,
        incarnation: int,
        table: MemberTable,
        failed: Callable[[str, bool], object],
    ) -> None:
        """`failed(member, confirmed)` is called with each verdict."""
        self._ctx, self._incarnation, self._table, self._failed = ctx, incarnation, table, failed
        self._probes: dict[str, _Probe] = {}
        #: Members that this node pings for others: who asked, and how many ticks ago.
        self._errands: dict[str, dict[str, int]] = {}
        #: When each member was last heard from, in ticks.
        self._heard: dict[str, int] = {}
        self._ticks = 0

    @property
    def suspects(self) -> list[str]:
        return [member for member, probe in self._probes.items() if probe.age >= LATE]

    def probe(self, member: str) -> None:
        if member not in self._probes and member in self._table.members:
            self._probes[member] = _Probe()
            self._ping(member)

    def hurry(self, member: str) -> None:
        """Another detector suspects it, so the verdict takes a quarter of the usual time."""
        self.probe(member)
        self._probes[member].age = max(self._probes[member].age, TICKS - 2 * LATE)

    def heard(self, member: str) -> None:
        self._heard[member] = self._ticks
        self._probes.pop(member, None)
        if member in self._errands:
            self._report(member, Finding.REACHED)

    def forget(self, member: str) -> None:
        """It has left, or has shown by a new version that it is alive."""
        self._probes.pop(member, None)
        self._heard.pop(member, None)

    def reset(self) -> None:
        """This node has not been listening, so silence proves nothing."""
        self._probes.clear()
        self._errands.clear()

    def link_failed(self, member: str) -> None:
        self._report(member, Finding.REFUSED)
        if member not in self._table.members:
            return
        probe = self._probes.setdefault(member, _Probe())
        probe.link_failures += 1
        if probe.link_failures == 1:
            self._ping(member)
        elif probe.link_failures == 2:
            self._ask_witnesses([member])

    def run_errand(self, asker: str, members: list[str]) -> None:
        for member in members[:MAX_PROBED]:
            if member == self._ctx.address or self._ticks - self._heard.get(member, -LATE) < LATE:
                self._send_report(asker, [member], Finding.REACHED)
            elif self._table.get(member) is not None:
                if member not in self._errands:
                    self._ping(member)
                self._errands.setdefault(member, {}).setdefault(asker, self._ticks)

    def reported(self, witness: str, members: list[str], finding: Finding) -> None:
        for member in members:
            if finding is Finding.REACHED:
                self._probes.pop(member, None)
            elif member in self._probes:
                self._probes[member].findings[witness] = finding

    def tick(self) -> None:
        self._ticks += 1
        late = []
        for member, probe in list(self._probes.items()):
            probe.age += 1
            if probe.age > TICKS or self._is_refused(probe):
                self._failed(member, bool(probe.findings))
            elif probe.age % LATE == 0:
                self._ping(member)
                late.append(member)
        self._ask_witnesses(late)
        self._end_errands()
        for ring in range(RINGS):
            self._watch(ring)

    def _watch(self, ring: int) -> None:
        if self._ticks % PERIOD != ring and not self._probes:
            return
        successors = self._table.successors(ring)
        if (first := next(successors, None)) is None:
            return
        if self._ticks % PERIOD == ring:
            self.probe(first)
        if self._is_late(first):
            beyond = list(itertools.islice(successors, LOOK_PAST))
            if all(map(self._is_late, beyond)):
                beyond += successors
            for member in beyond:
                if self._ticks - self._heard.get(member, -PERIOD) >= PERIOD:
                    self.probe(member)

    def _is_late(self, member: str) -> bool:
        return member in self._probes and self._probes[member].age >= LATE

    def _is_refused(self, probe: _Probe) -> bool:
        """Whether its address turns this node away, and two others too if there are so many."""
        if probe.link_failures < 2 or probe.age < LATE:
            return False
        refusals = sum(each is Finding.REFUSED for each in probe.findings.values())
        return refusals >= min(2, len(self._able_witnesses()))

    def _able_witnesses(self) -> list[str]:
        own = self._ctx.address
        return [
            each
            for each in self._table.members
            if each != own and not (each in self._probes and self._is_doubtful(each))
        ]

    def _is_doubtful(self, member: str) -> bool:
        return self._is_late(member) or self._probes[member].link_failures > 0

    def _ask_witnesses(self, members: list[str]) -> None:
        if not members:
            return
        able = self._able_witnesses()
        for witness in self._ctx.random.sample(able, min(WITNESSES, len(able))):
            for start in range(0, len(members), MAX_PROBED):
                some = members[start : start + MAX_PROBED]
                self._ctx.down(ProbeRequest(self._incarnation, some, to=witness))

    def _end_errands(self) -> None:
        silent: dict[str, list[str]] = {}
        for member, askers in list(self._errands.items()):
            if self._ticks - min(askers.values()) >= LATE:
                for asker in self._errands.pop(member):
                    silent.setdefault(asker, []).append(member)
        for asker, members in silent.items():
            for start in range(0, len(members), MAX_PROBED):
                self._send_report(asker, members[start : start + MAX_PROBED], Finding.SILENT)

    def _report(self, member: str, finding: Finding) -> None:
        for asker in self._errands.pop(member, ()):
            self._send_report(asker, [member], finding)

    def _send_report(self, asker: str, members: list[str], finding: Finding) -> None:
        self._ctx.down(ProbeReport(self._incarnation, members, finding, to=asker))

    def _ping(self, member: str) -> None:
        self._ctx.down(Ping(self._incarnation, to=member))
