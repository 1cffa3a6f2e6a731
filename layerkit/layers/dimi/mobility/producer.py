"""A producer at a node, which uploads its messages to the channel's root at a base."""

from __future__ import annotations

from collections import deque

from layerkit.events import Joined, RefuseSends
from layerkit.kernel import Context, Sendable
from layerkit.kernel.notices import Undelivered
from layerkit.toolkit import Watermark

from .. import names
from ..errors import CantCreateChannel, CantDisseminate, ChannelDestroyed
from ..events import Redirect
from ..wire import ChannelDescriptor, Open, Poll, Taken, Upload, buffered_size
from .roaming import Attachment, Connectivity, MobileChannel

#: The most bytes that may be uploaded and not yet acknowledged.
WINDOW = 512 * 1024
#: The shortest time between two retransmissions of the window, in seconds.
RESEND_PERIOD = 1.0


class MobileProducer(MobileChannel):
    """Uploads messages by go-back-N, and keeps each until the root has acknowledged it.

    At every tick it sends a `Poll` behind its uploads. If the answer shows a loss, or if the node
    has moved, it sends all the unacknowledged ones again. While the node is disconnected, messages
    accumulate up to `limit` bytes for all its producers, and then `overflow` applies.

    `held` is the unacknowledged messages, of which the first `_in_flight` have been sent.
    """

    no_base_error = CantCreateChannel

    def __init__(
        self,
        ctx: Context,
        attachment: Attachment,
        descriptor: ChannelDescriptor,
        limit: int,
        overflow: str,
    ) -> None:
        super().__init__(ctx, attachment, persists=False)
        self.priority = descriptor.priority
        self._descriptor, self._limit, self._overflow = descriptor, limit, overflow
        self._wait = Watermark()
        self.root: str | None = None
        self.held: deque[Upload] = deque()
        self._in_flight = self._in_flight_size = self._count = 0
        #: Where uploads are sent: to the root, or to the base of a visited cell.
        self._via: str | None = None
        self._rewound_at = 0.0
        self._refusing = self._draining = self._ending = False

    @property
    def url(self) -> str:
        return super().url if self.root is None else names.url(self.root)

    def send(self, event: Sendable) -> None:
        ctx = self.ctx
        if self._ending or self.state is Connectivity.STOPPED:
            self._discard(1, "channel_over", "the channel was destroyed")
        elif self._overflow == "discard" and self._full:
            self._discard(1, "overflow", "the buffer is full while the node is disconnected")
        else:
            body = ctx.encode(event)
            upload = Upload("", self._descriptor.incarnation, self._count, body, ctx.wall_time)
            self.held.append(upload)
            self._count += 1
            self.size += buffered_size(upload)
            self._pump()

    def destroy(self) -> None:
        """End the channel, once the root has every message that was sent."""
        self._ending = True
        self.ctx.up(RefuseSends(CantDisseminate(f"the channel {self.url} was destroyed")))
        self._pump()

    def close(self) -> None:
        if self.active and self.root is not None:
            self._poll(last=True)
        self.stop()

    def stop(self) -> None:
        super().stop()
        if self.held:
            reason = "the channel ended before its root had them"
            self._discard(len(self.held), "channel_over", reason)
        self.held.clear()
        self.size = 0

    def resume(self) -> None:
        self._via = None
        super().resume()

    def suspend(self) -> None:
        super().suspend()
        self._review()

    def reattach(self) -> None:
        if self.root is None:
            self.ctx.down(Open(self._attachment.base, self._descriptor, to=self.cell))
            return
        via = self.root if names.cell_of(self.root) == self.cell else self.cell
        if via != self._via:
            self._via = via
            self._rewind()
        self._pump()
        self._poll(last=False)

    def admitted(self, member: str, asked: str) -> None:
        super().admitted(member, asked)
        if self.root is None and self.state is not Connectivity.STOPPED:
            self.root, self._admitted = member, True
            self.ctx.runtime.log.info("created the channel %s: its producer is this unit", self.url)
            self.ctx.down(Redirect(member))
            self.ctx.up(Joined())
            if self.active:
                self.reattach()

    def link_down(self, member: str, reason: str, *, absent: bool) -> None:
        super().link_down(member, reason, absent=absent)
        if member == self.root and absent:
            self._lose_channel()

    def taken(self, taken: Taken) -> None:
        if taken.incarnation != self._descriptor.incarnation or self.state is Connectivity.STOPPED:
            return
        while self.held and self.held[0].serial < taken.count:
            size = buffered_size(self.held.popleft())
            self.size -= size
            if self._in_flight:
                self._in_flight -= 1
                self._in_flight_size -= size
        if taken.over:
            self._lose_channel()
            return
        # Several polls may be answered with the same loss, which needs only one retransmission.
        if taken.resend and self.ctx.now - self._rewound_at >= RESEND_PERIOD:
            self._rewind()
        self._pump()

    @property
    def _full(self) -> bool:
        channels = self._attachment.channels
        return not self.active and sum(each.size for each in channels) >= self._limit

    def _lose_channel(self) -> None:
        self.fail(ChannelDestroyed(f"the channel {self.url} was destroyed"))
        self.ctx.up(RefuseSends(CantDisseminate(f"the channel {self.url} was destroyed")))

    def _rewind(self) -> None:
        self._rewound_at = self.ctx.now
        self._in_flight = self._in_flight_size = 0

    def _pump(self) -> None:
        if self.active and self.root is not None and self._via is not None:
            while self._in_flight < len(self.held) and self._in_flight_size < WINDOW:
                upload = self.held[self._in_flight]
                upload.root = self.root
                self._in_flight += 1
                self._in_flight_size += buffered_size(upload)
                self.ctx.down(upload.copy_to(self._via))
            if not self.held:
                self._attachment.drained(self)
                if self._ending:
                    self._poll(last=True)
        self._review()

    def _poll(self, *, last: bool) -> None:
        """A poll travels behind the uploads, so its count tells the root whether any were lost."""
        assert self.root is not None
        sent = self._count - len(self.held) + self._in_flight
        self.ctx.down(Poll(self.root, self._descriptor.incarnation, sent, last=last, to=self._via))

    def _review(self) -> None:
        """Make `send` wait, raise or go on. After an overflow it waits until nothing is held."""
        overflowed = self._full and self._overflow == "block"
        self._draining = overflowed or (self._draining and bool(self.held))
        backlogged = self.active and self.size >= min(2 * WINDOW, self._limit)
        if self._wait.set(self._draining or backlogged):
            self.ctx.up(self._wait.event(None))
        refusing = self._full and self._overflow in ("exception", "throw-exception")
        if refusing != self._refusing and not self._ending:
            self._refusing = refusing
            error = CantDisseminate("the buffer is full while the node is disconnected")
            self.ctx.up(RefuseSends(error if refusing else None))

    def _discard(self, count: int, counter: str, reason: str) -> None:
        self.ctx.drop(None, counter, count)
        self.ctx.notify(Undelivered(None, count, 0, reason))
