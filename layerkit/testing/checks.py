"""Checks that most protocols should pass. Each raises `AssertionError` with what went wrong."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any

from layerkit.kernel import Message
from layerkit.sim import SimChannel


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
