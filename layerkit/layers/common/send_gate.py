"""Decides when a group's broadcast takes the application's messages, and when it must wait."""

from __future__ import annotations

from collections.abc import Callable, Collection

from layerkit.events import Blocked, Writable
from layerkit.kernel import Context, Sendable

from .backpressure import BackPressure
from .prejoin import PreJoinQueue


class SendGate:
    """Holds what is sent while there is nobody to send it to, and makes the sender wait while
    most of `peers` cannot keep up. Without `wait`, the sender never does."""

    def __init__(
        self,
        ctx: Context,
        peers: Collection[str],
        has_peer: Callable[[], object],
        send: Callable[[Sendable], object],
        *,
        wait: bool = True,
    ) -> None:
        self._ctx, self._has_peer, self._send, self._wait = ctx, has_peer, send, wait
        self.prejoin, self.backpressure = PreJoinQueue(ctx), BackPressure(ctx, peers)
        self.joined = False

    def send(self, event: Sendable) -> None:
        if not self.prejoin.events and self._has_peer():
            self._send(event)
        else:
            self.prejoin.hold(event)
            self.regulate()

    def note(self, event: Blocked | Writable) -> None:
        self.backpressure.note(event)
        self.review()

    def review(self) -> None:
        """The peers may have changed."""
        if self.prejoin.events:
            self._ctx.soon(self._release)
        else:
            self.regulate()

    def regulate(self) -> None:
        """Tell the application whether to wait."""
        if not self._has_peer():
            # A node that is still joining waits. One that is merely alone must not hang.
            self.backpressure.signal(self.prejoin.full, shed=self.joined or not self._wait)
        elif self._wait:
            self.backpressure.update(self._release)
        else:
            self.backpressure.signal(False)

    def _release(self) -> None:
        """One at a time, so that the next sees whether this one filled a link."""
        if (
            self.prejoin.events
            and self._has_peer()
            and not (self._wait and self.backpressure.congested)
        ):
            self._send(self.prejoin.take())
            self._ctx.soon(self._release)
        else:
            self.regulate()
