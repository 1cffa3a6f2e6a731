"""Route discovery: making, passing on and answering requests."""

from __future__ import annotations

import functools
from collections.abc import Callable

from layerkit.kernel import Context, Malformed, Timer
from layerkit.toolkit.duplicates import new_incarnation

from .cache import RouteCache
from .packets import MAX_HOPS, Reply, Request, Route, SourceRouted, route_fault

#: Requests that are remembered; replies that may be waiting their turn; and other names for
#: nodes.
MAX_REQUESTS, MAX_PENDING, MAX_ALIASES = 1024, 256, 256
#: Seconds for which a request is remembered.
REQUEST_LIFE = 30.0
#: Copies of one request that its target answers, which gives the origin several routes.
REPLIES = 3
#: Broken links that a request names, and the seconds for which they are news.
MAX_NEWS, NEWS = 4, 1.0


class Discovery:
    def __init__(
        self,
        ctx: Context,
        cache: RouteCache,
        *,
        broadcast: Callable[[Request], None],
        forward: Callable[[SourceRouted, int], None],
        jitter: float,
        tries_direct: bool,
    ) -> None:
        self._ctx, self._cache, self._jitter = ctx, cache, jitter
        self._broadcast, self._forward, self._tries_direct = broadcast, forward, tries_direct
        self._incarnation, self._number = new_incarnation(ctx), 0
        #: How many copies of each request have come, and when the last did.
        self._copies: dict[tuple[str, int, int], tuple[int, float]] = {}
        #: Replies from the cache that wait, by origin and target, with their routes' lengths.
        self._pending: dict[tuple[str, str], tuple[Timer, int]] = {}
        self._delayed = 0
        #: The address of each node that answered to another name.
        self.aliases: dict[str, str] = {}

    def request(self, target: str, far: bool) -> None:
        ctx = self._ctx
        self._number += 1
        self.aliases.pop(target, None)
        news = self._cache.broken_since(ctx.now - NEWS, MAX_NEWS)
        stamp = (ctx.address,), target, self._incarnation, self._number
        ctx.count("discoveries", not far)
        if self._tries_direct:
            ctx.count("requests_sent")
            ctx.down(Request(*stamp, 0, direct=True, to=target))
        self._broadcast(Request(*stamp, MAX_HOPS - 1 if far else 0, news))

    def receive(self, request: Request) -> None:
        ctx, cache, home, now = self._ctx, self._cache, self._ctx.address, self._ctx.now
        if home in request.route:
            ctx.drop(request, "duplicate_request")
            return
        route = (*request.route, home)
        if (fault := route_fault(route)) or route[-2:-1] != (request.source,):
            ctx.drop(request, fault or "bad_route")
            return
        if route_fault((request.target,)):
            raise Malformed("a request's target is not an address")
        cache.learn(route, now)
        key = route[0], request.incarnation, request.number
        copies = self._copies.get(key, (0, now))[0] + 1
        self._copies[key] = copies, now
        if len(self._copies) > MAX_REQUESTS:
            del self._copies[next(iter(self._copies))]
        if request.direct or (request.target == home and copies <= REPLIES):
            self._forward(Reply(route[::-1], 0, request.target), 0)
            return
        if copies > 1:
            ctx.drop(request, "duplicate_request")
            return
        for one, other in request.broken[:MAX_NEWS]:
            if other in cache.links.get(one, ()):
                cache.forget(one, other, now)
        if not self._answer(route, request.target) and request.ttl > 0:
            onward = Request(route, request.target, *key[1:], request.ttl - 1, request.broken)
            self._pass_on(onward)

    def learn(self, reply: Reply) -> None:
        """From a reply that arrives, passes through or is overheard."""
        now, onward = self._ctx.now, (reply.route[0], *reply.onward)
        if route_fault(onward) or len(reply.ages) != len(reply.onward):
            raise Malformed("a reply's route is not sound")
        for n, age in enumerate(reply.ages):
            self._cache.learn(onward[n : n + 2], now - min(max(age, 0), self._cache.lifetime))
        self.answered(reply.route[-1], reply.target, len(reply.route) + len(reply.onward))
        renamed = not reply.onward and reply.target != reply.route[0]
        if renamed and reply.route[-1] == self._ctx.address and not route_fault((reply.target,)):
            self.aliases[reply.target] = reply.route[0]
            self._cache.grown = True
            if len(self.aliases) > MAX_ALIASES:
                del self.aliases[next(iter(self.aliases))]

    def answered(self, origin: str, target: str, length: int) -> None:
        """The origin has a route of so many nodes, and needs no reply with a longer one."""
        if self._pending and length <= self._pending.get((origin, target), (None, 0))[1]:
            self._pending.pop((origin, target))[0].cancel()
            self._ctx.count("replies_spared")

    def expire(self) -> None:
        since = self._ctx.now - REQUEST_LIFE
        self._copies = {key: each for key, each in self._copies.items() if each[1] > since}

    def _answer(self, route: Route, target: str) -> bool:
        """Reply from the cache. Longer routes wait longer, so the best is heard first."""
        ctx, key = self._ctx, (route[0], target)
        onward = self._cache.route(target, ctx.now)
        if onward is None or route_fault(whole := route + onward[1:]):
            return False
        if key in self._pending or len(self._pending) >= MAX_PENDING:
            return key in self._pending
        reply = Reply(route[::-1], 0, target, onward[1:], self._cache.ages(onward, ctx.now))

        def send() -> None:
            del self._pending[key]
            ctx.count("cached_replies")
            self._forward(reply, 0)

        delay = self._jitter / 2 * (len(onward) - 2 + ctx.random.random())
        self._pending[key] = ctx.after(delay, send), len(whole)
        return True

    def _pass_on(self, request: Request) -> None:
        if self._delayed >= MAX_PENDING:
            self._ctx.drop(request, "queue_full")
            return
        self._delayed += 1
        delay = self._ctx.random.random() * self._jitter
        self._ctx.after(delay, functools.partial(self._repeat, request))

    def _repeat(self, request: Request) -> None:
        self._delayed -= 1
        self._broadcast(request)
