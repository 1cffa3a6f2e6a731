"""A node's numbers for Prometheus. Names that users choose appear only as the values of labels."""

from __future__ import annotations

from collections.abc import Iterator, Sized

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from layerkit.api.node import NodeCore

from . import state

_SESSION = ["channel", "sharing", "session"]


class Metrics(Collector):
    def __init__(self, node: NodeCore) -> None:
        self._node = node
        self._registry = CollectorRegistry()
        self._registry.register(self)

    def render(self, accept: str) -> tuple[bytes, str]:
        """The text and its content type, in the form that an `Accept` header asks for."""
        encode, kind = choose_encoder(accept)
        return encode(self._registry), kind

    def collect(self) -> Iterator[Metric]:
        ready = GaugeMetricFamily("layerkit_ready", "1 once it has joined.", labels=["channel"])
        peers = GaugeMetricFamily("layerkit_peers", "Peers that it knows.", labels=["channel"])
        counts = CounterMetricFamily(
            "layerkit_events", "What a session counts.", labels=[*_SESSION, "name"]
        )
        drops = CounterMetricFamily(
            "layerkit_dropped", "Events that a session dropped.", labels=[*_SESSION, "reason"]
        )
        gauges = GaugeMetricFamily(
            "layerkit_state",
            "A number in a session's stats, or the length of a list there.",
            labels=[*_SESSION, "name"],
        )
        channels, text = state.open_channels(self._node), state.Censor(self._node).text
        for channel in channels:
            ready.add_metric([channel.name], channel.app.ready)
            peers.add_metric([channel.name], len(channel.app.peers))
        # A shared session is listed once, under no channel, so that sums are right.
        owners = {ctx.session: each.name for each in channels for ctx in each.bound.contexts}
        for session, owner in owners.items():
            shared, stats = state.sharing(session), state.stats_of(session)
            labels = ["" if shared else owner, shared, session.name]
            for name, value in stats.items():
                if name == "dropped" and isinstance(value, dict):
                    for reason, count in value.items():
                        drops.add_metric([*labels, text(reason)], count)
                elif isinstance(value, int | float):
                    family = counts if name in session.counters.counts else gauges
                    family.add_metric([*labels, text(name)], value)
                elif isinstance(value, Sized) and not isinstance(value, str | bytes):
                    gauges.add_metric([*labels, text(name)], len(value))
        yield from (ready, peers, counts, drops, gauges)
