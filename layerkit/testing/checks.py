"""Checks that most protocols should pass. Each raises `AssertionError` with what went wrong."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from layerkit.kernel import Message
from layerkit.sim import SimChannel

T = TypeVar("T", bound=Hashable)


def assert_exactly_once(received: Iterable[Any], sent: Iterable[Any]) -> None:
    """`received` has each payload of `sent` once, and nothing else. Either may hold messages."""
    got, wanted = Counter(_payloads(received)), Counter(_payloads(sent))
    faults = {
        "never arrived": list(wanted - got),
        "arrived more than once": [each for each in got - wanted if each in wanted],
        "were never sent": [each for each in got if each not in wanted],
    }
    if found := [f"{len(some)} {what}: {_some(some)}" for what, some in faults.items() if some]:
        raise AssertionError("; ".join(found))


def assert_in_order(received: Iterable[Any], sent: Iterable[Any]) -> None:
    """What `received` has of `sent` is in the order of `sent`."""
    got, remaining = _payloads(received), iter(wanted := _payloads(sent))
    known = set(wanted)
    for before, payload in itertools.pairwise(
        ["nothing", *(each for each in got if each in known)]
    ):
        if payload not in remaining:
            raise AssertionError(f"{payload} arrived after {before}")


def first_before_its_cause(
    sends: Iterable[tuple[Hashable, T, Iterable[T]]], deliveries: Mapping[SimChannel, Sequence[T]]
) -> tuple[SimChannel, T, T] | None:
    """A breach of causal order, as the receiver, a message, and a cause that arrived after it.

    `sends` has, in the order of sending, each sender, its message, and what it had received by
    then. A cause is a message that the sender had sent or received, or a cause of one of those.
    """
    causes: dict[T, set[T]] = {}
    known: dict[Hashable, set[T]] = {}
    for sender, message, received in sends:
        past = known.setdefault(sender, set())
        for each in received:
            if each not in past:
                past |= {each, *causes.get(each, ())}
        causes[message] = set(past)
        past.add(message)
    for receiver, messages in deliveries.items():
        to_come = dict.fromkeys(messages)
        for message in list(to_come):
            del to_come[message]
            if late := causes.get(message, set()) & to_come.keys():
                return receiver, message, next(each for each in to_come if each in late)
    return None


def assert_nothing_left(channel: SimChannel) -> None:
    """A channel that has closed left no message, socket or service behind."""
    host, node = channel._host, channel._core.node
    if channel.left is None:
        raise AssertionError(f"{channel.address} has not closed")
    remains = [f"{channel.left} messages"] if channel.left else []
    if not node.channels:
        remains += [f"a socket on {name}" for name in (*host.listeners, *host.sockets)]
        remains += [f"the service `{name}`" for name in node.services]
    if remains:
        raise AssertionError(f"{channel.address} left {', '.join(remains)}")


def _payloads(items: Iterable[Any]) -> list[str]:
    return [repr(each.payload if isinstance(each, Message) else each) for each in items]


def _some(items: list[str]) -> str:
    return ", ".join(each[:60] for each in items[:5]) + (", ..." if len(items) > 5 else "")
