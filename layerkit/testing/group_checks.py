"""The properties of groups that agree, checked from the members' histories alone.

Those up to the chain of primaries are named as by Chockler, Keidar and Vitenberg (2001).
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence

from layerkit.events import View

from .history import Delivered, History, Restored, Sent

Histories = Sequence[History]
#: Yields the evidence against its property, if there is any.
Check = Callable[[Histories], Iterator[str]]


class Violation(AssertionError):
    """`broken` has the first evidence against each property that does not hold."""

    def __init__(self, broken: dict[str, str]) -> None:
        super().__init__("; ".join(f"{name}: {evidence}" for name, evidence in broken.items()))
        self.broken = broken


def check_group(histories: Histories, layers: Collection[str], *, settled: bool = True) -> None:
    """Raise `Violation` unless the histories have every property that these layers give.

    `layers` are names such as `group` and `total`. With `settled`, faults have stopped for long
    enough, so the members that are alive must be in one view and have each other's messages.
    """
    has_log = {"total", "uniform", "primary"} <= set(layers)
    checks: dict[Check, bool] = {
        self_inclusion: True,
        monotonic_views: True,
        same_view_delivery: True,
        virtual_synchrony: True,
        sender_order: True,
        causal_order: "causal" in layers or has_log,
        total_order: "total" in layers,
        chain_of_primaries: "primary" in layers,
        one_leader_an_epoch: "primary" in layers,
        equal_replicas: "state-transfer" in layers,
        prefix_of_the_primary: "state-transfer" in layers and settled,
        exactly_once: "state-transfer" in layers and settled,
        settling: settled,
    }
    found = {check.__name__: next(check(histories), "") for check in checks if checks[check]}
    if broken := {name.replace("_", " "): text for name, text in found.items() if text}:
        raise Violation(broken)


def self_inclusion(histories: Histories) -> Iterator[str]:
    for member in histories:
        for view in member.views:
            if member.name not in view.members.values():
                yield f"{member.name} is not in its view {_name(view)}"


def monotonic_views(histories: Histories) -> Iterator[str]:
    for member in histories:
        for view, following in itertools.pairwise(member.views):
            if following.epoch <= view.epoch:
                yield f"at {member.name}, {_name(following)} follows {_name(view)}"
            before, after = set(view.members.items()), set(following.members.items())
            changes = {each for each, _ in after - before}, {each for each, _ in before - after}
            if changes != (set(following.joined), set(following.left)):
                yield f"at {member.name}, {_name(following)} has the wrong `joined` or `left`"


def same_view_delivery(histories: Histories) -> Iterator[str]:
    """And a message's view is the member's present one, or else the last primary before it."""
    first: dict[Hashable, View] = {}
    for member in histories:
        present = last_primary = View()
        is_restored = False
        for step in member.steps:
            if isinstance(step, View):
                present, last_primary = step, step if step.primary else last_primary
                is_restored &= not step.primary
            elif isinstance(step, Restored):
                is_restored = True
            elif isinstance(step, Delivered):
                if (
                    is_restored
                ):  # The state may come with the last messages of a view that it missed.
                    last_primary, is_restored = step.view, False
                place = f"{member.name} got {step.payload} in {_name(step.view)}"
                if _name(first.setdefault(step.payload, step.view)) != _name(step.view):
                    yield f"{place}, and another in {_name(first[step.payload])}"
                if _name(step.view) not in (_name(present), _name(last_primary)):
                    yield f"{place}, while it was in {_name(present)}"


def virtual_synchrony(histories: Histories) -> Iterator[str]:
    for (view, following), ways in _together(histories).items():
        for (one, got), (other, also) in itertools.pairwise(ways):
            if differ := set(got) ^ set(also):
                yield f"{one} and {other} went from {view} to {following}; only one got {differ}"


def sender_order(histories: Histories) -> Iterator[str]:
    """Only what was sent is delivered, once, in its sender's order, with no gap within a view."""
    places = {each: (m.name, place) for m in histories for place, each in enumerate(m.sent)}
    for member in histories:
        last: dict[str, tuple[int, int]] = {}
        for step in member.steps:
            if isinstance(step, Restored):  # The state fills any gap.
                last = {sender: (place, -1) for sender, (place, _) in last.items()}
            if not isinstance(step, Delivered):
                continue
            if step.payload not in places:
                yield f"{member.name} got {step.payload}, which nobody sent"
                continue
            sender, place = places[step.payload]
            before, epoch = last.get(sender, (-1, -1))
            if place <= before or (epoch == step.view.epoch and place != before + 1):
                yield f"{member.name} got message {place} of {sender} after message {before}"
            last[sender] = place, step.view.epoch


