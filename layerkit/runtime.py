"""The types of `ctx.runtime`, by which a transport opens streams and datagram sockets."""

from .kernel.runtime import (
    DatagramHandler,
    DatagramOptions,
    DatagramSocket,
    Listener,
    Runtime,
    Stream,
    StreamHandler,
    StreamOptions,
)

__all__ = [
    "DatagramHandler",
    "DatagramOptions",
    "DatagramSocket",
    "Listener",
    "Runtime",
    "Stream",
    "StreamHandler",
    "StreamOptions",
]
