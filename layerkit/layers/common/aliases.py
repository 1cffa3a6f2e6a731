"""Decides whether a node that answers under another address is the one that was meant.

A greeting for `name` may be answered by a node that calls itself `peer`. Often they are one node:
the name is a host name, a second interface or a forwarded port. But the greeting may also have
gone astray, and taking the two for one would then deliver one node's messages to another.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from layerkit.events import AddressQuery
from layerkit.kernel import Context
from layerkit.toolkit import Alarm, BoundedMap
from layerkit.wire import address

from .naming import NAME_TTL, look_up

#: With no other evidence: the greetings that one node must answer in a row, and over how many
#: seconds, to be taken for the one that was meant.
PRESUME_ANSWERS, PRESUME_AFTER = 3, 1.0
MAX_ALIASES = 4096


class Verdict(enum.Enum):
    #: The name is an alias of the peer.
    SAME = enum.auto()
    #: `secure` does not vouch for that. The peer will do as a contact, but not as a destination.
    STANDS_IN = enum.auto()


#: Finds out whether an alias still holds, and passes on the answer; None if it cannot tell.
_Check = Callable[[Callable[[bool | None], object]], object]


class _Streak(NamedTuple):
    peer: str
    answers: int
    first: float
    last: float


def resolves_to(
    ctx: Context, name: str, places: Iterable[str], done: Callable[[bool | None], object]
) -> None:
    """Say whether `name` has an address in common with `places`, of which the first may be a name
    too. The answer is None if `name` has no address now. Channel names are ignored."""
    place, *others = (each.partition("/")[0] for each in places)

    def compare(found: list[str], theirs: list[str]) -> None:
        known = map(address.without_zone, [place, *theirs, *others])
        done(not set(map(address.without_zone, found)).isdisjoint(known) if found else None)

    look_up(
        ctx,
        name.partition("/")[0],
        lambda found: look_up(ctx, place, lambda theirs: compare(found, theirs)),
    )


class Aliases:
    """Judges aliases, and calls `ended(name)` when one of those that it watches no longer holds.

    The evidence is what the name resolves to, and where the layers below have found the peer.
    Failing that, a peer that keeps answering is presumed to be the one. That lasts for `NAME_TTL`,
    after which one more answer renews it.
    """

    def __init__(self, ctx: Context, ended: Callable[[str], object]) -> None:
        self._ctx, self._ended, self._alarm = ctx, ended, Alarm(ctx)
        self._watched: BoundedMap[str, _Check] = BoundedMap(
            MAX_ALIASES, lambda name, _: ended(name)
        )
        self._streaks: BoundedMap[str, _Streak] = BoundedMap(MAX_ALIASES)

    def judge(self, name: str, peer: str, done: Callable[[Verdict], object]) -> None:
        """`peer` has answered for `name`. While the evidence is too weak, `done` is not called.
        A name that is found to be the same node is watched from then on."""

        def check(tell: Callable[[bool | None], object]) -> None:
            self._weigh(name, peer, lambda same, _: tell(same))

        def weighed(same: bool | None, guarded: bool) -> None:
            if same or (not guarded and self._keeps_answering(name, peer)):
                self._watch(name, check)
                done(Verdict.SAME)
            elif guarded:
                done(Verdict.STANDS_IN)

        self._weigh(name, peer, weighed)

    def prove(self, name: str, places: list[str], done: Callable[[bool], object]) -> None:
        """Like `judge`, but the only evidence is that `name` resolves to one of `places`."""
        check = functools.partial(resolves_to, self._ctx, name, places)

        def checked(same: bool | None) -> None:
            if same:
                self._watch(name, check)
            done(bool(same))

        check(checked)

    def forget(self, name: str) -> None:
        self._watched.pop(name, None)

    def _watch(self, name: str, check: _Check) -> None:
        self._watched[name] = check
        self._alarm.ensure(NAME_TTL, self._review)

    def _review(self) -> None:
        def checked(name: str, check: _Check, same: bool | None) -> None:
            if same is False and self._watched.get(name) is check:
                del self._watched[name]
                self._ended(name)

        for name, check in list(self._watched.items()):
            check(functools.partial(checked, name, check))
        if self._watched:
            self._alarm.set(NAME_TTL, self._review)

    def _weigh(self, name: str, peer: str, done: Callable[[bool | None, bool], object]) -> None:
        ctx, query = self._ctx, AddressQuery(peer)

        def answered() -> None:
            if name in query.addresses or query.guarded:
                done(name in query.addresses, query.guarded)
            else:
                resolves_to(ctx, name, [peer, *query.addresses], lambda same: done(same, False))

        ctx.down(query)
        ctx.soon(answered)

    def _keeps_answering(self, name: str, peer: str) -> bool:
        now, streak = self._ctx.now, self._streaks.get(name)
        if streak is None or streak.peer != peer or now - streak.last > 2 * NAME_TTL:
            streak = _Streak(peer, 0, now, now)
        streak = streak._replace(answers=streak.answers + 1, last=now)
        self._streaks.refresh(name, streak)
        return streak.answers >= PRESUME_ANSWERS and now - streak.first >= PRESUME_AFTER