def causal_order(histories: Histories) -> Iterator[str]:
    """Whoever gets a message has first got all of that view that its sender had got."""
    causes: dict[Hashable, list[Delivered]] = {}
    for member in histories:
        past: list[Delivered] = []
        for step in member.steps:
            if isinstance(step, Delivered):
                past.append(step)
            elif isinstance(step, Sent):  # The earlier ones are causes of its previous message.
                causes[step.payload], past = past, []
    for member in histories:
        got: set[Hashable] = set()
        eventually = {step.payload for step in member.delivered}
        for step in member.steps:
            if isinstance(step, Restored):
                got.update(step.payloads)
            elif isinstance(step, Delivered):
                for cause in causes.get(step.payload, ()):
                    is_owed = cause.view.epoch == step.view.epoch or cause.payload in eventually
                    if is_owed and cause.payload not in got:
                        yield f"{member.name} got {step.payload} before its cause {cause.payload}"
                got.add(step.payload)


def total_order(histories: Histories) -> Iterator[str]:
    """Among members that go on together, or that end in the same view."""
    groups = _together(histories)
    for member in histories:
        if member.is_alive and (views := member.views):
            last = [step.payload for step in member.delivered if step.view.epoch == views[-1].epoch]
            groups.setdefault((_name(views[-1]), "the end"), []).append((member.name, last))
    for (view, _), ways in groups.items():
        for (one, got), (other, also) in itertools.pairwise(ways):
            for mine, theirs in zip(got, also, strict=False):
                if mine != theirs:
                    yield f"in {view}, {one} got {mine} where {other} got {theirs}"


def chain_of_primaries(histories: Histories) -> Iterator[str]:
    """Each primary has a member of the one before, and nothing is delivered outside them."""
    primaries = {_name(v): v for member in histories for v in member.views if v.primary}
    for view, following in itertools.pairwise(sorted(primaries.values(), key=lambda v: v.epoch)):
        shared = set(view.members.items()) & set(following.members.items())
        if view.epoch == following.epoch or not shared:
            yield f"{_name(following)} does not follow from {_name(view)}"
    for member in histories:
        for step in member.delivered:
            if not step.view.primary:
                yield f"{member.name} got {step.payload} in {_name(step.view)}, which is no primary"


def one_leader_an_epoch(histories: Histories) -> Iterator[str]:
    leaders: dict[int, str | None] = {}
    for member in histories:
        for view in member.views:
            if view.primary != (view.leader in view.members):
                yield f"at {member.name}, {_name(view)} has the leader {view.leader}"
            elif view.primary and leaders.setdefault(view.epoch, view.leader) != view.leader:
                yield f"epoch {view.epoch} has the leaders {view.leader} and {leaders[view.epoch]}"


def equal_replicas(histories: Histories) -> Iterator[str]:
    """At equal positions, at every moment; and a restore takes no member backwards."""
    log: list[Hashable] = []
    for member in histories:
        position = 0
        for step in member.steps:
            if isinstance(step, Restored):
                if len(step.payloads) < position:
                    yield f"{member.name} went back from place {position} to {len(step.payloads)}"
                position, payloads = 0, step.payloads
            elif isinstance(step, Delivered):
                payloads = (step.payload,)
            else:
                continue
            for payload in payloads:
                if position == len(log):
                    log.append(payload)
                elif log[position] != payload:
                    yield f"at place {position}, {member.name} has {payload}, not {log[position]}"
                position += 1


def prefix_of_the_primary(histories: Histories) -> Iterator[str]:
    """Whatever a member had applied when it crashed or was excluded, the last primary has too."""
    for survivor in _in_last_primary(histories):
        for member in histories:
            if survivor.applied[: len(member.applied)] != member.applied:
                yield f"the state of {member.name} is no prefix of that of {survivor.name}"


def exactly_once(histories: Histories) -> Iterator[str]:
    for survivor in _in_last_primary(histories):
        counts = Counter(survivor.applied)
        for member in histories:
            for payload in member.sent:
                if counts[payload] > 1 or (member.is_alive and not counts[payload]):
                    yield f"{survivor.name} has applied {payload} {counts[payload]} times"


def settling(histories: Histories) -> Iterator[str]:
    """The living are in one view, of just themselves, and have got the same in it."""
    living = [each for each in histories if each.is_alive]
    endings = set()
    for member in living:
        view = member.views[-1]
        if sorted(view.members.values()) != sorted(each.name for each in living):
            yield f"{member.name} has ended in {_name(view)}"
        got = frozenset(step.payload for step in member.delivered if step.view.epoch == view.epoch)
        endings.add((_name(view), view.primary, got))
    if len(endings) > 1:
        yield "the living have not ended with the same view and the same messages in it"


def _name(view: View) -> str:
    return f"{view.epoch}:{{{', '.join(map(str, view.members.values()))}}}"


def _together(histories: Histories) -> dict[tuple[str, str], list[tuple[str, list[Hashable]]]]:
    """For each step from one view to another: who took it, and what each got on the way."""
    steps: dict[tuple[str, str], list[tuple[str, list[Hashable]]]] = {}
    for member in histories:
        for view, got, following in member.transitions():
            steps.setdefault((_name(view), _name(following)), []).append((member.name, got))
    return steps


def _in_last_primary(histories: Histories) -> list[History]:
    return [each for each in histories if each.is_alive and each.views and each.views[-1].primary]
