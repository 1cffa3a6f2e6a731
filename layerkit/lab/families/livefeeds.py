"""Filters, news and figures for scenarios of content-based publish/subscribe."""

from __future__ import annotations

import functools
import itertools
import statistics
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import attrs

from layerkit.kernel import Duration, Size, param
from layerkit.sim.datagrams import Datagram
from layerkit.sim.network import Packet

from ..metrics import Figures, ratio
from ..run import MARK, Member, Metric, Run, Workload

#: Seconds between samples of every node's role, and of the roles of a dead super node's sub nodes.
CENSUS, WATCH = 10.0, 0.25
#: Bytes of IP and UDP header in each packet.
HEADERS = 28


def _mean(values: Iterable[float]) -> float | None:
    listed = list(values)
    return statistics.fmean(listed) if listed else None


def pool_size(nodes: int, redundancy: float) -> int:
    """How many filters `nodes` must draw from, evenly, to have this redundancy on average."""
    low, high = 1, 1000 * max(nodes, 1)
    while low < high:
        middle = (low + high) // 2
        distinct = middle * (1 - (1 - 1 / middle) ** nodes)
        low, high = (middle + 1, high) if distinct < (1 - redundancy) * nodes else (low, middle)
    return low


@attrs.define
class Interests(Workload):
    """Each node subscribes to a filter that it draws from a pool. A filter matches one of the
    `subjects` from some `level` up, and is padded to `size` with a test that all news passes."""

    nodes: int = param(100, "nodes that are expected to be alive at a time", least=1)
    redundancy: float = param(0.8, "1 - distinct filters / nodes, on average", least=0, most=1)
    size: Size = param(506, "bytes of each filter's text", least=80, most=16000)
    subjects: int = param(20, "distinct values of the field `subject`", least=1)

    def start(self, run: Run) -> None:
        pool = pool_size(self.nodes, self.redundancy)

        @functools.cache
        def text(number: int) -> str:
            head = f"level >= {run.random.randrange(10)} and subject == {number % self.subjects}"
            padding = run.random.randbytes(self.size).hex()[: self.size - len(head) - 17]
            return f'{head} and author != "{padding}"'

        def subscribe(member: Member) -> None:
            run.subscribe(member, where=text(run.random.randrange(pool)))

        run.on_start.append(subscribe)


@attrs.define
class News(Workload):
    """Each event comes from a random node that is ready, with a random subject and level."""

    rate: float = param(1.0, "events a second", least=1e-6, most=1e4)
    size: Size = param(16, "bytes of an event, besides its fields", least=8, most=2**20)
    subjects: int = param(20, "distinct values of the field `subject`", least=1)
    begin: Duration = param(10.0, "when publishing begins", least=0)
    end: Duration | None = param(None, "when it ends; by default, 10 s before the run does")

    def start(self, run: Run) -> None:
        run.sim.at(self.begin, functools.partial(self._publish, run))

    def _publish(self, run: Run) -> None:
        if run.sim.now >= (run.duration - 10 if self.end is None else self.end):
            return
        if ready := [each for each in run.alive() if each.channel.is_ready]:
            draw = run.random.randrange
            fields = {"subject": draw(self.subjects), "level": draw(10), "author": "desk"}
            run.send(run.random.choice(ready), self.size, fields=fields)
        run.sim.at(run.sim.now + 1 / self.rate, functools.partial(self._publish, run))


def _state(member: Member) -> dict[str, Any]:
    """Without `supernode`, every node is a super node."""
    return member.channel.stats().get("supernode", {"role": "super", "super": None})


