"""What a report needs of a run, gathered without changing its history."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator
from typing import Any

from layerkit.config import catalogue, values
from layerkit.events import NewView, View
from layerkit.sim import Radio

from ..run import Member, Run
from .journeys import Follower

#: Nodes on the map, oldest first, and the links between them over the whole run.
MAX_DRAWN, MAX_LINKS = 1000, 100_000
#: Nodes whose views are drawn, oldest first, and views of them all.
MAX_ROWS, MAX_VIEWS = 32, 5000

#: Two nodes by index, and whether the second is the first's parent.
Link = tuple[int, int, bool]


class Recording:
    """Make it before the run, and call `sample` between the run's steps."""

    def __init__(self, run: Run, follow: Collection[int] = ()) -> None:
        self.run = run
        self.follower = Follower(run, follow)
        #: Each group's sessions, top first: name, layer and settings.
        self.stacks: dict[str, list[tuple[str, str, dict[str, str]]]] = {}
        #: Every address, with its index.
        self.nodes: dict[str, int] = {}
        #: When each sample was taken, the bytes sent until then, and where the radios were.
        self.times: list[float] = []
        self.bytes_sent: list[int] = []
        self.places: list[list[tuple[int, int]]] = []
        #: A link, and the first and the last sample of a spell in which it stood.
        self.spells: list[list[int]] = []
        self.links_omitted = self._is_tree = False
        self._standing: dict[Link, list[int]] = {}
        #: Where there are views: when each node's began, by its address.
        self.views: dict[str, list[tuple[float, Member, View]]] = {}
        self.view_count = 0
        #: Where there is a log: at each sample, the entries that each node had yet to apply.
        self.lags: dict[str, list[tuple[float, int]]] = {}
        self._committed = 0
        run.on_start.append(self._started)
        run.sim.network.on_drop = self.follower.lost

    def sample(self) -> None:
        sim, frame = self.run.sim, len(self.times)
        self.times.append(sim.now)
        self.bytes_sent.append(sum(each["bytes_sent"] for each in sim.traffic().values()))
        self._sample_lags()
        if isinstance(sim.network, Radio):
            places = list(map(sim.network.positions().get, self.nodes))[:MAX_DRAWN]
            self.places.append([(round(x), round(y)) for x, y in (p or (0, 0) for p in places)])
            return  # The map shows who is in range, which follows from the places.
        standing = {}
        for link in dict.fromkeys(self._links()):
            if (spell := self._standing.get(link)) is None:
                if len(self.spells) >= MAX_LINKS:
                    self.links_omitted = True
                    continue
                self.spells.append(spell := [*map(int, link), frame, frame])
            spell[-1] = frame
            standing[link] = spell
        self._standing = standing

    def _sample_lags(self) -> None:
        applied = {}
        for member in self.run.alive():
            if "durable" in member.channel._core.properties and member.address in self.views:
                for stats in member.channel.stats().values():
                    self._committed = max(self._committed, stats.get("commit", 0))
                    if "applied" in stats:
                        applied[member.address] = stats["applied"]
        for address, index in applied.items():
            self.lags.setdefault(address, []).append((self.run.sim.now, self._committed - index))

    def _started(self, member: Member) -> None:
        core = member.channel._core
        core.node.observe(self.follower)
        self.nodes.setdefault(member.address, len(self.nodes))
        if "views" in core.properties and self.nodes[member.address] < MAX_ROWS:
            core.app.listeners.tap = functools.partial(self._indicated, member)
            self._saw(member, member.channel.view)
        if member.group not in self.stacks:
            kinds = ((ctx.session, type(ctx.session.layer)) for ctx in core.bound.listed)
            self.stacks[member.group] = [
                (each.name, catalogue.name_of(kind), values.shown(kind, each.arguments))
                for each, kind in kinds
            ]

    def _indicated(self, member: Member, event: object) -> None:
        if isinstance(event, NewView):
            self._saw(member, event.view)

    def _saw(self, member: Member, view: View) -> None:
        self.view_count += 1
        if self.view_count <= MAX_VIEWS:
            self.views.setdefault(member.address, []).append((self.run.sim.now, member, view))

    def _links(self) -> Iterator[Link]:
        """The tree, once there has been one, or else the overlay."""
        drawn = {self.nodes[each.address]: each.channel for each in self.run.alive()}
        drawn = {index: channel for index, channel in drawn.items() if index < MAX_DRAWN}
        parents = {index: _parents(channel.stats()) for index, channel in drawn.items()}
        self._is_tree |= any(parents.values())
        for one, channel in drawn.items():
            for peer in parents[one] if self._is_tree else channel.peers:
                if (other := self.nodes.get(peer, MAX_DRAWN)) < MAX_DRAWN:
                    turned = other < one and not self._is_tree
                    yield (other, one, False) if turned else (one, other, self._is_tree)


def _parents(stats: dict[str, dict[str, Any]]) -> list[str]:
    """A layer that builds a tree shows `parents`, or one `parent` or `super` node."""
    found = (
        each.get("parents") or [each.get("parent"), each.get("super")] for each in stats.values()
    )
    return [x for each in found if isinstance(each, list) for x in each if isinstance(x, str)]
