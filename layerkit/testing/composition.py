"""Runs a stack on a few simulated nodes, and says whether it kept each of its promises."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs

from layerkit import filters
from layerkit.api.node import choose_channel
from layerkit.compose.promises import Promises
from layerkit.config import loading
from layerkit.config.loading import StackSource
from layerkit.config.problems import Problems
from layerkit.kernel import ConfigError, LayerkitError, Message
from layerkit.kernel.notices import Gap, HandlerFailed, Mismatch, Undelivered
from layerkit.sim import SimChannel, Simulation, Wired

from .checks import first_before_its_cause

#: What each node subscribes to, as a topic and a `where`. The first is the contact.
SUBSCRIPTIONS = [(None, None), (None, None), ("a", None), (None, "even == true")]
#: Messages from each sender in a round, and the size of the largest of them.
MESSAGES, LARGE = 16, 40_000
#: Simulated seconds for the nodes to find each other, and for a round's messages to arrive.
SETTLE, PATIENCE = 12.0, 150.0
#: Where a stack claims an order among senders: how many messages they send across each other, and
#: the jitter in seconds that lets those overtake each other.
CROSSING, CROSSING_JITTER = 120, 0.1


@attrs.frozen
class Verdict:
    """What came of trying a stack. It is true unless a promise was broken."""

    stack: StackSource
    #: Why it did not load. A refused stack makes no promises.
    refused: str | None = None
    #: What each promise that was tried says, by its name; and the evidence against broken ones.
    promises: dict[str, str] = attrs.Factory(dict)
    broken: dict[str, str] = attrs.Factory(dict)

    def __bool__(self) -> bool:
        return not self.broken

    def __str__(self) -> str:
        broken = "; ".join(f"{name}: {evidence}" for name, evidence in self.broken.items())
        outcome = f"refused: {self.refused}" if self.refused else broken or "kept its promises"
        return f"{self.stack}: {outcome}"


def try_stack(
    stack: StackSource,
    *,
    name: str | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    layers: Mapping[str, Any] | None = None,
) -> Verdict:
    """Run `stack` on four simulated nodes, as `layerkit check --try` does.

    They send small and large messages with topics, keys and `to`, to subscribers with and without
    filters: first on a calm network, then on one that loses, repeats and reorders packets. If the
    stack claims causal or total order, all then send at once and in answer to each other.
    """
    sim = Simulation(seed, Wired(latency=0.005, bandwidth=100e6), strict=False)
    start = functools.partial(sim.open, stack, name=name, settings=settings, layers=layers)
    try:
        first = start(listen="n0:1", data="n0")
    except ConfigError as error:
        return Verdict(stack, refused=str(error))
    nodes = [first]
    for number in range(1, len(SUBSCRIPTIONS)):
        sim.run(0.2)
        nodes.append(start(listen=f"n{number}:1", join="n0:1", data=f"n{number}"))
    promises = first._core.promises
    exercise = _Exercise(sim, nodes, promises)
    said = {"running": "every node gets ready, and no handler fails"}
    if exercise.join():
        exercise.run()
        said |= dict(promises.lines())
    return Verdict(stack, None, said, exercise.broken)


def try_layer(layer: Any, *, on_top: bool = False, seed: int = 0) -> list[Verdict]:
    """`try_stack`, with `layer` in each position of each shipped stack.

    `layer` is an entry as in a stack: a class, a name, or `{layer: settings}`. The layer is safe
    everywhere if `all(try_layer(layer))`. With `on_top`, it is tried only above each stack.
    `durable` is left out, since its commands enter the log before any layer can change them.
    """
    verdicts = []
    for name in (each for each in loading.shipped_stacks() if each != "durable"):
        document = loading.load(name, Problems())
        sessions = document.stacks[choose_channel(document, None).stack].sessions
        entries = [
            {each.layer: each.parameters} if each.parameters else each.layer for each in sessions
        ]
        for position, below in enumerate(sessions[:1] if on_top else sessions):
            verdict = try_stack([*entries[:position], layer, *entries[position:]], seed=seed)
            verdicts.append(attrs.evolve(verdict, stack=f"{name}, above `{below.name}`"))
    return verdicts


@attrs.frozen(eq=False)
class _Sent:
    sender: SimChannel
    payload: dict[str, Any]
    to: str | None
    topic: str
    key: str | None
    #: The nodes that must get it, unless it becomes obsolete or its loss is allowed.
    owed: tuple[SimChannel, ...]
    #: How many messages its sender had received by then.
    after: int


class _Exercise:
    """Rounds of messages, and the checks on what came of them."""

    def __init__(self, sim: Simulation, nodes: list[SimChannel], promises: Promises) -> None:
        self._sim, self._nodes, self._promises = sim, nodes, promises
        self._filters = {
            node: filters.subscription(*wanted)
            for node, wanted in zip(nodes, SUBSCRIPTIONS, strict=True)
        }
        self._drops_on_purpose = "lossy" in nodes[0]._core.properties
        self._sent: list[_Sent] = []
        self._notices: list[Any] = []
        self.broken: dict[str, str] = {}

    def join(self) -> bool:
        try:
            for node, wanted in zip(self._nodes, SUBSCRIPTIONS, strict=True):
                node.subscribe(*wanted)
            for node in self._nodes:
                node.ready()
        except (TimeoutError, LayerkitError) as error:
            self._break("running", f"{node.address}: {error}")
        return not self.broken

    def run(self) -> None:
        self._sim.run(SETTLE)
        self._round(calm=True)
        network = self._sim.network
        assert isinstance(network, Wired)
        network.loss, network.duplication, network.jitter = 0.02, 0.05, 0.02
        self._round(calm=False)
        if self._promises.causal or self._promises.total:
            network.jitter = CROSSING_JITTER
            self._cross_talk()
            self._check_orders()
        for node in self._nodes:
            self._check_deliveries(node)
        self._check_routing()
        for notice in self._notices:
            if isinstance(notice, HandlerFailed | Mismatch):
                self._break("running", str(notice))

    def _break(self, promise: str, evidence: str) -> None:
        self.broken.setdefault(promise, evidence)

    def _round(self, *, calm: bool) -> None:
        promises, start = self._promises, len(self._sent)
        # A joiner goes first, because a contact over bare datagrams learns of its peers so.
        senders = self._nodes[1::-1] if promises.anyone_sends else self._nodes[:1]
        for sender, step in itertools.product(senders, range(MESSAGES)):
            self._send(sender, step)
            self._sim.run(0.005 if step % 8 else 0.5)
        if promises.reach != "nobody" and not any(each.owed for each in self._sent[start:]):
            self._break("reach", "no node has a peer")
        if promises.loss == "deliberate" or (promises.loss == "best effort" and not calm):
            self._wait(lambda: False, SETTLE)
            if calm and not any(node.received for node in self._nodes):
                self._break("loss", "nothing arrived")
            return
        # Only a send to all is repaired.
        all_arrive = promises.loss == "reported" or (calm and not self._drops_on_purpose)
        due = [each for each in self._sent[start:] if all_arrive or each.to is None]
        self._wait(lambda: not any(self._missing(due)), PATIENCE)
        excused = not calm and any(isinstance(each, Undelivered | Gap) for each in self._notices)
        for sent, node in self._missing([] if excused and promises.loss == "reported" else due):
            is_large = len(sent.payload["padding"]) > LARGE / 2
            promise = "unicast" if sent.to else "payload" if is_large else "loss"
            network = "calm" if calm else "lossy"
            self._break(
                promise, f"{_name(sent)} never reached {node.address} on a {network} network"
            )

    def _cross_talk(self) -> None:
        """All nodes send at once, and answer as soon as they receive something. Each time one link
        stalls briefly, so that an answer can overtake its cause."""
        links = itertools.cycle(itertools.combinations(self._nodes, 2))
        senders = self._nodes if self._promises.anyone_sends else self._nodes[:1]
        end = len(self._sent) + CROSSING
        while len(self._sent) < end:
            self._sim.cut(*(each.address for each in next(links)))
            for sender in senders:
                self._send(sender, 0)
            silent = {each: len(each.received) for each in senders}
            for _ in range(60):
                self._sim.run(0.005)
                for sender, count in list(silent.items()):
                    if any(each.source != sender.address for each in sender.received[count:]):
                        del silent[sender]
                        self._send(sender, 0)
            self._sim.heal()
            self._sim.run(1.5)
        self._wait(lambda: False, SETTLE)

    def _check_orders(self) -> None:
        """Causal and total order hold among the messages to all."""

        def to_all(messages: list[Message]) -> list[_Sent]:
            originals = dict.fromkeys(map(self._original, messages))
            return [each for each in originals if each is not None and each.to is None]

        got = {node: to_all(node.received) for node in self._nodes}
        sends = (
            (each.sender, each, to_all(each.sender.received[: each.after]))
            for each in self._sent
            if each.to is None
        )
        if self._promises.causal and (found := first_before_its_cause(sends, got)) is not None:
            node, early, cause = found
            evidence = f"came before {_name(cause)}, which could have caused it"
            self._break("causal", f"{_name(early)} at {node.address} {evidence}")
        for one, other in itertools.combinations(self._nodes if self._promises.total else (), 2):
            both = {*got[one]} & {*got[other]}
            orders = ([each for each in got[node] if each in both] for node in (one, other))
            for here, there in zip(*orders, strict=True):
                if here is not there:
                    evidence = f"came before {_name(there)} at {one.address}, and after it at"
                    self._break("total", f"{_name(here)} {evidence} {other.address}")

    def _wait(self, done: Callable[[], bool], seconds: float) -> None:
        deadline = self._sim.now + seconds
        self._sim.run(1)
        while not done() and self._sim.now < deadline:
            self._sim.run(1)
        self._notices += [notice for node in self._nodes for notice in node.notices()]

    def _send(self, sender: SimChannel, step: int) -> None:
        promises, number = self._promises, len(self._sent)
        others = [node for node in self._nodes if node is not sender]
        size = min(
            LARGE if step in (8, 14) else (10, 3000, 10)[step % 3], promises.max_payload - 64
        )
        # Half of it compresses, and half does not.
        padding = self._sim.random.randbytes(max(size, 0) // 2).ljust(size, b".")
        payload = {"number": number, "even": step % 2 == 0, "padding": padding}
        topic, key = "ab"[step // 2 % 2], "k" if step % 4 in (1, 2) else None
        to = others[0].address if promises.unicast and step in (3, 12) else None
        if to is not None:
            audience = others[:1]
        elif promises.reach == "group":
            audience = others
        else:
            audience = [node for node in others if node.address in sender.peers]
        if to is None and promises.loopback:
            audience = [*audience, sender]
        owed = tuple(node for node in audience if self._filters[node].matches(topic, payload))
        self._sent.append(_Sent(sender, payload, to, topic, key, owed, len(sender.received)))
        try:
            sender.send(payload, to, topic, key)
        except LayerkitError as error:
            self._break("reach", f"{sender.address} cannot send: {error}")

    def _missing(self, due: list[_Sent]) -> Iterator[tuple[_Sent, SimChannel]]:
        last = {(each.sender, each.key): each for each in self._sent}
        for node in self._nodes:
            got = {self._original(message) for message in node.received}
            for sent in due:
                obsolete = sent.key is not None and last[sent.sender, sent.key] is not sent
                if node in sent.owed and not obsolete and sent not in got:
                    yield sent, node

    def _original(self, message: Message) -> _Sent | None:
        number: Any = message.payload.get("number") if isinstance(message.payload, dict) else None
        return self._sent[number] if number in range(len(self._sent)) else None

    def _check_deliveries(self, node: SimChannel) -> None:
        seen: set[_Sent] = set()
        latest: dict[Any, int] = {}
        for message in node.received:
            sent = self._original(message)
            came = message.payload, message.topic, message.key, message.source
            if sent is None or came != (sent.payload, sent.topic, sent.key, sent.sender.address):
                what = _name(sent) if sent else "a message"
                self._break(
                    "loss",
                    f"{what} reached {node.address} with another payload, topic, key or source",
                )
                continue
            place, number = f"{_name(sent)} at {node.address}", sent.payload["number"]
            if sent.to not in (None, node.address):
                self._break("unicast", f"{place} was for {sent.to}")
            if sent in seen:
                if self._promises.unique:
                    self._break("duplicates", f"{place} came twice")
                continue
            seen.add(sent)
            sequences = [("order", sent.to)] if self._promises.ordered else []
            sequences += [("keys", sent.key)] if sent.key else []
            for promise, part in sequences:
                if latest.get((promise, sent.sender, part), -1) > number:
                    self._break(promise, f"{place} came after a later one")
                latest[promise, sent.sender, part] = number

    def _check_routing(self) -> None:
        """What is routed by a filter does not get as far as the subscriber's own check of it."""
        for node, (_, where) in zip(self._nodes, SUBSCRIPTIONS, strict=True):
            routed = self._promises.routing in (("content",) if where else ("content", "topic"))
            if routed and (count := node._core.bound.contexts[0].dropped.get("filtered")):
                self._break("routing", f"{node.address} was sent {count} that it does not want")


def _name(sent: _Sent) -> str:
    return f"message {sent.payload['number']} from {sent.sender.address}"