@attrs.define
class SuperNodes(Metric):
    """Roles, upload by role, and the time to replace a super node, within the window.

    A dead super node is *replaced* once one of its sub nodes is a super node that the view has
    announced, or has attached to a super node from elsewhere."""

    _shares: list[tuple[float, float, float, int]] = attrs.field(factory=list, init=False)
    _last: dict[Member, tuple[dict[str, Any], int, int]] = attrs.field(factory=dict, init=False)
    #: For each role: bytes, packets and seconds.
    _costs: dict[str, list[float]] = attrs.field(factory=dict, init=False)
    _repairs: dict[str, list[float]] = attrs.field(factory=dict, init=False)
    _open: bool = attrs.field(default=False, init=False)

    def start(self, run: Run) -> None:
        self._costs = {role: [0, 0, 0] for role in ("super", "standby", "sub")}
        self._repairs = {"standby": [], "sub": []}
        run.in_window(functools.partial(self._begin, run), functools.partial(self._end, run))

    def result(self, run: Run) -> Figures:
        names = ("redundancy", "super_share", "standby_share", "nodes")
        figures = {name: _mean(each[n] for each in self._shares) for n, name in enumerate(names)}
        figures["share_error"] = _mean(each[1] - (1 - each[0]) for each in self._shares)
        members = zip(self._costs["super"], self._costs["standby"], strict=True)
        costs = self._costs | {"member": [sum(each) for each in members]}
        for role, (size, packets, seconds) in costs.items():
            figures[f"{role}_upload"] = ratio(size, seconds)
            figures[f"{role}_upload_bare"] = ratio(size - HEADERS * packets, seconds)
        every, fast = [*itertools.chain(*self._repairs.values())], self._repairs["standby"]
        return figures | {
            "replacements": len(every),
            "replacement_mean": _mean(every),
            "takeovers": len(fast),
            "takeover_mean": _mean(fast),
            "takeover_max": max(fast, default=None),
        }

    def _begin(self, run: Run) -> None:
        self._open = True
        self._census(run)
        self._notice_deaths(run, run.alive())

    def _end(self, run: Run) -> None:
        self._open = False

    def _census(self, run: Run) -> None:
        if not self._open or not (alive := run.alive()):
            return
        traffic, before = run.sim.traffic(), self._last
        sent = {member: traffic[member.address] for member in alive}
        self._last = {m: (_state(m), sent[m]["bytes_sent"], sent[m]["packets_sent"]) for m in alive}
        for member, (state, size, packets) in self._last.items():
            if member in before:
                cost, (_, earlier_size, earlier_packets) = (
                    self._costs[state["role"]],
                    before[member],
                )
                cost[:] = (
                    cost[0] + size - earlier_size,
                    cost[1] + packets - earlier_packets,
                    cost[2] + CENSUS,
                )
        roles, count = [state["role"] for state, _, _ in self._last.values()], len(alive)
        redundancy = 1 - len({each.filter.text for each in alive}) / count
        shares = roles.count("super") / count, roles.count("standby") / count
        self._shares.append((redundancy, *shares, count))
        run.sim.at(run.sim.now + CENSUS, functools.partial(self._census, run))

    def _notice_deaths(self, run: Run, before: list[Member]) -> None:
        for dead in (each for each in before if not each.alive):
            alike = (each for each in before if each.alive and each.filter == dead.filter)
            orphans = {m: s["role"] for m in alike if (s := _state(m))["super"] == dead.address}
            if orphans:
                self._await_successor(run, dead, orphans)
        if self._open:
            again = functools.partial(self._notice_deaths, run, run.alive())
            run.sim.at(run.sim.now + WATCH, again)

    def _await_successor(self, run: Run, dead: Member, orphans: dict[Member, str]) -> None:
        living = [each for each in orphans if each.alive]
        former = {dead.address, *(each.address for each in orphans)}
        for orphan in living:
            state = _state(orphan)
            if state["super"] not in former and state["announced"]:
                self._repairs[orphans[orphan]].append(run.sim.now - (dead.ended or 0))
                return
        if living:
            run.sim.at(
                run.sim.now + WATCH, functools.partial(self._await_successor, run, dead, orphans)
            )


@attrs.define
class Strays(Metric):
    """Finds the events of `news` in every datagram. One that carries an event to a node whose
    filter does not match it is an *entry* if the publisher sent it, and else a *stray*."""

    _counts: dict[str, int] = attrs.field(factory=dict, init=False)
    _entries: dict[int, set[str]] = attrs.field(factory=lambda: defaultdict(set), init=False)

    def start(self, run: Run) -> None:
        self._counts = {"event_packets": 0, "strays": 0}
        members: dict[str, Member] = {}
        run.on_start.append(lambda member: members.update({member.address: member}))

        def read(packet: Packet) -> None:
            if not isinstance(packet, Datagram) or (at := packet.data.find(MARK)) < 0:
                return
            number = int.from_bytes(packet.data[at + 4 : at + 8])
            receiver = members[packet.to or ""]
            if number >= len(run.sent):
                return
            sent = run.sent[number]
            self._counts["event_packets"] += 1
            if receiver.filter.matches(sent.topic, sent.fields):
                return
            if packet.socket.address == sent.sender.address:
                self._entries[number].add(receiver.address)
            else:
                self._counts["strays"] += 1

        run.sim.network.taps.append(read)

    def result(self, run: Run) -> Figures:
        return self._counts | {"entries": sum(map(len, self._entries.values()))}
