"""Compose network protocols from small layers, and run them on sockets or in a simulator."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .kernel import (
    SPLIT,
    STOP,
    Batch,
    Call,
    ChannelClose,
    ChannelClosed,
    ChannelInit,
    ConfigError,
    Context,
    Duration,
    Event,
    Hold,
    Indication,
    Layer,
    LayerkitError,
    Malformed,
    Message,
    MessageCall,
    Rate,
    Sendable,
    SendError,
    Size,
    Stop,
    Timer,
    down,
    header_on,
    param,
    up,
)
from .kernel.errors import (
    Cancelled,
    FilterError,
    ListenError,
    LoopError,
    NoHandler,
    PayloadError,
    PeerLeft,
    Rejected,
    RemoteError,
    StoreError,
    WrongThread,
)

if TYPE_CHECKING:
    from layerkit.events import View

    from . import aio, codecs, dimi, events, notices, properties, runtime, sim, toolkit, tx
    from .frontends.blocking import Channel, Node, open

__version__ = "0.1.0"

__all__ = [
    "SPLIT",
    "STOP",
    "Batch",
    "Call",
    "Cancelled",
    "Channel",
    "ChannelClose",
    "ChannelClosed",
    "ChannelInit",
    "ConfigError",
    "Context",
    "Duration",
    "Event",
    "FilterError",
    "Hold",
    "Indication",
    "Layer",
    "LayerkitError",
    "ListenError",
    "LoopError",
    "Malformed",
    "Message",
    "MessageCall",
    "NoHandler",
    "Node",
    "PayloadError",
    "PeerLeft",
    "Rate",
    "Rejected",
    "RemoteError",
    "SendError",
    "Sendable",
    "Size",
    "Stop",
    "StoreError",
    "Timer",
    "View",
    "WrongThread",
    "aio",
    "codecs",
    "dimi",
    "down",
    "events",
    "header_on",
    "notices",
    "open",
    "param",
    "properties",
    "runtime",
    "sim",
    "toolkit",
    "tx",
    "up",
]


def _load(name: str) -> Any:
    # Twisted and the simulator load on first use, so that writing a layer needs neither.
    if name in ("Channel", "Node", "open"):
        return getattr(importlib.import_module(".frontends.blocking", __name__), name)
    if name == "View":
        return importlib.import_module(".events", __name__).View
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker that saw this would accept any name.
    __getattr__ = _load
