"""One node's part in a publication's walk: whom it routes to, and where the walk goes next."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping

from layerkit.kernel import Context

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


class Walker:
    """Prefers steps and copies that need no route discovery, and then those with few hops."""

    def __init__(
        self, ctx: Context, members: OverlayMembers, *, by_routes: bool, near: bool
    ) -> None:
        """`by_routes` and `near` are the layer's `prefer_routes` and `prefer_near`."""
        self._ctx, self._members = ctx, members
        self._prefer_routes, self._prefer_near = by_routes, near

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
            ctx.down(WalkStep(*fields, walk.served, () if n else walk.pending, to=member))

    def _serve(self, walk: WalkStep, onward: list[str], hops: Hops) -> None:
        """Route a copy to each pending subscriber, except those that are the next step, or are far
        from here while the walk goes on. They stay pending."""
        served, kept, room = list(walk.served), [], wire.MAX_PENDING_TEXT
        copy = wire.RoutedCopy(walk.origin, walk.incarnation, walk.number, walk.body)
        near = NEAR if walk.ttl > LAST_STEPS else MAX_STEPS
        for subscriber in walk.pending:
            far = hops is not None and hops.get(subscriber, near + 1) > near
            waits = subscriber in onward[:1] or (far and self._prefer_routes)
            if waits and onward and len(subscriber) < room:
                kept.append(subscriber)
                room -= len(subscriber) + 1
                continue
            served.append(short_hash(subscriber, walk.incarnation + walk.number))
            self._ctx.count("routed")
            self._ctx.down(copy.copy_to(subscriber))
        walk.served, walk.pending = tuple(served[-wire.MAX_SERVED :]), tuple(kept)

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
