"""A network of routers and links, on which packets follow the path of least delay."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from random import Random
from typing import Any, Literal

import attrs

from layerkit.kernel import ConfigError, Duration, Rate, param
from layerkit.kernel.errors import missing_extra

from .clock import Clock
from .network import Packet, Terminal
from .wired import Wired

MAX_ROUTERS = 5000
MAX_FILE = 16 * 2**20


@attrs.define(eq=False)
class _Link:
    """One direction of a link between two routers."""

    delay: float
    bytes_per_second: float
    busy_until: float = 0.0
    carried: int = 0


@attrs.define
class Graph(Wired):
    """A Waxman graph, or one from a GraphML file whose edges may have a `latency` in seconds and
    a `bandwidth` in bit/s. Nodes go to routers in a seeded random order, one each while they last.

    `latency` and `bandwidth` are those of a node's own link to its router.
    """

    latency: Duration = param(0.0, "a delay that is added to every path", least=0)
    bandwidth: Rate = param(10e9, "the rate of each node's own link, in each direction", least=1)
    file: Path | None = param(None, "a GraphML file, in place of a Waxman graph")
    routers: int = param(100, "how many routers the Waxman graph has", least=1, most=MAX_ROUTERS)
    alpha: float = param(0.1, "Waxman: how far links reach", least=0.001)
    beta: float = param(0.2, "Waxman: how many links there are", least=0.001, most=1)
    link_latency: tuple[Duration, Duration] = param((0.001, 0.01), "the shortest and longest link")
    link_bandwidth: tuple[Rate, Rate] = param((1e8, 1e9), "the slowest and fastest link")
    latencies: Literal["by-length", "uniform"] = param(
        "by-length", "Waxman: whether a link's latency follows its length, or is drawn uniformly"
    )

    _graph: Any = attrs.field(default=None, init=False, repr=False)
    _order: list[int] = attrs.field(factory=list, init=False, repr=False)
    _links: dict[tuple[int, int], _Link] = attrs.field(factory=dict, init=False, repr=False)
    _trees: dict[int, dict[int, list[int]]] = attrs.field(factory=dict, init=False, repr=False)
    _paths: dict[tuple[int, int], list[_Link]] = attrs.field(factory=dict, init=False, repr=False)

    def start(self, clock: Clock, random: Random) -> None:
        super().start(clock, random)
        try:
            import networkx
        except ImportError:
            raise missing_extra("a graph network", "networkx", "graphs") from None
        graph = self._graph = self._read(networkx) if self.file else self._waxman(networkx)
        for one, other, data in graph.edges(data=True):
            try:
                delay = data["latency"] = float(
                    data.get("latency", random.uniform(*self.link_latency))
                )
                rate = float(data.get("bandwidth", random.uniform(*self.link_bandwidth)))
            except ValueError:
                delay = rate = math.nan
            if not (0 <= delay < math.inf and rate > 0):
                raise ConfigError(
                    f"{self.file or 'the graph'}: a link's latency or bandwidth is wrong"
                )
            self._links[one, other] = _Link(delay, rate / 8)
            self._links[other, one] = _Link(delay, rate / 8)
        self._order = random.sample(sorted(graph), len(graph))

    def delay(self, source: Terminal, target: Terminal) -> float:
        return self.latency + sum(link.delay for link in self._path(source.index, target.index))

    def hops(self, source: Terminal, target: Terminal) -> int:
        return len(self._path(source.index, target.index))

    def travel(self, packet: Packet, source: Terminal, target: Terminal, departure: float) -> float:
        # Links are booked as a packet sets out, by how much they already have to carry.
        now, time = self.clock.now, departure
        for link in self._path(source.index, target.index):
            link.carried += packet.size
            link.busy_until = max(link.busy_until, now) + packet.size / link.bytes_per_second
            time = max(time, link.busy_until) + link.delay
        return time + self.latency

    def carried(self) -> dict[tuple[int, int], int]:
        """The bytes that each link has carried so far, both ways together."""
        pairs = (pair for pair in self._links if pair[0] < pair[1])
        return {pair: self._links[pair].carried + self._links[pair[::-1]].carried for pair in pairs}

    def between(self, one: int, other: int) -> float:
        """The delay between the routers of the nth nodes to be opened, even before they are."""
        return sum(link.delay for link in self._path(one, other))

    def _path(self, source: int, target: int) -> list[_Link]:
        ends = self._order[source % len(self._order)], self._order[target % len(self._order)]
        if ends not in self._paths:
            import networkx

            if ends[0] not in self._trees:
                search = networkx.dijkstra_predecessor_and_distance
                self._trees[ends[0]] = search(self._graph, ends[0], weight="latency")[0]
            routers = [ends[1]]
            while routers[-1] != ends[0]:
                routers.append(self._trees[ends[0]][routers[-1]][0])
            self._paths[ends] = [self._links[pair] for pair in itertools.pairwise(routers[::-1])]
        return self._paths[ends]

    def _waxman(self, networkx: Any) -> Any:
        graph = networkx.waxman_graph(self.routers, self.beta, self.alpha, seed=self.random)
        places = networkx.get_node_attributes(graph, "pos")

        def length(pair: tuple[int, int]) -> float:
            return math.dist(places[pair[0]], places[pair[1]])

        main, *islands = sorted(map(sorted, networkx.connected_components(graph)), key=len)[::-1]
        for island in islands:
            graph.add_edge(*min(itertools.product(island, main), key=length))
            main += island
        if self.latencies == "uniform":
            return graph  # `start` draws what a link lacks.
        longest = max(map(length, graph.edges), default=1.0)
        low, high = self.link_latency
        for pair in graph.edges:
            graph.edges[pair]["latency"] = low + (high - low) * length(pair) / longest
        return graph

    def _read(self, networkx: Any) -> Any:
        from layerkit.config import text
        from layerkit.config.formats import xml
        from layerkit.config.problems import Problems

        assert self.file is not None
        source = text.read_text(self.file, MAX_FILE)
        xml.Element.parse(source, str(self.file), Problems())  # Refuses entities.
        try:
            graph = networkx.Graph(networkx.parse_graphml(xml.undeclared(source)))
        except (networkx.NetworkXError, KeyError, ValueError, TypeError, SyntaxError) as error:
            raise ConfigError(f"{self.file}:1: not valid GraphML: {error}") from None
        if not 0 < len(graph) <= MAX_ROUTERS or not networkx.is_connected(graph):
            raise ConfigError(f"{self.file}:1: a graph is connected, with 1 to {MAX_ROUTERS} nodes")
        return networkx.convert_node_labels_to_integers(graph)
