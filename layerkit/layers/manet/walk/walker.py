"""One node's part in a publication's walk: whom it routes to, and where the walk goes next."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from layerkit.kernel import Context
from layerkit.toolkit import DuplicateFilter

from ..events import ask_routes
from . import wire
from .members import OverlayMembers
from .wire import MAX_STEPS, WalkStep, short_hash

#: A member at twice the distance is `2 ** NEARNESS` times less likely to be the next step.
NEARNESS = 3
#: A subscriber within `NEAR` hops gets its copy at once. In a walk's `LAST_STEPS`, so does one to
#: which any route is cached. Only the walk's very last node starts a route discovery.
NEAR, LAST_STEPS = 2, 4

Hops = Mapping[str, int] | None


class WalkSettings(NamedTuple):
    """The layer's parameters of the same names."""

    prefer_routes: bool
    prefer_near: bool
    branch: bool


class Walker:
    """Prefers steps and copies that need no route discovery, and then those with few hops."""

    def __init__(
        self,
        ctx: Context,
        members: OverlayMembers,
        settings: WalkSettings,
        search_ended: Callable[[], None],
    ) -> None:
        """`search_ended` is called when a search of this node's has led back here, and ends."""
        self._search_ended, self._branched = search_ended, DuplicateFilter()
        self._ctx, self._members, self._branch = ctx, members, settings.branch
        self._prefer_routes, self._prefer_near = settings.prefer_routes, settings.prefer_near

    def visit(self, walk: WalkStep, subscribers: list[str], branches: int) -> None:
        """The walk has come to this node, whose table says that `subscribers` want it. It goes on
        to `branches` members: more than one only at the publisher."""
        me, salt = self._ctx.address, walk.incarnation + walk.number
        been_here, path = me in walk.path, [*walk.path, me][-MAX_STEPS:]
        done = {walk.origin, *path}
        pending = [e for e in dict.fromkeys((*walk.pending, *subscribers)) if e not in done]
        walk.pending = tuple(each for each in pending if short_hash(each, salt) not in walk.served)
        while sum(map(len, path)) > wire.MAX_PATH_TEXT:
            del path[0]
        walk.path = tuple(path)
        # A dead end gets one step to a visited member, which may know of others.
        may_revisit = not been_here and walk.source is not None
        step = functools.partial(self._step, walk, branches, walk.source or me, may_revisit)
        ask_routes(self._ctx, step)

    def detour(self, walk: WalkStep, unreachable: str) -> None:
        """The walk's step to `unreachable` failed. It takes another, at the cost of one more."""
        self._ctx.count("detours")
        ask_routes(self._ctx, functools.partial(self._step, walk, 1, unreachable, False))

    def branch(self, copy: wire.RoutedCopy, subscribers: list[str]) -> None:
        """This node relays a routed copy, and its table says that `subscribers` want it too.

        Branches do not know of each other, and would multiply. So a node branches a publication
        only once, and only towards subscribers that are near.
        """
        salt, served = copy.incarnation + copy.number, copy.served or ()

        def send(hops: Hops) -> None:
            near = [each for each in subscribers if (hops or {}).get(each, NEAR + 1) <= NEAR]
            others = [e for e in near if e != copy.origin and short_hash(e, salt) not in served]
            copy.served = (*served, *(short_hash(e, salt) for e in others))[-wire.MAX_SERVED :]
            for subscriber in others:
                self._ctx.count("branched")
                self._ctx.down(copy.copy_to(subscriber))

        if self._branched.add((copy.origin, copy.incarnation), copy.number):
            ask_routes(self._ctx, send)

    def _step(self, walk: WalkStep, branches: int, avoid: str, revisit: bool, hops: Hops) -> None:
        """Send the walk on. With `revisit`, a dead end may go back to a member on its path."""
        ctx, barred = self._ctx, {avoid, *walk.path}
        onward: list[str] = []
        while walk.ttl > 0 and len(onward) < branches:
            member = self._choose(barred, hops or {})
            if member is None and revisit:
                member = self._choose({avoid, *self._members.passive}, hops or {})
            if member is None:
                ctx.count("walks_cut_short", not onward)
                break
            barred.add(member)
            onward.append(member)
        self._serve(walk, onward, hops)
        for n, member in enumerate(onward):
            fields = walk.origin, walk.incarnation, walk.number, walk.body, walk.ttl - 1, walk.path
            pending, known = ((), None) if n else (walk.pending, walk.known)
            ctx.down(WalkStep(*fields, walk.served, pending, known, to=member))
        if walk.known is not None and not onward:
            if walk.origin != ctx.address:
                ctx.down(wire.SearchEnded(to=walk.origin))
            elif len(walk.path) > 1:
                self._search_ended()

    def _serve(self, walk: WalkStep, onward: list[str], hops: Hops) -> None:
        """Route a copy to each pending subscriber, except those that are the next step, or are far
        from here while the walk goes on. They stay pending."""
        served, kept, room = list(walk.served), [], wire.MAX_PENDING_TEXT
        copy = wire.RoutedCopy(walk.origin, walk.incarnation, walk.number, walk.body)
        salt = walk.incarnation + walk.number
        if self._branch:
            others = (short_hash(each, salt) for each in (*walk.path, *walk.pending))
            copy.served = (*served, *others)[-wire.MAX_SERVED :]
        near = NEAR if walk.ttl > LAST_STEPS else MAX_STEPS
        for subscriber in walk.pending:
            far = hops is not None and hops.get(subscriber, near + 1) > near
            waits = subscriber in onward[:1] or (far and self._prefer_routes)
            if waits and onward and len(subscriber) < room:
                kept.append(subscriber)
                room -= len(subscriber) + 1
                continue
            served.append(short_hash(subscriber, salt))
            self._ctx.count("routed")
            self._ctx.down(copy.copy_to(subscriber))
        most = wire.MAX_SERVED - len(walk.known or ())
        walk.served, walk.pending = tuple(served[-most:]), tuple(kept)

    def _choose(self, barred: Collection[str], hops: Mapping[str, int]) -> str | None:
        members, random = self._members, self._ctx.random
        pool = [each for each in members.active if each not in barred]
        if not pool or not self._prefer_routes:
            pool += [each for each in members.passive if each not in barred]
        if self._prefer_routes:
            pool = [each for each in pool if each in hops] or pool
        if not pool:
            return None
        if not self._prefer_near:
            return random.choice(pool)
        far = max(hops.values(), default=0) + 1
        return random.choices(pool, [hops.get(each, far) ** -NEARNESS for each in pool])[0]
