"""The receiving side of one channel: frames become events, or wait while it is not reading."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from layerkit.kernel import Context, Malformed
from layerkit.wire.batches import pass_up
from layerkit.wire.codec import unpack

from ..decoding import reject

#: Called with a held frame's size once its events have been passed up.
OnTaken = Callable[[int], None]


class FrameReceiver:
    def __init__(
        self, ctx: Context, max_orphaned: int, on_mismatch: Callable[[str, str], None]
    ) -> None:
        self._ctx = ctx
        self._max_orphaned, self._on_mismatch = max_orphaned, on_mismatch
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

        def refuse(error: Malformed) -> None:
            reject(self._ctx, peer, error)
            self._on_mismatch(peer, str(error))

        if type(records := unpack(body)) is not list:
            raise Malformed("a frame does not hold events")
        self.received += len(records)
        return pass_up(self._ctx, records, peer, len(body), refuse)
