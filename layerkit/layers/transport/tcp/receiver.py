"""The receiving side of one channel: frames become events, or wait while it is not reading."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from layerkit.kernel import Context, Malformed, Message
from layerkit.layers.common.batching import BatchDelivery
from layerkit.wire.codec import unpack

from ..decoding import reject

#: Bytes of a frame below which it holds only small records.
SMALL = 64 * 1024

#: Called with a held frame's size once its events have been passed up.
OnTaken = Callable[[int], None]


class FrameReceiver:
    def __init__(
        self, ctx: Context, max_orphaned: int, on_mismatch: Callable[[str, str], None]
    ) -> None:
        self._ctx, self._codec = ctx, ctx.codec
        self._max_orphaned, self._on_mismatch = max_orphaned, on_mismatch
        self._batches = BatchDelivery(ctx)
        self.paused = False
        self.received = 0
        #: Frames that wait for the application: the peer, whom to tell (nobody, once their
        #: substream has ended), and the body.
        self.held: deque[tuple[str, OnTaken | None, bytes]] = deque()

    def resume(self) -> None:
        """Pass up the held frames, one at a time so that a new pause takes effect."""
        if self.held and not self.paused:
            peer, on_taken, body = self.held.popleft()
            try:
                self.deliver(peer, body)
            except Malformed:
                self._ctx.drop(None, "garbage")
            if on_taken is not None:
                on_taken(len(body))
            self._ctx.soon(self.resume)

    def orphan(self, ended: OnTaken) -> None:
        """A substream has ended. Its held frames are still delivered, if there is room."""
        orphaned = sum(len(body) for _, owner, body in self.held if owner is None)
        frames, self.held = self.held, deque()
        for peer, owner, body in frames:
            if owner != ended:
                self.held.append((peer, owner, body))
            elif orphaned < self._max_orphaned:
                self.held.append((peer, None, body))
            else:
                self._ctx.drop(None, "unread_frame")

    def deliver(self, peer: str, body: bytes) -> bool:
        """Pass up a frame's events, and say whether any is a message, whose sender must soon
        know that it has arrived."""
        batch = unpack(body)
        if type(batch) is not list:
            raise Malformed("a frame does not hold events")
        builders, up = self._codec.builders, self._ctx.up
        self.received += len(batch)
        has_messages = False
        # Small records are taken to be of equal size, which is right in sum.
        size = len(body) // len(batch) if batch and (len(body) < SMALL or len(batch) == 1) else 0
        if size and self._batches.deliver(batch, peer, size):
            return True
        batch.reverse()
        while batch:  # Letting go of each record leaves less for the garbage collector to visit.
            record = batch.pop()
            try:
                build = builders[record[0]]
            except (LookupError, TypeError):
                build = self._codec.build
            try:
                event = build(record)
            except Malformed as error:
                reject(self._ctx, peer, error)
                self._on_mismatch(peer, str(error))
            else:
                event.source = peer
                if type(event) is Message:
                    event.size_on_arrival, has_messages = size, True
                elif not has_messages:
                    has_messages = event.is_message
                up(event)
        return has_messages
