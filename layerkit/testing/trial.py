"""A few simulated nodes that exchange numbered messages under a fault schedule."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import attrs

from layerkit.config.loading import StackSource
from layerkit.kernel import LayerkitError
from layerkit.sim import SimChannel, Simulation, Wired

from . import checks
from .schedule import DEPLOYMENT_KINDS, GROUP_KINDS, Fault

#: Steps of the trace that a report shows.
REPORTED_STEPS = 60


@attrs.frozen
class _Sent:
    sender: SimChannel
    payload: str
    key: str | None
    #: The nodes that were ready for it.
    audience: tuple[SimChannel, ...]
    #: How many messages its sender had received by then.
    after: int
    #: Those of the audience that were owed it, by the stack's reach.
    owed: tuple[SimChannel, ...]


class Trial:
    """Node 0 is the contact. Every node subscribes to everything.

    The checks look at each pair of a sender and a receiver. A restarted node counts as new.
    """

    #: The last one made, which after a Hypothesis failure is the shrunk one.
    _latest: ClassVar[Trial | None] = None

    def __init__(
        self,
        stack: StackSource,
        nodes: int = 3,
        *,
        seed: int = 0,
        network: Wired | None = None,
        settings: Mapping[str, Any] | None = None,
        trace: bool = True,
    ) -> None:
        Trial._latest = self
        self.sim = Simulation(seed, network, trace=trace)
        self.schedule: list[Fault] = []
        #: Every incarnation of every node, and the present one of each that is running.
        self.lives: list[SimChannel] = []
        self.running: dict[int, SimChannel] = {}
        self._stack, self._settings, self._traced = stack, settings, trace
        self._network, self._nodes = network or Wired(), nodes
        self._sent: list[_Sent] = []
        self._contacts: dict[SimChannel, list[str]] = {}
        for number in range(nodes):
            self._start(number)
        for channel in self.lives:
            channel.ready()

    def run(
        self,
        schedule: Sequence[Fault] = (),
        *,
        messages: int = 20,
        senders: Sequence[int] = (0,),
        keys: int = 0,
        size: int = 0,
        duration: float = 20.0,
        settle: float = 120.0,
    ) -> None:
        """Each sender spreads `messages` over `duration` while the faults strike. Then all that
        can be is undone, and `settle` seconds pass. With `keys`, every other message has one."""
        self.schedule += schedule
        start, at = self.sim.now, self.sim.at
        for fault in schedule:
            at(start + fault.at, functools.partial(self._strike, fault, True))
            at(start + fault.at + fault.lasts, functools.partial(self._strike, fault, False))
        for count in range(messages):
            key = f"k{count // 2 % keys}" if keys and count % 2 else None
            for number in senders:
                send = functools.partial(self._send, number, key, size)
                at(start + duration * count / messages, send)
        self.sim.run(max([duration, *(each.at + each.lasts for each in schedule)]) + settle)

    def check_at_most_once(self) -> None:
        """Nothing arrived twice or altered, and no older value of a key after a newer one."""
        known = {each.payload for each in self._sent}
        for receiver in self.lives:
            got = [message.payload for message in receiver.received]
            with _naming(f"at {receiver.address}"):
                checks.assert_exactly_once(
                    got, [each for each in dict.fromkeys(got) if each in known]
                )
        for sent, receiver in self._pairs():
            for key in dict.fromkeys(each.key for each in sent if each.key is not None):
                with _naming(f"key {key} from {sent[0].sender.address} at {receiver.address}"):
                    values = [each.payload for each in sent if each.key == key]
                    checks.assert_in_order(receiver.received, values)

    def check_exactly_once(self) -> None:
        """`check_at_most_once`, and between nodes that still run, everything arrived that was
        sent after the receiver was ready and did not become obsolete."""
        self.check_at_most_once()
        alive = list(self.running.values())
        for sent, receiver in self._pairs():
            if sent[0].sender in alive and receiver in alive:
                last = {each.key or each.payload: each for each in sent}.values()
                owed = [each.payload for each in last if receiver in each.audience]
                got = [each for each in receiver.received if each.payload in owed]
                with _naming(f"from {sent[0].sender.address} at {receiver.address}"):
                    checks.assert_exactly_once(got, owed)

    def check_accounted(self) -> None:
        """Nothing was lost in silence. Between nodes that still run, each message that was owed
        and did not become obsolete has arrived, or has been reported by a notice or by `close`."""
        alive = list(self.running.values())
        for sent, receiver in self._pairs():
            if (sender := sent[0].sender) not in alive or receiver not in alive:
                continue
            last = {each.key or each.payload: each for each in sent}.values()
            got = {message.payload for message in receiver.received}
            missing = [e.payload for e in last if receiver in e.owed and e.payload not in got]
            told, heard = sender._core.bound.board, receiver._core.bound.board
            reported = told.undelivered[receiver.address] + told.undelivered[None]
            reported += heard.missed[sender.address] + heard.undelivered[receiver.address]
            if len(missing) > reported + (sender.left or 0):
                raise AssertionError(
                    f"from {sender.address} at {receiver.address}: {len(missing)} never arrived, "
                    f"such as {missing[0]:.20}, and only {reported} were reported"
                )

    def check_in_order(self) -> None:
        for sent, receiver in self._pairs():
            with _naming(f"from {sent[0].sender.address} at {receiver.address}"):
                checks.assert_in_order(receiver.received, [each.payload for each in sent])

    def check_causal(self) -> None:
        """No message arrived before one that could have caused it: one that its sender had sent
        or received earlier, or that could have caused one of those. Any may be missing."""
        got = {each: [message.payload for message in each.received] for each in self.lives}
        sends = ((each.sender, each.payload, got[each.sender][: each.after]) for each in self._sent)
        if (found := checks.first_before_its_cause(sends, got)) is not None:
            receiver, early, cause = found
            raise AssertionError(
                f"at {receiver.address}: {early:.20} arrived before {cause:.20}, which could have "
                "caused it"
            )

    def check_total_order(self) -> None:
        """Any two nodes got the messages that both of them got in the same order."""
        for one, other in itertools.combinations(self.lives, 2):
            with _naming(f"at {other.address}, against the order at {one.address}"):
                checks.assert_in_order(other.received, one.received)

    def check_nothing_left(self) -> None:
        """Close the running nodes one by one, and see that each leaves nothing behind."""
        for number in sorted(self.running, reverse=True):
            channel = self.running.pop(number)
            channel.close()
            self.sim.run(6)
            checks.assert_nothing_left(channel)

    def report(self) -> str:
        """What it takes to repeat and understand this trial."""
        lines = [f"seed: {self.sim.seed}", f"schedule: {self.schedule}"]
        if self._traced:
            trace = self.sim.trace
            lines.append(f"the last {min(len(trace), REPORTED_STEPS)} of {len(trace)} steps:")
            lines += map(str, trace[-REPORTED_STEPS:])
        return "\n".join(lines)

    def _pairs(self) -> Iterator[tuple[list[_Sent], SimChannel]]:
        for sender in self.lives:
            if sent := [each for each in self._sent if each.sender is sender]:
                yield from ((sent, each) for each in self.lives if each is not sender)

    def _start(self, number: int) -> None:
        contacts = [f"node{each}:1" for each in dict.fromkeys((0, *self.running)) if each != number]
        listen, join = f"node{number}:1", contacts[:2] if self.sim.now else contacts[:1]
        channel = self.sim.open(
            self._stack, listen=listen, join=join, settings=self._settings, data=listen
        )
        channel.subscribe()
        self.running[number], self._contacts[channel] = channel, join
        self.lives.append(channel)

    def _send(self, number: int, key: str | None, size: int) -> None:
        if (sender := self.running.get(number)) is not None and not sender._host.frozen_until:
            payload = f"m{len(self._sent)}".ljust(size, ".")
            audience = tuple(each for each in self.running.values() if each.is_ready)
            everyone = sender._core.promises.reach == "group"
            linked = {*sender.peers, *self._contacts[sender]}
            if "view-synchrony" in sender._core.properties:
                everyone, linked = False, set(sender.peers)
            owed = tuple(each for each in audience if everyone or each.address in linked)
            self._sent.append(_Sent(sender, payload, key, audience, len(sender.received), owed))
            sender.send(payload, key=key)

    def _strike(self, fault: Fault, begins: bool) -> None:
        sim, victims = self.sim, [self.running[n] for n in fault.nodes if n in self.running]
        if fault.kind == "loss":
            if not isinstance(sim.network, Wired):
                raise LayerkitError("the fault `loss` needs a wired network")
            sim.network.loss = fault.amount if begins else self._network.loss
        elif fault.kind == "partition":
            if begins:
                sim.partition([f"node{n}:1" for n in fault.nodes])
            else:
                sim.heal()
        elif fault.kind == "cut":
            if not begins:
                sim.heal()
                return
            for number in fault.nodes:
                sim.cut(f"node{number}:1", f"node{(number + 1) % self._nodes}:1")
        elif fault.kind == "freeze":
            for victim in victims:
                sim.freeze(victim, fault.lasts if begins else 0)
        elif fault.kind == "slow":
            for victim in victims:
                sim.slow(victim, fault.amount if begins else 0)
        elif fault.kind == "throttle":
            for number in fault.nodes:
                sim.throttle(f"node{number}:1", fault.amount if begins else None)
        elif fault.kind in GROUP_KINDS:
            raise LayerkitError(f"the fault `{fault.kind}` needs a GroupTrial")
        elif fault.kind in DEPLOYMENT_KINDS:
            raise LayerkitError(f"the fault `{fault.kind}` needs a DeploymentTrial")
        elif begins:
            for number in fault.nodes:
                if number in self.running:
                    sim.crash(self.running.pop(number))
        elif fault.kind == "restart":
            for number in fault.nodes:
                if number not in self.running:
                    self._start(number)


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except AssertionError as error:
        raise AssertionError(f"{place}: {error}") from None
