"""One filter for all of a node's subscriptions, short enough for any peer to read."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Container, Iterable
from typing import NamedTuple

from .parser import MAX_DEPTH, MAX_LENGTH
from .tree import EVERYTHING, TOPIC, AllOf, AnyOf, Comparison, Filter, all_of, among, any_of

#: Subscriptions that are written one by one. More are written as lists of topics, which are
#: shorter, and which a router matches with one look-up.
MAX_SPELT_OUT = 8
#: Ranges of topics in a wide filter, and the characters in a range's bounds.
MAX_RANGES, MAX_PREFIX = 32, 64
#: Bytes in a filter, so that it fits in a datagram whatever its alphabet.
MAX_BYTES = 3 * MAX_LENGTH

_SURROGATES = range(0xD800, 0xE000)


class Interest(NamedTuple):
    """One subscription. With no topic, it is for any."""

    topic: str | None
    where: Filter

    @property
    def filter(self) -> Filter:
        if self.topic is None:
            return self.where
        return all_of([Comparison(TOPIC, "==", self.topic), self.where])


class Summary(NamedTuple):
    filter: Filter
    #: If it is wider than the subscriptions: the topics of which it passes every message.
    open_to: Filter | None = None
    #: What a wide filter was made of: topics, prefixes of topics, and conditions on any topic.
    topics: Collection[str] = ()
    prefixes: Collection[str] = ()
    on_any_topic: Collection[Filter] = ()

    def has_room_for(self, interest: Interest) -> bool:
        """Whether it is a wide filter that already passes all that `interest` wants."""
        return self.open_to is not None and self.open_to.matches(interest.topic, None)


def summarise(interests: Collection[Interest], routable: Callable[[Filter], Filter]) -> Summary:
    """The first of these that fits: the exact filter; its topics, without their conditions; ranges
    around those topics; everything. Each is passed through `routable` before it is measured."""
    if Interest(None, EVERYTHING) in interests:
        return Summary(EVERYTHING)
    if _fits(exact := routable(_exact(interests))):
        return Summary(exact)
    return _wide(interests, (), routable)


def revise(
    wide: Summary,
    added: Iterable[Interest],
    interests: Container[Interest],
    routable: Callable[[Filter], Filter],
) -> Summary:
    """Stretches a wide filter over `added`, at a cost that is independent of the other `interests`.
    It drops conditions on any topic that have been cancelled, but keeps every topic."""
    conditions = (Interest(None, where) for where in wide.on_any_topic)
    standing = [each for each in (*conditions, *added) if each in interests]
    topics = [Interest(topic, EVERYTHING) for topic in wide.topics]
    return _wide(dict.fromkeys(standing + topics), wide.prefixes, routable)


def _wide(
    interests: Collection[Interest], prefixes: Collection[str], routable: Callable[[Filter], Filter]
) -> Summary:
    topics = {topic for topic, _ in interests if topic is not None}
    on_any_topic = [where for topic, where in interests if topic is None]
    if topics and not prefixes:
        open_to = _listed(topics)
        if _fits(wide := routable(any_of([open_to, *on_any_topic]))):
            return Summary(wide, open_to, topics, (), on_any_topic)
    if topics or prefixes:
        prefixes = _longest_prefixes({*topics, *prefixes})
        open_to = any_of(map(_starts_with, prefixes))
        if _fits(wide := routable(any_of([open_to, *on_any_topic]))):
            return Summary(wide, open_to, (), prefixes, on_any_topic)
    return Summary(EVERYTHING, EVERYTHING)


def _exact(interests: Collection[Interest]) -> Filter:
    if len(interests) <= MAX_SPELT_OUT:
        return any_of(each.filter for each in interests)
    parts = [where for topic, where in interests if topic is None]
    by_condition: dict[Filter, list[str]] = {}
    for topic, where in interests:
        if topic is not None:
            by_condition.setdefault(where, []).append(topic)
    parts += (all_of([_listed(topics), where]) for where, topics in by_condition.items())
    return any_of(parts)


def _listed(topics: Iterable[str]) -> Filter:
    return among(TOPIC, topics, wanted=True)


def _longest_prefixes(topics: Collection[str]) -> set[str]:
    """The topics' longest prefixes of which there are few enough. New topics mostly share them."""
    prefixes = {""}
    for length in range(1, MAX_PREFIX + 1):
        longer = {topic[:length] for topic in topics}
        if len(longer) > MAX_RANGES:
            break
        prefixes = longer
    return prefixes


def _starts_with(prefix: str) -> Filter:
    bounds = [Comparison(TOPIC, ">=", prefix)]
    if stem := prefix.rstrip(chr(sys.maxunicode)):
        following = ord(stem[-1]) + 1
        following = _SURROGATES.stop if following in _SURROGATES else following
        bounds.append(Comparison(TOPIC, "<", stem[:-1] + chr(following)))
    return all_of(bounds)


def _fits(whole: Filter) -> bool:
    short = len(whole.text) <= MAX_LENGTH and len(whole.text.encode()) <= MAX_BYTES
    return short and _brackets(whole) <= MAX_DEPTH


def _brackets(whole: Filter) -> int:
    """How deep the brackets in its text nest."""
    if not isinstance(whole, AllOf | AnyOf):
        return 0
    return max((_brackets(each) + isinstance(each, AnyOf) for each in whole.parts), default=0)
