"""What a `dimi` channel can do beyond the ordinary interface.

Each function takes a channel from any of the APIs (blocking, asyncio, Twisted), or from the
simulator. None of them waits for the network, so none is awaited.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from .config import loading
from .frontends.channel import BaseChannel
from .kernel import ConfigError
from .layers.dimi import events
from .layers.dimi.codecs.compressors import CompressionFilter as Filter
from .layers.dimi.codecs.compressors import Diff, Zip
from .layers.dimi.discovery.directory import MAX_LEASE, MAX_TTL
from .layers.dimi.errors import (
    CantCreateChannel,
    CantDisseminate,
    CantEnterChannel,
    CantFindChannel,
    CantFindDisseminationUnit,
    ChannelDestroyed,
    DimiError,
    Found,
    RootGone,
)
from .layers.dimi.events import Header
from .layers.dimi.tree.measures import Bandwidth, Hops, Latency, Measure, Probe
from .layers.dimi.wire import Resource

__all__ = [
    "Bandwidth",
    "CantCreateChannel",
    "CantDisseminate",
    "CantEnterChannel",
    "CantFindChannel",
    "CantFindDisseminationUnit",
    "ChannelDestroyed",
    "Diff",
    "DimiError",
    "Filter",
    "Found",
    "Header",
    "Hops",
    "Latency",
    "Measure",
    "Probe",
    "Resource",
    "RootGone",
    "Zip",
    "announce",
    "destroy",
    "disconnect",
    "find",
    "leave",
    "move",
    "read_query",
    "read_resource",
    "reconnect",
    "settings",
    "url",
]


def url(channel: BaseChannel) -> str:
    """The channel's URL at this unit. Others can give it as `join`."""
    channel.signal(question := events.Describe())
    return question.url


def settings(*files: str | os.PathLike[str]) -> dict[str, Any]:
    """A unit's and a channel's configuration files, in XML or YAML, as `settings` for `open`."""
    return {key: item for file in files for key, item in loading.dimi_settings(file).items()}


def leave(channel: BaseChannel) -> None:
    """Stop consuming. Unlike after `close`, the unit goes on relaying while it has children."""
    channel.signal(events.Retire())


def destroy(channel: BaseChannel) -> None:
    """End the producer's channel. Consumers get what was sent, and then their iteration ends.

    Unlike `close`, it does not wait for messages that are still in the backlog.
    """
    channel.signal(events.DestroyChannel())


def disconnect(channel: BaseChannel) -> None:
    """Tell the base that this node, with all of its channels, will be off the network."""
    channel.signal(events.Suspend())


def reconnect(channel: BaseChannel, base: str | None = None) -> None:
    """End a `disconnect`, at the same base or another. Channels resume in order of priority."""
    channel.signal(events.Resume(base))


def move(channel: BaseChannel, base: str) -> None:
    """Hand this node, with all of its channels, over to another base."""
    channel.signal(events.Move(base))


def announce(channel: BaseChannel, resource: Resource) -> None:
    """Keep `resource` announced while the channel is open. A lease of zero withdraws it."""
    _check_texts(resource.properties, resource.type, resource.url, resource.description)
    if not (resource.lease == 0 or 0.1 <= resource.lease <= MAX_LEASE):
        raise ConfigError(f"a lease is 0.1 to {MAX_LEASE:g} seconds, or zero")
    channel.signal(events.Announce(resource))


def find(
    channel: BaseChannel,
    type: str,
    criteria: Mapping[str, str] | None = None,
    *,
    ttl: int | None = None,
    timeout: float | None = None,
) -> None:
    """Ask nearby cells for resources with these properties. A `Found` notice has the outcome."""
    _check_texts(criteria or {}, type)
    if not 0 <= (ttl or 0) <= MAX_TTL or not 0 <= (timeout or 0) <= MAX_LEASE:
        raise ConfigError(f"`ttl` is 0 to {MAX_TTL}, and `timeout` 0 to {MAX_LEASE:g} seconds")
    channel.signal(events.Find(type, dict(criteria or {}), ttl, timeout))


def read_resource(path: str | os.PathLike[str]) -> Resource:
    """The resource in a `<RESOURCE>` file, for `announce`."""
    from .config.formats import dimi_discovery

    return Resource(**dimi_discovery.read_resource(path))


def read_query(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments in a `<QUERY>` file, as in `find(channel, **read_query(path))`."""
    from .config.formats import dimi_discovery

    return dimi_discovery.read_query(path)


def _check_texts(properties: Mapping[str, str], *texts: str) -> None:
    if not all(isinstance(each, str) for each in (*texts, *properties, *properties.values())):
        raise ConfigError("a resource's type, URL, description and properties are all strings")
