"""Probes other members for their place in the tree and their distance, and remembers some."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable

import attrs

from layerkit.kernel import Context, Timer

from .. import names
from ..wire import Ask, ChannelDescriptor, Info
from .measures import Latency, Measure, Probe
from .router import MemberRouter
from .settings import TreeSettings

#: The bytes whose transfer is timed to estimate a bandwidth.
PADDING = 32 * 1024
#: The most members that are remembered, and the most that are read from a list that a peer sent.
MAX_KNOWN, MAX_LISTED = 32, 64
#: The distance of a member that has not been measured.
FAR = 1e9


@attrs.frozen
class ProbeResult:
    member: str
    distance: float
    info: Info


@attrs.frozen
class ProbeFailure:
    """There was no answer. With `absent`, the unit is reachable but has no such channel."""

    reason: str
    absent: bool = False


ProbeOutcome = ProbeResult | ProbeFailure


@attrs.define
class _PendingProbe:
    member: str
    done: Callable[[ProbeOutcome], object]
    sent: float
    timer: Timer
    #: The first answer and its timing. A measure of bandwidth or hops needs further steps.
    first: tuple[Info, Probe] | None = None


class KnownMembers:
    """A bounded list of members, with their distances.

    A newcomer replaces one of the farther half, so the nearest stay and the rest keep changing.
    """

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._distances: dict[str, float] = {}

    def nearest(self) -> list[str]:
        return sorted(self._distances, key=self._distances.__getitem__)

    def sample(self, count: int) -> list[str]:
        return self._ctx.random.sample(list(self._distances), min(count, len(self._distances)))

    def sample_near(self, count: int, among: int) -> list[str]:
        near = [each for each in self.nearest()[:among] if self._distances[each] < FAR]
        return self._ctx.random.sample(near, min(count, len(near)))

    def is_measured(self, member: str) -> bool:
        return self._distances.get(member, FAR) < FAR

    def add_unmeasured(self, members: Iterable[str]) -> None:
        for member in members:
            if member not in self._distances:
                self.add(member, FAR)

    def add(self, member: str, distance: float) -> None:
        if names.unit_of(member) == self._ctx.address or not names.is_member(member):
            return
        if member not in self._distances and len(self._distances) >= MAX_KNOWN:
            del self._distances[self._ctx.random.choice(self.nearest()[MAX_KNOWN // 2 :])]
        self._distances[member] = distance

    def forget(self, member: str) -> None:
        self._distances.pop(member, None)


class DistanceProber:
    """Sends `Ask`, and turns the `Info` that answers it into a distance.

    One exchange gives the round-trip time. If the channel's measure wants the bandwidth, a second
    one with a padded answer follows. If it wants the hop count, the runtime is asked for that.
    """

    def __init__(self, ctx: Context, settings: TreeSettings, router: MemberRouter) -> None:
        self._ctx, self._settings, self._router = ctx, settings, router
        self.known = KnownMembers(ctx)
        #: The channel whose members are of interest: the one that the unit is in, or is joining.
        self.target: ChannelDescriptor | None = None
        self._pending: dict[int, _PendingProbe] = {}
        self._tokens = itertools.count()
        self._measures: dict[str, Measure] = {}

    def measure(self, channel: ChannelDescriptor | None) -> Measure:
        """The channel's measure of distance. Latency stands in for one that this unit lacks."""
        name, known = channel.measure if channel else "latency", self._settings.known_measures
        name = name if name in known else ""
        if name not in self._measures:
            self._measures[name] = known.get(name, Latency)()
        return self._measures[name]

    def probe(
        self, member: str, timeout: float, done: Callable[[ProbeOutcome], object], about: str = ""
    ) -> None:
        token = next(self._tokens)
        timer = self._ctx.after(timeout, lambda: self._fail(token, ProbeFailure("no answer")))
        self._pending[token] = _PendingProbe(member, done, self._ctx.now, timer)
        self._ctx.count("probes")
        self._router.send(member, Ask(token, about))

    def probe_candidate(self, member: str, done: Callable[[ProbeResult | None], object]) -> None:
        """Probe a possible parent. `done` gets None if it is silent, or cannot be a parent."""
        if member == names.own(self._ctx):
            self._ctx.soon(done, None)
        else:
            self.probe(member, self._settings.timeout, lambda each: done(self.candidate(each)))

    def candidate(self, outcome: ProbeOutcome) -> ProbeResult | None:
        """Update `known` from an outcome, and return it if that member could be a parent."""
        if isinstance(outcome, ProbeFailure):
            return None
        info = outcome.info
        in_channel = info.descriptor is not None and info.descriptor == self.target
        if not in_channel or outcome.member == names.own(self._ctx):
            self.known.forget(outcome.member)
            return None
        self.known.add(outcome.member, outcome.distance)
        self.known.add_unmeasured((*info.known, *info.children)[:MAX_LISTED])
        return outcome if info.usable else None

    def link_down(self, member: str, failure: ProbeFailure) -> None:
        for token in [key for key, each in self._pending.items() if each.member == member]:
            self._fail(token, failure)

    def answered(self, info: Info) -> None:
        pending, now = self._pending.get(info.token), self._ctx.now
        if pending is None or not names.is_member(info.member):
            self._ctx.drop(info, "late_answer")
        elif pending.first is None:
            # The time taken to set up the link is not part of the distance.
            sent = max(pending.sent, self._router.up_since.get(info.source or "", 0.0))
            probe = Probe(names.unit_of(info.member), now - sent, info.description)
            pending.first, pending.sent = (info, probe), now
            if self.measure(info.descriptor).wants_bandwidth:
                self._router.send(pending.member, Ask(info.token, padding=PADDING))
            else:
                self._count_hops(info, probe)
        elif info.padding:
            first, probe = pending.first
            seconds = max(now - pending.sent - probe.round_trip, 1e-6)
            self._count_hops(first, attrs.evolve(probe, bandwidth=8 * PADDING / seconds))

    def _count_hops(self, info: Info, probe: Probe) -> None:
        if self.measure(info.descriptor).wants_hops:
            done = functools.partial(self._ctx.soon, self._finish, info, probe)
            self._ctx.runtime.hops(probe.address, done)
        else:
            self._finish(info, probe, None)

    def _finish(self, info: Info, probe: Probe, hops: int | None) -> None:
        if info.token not in self._pending:
            return
        # If a user's measure raises here, the probe stays pending until it times out.
        measure = self.measure(info.descriptor)
        distance = float(measure.distance(self._ctx.address, attrs.evolve(probe, hops=hops)))
        pending = self._pending.pop(info.token)
        pending.timer.cancel()
        pending.done(ProbeResult(info.member, max(distance, 0.0) if distance < FAR else FAR, info))

    def _fail(self, token: int, failure: ProbeFailure) -> None:
        if (pending := self._pending.pop(token, None)) is not None:
            pending.timer.cancel()
            self.known.forget(pending.member)
            pending.done(failure)
