"""One node's part in a publication's walk: whom it routes to, and where the walk goes next."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from layerkit.kernel import Context

from ..events import ask_routes
from .events import MAX_OWED_TEXT, MAX_PATH_TEXT, MAX_SERVED, MAX_STEPS, Routed, Walk
from .spread import mark

if TYPE_CHECKING:
    from .layer import WalkPubSub

#: A member at twice the distance is `2 ** NEARNESS` times less likely to be the next step.
NEARNESS = 3
#: Hops within which a subscriber is routed to at once. In a walk's `LAST_STEPS` any cached
#: route will do, and only its very last node starts a route discovery.
NEAR, LAST_STEPS = 2, 4

Hops = Mapping[str, int] | None


class Walker:
    def __init__(self, ctx: Context, options: WalkPubSub) -> None:
        self._ctx, self._options = ctx, options

    def visit(self, walk: Walk, subscribers: list[str], branches: int) -> None:
        """The walk has come to this node, which knows that `subscribers` want it."""
        home, salt = self._ctx.address, walk.incarnation + walk.number
        revisit, path = home in walk.path, [*walk.path, home][-MAX_STEPS:]
        done = {walk.origin, *path}
        owed = [each for each in dict.fromkeys((*walk.owed, *subscribers)) if each not in done]
        walk.owed = tuple(each for each in owed if mark(each, salt) not in walk.served)
        while sum(map(len, path)) > MAX_PATH_TEXT:
            del path[0]
        walk.path = tuple(path)
        # A dead end gets one step to a visited member, which may know of others.
        may_revisit = not revisit and walk.source is not None
        go = functools.partial(self._go, walk, branches, walk.source or home, may_revisit)
        ask_routes(self._ctx, go)

    def detour(self, walk: Walk, unreachable: str) -> None:
        """Its last step failed. Another is taken at the price of one more."""
        self._ctx.count("detours")
        ask_routes(self._ctx, functools.partial(self._go, walk, 1, unreachable, False))

    def _go(self, walk: Walk, branches: int, avoid: str, may_revisit: bool, hops: Hops) -> None:
        ctx, barred = self._ctx, {avoid, *walk.path}
        onward: list[str] = []
        for _ in range(branches if walk.ttl > 0 else 0):
            member = self._choose(barred, hops or {})
            if member is None and may_revisit:
                member = self._choose({avoid, *self._options.passive}, hops or {})
            if member is None:
                ctx.count("walks_cut_short", not onward)
                break
            barred.add(member)
            onward.append(member)
        self._serve(walk, onward, hops)
        for n, member in enumerate(onward):
            fields = walk.origin, walk.incarnation, walk.number, walk.body, walk.ttl - 1, walk.path
            ctx.down(Walk(*fields, walk.served, () if n else walk.owed, to=member))

    def _serve(self, walk: Walk, onward: list[str], hops: Hops) -> None:
        """Route to those that are owed it, unless the walk can do better by carrying on."""
        served, kept, room = list(walk.served), [], MAX_OWED_TEXT
        near = NEAR if walk.ttl > LAST_STEPS else MAX_STEPS
        for subscriber in walk.owed:
            far = hops is not None and hops.get(subscriber, near + 1) > near
            waits = subscriber in onward[:1] or (far and self._options.prefer_routes)
            if waits and onward and len(subscriber) < room:
                kept.append(subscriber)
                room -= len(subscriber) + 1
                continue
            served.append(mark(subscriber, walk.incarnation + walk.number))
            self._ctx.count("routed")
            self._ctx.down(
                Routed(walk.origin, walk.incarnation, walk.number, walk.body, to=subscriber)
            )
        walk.served, walk.owed = tuple(served[-MAX_SERVED:]), tuple(kept)

    def _choose(self, barred: Collection[str], hops: Mapping[str, int]) -> str | None:
        options, random = self._options, self._ctx.random
        pool = [each for each in options.active if each not in barred]
        if not pool or not options.prefer_routes:
            pool += [each for each in options.passive if each not in barred]
        if options.prefer_routes:
            pool = [each for each in pool if each in hops] or pool
        if not pool:
            return None
        if not options.prefer_near:
            return random.choice(pool)
        far = max(hops.values(), default=0) + 1
        return random.choices(pool, [hops.get(each, far) ** -NEARNESS for each in pool])[0]
