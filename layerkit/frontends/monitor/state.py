"""A node's state as plain data of a bounded size, without its secrets."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

from layerkit.api.channel import ChannelCore
from layerkit.api.node import NodeCore
from layerkit.config import catalogue, values
from layerkit.events import NewView
from layerkit.kernel.bound_channel import Session

from .recent import Recent
from .status import status_of

#: The version of the form of `/stats.json`.
FORMAT = 1
#: What is shown of a layer's state: the entries of a list or map, its depth, and a text's length.
MAX_ENTRIES, MAX_DEPTH, MAX_TEXT = 256, 6, 1024
#: Notices that are shown for each channel.
MAX_NOTICES = 10


def open_channels(node: NodeCore) -> list[ChannelCore]:
    return [node.channels[name] for name in node.kernel.channels]


def sharing(session: Session) -> str:
    """`global` or the label under which it is shared, and nothing for a private session."""
    return " ".join(session.share[:-1]) if isinstance(session.share, tuple) else ""


def stats_of(session: Session) -> dict[str, Any]:
    try:
        return session.stats()
    except Exception as error:  # One layer's mistake must not hide the others.
        return {"stats_failed": f"{type(error).__name__}: {error}", "dropped": {}}


class Censor:
    """Makes values fit for JSON, and hides any secret parameter that a layer includes in them."""

    def __init__(self, node: NodeCore) -> None:
        sessions = {ctx.session for each in node.kernel.channels.values() for ctx in each.contexts}
        self._secrets = {secret for session in sessions for secret in _secrets(session) if secret}

    def text(self, value: object) -> str:
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for secret in self._secrets:
            if text == secret or len(secret) >= values.LONG_SECRET:
                text = text.replace(secret, values.HIDDEN)
        text = text.encode(errors="replace").decode()
        return text if len(text) <= MAX_TEXT else f"{text[:MAX_TEXT]}…"

    def plain(self, value: Any, depth: int = MAX_DEPTH) -> Any:
        if value is None or isinstance(value, int):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, bytes):
            return f"({len(value)} bytes)"
        if not isinstance(value, Mapping | list | tuple | set | frozenset):
            return self.text(value)
        if not depth:
            return "…"
        more = [f"({len(value) - MAX_ENTRIES} more)"] if len(value) > MAX_ENTRIES else []
        first = itertools.islice(value, MAX_ENTRIES)
        if isinstance(value, Mapping):
            shown = {self.text(key): self.plain(value[key], depth - 1) for key in first}
            return shown | dict.fromkeys(more, "…")
        return [*(self.plain(each, depth - 1) for each in first), *more]


def describe(node: NodeCore, recent: Recent) -> dict[str, Any]:
    censor = Censor(node)
    return {
        "format": FORMAT,
        "address": node.kernel.address,
        "channels": [_channel(each, censor) for each in open_channels(node)],
        "messages": [censor.plain(each) for each in recent.entries],
    }


def _channel(channel: ChannelCore, censor: Censor) -> dict[str, Any]:
    bound, latest = channel.bound, channel.app.listeners.latest(NewView)
    view = None if latest is None else latest.view
    stats = {ctx.session: stats_of(ctx.session) for ctx in bound.listed}
    status, sentences = status_of(channel, view, list(stats.values()))
    about_view = {name: getattr(view, name, None) for name in ("epoch", "primary", "leader")}
    return {
        "name": channel.name,
        "state": "leaving" if channel.closing else "ready" if channel.app.ready else "joining",
        "peers": censor.plain(list(channel.app.joining.peers)),
        "members": None if view is None else censor.plain(view.members),
        "view": None if view is None else censor.plain(about_view),
        "status": status,
        "summary": censor.text(" ".join(sentences)),
        "history": [
            {"time": time, "kind": type(notice).__name__, "text": censor.text(notice)}
            for time, notice in bound.board.history
        ],
        "notices": censor.plain(list(bound.board.recent)[-MAX_NOTICES:]),
        "sessions": [
            {
                "name": session.name,
                "layer": catalogue.name_of(type(session.layer)),
                "sharing": sharing(session),
                "channels": [each.channel for each in session.contexts],
                "settings": censor.plain(
                    values.shown(type(session.layer), session.arguments | session.configured)
                ),
                "stats": censor.plain(stats[session]),
            }
            for session in (ctx.session for ctx in bound.listed)
        ],
    }


def _secrets(session: Session) -> Iterator[str]:
    for name, parameter in values.parameters(type(session.layer)).items():
        value = session.arguments.get(name, parameter.default) if parameter.secret else ()
        for each in value if isinstance(value, list | tuple | set | frozenset) else [value]:
            if isinstance(each, str | bytes):
                yield each if isinstance(each, str) else each.decode(errors="replace")
