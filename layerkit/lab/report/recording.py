"""What a report needs of a run, gathered without changing its history."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from layerkit.config import catalogue, values
from layerkit.sim import Radio

from ..run import Member, Run
from .journeys import Follower

#: Nodes on the map, oldest first, and the links between them over the whole run.
MAX_DRAWN, MAX_LINKS = 1000, 100_000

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
        self.links_omitted = False
        self._standing: dict[Link, list[int]] = {}
        run.on_start.append(self._started)
        run.sim.network.on_drop = self.follower.lost

    def sample(self) -> None:
        sim, frame = self.run.sim, len(self.times)
        self.times.append(sim.now)
        self.bytes_sent.append(sum(each["bytes_sent"] for each in sim.traffic().values()))
        if isinstance(sim.network, Radio):
            places = list(map(sim.network.positions().get, self.nodes))[:MAX_DRAWN]
            self.places.append([(round(x), round(y)) for x, y in (p or (0, 0) for p in places)])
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

    def _started(self, member: Member) -> None:
        core = member.channel._core
        core.node.observe(self.follower)
        self.nodes.setdefault(member.address, len(self.nodes))
        if member.group not in self.stacks:
            kinds = ((ctx.session, type(ctx.session.layer)) for ctx in core.bound.contexts)
            self.stacks[member.group] = [
                (each.name, catalogue.name_of(kind), values.shown(kind, each.arguments))
                for each, kind in kinds
            ]

    def _links(self) -> Iterator[Link]:
        for member in self.run.alive():
            if (one := self.nodes[member.address]) >= MAX_DRAWN:
                continue
            # On a radio the map shows who is in range, and routes are costly to list.
            parents = [] if self.places else _parents(member.channel.stats())
            for peer in (*parents, *member.channel.peers):
                if (other := self.nodes.get(peer, MAX_DRAWN)) < MAX_DRAWN:
                    is_parent = peer in parents
                    yield (
                        (one, other, True)
                        if is_parent
                        else (min(one, other), max(one, other), False)
                    )


def _parents(stats: dict[str, dict[str, Any]]) -> list[str]:
    """A layer that builds a tree shows `parents`, or one `parent` or `super` node."""
    found = (
        each.get("parents") or [each.get("parent"), each.get("super")] for each in stats.values()
    )
    return [x for each in found if isinstance(each, list) for x in each if isinstance(x, str)]
