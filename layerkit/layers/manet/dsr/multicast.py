"""Multicast: one packet for several targets, down a tree of local broadcasts."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import attrs

from layerkit.kernel import Context, Malformed
from layerkit.toolkit import Alarm, BoundedMap

from . import packets
from .cache import RouteCache
from .packets import MAX_BRANCHES, DsrData, Fork, Route, route_fault
from .queues import CAPACITY, HIGH_WATER, size
from .send_buffer import deduct_wait
from .tree_acks import ACK_DELAY, TreeAcks, covers
from .tree_plan import links_of, plan_tree, targets_by_child, to_branches

#: Seconds for which a broadcast awaits its children's acknowledgements.
PATIENCE = 2 * ACK_DELAY + 0.2
#: Broadcasts that may await them at once. Later packets wait in a backlog.
WINDOW = 48
#: Seconds for which a link whose queue is full is left alone.
PAUSE = 0.1
#: The largest body that is broadcast. A larger one would go in fragments, and need all of them.
MAX_BROADCAST = 1200
#: Targets in one tree. More make several trees, whose packets stay short.
MAX_TARGETS = 24
#: Neighbours of which it is known whether they read trees.
MAX_READERS = 256
#: Packets for which it is remembered to which targets they were relayed.
MAX_HANDLED = 512


class Routing(NamedTuple):
    """What the multicaster needs of unicast routing."""

    #: Hands a packet to route maintenance.
    transmit: Callable[[DsrData], None]
    #: Sends a packet to one target, with all of DSR's means: discovery, salvage and giving up.
    dispatch: Callable[[DsrData, str], None]
    #: Tells the first node of a route that this node cannot reach a neighbour.
    send_error: Callable[[Route, str], None]
    #: Gives up on packets for a target, for a reason.
    give_up: Callable[[str, list[DsrData], str], None]


@attrs.define
class _Unconfirmed:
    packet: DsrData
    sent_at: float
    #: The children that have not acknowledged it, and the targets of each.
    children: dict[str, list[str]]


class Multicaster:
    """Each node of the tree is told which targets to reach, and keeps no state of a group.

    It draws its own part of the tree again from its cache, whose nearby links are fresher than
    the source's. A packet names the links of that part with their ages, so news of links moves
    towards the source as parents hear their children.

    One child gets a unicast. Several get one broadcast, which they acknowledge (`tree_acks.py`);
    for those that do not, the packet is sent again by unicast. A target for which there is no
    tree gets an ordinary packet of its own. So every hop is confirmed, and a target is reached
    whenever a unicast would have reached it.
    """

    def __init__(self, ctx: Context, cache: RouteCache, routing: Routing, salvages: int) -> None:
        self._ctx, self._cache, self._routing = ctx, cache, routing
        self._me, self._salvages = ctx.address, salvages
        self._readers: BoundedMap[str, bool] = BoundedMap(MAX_READERS)
        self._handled: BoundedMap[tuple[int, int], set[str]] = BoundedMap(MAX_HANDLED)
        self._acks = TreeAcks(ctx, self._send_acks)
        # It starts at random, so that an acknowledgement from before a restart matches nothing.
        self._serial = ctx.random.randrange(2**15)
        self._unconfirmed: dict[int, _Unconfirmed] = {}
        self._backlog: deque[tuple[DsrData, list[str], float]] = deque()
        self._backlog_size = 0
        self._timeout, self._pause = Alarm(ctx), Alarm(ctx)

    def note_sender(self, neighbour: str, reads_trees: bool) -> None:
        """Only a neighbour whose own packets say that it reads trees is made a child."""
        self._readers.refresh(neighbour, reads_trees)

    @property
    def hears_released(self) -> bool:
        return not all(self._readers.values())

    def waiting(self) -> Iterator[DsrData]:
        yield from (each.packet for each in self._unconfirmed.values())
        yield from (packet for packet, _, _ in self._backlog)

    def congested(self) -> bool:
        return self._backlog_size >= HIGH_WATER

    def close(self) -> None:
        self._acks.flush()

    # Sending

    def send(self, packet: DsrData, targets: list[str]) -> None:
        """Take a packet on to `targets`. Its route is the path that it has come, and ends here."""
        if self._backlog_size < CAPACITY:
            self._backlog.append((packet, targets, self._ctx.now))
            self._backlog_size += size(packet)
            self._drain()
        else:
            self._give_up(packet, targets)

    def failed(self, packet: DsrData, *, link_broken: bool) -> None:
        """A packet of a tree met a broken link, or a full queue. Ordinary packets in its place
        would only fill that further, so it waits."""
        assert packet.fork is not None
        if not packet.fork.branches:
            return
        targets = [each for own in targets_by_child(packet.fork.branches).values() for each in own]
        if packet.route[-1] != self._me:
            packet.route = packet.route[:-1]
        if not link_broken:
            self._unconfirmed.pop(packet.fork.serial, None)
            self._pause.ensure(PAUSE, self._drain)
            self.send(packet, targets)
        elif packet.salvaged < self._salvages and packet.wait_ms:
            packet.salvaged += 1
            self._fork(packet, targets, may_broadcast=True)
        else:
            self._scatter(packet, targets)

    def _fork(self, packet: DsrData, targets: list[str], *, may_broadcast: bool) -> None:
        cache, now, path = self._cache, self._ctx.now, packet.route
        parents = plan_tree(cache, self._me, targets, path, now)
        text = sum(map(len, (*path, *parents)))
        too_long = text > packets.MAX_ROUTE_TEXT // 2 or len(parents) > MAX_BRANCHES
        if too_long or len(path) >= packets.MAX_HOPS:
            parents = {}
        branches = to_branches(parents, targets, cache, now)
        children = targets_by_child(branches)
        readers = {child: own for child, own in children.items() if self._readers.get(child)}
        placed = {target for own in readers.values() for target in own}
        if may_broadcast and len(readers) > 1 and len(packet.body) <= MAX_BROADCAST:
            if len(readers) < len(children):
                branches = to_branches(_below(parents, set(readers)), placed, cache, now)
            self._broadcast(packet, branches, readers)
        else:
            for child in readers:
                own = to_branches(_below(parents, {child}), placed, cache, now)
                self._transmit(packet, Fork(own, 0, ()), child)
        for node, parent in parents.items():  # Links in use stay cached until they break.
            cache.learn((parent, node), cache.presumed(now))
        self._scatter(packet, [each for each in targets if each not in placed])

    def _broadcast(
        self, packet: DsrData, branches: tuple[packets.Branch, ...], children: dict[str, list[str]]
    ) -> None:
        self._serial += 1
        self._unconfirmed[self._serial] = _Unconfirmed(packet, self._ctx.now, children)
        self._timeout.ensure(PATIENCE, self._resend)
        self._ctx.count("tree_broadcasts")
        self._transmit(packet, Fork(branches, self._serial, self._acks.take()), None)

    def _transmit(self, packet: DsrData, fork: Fork, child: str | None) -> None:
        copy = packet.copy()
        copy.header_stack.clear()
        copy.route = packet.route if child is None else (*packet.route, child)
        copy.fork, copy.to = fork, child
        self._routing.transmit(copy)

    def _scatter(self, packet: DsrData, targets: list[str]) -> None:
        """Send each target an ordinary packet."""
        for target in targets:
            self._ctx.count("tree_missed")
            self._routing.dispatch(self._plain(packet), target)

    def _give_up(self, packet: DsrData, targets: list[str]) -> None:
        for target in targets:
            self._routing.give_up(target, [self._plain(packet)], "queue_full")

    def _plain(self, packet: DsrData) -> DsrData:
        copy = packet.copy()
        copy.header_stack.clear()
        copy.fork = None
        if packet.route[0] != self._me:
            copy.origin, copy.salvaged = packet.route[0], packet.salvaged + 1
        return copy

    def _send_acks(self) -> None:
        empty = DsrData((self._me,), 0, None, 0, 0, 0, 0, packets.INTERNAL, b"")
        self._transmit(empty, Fork((), 0, self._acks.take()), None)

    def _resend(self) -> None:
        now = self._ctx.now
        for serial, each in list(self._unconfirmed.items()):
            if (left := each.sent_at + PATIENCE - now) > 1e-6:
                self._timeout.set(left, self._resend)
                break
            del self._unconfirmed[serial]
            self._ctx.count("tree_resent")
            each.packet.salvaged += 1
            targets = [target for own in each.children.values() for target in own]
            self._fork(deduct_wait(each.packet, PATIENCE), targets, may_broadcast=False)
        self._drain()

    def _drain(self) -> None:
        while self._backlog and len(self._unconfirmed) < WINDOW and not self._pause.is_set:
            packet, targets, since = self._backlog.popleft()
            self._backlog_size -= size(packet)
            waited = self._ctx.now - since
            # What a source holds makes its sender wait. What a relay holds would only grow stale.
            if len(packet.route) > 1 and waited and not deduct_wait(packet, waited).wait_ms:
                self._give_up(packet, targets)
            else:
                self._fork(packet, targets, may_broadcast=True)

    # Receiving

    def receive(self, packet: DsrData, *, overheard: bool = False) -> bool:
        """Learn from a packet of a tree, and take it on if this node is its sender's child.
        Returns whether this node is a target. Raises `Malformed`."""
        fork, sender, me = packet.fork, packet.source, self._me
        assert fork is not None and sender is not None
        path = packet.route[:-1] if packet.route[-1:] != (sender,) else packet.route
        _check(fork, path, sender)
        self._learn(fork, path)
        mine = None if overheard or me in path else targets_by_child(fork.branches).get(me)
        if mine is None:
            return any(node == me and is_target for node, _, _, is_target in fork.branches)
        if fork.serial:
            self._acks.note(sender, fork.serial)
        key = packet.incarnation, packet.number
        handled = self._handled.setdefault(key, {me})
        if onward := [each for each in mine if each not in handled]:
            handled.update(onward[: MAX_BRANCHES - len(handled)])
            self._relay(packet, fork, (*path, me), onward)
        return me in mine

    def _relay(self, packet: DsrData, fork: Fork, path: Route, targets: list[str]) -> None:
        for parent, child, _ in links_of(fork.branches, path[-2]):
            if parent == self._me and self._cache.cost((parent, child), self._ctx.now) == math.inf:
                self._routing.send_error(path, child)
        self._ctx.count("relayed")
        copy = packet.copy()
        copy.route, copy.wait_ms = path, min(packet.wait_ms, packets.MAX_WAIT * 1000)
        self.send(copy, targets)

    def _learn(self, fork: Fork, path: Route) -> None:
        cache, now, sender = self._cache, self._ctx.now, path[-1]
        cache.learn(path, now)
        cache.learn((sender, self._me), now)
        for parent, child, age in links_of(fork.branches, sender):
            if parent != self._me:  # Of its own links, a node knows best.
                cache.learn((parent, child), now - min(age, cache.lifetime / 2))
        for ack in fork.acks:
            if ack[0] != self._me:
                cache.learn((sender, ack[0]), now - ACK_DELAY)
                continue
            for serial, each in list(self._unconfirmed.items()):
                if covers(ack, serial):
                    each.children.pop(sender, None)
                if not each.children:
                    del self._unconfirmed[serial]
            self._drain()


def _below(parents: dict[str, str], children: set[str]) -> dict[str, str]:
    """The part of a tree that hangs on these children of its root."""
    kept: dict[str, str] = {}
    for node, parent in parents.items():
        if node in children or parent in kept:
            kept[node] = parent
    return kept


def _check(fork: Fork, path: Route, sender: str) -> None:
    names = [each[0] for each in (*fork.branches, *fork.acks)]
    sound = (
        len(names) <= 2 * MAX_BRANCHES
        and path[-1:] == (sender,)
        and not route_fault(path)
        and all(map(packets.is_address, names))
        and all(0 <= each[1] <= n and each[2] >= 0 for n, each in enumerate(fork.branches))
    )
    if not sound:
        raise Malformed("a multicast tree is not sound")
