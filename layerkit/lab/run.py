"""One run of a scenario: its nodes, its plug-ins, and the record of what was sent and arrived."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs

from layerkit import filters
from layerkit.config.problems import Where
from layerkit.kernel import ConfigError, Message
from layerkit.sim import SimChannel, Simulation
from layerkit.sim.network import Network

from .groups import MAX_NODES, Group, Timing, source

#: Seconds after its start from which a node is owed messages even if it says it is not ready.
JOIN_GRACE = 30.0
#: A payload is this mark, a message's number in four bytes, and padding; or a map that has the
#: mark and the number under `ID`.
MARK, ID = b"\xc1lk\xc1", "_id"


@attrs.define(eq=False)
class Member:
    """One incarnation of a node: a restart makes a new member."""

    group: str
    #: Its place in its group. A restart keeps it, and the address.
    number: int
    channel: SimChannel = attrs.field(init=False)
    started: float = 0.0
    ended: float | None = None
    #: What it has subscribed to.
    filter: filters.Filter = filters.NOTHING

    @property
    def address(self) -> str:
        return f"{self.group.lower()}-{self.number}:1"

    @property
    def alive(self) -> bool:
        return self.ended is None


def named(members: Sequence[Member]) -> str:
    """Their addresses, or their number if there are many."""
    return (
        ", ".join(e.address for e in members) if 0 < len(members) <= 3 else f"{len(members)} nodes"
    )


@attrs.define(eq=False)
class Sent:
    number: int
    time: float
    sender: Member
    size: int
    key: str | None
    #: Who should get it, if they stay; and when each receiver did.
    audience: list[Member]
    arrivals: dict[Member, float] = attrs.Factory(dict)
    #: Whether a later message has the same sender and key.
    obsolete: bool = False
    #: What filters see of it.
    topic: str | None = None
    fields: Mapping[str, Any] | None = None

    @property
    def mark(self) -> bytes:
        """Bytes that stand in this message's payload and in no other's."""
        return MARK + self.number.to_bytes(4)


class Workload:
    """Something that happens in a run: traffic, or a fault."""

    def start(self, run: Run) -> None:
        """Called at time zero, before any node starts. Use `run.sim.at` to act later."""
        raise NotImplementedError


class Metric:
    """Figures that are measured from outside the layers."""

    def start(self, run: Run) -> None:
        """Called at time zero, before any node starts."""

    def result(self, run: Run) -> Mapping[str, float | None]:
        """Called at the end. None stands for a figure that the run does not define."""
        raise NotImplementedError


@attrs.frozen
class Scenario:
    """Everything for one run. Its plug-ins are fresh, and are used up by the run."""

    timing: Timing
    network: Network
    groups: dict[str, Group]
    workloads: list[tuple[Where, Workload]]
    metrics: list[Metric]


class Run:
    """A scenario as it is simulated. Workloads and faults act through it, and it records every
    message that is sent and delivered, for the metrics to read."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario, self.seed = scenario, seed
        self.sim = Simulation(seed, scenario.network, record=False)
        self.random = self.sim.random
        self.duration = scenario.timing.duration
        self.members: list[Member] = []
        self.sent: list[Sent] = []
        #: Deliveries of a message that the receiver already had, or of an older value of a key.
        self.duplicates = self.stale = 0
        #: When each fault struck, and what it was.
        self.marks: list[tuple[float, str]] = []
        #: Called with each member as it starts, before the simulation goes on.
        self.on_start: list[Callable[[Member], object]] = []
        #: Called with the receiver and the message's number at each delivery.
        self.on_arrival: list[Callable[[Member, int], object]] = []
        self._alive: dict[Member, None] = {}
        self._next_number = {name: group.count for name, group in scenario.groups.items()}
        self._last_sent: dict[tuple[Member, str], Sent] = {}
        self._last_received: dict[tuple[Member, Member, str], int] = {}
        self._on_first_message: list[Callable[[], object]] = []

    # For workloads and metrics

    def alive(self, group: str | None = None) -> list[Member]:
        """The running members of a group, or of all groups, oldest first."""
        return [each for each in self._alive if group in (None, each.group)]

    def start(
        self, group: str, number: int | None = None, settings: Mapping[str, Any] | None = None
    ) -> Member:
        """Start a node of `group`: a new one, or with a `number` one that has stopped. `settings`
        are added to the group's."""
        if number is None:
            number = self._next_number[group]
            self._next_number[group] += 1
        if len(self._alive) >= MAX_NODES:
            raise ConfigError(f"a scenario may run {MAX_NODES} nodes at most")
        spec, member = self.scenario.groups[group], Member(group, number, self.sim.now)
        member.channel = self.sim.open(
            source(spec),
            listen=member.address,
            join=self._contacts(member, spec.join),
            settings={**spec.settings, **settings} if settings else spec.settings,
            data=member.address,
            on_message=functools.partial(self._arrived, member),
        )
        if spec.receives:
            self.subscribe(member, spec.topic, spec.where)
        self.members.append(member)
        self._alive[member] = None
        for hook in self.on_start:
            hook(member)
        return member

    def subscribe(self, member: Member, topic: str | None = None, where: str | None = None) -> None:
        member.channel.subscribe(topic, where)
        member.filter = filters.any_of([member.filter, filters.subscription(topic, where)])

    def stop(self, member: Member, *, silently: bool = True) -> None:
        """Crash a node, or let it leave."""
        member.ended = self.sim.now
        del self._alive[member]
        if silently:
            self.sim.crash(member.channel)
        else:
            member.channel.close()

    def send(
        self,
        sender: Member,
        size: int,
        *,
        to: Member | None = None,
        topic: str | None = None,
        key: str | None = None,
        fields: Mapping[str, Any] | None = None,
    ) -> Sent:
        """Send `size` bytes that do not compress, in a map beside `fields` if there are any."""
        if not self.sent:
            for hook in self._on_first_message:
                hook()
        sent = Sent(len(self.sent), self.sim.now, sender, size, key, [], topic=topic, fields=fields)
        body = sent.mark + self.random.randbytes(max(size - len(sent.mark), 0))
        payload = body if fields is None else {**fields, ID: body}
        sent.audience = self._audience(self._alive if to is None else [to], sender, topic, payload)
        self.sent.append(sent)
        if key is not None:
            if (sender, key) in self._last_sent:
                self._last_sent[sender, key].obsolete = True
            self._last_sent[sender, key] = sent
        sender.channel.send(payload, None if to is None else to.address, topic, key)
        return sent

    def owed(self, sent: Sent) -> list[Member]:
        """Those in a message's audience who stayed long enough to be owed it."""
        stay = self.scenario.timing.stay
        until = float("inf") if stay is None else sent.time + stay
        return [each for each in sent.audience if each.ended is None or each.ended >= until]

    def mark(self, fault: str) -> None:
        self.marks.append((self.sim.now, fault))

    def in_window(self, begin: Callable[[], object], end: Callable[[], object]) -> None:
        """Call these as the window in which traffic is measured opens and closes."""
        window = self.scenario.timing.window
        if window is None:
            self._on_first_message.append(begin)
        else:
            self.sim.at(min(window[0], self.duration), begin)
        self.sim.at(min(window[1], self.duration) if window else self.duration, end)

    # For whoever runs it

    def execute(self, progress: Callable[[float], object] | None = None) -> dict[str, float | None]:
        """Run to the end and return every figure. `progress` gets the share that is done."""
        measured = self.scenario.metrics
        for name, group in self.scenario.groups.items():
            for number in range(group.count):
                time = group.start + number * group.spacing
                self.sim.at(time, functools.partial(self.start, name, number))
        for where, workload in self.scenario.workloads:
            try:
                workload.start(self)
            except ConfigError as error:
                raise ConfigError(f"{where}: {error}") from None
        for metric in measured:
            metric.start(self)
        steps = 100
        for step in range(1, steps + 1):
            self.sim.run(max(self.duration * step / steps - self.sim.now, 0))
            if progress is not None:
                progress(step / steps)
        self.sim.run(1e-9)  # Rounding must not leave out what is due at the very end.
        return {name: value for each in measured for name, value in each.result(self).items()}

    def _contacts(self, member: Member, rule: str) -> list[str]:
        if rule == "none" or not self._alive:
            return []
        if rule == "previous":
            return [next(reversed(self._alive)).address]
        if rule == "random":
            return [self.random.choice(list(self._alive)).address]
        if rule == "member":
            ready = [each for each in self._alive if each.channel.is_ready]
            return [self.random.choice(ready or list(self._alive)).address]
        contact = next((each for each in self._alive if rule in ("first", each.group)), None)
        return [] if contact is None else [contact.address]

    def _audience(
        self, candidates: Iterable[Member], sender: Member, topic: str | None, payload: Any
    ) -> list[Member]:
        now, verdicts = self.sim.now, dict[str, bool]()
        audience = []
        for each in candidates:
            if (text := each.filter.text) not in verdicts:
                verdicts[text] = each.filter.matches(topic, payload)
            joined = each.channel.ready_since is not None or now - each.started >= JOIN_GRACE
            if verdicts[text] and joined and each is not sender:
                audience.append(each)
        return audience

    def _arrived(self, member: Member, message: Message) -> None:
        if member.filter == filters.NOTHING:
            return  # Some stacks deliver to a node that never subscribed. That does not count.
        body = message.payload
        if isinstance(body, dict):
            body = body.get(ID)
        if not isinstance(body, bytes) or not body.startswith(MARK):
            return  # A workload sent it straight on a channel, not through `Run.send`.
        sent = self.sent[int.from_bytes(body[4:8])]
        for hook in self.on_arrival:
            hook(member, sent.number)
        if member in sent.arrivals:
            self.duplicates += 1
            return
        sent.arrivals[member] = self.sim.now
        if sent.key is not None:
            subject = member, sent.sender, sent.key
            self.stale += self._last_received.get(subject, -1) > sent.number
            self._last_received[subject] = sent.number
