"""Fragmentation and reassembly."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    Context,
    Duration,
    Malformed,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Gap
from layerkit.layers.common.events import LinkDown
from layerkit.layers.common.pausing import PauseAware
from layerkit.toolkit import BoundedMap
from layerkit.wire.payload import HEADROOM

#: What a piece, and an event that is being put together, are taken to cost besides their bytes.
PIECE_OVERHEAD, EVENT_OVERHEAD = 128, 1024
#: Finished events that are remembered, so that a late copy of a piece does not start one anew.
MAX_FINISHED = 256
#: Checks for idle reassemblies within one `timeout`.
CHECKS = 4

_Key = tuple[Context, str, int]


@attrs.define
class Fragment(Sendable):
    wire_name = "frag"
    serial: int
    index: int
    count: int
    data: bytes

    @property
    def is_message(self) -> bool:
        return self.index == self.count - 1


@attrs.define
class _Partial:
    count: int
    pieces: dict[int, bytes] = attrs.Factory(dict)
    length: int = 0
    #: Checks since its last piece came.
    idle: int = 0

    @property
    def cost(self) -> int:
        return EVENT_OVERHEAD + self.length + PIECE_OVERHEAD * len(self.pieces)


@attrs.define
class Frag(PauseAware):
    """Cuts large events into pieces, and puts them together again in bounded memory.

    An event is lost if any of its pieces is, so put `fifo` below it on a lossy link.
    """

    provides = (Fragment,)

    size: Size = param(1200, "the size of a fragment; smaller events pass whole", least=64)
    max_size: Size = param(16 * 2**20, "the largest payload", least=1, most=2**30)
    capacity: Size = param(
        64 * 2**20, "the most bytes held for reassembly; the longest idle go first", least=1
    )
    timeout: Duration = param(
        60.0, "how long reassembly waits for an event's next fragment", least=0.1
    )

    _serial: int = attrs.field(default=0, init=False)
    _partials: OrderedDict[_Key, _Partial] = attrs.field(factory=OrderedDict, init=False)
    _finished: BoundedMap[_Key, None] = attrs.field(init=False)
    _held: int = attrs.field(default=0, init=False)
    _piece: int = attrs.field(default=0, init=False)

    def payload_limit(self, below: int) -> int:
        self._piece = min(self._piece or self.size, max(below, 64))
        return min(self.max_size, self.capacity * self._piece // (self._piece + 2 * PIECE_OVERHEAD))

    def on_open(self, ctx: Context) -> None:
        self._serial = int.from_bytes(ctx.entropy(4))  # So that a restart reuses none.
        self._finished = BoundedMap(MAX_FINISHED)
        ctx.every(self.timeout / CHECKS, self._expire)

    @down(Sendable)
    def cut(self, event: Sendable, ctx: Context) -> Stop | None:
        data, size = ctx.encode(event), self._piece or self.size
        # A piece from a `frag` above is always wrapped, or this layer's peer would take it.
        if len(data) <= size and not isinstance(event, Fragment):
            return None
        self._serial += 1
        starts = range(0, len(data), size)
        for index, start in enumerate(starts):
            piece = data[start : start + size]
            ctx.down(Fragment(self._serial, index, len(starts), piece, to=event.to))
        ctx.count("cut")
        return STOP

    @up(Fragment)
    def join(self, event: Fragment, ctx: Context) -> Stop:
        key = ctx, event.source or "", event.serial
        partial = self._partials.get(key)
        if not 0 <= event.index < event.count or (partial and partial.count != event.count):
            raise Malformed("a piece does not fit its event")
        if key in self._finished or (partial and event.index in partial.pieces):
            ctx.drop(event, "duplicate")
            return STOP
        if partial is None:
            partial = self._partials[key] = _Partial(event.count)
            self._held += EVENT_OVERHEAD
        self._partials.move_to_end(key)
        partial.pieces[event.index], partial.idle = event.data, 0
        partial.length += len(event.data)
        self._held += len(event.data) + PIECE_OVERHEAD
        if partial.length > self.max_size + HEADROOM:
            self._abandon(key, "too_large")
        elif len(partial.pieces) == partial.count:
            self._finish(key)
            whole = ctx.decode(b"".join(partial.pieces[n] for n in range(partial.count)))
            whole.source = event.source
            ctx.up(whole)
        while self._held > self.capacity + HEADROOM:
            self._abandon(next(iter(self._partials)), "no_room")
        return STOP

    @up(LinkDown)
    def link_down(self, event: LinkDown, ctx: Context) -> None:
        for key in [key for key in self._partials if key[:2] == (ctx, event.peer)]:
            self._abandon(key, "incomplete")

    def stats(self) -> dict[str, Any]:
        return {"unfinished": len(self._partials), "buffered_bytes": self._held}

    def _expire(self) -> None:
        for key, partial in list(self._partials.items()):
            partial.idle += not self._paused
            if partial.idle > CHECKS:
                self._abandon(key, "incomplete")

    def _finish(self, key: _Key) -> None:
        self._held -= self._partials.pop(key).cost
        self._finished[key] = None

    def _abandon(self, key: _Key, reason: str) -> None:
        self._finish(key)
        key[0].drop(None, reason)
        key[0].notify(Gap(key[1], 1))
