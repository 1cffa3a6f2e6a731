"""Compression of single events, with a bound on what they expand to."""

from __future__ import annotations

from typing import Literal

import attrs

from layerkit.events import SendFailed
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    Context,
    Layer,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Refused
from layerkit.layers.common import compression
from layerkit.toolkit import encode_rows
from layerkit.wire.payload import HEADROOM


@attrs.define
class Compressed(Sendable):
    wire_name = "compress"
    method: str
    data: bytes


@attrs.define
class Compress(Layer):
    """Compresses each event by itself, where that makes it smaller.

    An event that would expand beyond `max_size` is dropped before it has.
    """

    provides = (Compressed,)
    hides = (Sendable,)

    method: Literal["zlib", "zstd"] = param("zlib", "zlib, or zstd with the `zstd` extra")
    level: int = param(
        3, "the compression level: higher is smaller and slower", least=1, most=9, live=True
    )
    threshold: Size = param(128, "events smaller than this are not compressed", least=0, live=True)
    max_size: Size = param(
        16 * 2**20, "the largest payload, before compression", least=1, most=2**30
    )

    def __attrs_post_init__(self) -> None:
        compression.compress(self.method, b"", self.level)  # Says now if an extra is missing.

    def payload_limit(self, below: int) -> int:
        return min(below, self.max_size)

    @down(Sendable)
    def shrink(self, event: Sendable, ctx: Context) -> Stop | None:
        # What a `compress` above has made is always wrapped, or this layer's peer would take it.
        optional = not isinstance(event, Compressed)
        if event.is_control or (len(data := ctx.encode(event)) < self.threshold and optional):
            return None
        packed = compression.compress(self.method, data, self.level)
        if len(packed) + 24 >= len(data) and optional:
            return None
        ctx.count("bytes_saved", max(len(data) - len(packed), 0))
        ctx.down(event.wrap_in(Compressed(self.method, packed)))
        return STOP

    @down(Batch)
    def pass_small(self, batch: Batch, ctx: Context) -> Stop | None:
        return None if max(map(len, encode_rows(batch))) < self.threshold else SPLIT

    @up(Compressed)
    def expand(self, event: Compressed, ctx: Context) -> Stop:
        try:
            inner = ctx.decode(
                compression.expand(event.method, event.data, self.max_size + HEADROOM)
            )
        except compression.TooLarge as error:
            ctx.drop(event, "too_large")
            ctx.notify(Refused(event.source or "", str(error)))
            return STOP
        ctx.up(event.unwrap(inner))
        return STOP

    @up(SendFailed)
    def restore(self, event: SendFailed, ctx: Context) -> None:
        """The layers above know a failed event only as they sent it."""
        if isinstance(failed := event.event, Compressed):
            data = compression.expand(failed.method, failed.data, self.max_size + HEADROOM)
            event.event = ctx.decode(data).copy_to(failed.to)
