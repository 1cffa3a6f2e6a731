"""Fragmentation and reassembly."""

from __future__ import annotations

from collections import OrderedDict
from hashlib import sha256
from typing import Any

import attrs

from layerkit.events import LinkDown, Receiving
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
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
from layerkit.kernel.events import key_of
from layerkit.kernel.notices import Gap
from layerkit.layers.common.fragment import Fragment
from layerkit.layers.common.pausing import PauseAware
from layerkit.layers.common.progress import ProgressPace
from layerkit.toolkit import BoundedMap, encode_rows
from layerkit.wire.payload import HEADROOM

#: What a piece, and an event that is being put together, are taken to cost besides their bytes.
PIECE_OVERHEAD, EVENT_OVERHEAD = 128, 1024
#: Finished events that are remembered, so that a late copy of a piece does not start one anew.
MAX_FINISHED = 256
#: Checks for idle reassemblies within one `timeout`.
CHECKS = 4
#: Keys for which it is remembered that a value was cut, or which value was last put together.
MAX_SUBJECTS = 4096
#: Pieces beyond which the layers above are told that an event is arriving.
FEW = 8

_Key = tuple[Context, str, int]


@attrs.define
class _Partial:
    count: int
    subject: int | None
    pieces: dict[int, bytes] = attrs.Factory(dict)
    length: int = 0
    #: Checks since its last piece came.
    idle: int = 0
    progress: ProgressPace = attrs.Factory(ProgressPace)

    @property
    def cost(self) -> int:
        return EVENT_OVERHEAD + self.length + PIECE_OVERHEAD * len(self.pieces)


@attrs.define
class Frag(PauseAware):
    """Cuts large events into pieces, and puts them together again in bounded memory.

    An event is lost if any of its pieces is, so put `fifo` below it on a lossy link.
    """

    provides = (Fragment,)
    hides = (Sendable,)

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
    #: The subjects of which a value has been cut.
    _cut: BoundedMap[int, None] = attrs.field(init=False)
    #: By channel, sender and subject, the serial of the latest event that was put together.
    _latest: BoundedMap[_Key, int] = attrs.field(init=False)
    _held: int = attrs.field(default=0, init=False)
    _piece: int = attrs.field(default=0, init=False)

    def payload_limit(self, below: int) -> int:
        self._piece = min(self._piece or self.size, max(below, 64))
        return min(self.max_size, self.capacity * self._piece // (self._piece + 2 * PIECE_OVERHEAD))

    def on_open(self, ctx: Context) -> None:
        self._serial = int.from_bytes(ctx.entropy(4))  # So that a restart reuses none.
        self._finished = BoundedMap(MAX_FINISHED)
        self._cut, self._latest = BoundedMap(MAX_SUBJECTS), BoundedMap(MAX_SUBJECTS)
        ctx.every(self.timeout / CHECKS, self._expire)

    @down(Sendable)
    def cut(self, event: Sendable, ctx: Context) -> Stop | None:
        data, size = ctx.encode(event), self._piece or self.size
        key = key_of(event) if "purges" in ctx.below else None
        subject = None if key is None else int.from_bytes(sha256(key.encode()).digest()[:7])
        # A piece from a `frag` above is always wrapped, or this layer's peer would take it. So is
        # a small value after a large one, whose serial shows that the large one is obsolete.
        if len(data) <= size and not isinstance(event, Fragment) and subject not in self._cut:
            return None
        if subject is not None:
            self._cut.refresh(subject, None)
        self._serial += 1
        starts = range(0, len(data), size)
        for index, start in enumerate(starts):
            piece = Fragment(self._serial, index, len(starts), data[start : start + size], subject)
            ctx.down(event.wrap_in(piece, part=index))
        ctx.count("cut")
        return STOP

    @down(Batch)
    def pass_small(self, batch: Batch, ctx: Context) -> Stop | None:
        is_small = max(map(len, encode_rows(batch))) <= (self._piece or self.size)
        return None if is_small and not (self._cut and batch.has_keys) else SPLIT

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
            partial = self._partials[key] = _Partial(event.count, event.subject)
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
            if event.subject is not None:
                subject = ctx, event.source or "", event.subject
                self._latest.refresh(subject, max(event.serial, self._latest.get(subject, 0)))
            ctx.up(event.unwrap(whole))
        elif partial.count > FEW and "group" not in ctx.below and partial.progress.is_due(ctx):
            ctx.up(Receiving(event.source or ""))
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
        (ctx, source, serial), subject = key, self._partials[key].subject
        self._finish(key)
        if subject is not None and self._latest.get((ctx, source, subject), 0) > serial:
            ctx.drop(None, "obsolete")
        else:
            ctx.drop(None, reason)
            ctx.notify(Gap(source, 1))
