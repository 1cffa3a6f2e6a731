"""Nodes on a simulated network, and the faults that can befall them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any, Unpack, cast

import attrs

from layerkit.api.callbacks import OnMessage
from layerkit.api.node import NodeCore
from layerkit.config.loading import StackSource
from layerkit.frontends.options import NodeOptions, OpenOptions, check_keywords
from layerkit.frontends.simulated import SimChannel, SimDriver, SimNode
from layerkit.kernel import ConfigError, LayerkitError
from layerkit.kernel.runtime import Cancellable
from layerkit.kernel.scope import Observer
from layerkit.wire import address

from .disk import SimDisk
from .host import Host
from .network import Network
from .streams import BARE_ACK
from .trace import Step, Tracer
from .wired import Wired
from .world import Machine, World

#: A node, given as one of its channels, as itself, or by its address.
Who = SimChannel | SimNode | str


class Simulation:
    """One seed gives one history.

    With `record=False`, channels keep nothing in `received`. With `strict=False`, a handler that
    raises is counted, as on real sockets, and does not end the run. With `trace=True`, `trace`
    lists every step of every layer.
    """

    def __init__(
        self,
        seed: int = 0,
        network: Network | None = None,
        *,
        record: bool = True,
        strict: bool = True,
        trace: bool = False,
    ) -> None:
        self.seed = seed
        #: This simulation's own copy of the network.
        self.network: Network = Wired() if network is None else attrs.evolve(network)
        self._world = World(seed, self.network, strict)
        #: A seeded generator for the experiment's own choices.
        self.random = self._world.random("experiment")
        self._record = record
        self._tracer = Tracer() if trace else None
        self._observer: Observer | None = self._tracer
        self._nodes: dict[int, SimNode] = {}
        self._running = False

    # Time

    @property
    def now(self) -> float:
        return self._world.clock.now

    def run(self, seconds: float) -> None:
        """Let `seconds` more pass."""
        if self._running:
            raise LayerkitError("the simulation is already running: use `at` to act later")
        if not 0 <= seconds < float("inf"):
            raise ConfigError(f"cannot run for {seconds} seconds")
        self._advance(seconds)

    def _advance(self, seconds: float) -> None:
        """A callback may do this too, while it waits for an answer."""
        was_running, self._running = self._running, True
        try:
            self._world.clock.run_until(self.now + seconds)
        finally:
            self._running = was_running

    def at(self, time: float, function: Callable[[], object]) -> Cancellable:
        """Call `function()` at that simulated time, or at once if it has passed."""
        return self._world.clock.at(time, function)

    # Nodes

    def open(
        self,
        stack: StackSource,
        *,
        name: str | None = None,
        on_message: OnMessage | None = None,
        **options: Unpack[OpenOptions],
    ) -> SimChannel:
        """Start a node with one channel, as `layerkit.open` does. Any host name will do."""
        check_keywords(options, OpenOptions)
        node = self._start(options)
        channel = node._wrap(node._core.open_first(stack, name, node._setup(on_message, options)))
        self._nodes[node._host.index] = node
        return channel

    def node(self, stack: StackSource | None = None, **options: Unpack[NodeOptions]) -> SimNode:
        """Start a node with several channels, as `layerkit.Node` does."""
        check_keywords(options, NodeOptions)
        node = self._start(options)
        node._core.open_all(stack, node._setup(None, {}))
        for core in node._core.channels.values():
            node._wrap(core)
        self._nodes[node._host.index] = node
        return node

    # Faults

    def crash(self, who: Who) -> None:
        """Stop a node in silence, like a power cut. Its address can be opened again."""
        host = self._host(who)
        host.crash()
        node = who._node if isinstance(who, SimChannel) else self._nodes.get(host.index)
        if node is not None and node._host is host:
            node._crashed()

    def partition(self, *groups: Iterable[Who]) -> None:
        """Cut the groups off from each other. Nodes in none of them reach everyone, unless
        there is only one group, which is then cut off from the rest."""
        sides = {self._host(who).index: n for n, group in enumerate(groups) for who in group}
        self._world.sides, self._world.other_side = sides, -1 if len(groups) == 1 else None
        self._world.divided = True

    def cut(self, sender: Who, receiver: Who) -> None:
        """Let no packet of `sender` reach `receiver`, until `heal`. The other way stays open."""
        self._world.cuts.add((self._host(sender).index, self._host(receiver).index))
        self._world.divided = True

    def heal(self) -> None:
        """End the partition and every cut."""
        self._world.sides, self._world.cuts, self._world.divided = {}, set(), False

    def freeze(self, who: Who, seconds: float) -> None:
        """Stop a node's process for a while, as SIGSTOP does. What is sent to it waits."""
        if not 0 <= seconds < float("inf"):
            raise ConfigError(f"cannot freeze for {seconds} seconds: to stop for good, use `crash`")
        self._host(who).freeze(seconds)

    def throttle(self, who: Who, bandwidth: float | None) -> None:
        """Set a node's link to so many bit/s, each way. None restores it."""
        if bandwidth is not None and not bandwidth > 0:
            raise ConfigError("a bandwidth is above zero: to cut a node off, use `partition`")
        self._host(who).throttle = bandwidth

    def slow(self, channel: SimChannel, seconds: float) -> None:
        """Make the application take so long over each message. With `math.inf` it stops."""
        channel._slow(seconds)

    def disk(self, name: str | os.PathLike[str]) -> SimDisk:
        """The disk that `data=name` stands for, on which faults can be caused."""
        return self._world.disk(os.fspath(name))

    def step_clock(self, who: Who, seconds: float) -> None:
        """Make a node's wall clock jump."""
        self._host(who).clock_offset += seconds

    def set_load(self, who: Who, cpu: float = 0.0, memory: float = 0.0) -> None:
        """Set the shares of its machine that a node finds in use."""
        self._host(who).machine_load = cpu, memory

    def alias(self, name: str, *addresses: str) -> None:
        """Make `name` resolve to these addresses."""
        self._world.aliases[address.normal(name)] = list(map(address.normal, addresses))

    # Results

    def traffic(self) -> dict[str, dict[str, int]]:
        """What each address has sent over all its restarts, with IP, TCP and UDP headers."""
        hosts = {node.address: node._host for node in self._nodes.values()}
        return {
            name: {
                "bytes_sent": host.bytes_sent + BARE_ACK * host.acks_sent,
                "packets_sent": host.packets_sent + host.acks_sent,
            }
            for name, host in hosts.items()
        }

    @property
    def trace(self) -> list[Step]:
        if self._tracer is None:
            raise LayerkitError("there is no trace: use Simulation(trace=True)")
        return list(self._tracer.steps)

    def _start(self, options: NodeOptions) -> SimNode:
        given: Any = (options.get("listen"), options.get("advertise"))
        if (ports := address.port_range(given[0])) is not None:
            given = self._world.first_free(ports), given[1]
        listen, advertise = (
            each if each is None or address.scheme_of(each) else address.normal(each)
            for each in given
        )
        host = Host(self._world, listen, advertise)
        core = NodeCore(host, options)
        core.kernel.observe(self._observer)
        self.network.attach(host)
        return SimNode(
            core, SimDriver(host, core, self._advance), options.get("meta"), self._record
        )

    def _host(self, who: Who) -> Machine:
        if not isinstance(who, str):
            return cast(Machine, who._host)
        if who not in self._world.hosts:
            raise ConfigError(f"there is no node at {who}")
        return self._world.hosts[who]
