"""Route discovery: making, passing on and answering requests."""

from __future__ import annotations

import functools
from collections.abc import Callable

from layerkit.kernel import Context, Malformed, Timer
from layerkit.layers.common.aliases import Aliases, Verdict
from layerkit.toolkit import BoundedMap
from layerkit.toolkit.duplicates import new_incarnation

from .blacklist import OneWay
from .cache import RouteCache
from .packets import MAX_HOPS, Route, RouteReply, RouteRequest, SourceRouted, route_fault

#: Entries in the route request table; requests or replies that may be delayed; aliases of nodes.
MAX_REQUESTS, MAX_PENDING, MAX_ALIASES = 1024, 256, 256
#: Seconds for which a request is remembered.
REQUEST_LIFETIME = 30.0
#: Copies of one request that its target answers, which gives the initiator several routes.
REPLIES = 3
#: Broken links that a request lists, and how many seconds ago they may have broken.
MAX_BROKEN_LISTED, BROKEN_WITHIN = 4, 1.0
#: Seconds for which a questionable neighbour's request waits for it to answer one of ours.
PROBE_WAIT = 0.5


class RouteDiscovery:
    """Floods route requests, and answers them as their target or from the route cache.

    Each node rebroadcasts a request once, after a random delay. To prevent a reply storm, a reply
    from the cache waits in proportion to its route's length, and is cancelled if this node hears
    that the initiator has one at least as short. With `tries_direct`, as on an IP network, a
    request also goes straight to its target.

    A request from a neighbour on the blacklist is not recorded as seen, so a later copy that has
    come over two-way links is still taken.
    """

    def __init__(
        self,
        ctx: Context,
        cache: RouteCache,
        broadcast: Callable[[RouteRequest], None],
        forward: Callable[[SourceRouted, int], None],
        renamed: Callable[[], None],
        jitter: float,
        *,
        tries_direct: bool,
    ) -> None:
        self._ctx, self._cache, self._jitter = ctx, cache, jitter
        self._broadcast, self._forward, self._tries_direct = broadcast, forward, tries_direct
        self._renamed = renamed
        self._incarnation, self._number = new_incarnation(ctx), 0
        #: The route request table: how many copies of each have come, and when the last did.
        self._copies: BoundedMap[tuple[str, int, int], tuple[int, float]] = BoundedMap(MAX_REQUESTS)
        #: Replies from the cache that wait, by initiator and target, with their routes' lengths.
        self._pending: dict[tuple[str, str], tuple[Timer, int]] = {}
        self._delayed = 0
        #: For each target that replied from another address, as a host name does: that address.
        self.aliases: BoundedMap[str, str] = BoundedMap(MAX_ALIASES)
        #: The same where nothing proves that they are one node. Only control packets go there.
        self.stand_ins: BoundedMap[str, str] = BoundedMap(MAX_ALIASES)
        self._judge = Aliases(ctx, lambda name: self.aliases.pop(name, None))
        #: The requests that wait for each questionable neighbour's answer.
        self._probed: dict[str, list[RouteRequest]] = {}

    def request(self, target: str, propagating: bool) -> None:
        ctx = self._ctx
        self._number += 1
        self.aliases.pop(target, None)
        self.stand_ins.pop(target, None)
        broken = self._cache.broken_since(ctx.now - BROKEN_WITHIN, MAX_BROKEN_LISTED)
        header = (ctx.address,), target, self._incarnation, self._number
        ctx.count("discoveries", not propagating)
        if self._tries_direct:
            ctx.count("requests_sent")
            ctx.down(RouteRequest(*header, 0, direct=True, reads_trees=True, to=target))
        self._broadcast(RouteRequest(*header, MAX_HOPS - 1 if propagating else 0, broken))

    def receive(self, request: RouteRequest) -> None:
        ctx, cache, me, now = self._ctx, self._cache, self._ctx.address, self._ctx.now
        if me in request.route:
            if request.route[-2:] == (me, request.source):
                self.hears_us(request.route[-1])
            ctx.drop(request, "duplicate_request")
            return
        route = (*request.route, me)
        if (fault := route_fault(route)) or route[-2:-1] != (request.source,):
            ctx.drop(request, fault or "bad_route")
            return
        if route_fault((request.target,)):
            raise Malformed("a request's target is not an address")
        if route[-2] in cache.blacklist and not request.direct:
            self._screen(request, route[-2])
            return
        cache.learn(route, now)
        key = route[0], request.incarnation, request.number
        copies = self._copies.get(key, (0, now))[0] + 1
        self._copies[key] = copies, now
        if request.direct or (request.target == me and copies <= REPLIES):
            self._forward(RouteReply(route[::-1], 0, request.target), 0)
            return
        if copies > 1:
            ctx.drop(request, "duplicate_request")
            return
        for one, other in request.broken[:MAX_BROKEN_LISTED]:
            if other in cache.links.get(one, ()):
                cache.forget(one, other, now)
        if not self._answer(route, request.target) and request.ttl > 0:
            onward = RouteRequest(route, request.target, *key[1:], request.ttl - 1, request.broken)
            self._pass_on(onward)

    def learn(self, reply: RouteReply) -> None:
        """Cache the links of a reply that arrives, passes through or is overheard."""
        now, onward = self._ctx.now, (reply.route[0], *reply.onward)
        if route_fault(onward) or len(reply.ages) != len(reply.onward):
            raise Malformed("a reply's route is not sound")
        for n, age in enumerate(reply.ages):
            self._cache.learn(onward[n : n + 2], now - min(max(age, 0), self._cache.lifetime))
        self.answered(reply.route[-1], reply.target, len(reply.route) + len(reply.onward))
        renamed = not reply.onward and reply.target != reply.route[0]
        if renamed and reply.route[-1] == self._ctx.address and not route_fault((reply.target,)):
            done = functools.partial(self._judged, reply.target, reply.route[0])
            self._judge.judge(reply.target, reply.route[0], done)

    def hears_us(self, neighbour: str) -> None:
        """The neighbour has shown that it hears this node."""
        if neighbour in self._cache.blacklist:
            self._cache.blacklist.clear(neighbour)
            self._cache.learn((self._ctx.address, neighbour), self._ctx.now)
        for request in self._probed.pop(neighbour, ()):
            self.receive(request)

    def _screen(self, request: RouteRequest, neighbour: str) -> None:
        """Discard a request from a neighbour on the blacklist, or first ask it for a reply."""
        ctx = self._ctx
        is_probable = self._cache.blacklist.state(neighbour, ctx.now) is OneWay.PROBABLE
        if is_probable or sum(map(len, self._probed.values())) >= MAX_PENDING:
            ctx.drop(request, "one_way_link")
            return
        if neighbour in self._probed:
            self._probed[neighbour].append(request)
            return
        waiting = self._probed[neighbour] = [request]

        def give_up() -> None:
            if self._probed.get(neighbour) is waiting:
                ctx.drop(None, "one_way_link", len(self._probed.pop(neighbour)))

        ctx.after(PROBE_WAIT, give_up)
        self._number += 1
        ctx.count("requests_sent")
        header = (ctx.address,), neighbour, self._incarnation, self._number
        ctx.down(RouteRequest(*header, 0, direct=True, reads_trees=True, to=neighbour))

    def _judged(self, name: str, node: str, verdict: Verdict) -> None:
        (self.aliases if verdict is Verdict.SAME else self.stand_ins)[name] = node
        self._renamed()

    def answered(self, initiator: str, target: str, length: int) -> None:
        """The initiator has a route of `length` nodes. Cancel a reply that would not better it."""
        key = initiator, target
        if key in self._pending and length <= self._pending[key][1]:
            timer, _ = self._pending.pop(key)
            timer.cancel()
            self._ctx.count("replies_spared")

    def expire(self) -> None:
        since = self._ctx.now - REQUEST_LIFETIME
        self._copies.retain(lambda copies_and_time: copies_and_time[1] > since)

    def _answer(self, route: Route, target: str) -> bool:
        """Reply from the cache, if it has a route. Returns whether a reply is on its way."""
        ctx, key = self._ctx, (route[0], target)
        onward = self._cache.route(target, ctx.now)
        if onward is None or route_fault(whole := route + onward[1:]):
            return False
        if key in self._pending or len(self._pending) >= MAX_PENDING:
            return key in self._pending
        reply = RouteReply(route[::-1], 0, target, onward[1:], self._cache.ages(onward, ctx.now))

        def send() -> None:
            del self._pending[key]
            ctx.count("cached_replies")
            self._forward(reply, 0)

        delay = self._jitter / 2 * (len(onward) - 2 + ctx.random.random())
        self._pending[key] = ctx.after(delay, send), len(whole)
        return True

    def _pass_on(self, request: RouteRequest) -> None:
        if self._delayed >= MAX_PENDING:
            self._ctx.drop(request, "queue_full")
            return
        self._delayed += 1
        self._ctx.after(self._ctx.random.random() * self._jitter, lambda: self._repeat(request))

    def _repeat(self, request: RouteRequest) -> None:
        self._delayed -= 1
        self._broadcast(request)
