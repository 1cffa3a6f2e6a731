"""A node's numbers for Prometheus. Names that users choose appear only as the values of labels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sized
from typing import Any

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from layerkit.api.app import App
from layerkit.api.node import NodeCore
from layerkit.kernel import Scope
from layerkit.kernel.bound_channel import Session
from layerkit.layers.transport.tcp.layer import Tcp
from layerkit.layers.transport.udp import Udp

from . import state

_SESSION = ["channel", "sharing", "session"]
#: The transports, and the names of the services that are their ports.
_PORTS = {Tcp: "tcp", Udp: "udp"}
#: For each key of the `app` session's stats: its metric's kind, name and help.
_OF_CHANNEL = {
    "sent": (CounterMetricFamily, "messages_sent", "Messages that the application sent."),
    "delivered": (CounterMetricFamily, "messages_delivered", "Messages that reached the inbox."),
    "inbox": (GaugeMetricFamily, "inbox_messages", "Messages that wait to be received."),
    "inbox_bytes": (GaugeMetricFamily, "inbox_bytes", "Bytes that wait to be received."),
    "backlog": (GaugeMetricFamily, "backlog_messages", "Messages that the stack cannot take yet."),
    "backlog_bytes": (GaugeMetricFamily, "backlog_bytes", "Bytes that the stack cannot take yet."),
}
#: The same for the stats of any other session.
_OF_SESSION = {
    "sent": (CounterMetricFamily, "session_sent", "Events that a session sent."),
    "received": (CounterMetricFamily, "session_received", "Events that a session received."),
    "buffered_bytes": (GaugeMetricFamily, "buffered_bytes", "Bytes that a session holds."),
}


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
        of_channel, of_session = (
            _families(_OF_CHANNEL, ["channel"]),
            _families(_OF_SESSION, _SESSION),
        )
        notices = CounterMetricFamily(
            "layerkit_notices", "Notices that a channel gave.", labels=["channel", "kind"]
        )
        for channel in channels:
            stats = channel.app.stats()
            for name, family in of_channel.items():
                family.add_metric([channel.name], stats[name])
            for kind, count in channel.bound.noticed.items():
                notices.add_metric([channel.name, kind], count)
            ready.add_metric([channel.name], channel.app.ready)
            peers.add_metric([channel.name], len(channel.app.joining.peers))
        # A shared session is listed once, under no channel, so that sums are right.
        owners = {ctx.session: each.name for each in channels for ctx in each.bound.contexts}
        listed: set[Scope] = set()
        for session, owner in owners.items():
            shared, stats = state.sharing(session), _own_stats(session, listed)
            labels = ["" if shared else owner, shared, session.name]
            for name, value in stats.items():
                if name == "dropped" and isinstance(value, dict):
                    for reason, count in value.items():
                        drops.add_metric([*labels, text(reason)], count)
                elif isinstance(value, int | float):
                    family = counts if name in session.counters.counts else gauges
                    family.add_metric([*labels, text(name)], value)
                    if name in of_session and not isinstance(session.layer, App):
                        of_session[name].add_metric(labels, value)
                elif isinstance(value, Sized) and not isinstance(value, str | bytes):
                    gauges.add_metric([*labels, text(name)], len(value))
        yield from (ready, peers, counts, drops, gauges, notices)
        yield from (*of_channel.values(), *of_session.values())


def _families(table: Mapping[str, tuple[Any, str, str]], labels: list[str]) -> dict[str, Any]:
    return {
        key: kind(f"layerkit_{name}", text, labels=labels)
        for key, (kind, name, text) in table.items()
    }


def _own_stats(session: Session, listed: set[Scope]) -> dict[str, Any]:
    """Each transport's stats include those of the node's one port. Only the first keeps them."""
    stats = state.stats_of(session)
    service = next((name for kind, name in _PORTS.items() if isinstance(session.layer, kind)), "")
    scope = getattr(session.contexts[0].services.get(service), "scope", None)
    if scope is not None and scope in listed:
        for own, ports in (
            (stats, scope.counts),
            (stats["dropped"], scope.dropped),
        ):
            for name in own.keys() & ports.keys():
                own[name] -= ports[name]
    elif scope is not None:
        listed.add(scope)
    return stats
