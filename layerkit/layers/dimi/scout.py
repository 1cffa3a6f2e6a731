"""Asks other members where they stand, measures how far they are, and keeps a list of them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable

import attrs

from layerkit.kernel import Context, Timer

from . import names
from .measures import Measure, Probe
from .post import Post
from .wire import Ask, Info

#: Bytes that are timed to estimate a bandwidth.
PADDING = 32 * 1024
#: Members that are remembered, and that are taken from any one list of another unit.
MAX_KNOWN, MAX_LISTED = 32, 64
#: The distance of a member that could not be measured, or has not been yet.
FAR = 1e9


@attrs.frozen
class Sighting:
    member: str
    distance: float
    info: Info


@attrs.frozen
class Silence:
    """There is no answer. With `absent`, the unit is there but the channel is not."""

    reason: str
    absent: bool = False


Done = Callable[[Sighting | Silence], object]


@attrs.define
class _Question:
    member: str
    done: Done
    sent: float
    timer: Timer
    first: Info | None = None
    probe: Probe | None = None


class Known:
    """A bounded list of members, by distance. At most half of it is kept for the nearest, so
    that there is always room for news."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._distances: dict[str, float] = {}

    def __contains__(self, member: str) -> bool:
        return member in self._distances

    def nearest(self) -> list[str]:
        return sorted(self._distances, key=self._distances.__getitem__)

    def sample(self, count: int) -> list[str]:
        return self._ctx.random.sample(list(self._distances), min(count, len(self._distances)))

    def sample_near(self, count: int) -> list[str]:
        near = [each for each in self.nearest()[: MAX_KNOWN // 2] if self._distances[each] < FAR]
        return self._ctx.random.sample(near, min(count, len(near)))

    def hear_of(self, members: Iterable[str]) -> None:
        for member in members:
            if member not in self._distances:
                self.note(member, FAR)

    def note(self, member: str, distance: float) -> None:
        if names.unit_of(member) == self._ctx.address or not names.is_member(member):
            return
        if member not in self._distances and len(self._distances) >= MAX_KNOWN:
            del self._distances[self._ctx.random.choice(self.nearest()[MAX_KNOWN // 2 :])]
        self._distances[member] = distance

    def forget(self, member: str) -> None:
        self._distances.pop(member, None)


class Scout:
    def __init__(self, ctx: Context, post: Post, measure: Callable[[str], Measure]) -> None:
        self._ctx, self._post, self._measure = ctx, post, measure
        self.known = Known(ctx)
        self._questions: dict[int, _Question] = {}
        self._tokens = itertools.count()

    def ask(self, member: str, timeout: float, done: Done, about: str = "") -> None:
        token = next(self._tokens)
        timer = self._ctx.after(timeout, functools.partial(self._fail, token, Silence("no answer")))
        self._questions[token] = _Question(member, done, self._ctx.now, timer)
        self._ctx.count("probes")
        self._post.send(member, Ask(token, about))

    def lost(self, member: str, silence: Silence) -> None:
        for token in [key for key, each in self._questions.items() if each.member == member]:
            self._fail(token, silence)

    def answered(self, info: Info) -> None:
        question, now = self._questions.get(info.token), self._ctx.now
        if question is None or not names.is_member(info.member):
            self._ctx.drop(info, "late_answer")
        elif question.probe is None:
            # Making the link is no part of the distance.
            left = max(question.sent, self._post.up_since.get(info.source or "", 0.0))
            question.first, question.sent = info, now
            question.probe = Probe(names.unit_of(info.member), now - left, info.description)
            if self._measure_of(info).wants_bandwidth:
                self._post.send(question.member, Ask(info.token, padding=PADDING))
            else:
                self._count_hops(info.token)
        elif info.padding:
            seconds = max(now - question.sent - question.probe.round_trip, 1e-6)
            question.probe = attrs.evolve(question.probe, bandwidth=8 * PADDING / seconds)
            self._count_hops(info.token)

    def _measure_of(self, info: Info) -> Measure:
        return self._measure(info.charter.measure if info.charter else "latency")

    def _count_hops(self, token: int) -> None:
        info = self._questions[token].first
        assert info is not None
        if self._measure_of(info).wants_hops:
            done = functools.partial(self._ctx.soon, self._finish, token)
            self._ctx.runtime.hops(names.unit_of(info.member), done)
        else:
            self._finish(token, None)

    def _finish(self, token: int, hops: int | None) -> None:
        if (question := self._questions.get(token)) is None:
            return
        assert question.first is not None and question.probe is not None
        info, probe = question.first, attrs.evolve(question.probe, hops=hops)
        # If the user's measure raises, the question is left to time out.
        distance = float(self._measure_of(info).distance(self._ctx.address, probe))
        distance = max(distance, 0.0) if distance < FAR else FAR
        del self._questions[token]
        question.timer.cancel()
        question.done(Sighting(info.member, distance, info))

    def _fail(self, token: int, silence: Silence) -> None:
        if (question := self._questions.pop(token, None)) is not None:
            question.timer.cancel()
            self.known.forget(question.member)
            question.done(silence)
