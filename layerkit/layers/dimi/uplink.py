"""A producer at a node. It keeps each message until the channel's root has taken it."""

from __future__ import annotations

from collections import deque

from layerkit.kernel import Context, LayerkitError, Sendable
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.backpressure import BackPressure
from layerkit.layers.common.events import Joined, RefuseSends

from . import names
from .errors import CantCreateChannel, CantDisseminate, ChannelDestroyed
from .events import Refer
from .history import OVERHEAD
from .roaming import Roamer, Whereabouts
from .wire import Charter, Open, Poll, Taken, Upload

#: Bytes that may be on their way to the root.
WINDOW = 512 * 1024
#: Seconds between two times that they are all sent again.
RESEND_PERIOD = 1.0


class Outboxes:
    """What all of a unit's producers hold together."""

    def __init__(self) -> None:
        self.size = 0


class Producer(Roamer):
    def __init__(
        self,
        ctx: Context,
        whereabouts: Whereabouts,
        charter: Charter,
        outboxes: Outboxes,
        limit: int,
        overflow: str,
    ) -> None:
        super().__init__(ctx, whereabouts, persists=False)
        self.priority = charter.priority
        self._charter, self._all, self._limit, self._overflow = charter, outboxes, limit, overflow
        self._backpressure = BackPressure(ctx, ())
        self.root: str | None = None
        #: Messages that have left and are not confirmed, then those that have not left.
        self._flying: deque[Upload] = deque()
        self._waiting: deque[Upload] = deque()
        self.size = self._flying_size = self._count = 0
        self._via: str | None = None
        self._started_over = 0.0
        self._refusing = self._stuck = self._ending = False

    @property
    def held(self) -> int:
        return len(self._flying) + len(self._waiting)

    @property
    def url(self) -> str:
        return super().url if self.root is None else names.url(self.root)

    def send(self, event: Sendable) -> None:
        ctx = self.ctx
        if self._ending or self._over:
            self._discard(1, "channel_over", "the channel was destroyed")
        elif self._overflow == "discard" and self._full:
            self._discard(1, "overflow", "the buffer is full while the node is disconnected")
        else:
            body = ctx.encode(event)
            self._waiting.append(
                Upload("", self._charter.incarnation, self._count, body, ctx.wall_time)
            )
            self._count += 1
            self._resize(len(body) + OVERHEAD)
            self._pump()

    def destroy(self) -> None:
        """The channel ends once the root has what was sent."""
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
            self._discard(self.held, "channel_over", "the channel ended before its root had them")
        self._flying.clear()
        self._waiting.clear()
        self._resize(-self.size)

    def resume(self) -> None:
        self._via = None
        super().resume()

    def suspend(self) -> None:
        super().suspend()
        self._review()

    def seek(self) -> None:
        if self.root is None:
            self.ctx.down(Open(self._whereabouts.base, self._charter, to=self.cell))
            return
        # Away from home, the base of the cell forwards.
        via = self.root if names.cell_of(self.root) == self.cell else self.cell
        if via != self._via:
            self._via = via
            self._start_over()
        self._pump()
        self._poll(last=False)

    def admitted(self, member: str, asked: str) -> None:
        super().admitted(member, asked)
        if self.root is None and not self._over:
            self.root, self._admitted = member, True
            self.ctx.runtime.log.info("created the channel %s: its producer is this unit", self.url)
            self.ctx.down(Refer(member))
            self.ctx.up(Joined())
            if self.active:
                self.seek()

    def link_down(self, member: str, reason: str, *, absent: bool) -> None:
        super().link_down(member, reason, absent=absent)
        if member == self.root and absent:
            self._lose_channel()

    def taken(self, taken: Taken) -> None:
        if taken.incarnation != self._charter.incarnation or self._over:
            return
        for queue in (self._flying, self._waiting):
            while queue and queue[0].serial < taken.count:
                size = _size(queue.popleft())
                self._resize(-size)
                self._flying_size -= size * (queue is self._flying)
        if taken.over:
            self._lose_channel()
            return
        # The answers to earlier polls tell of the same loss.
        if taken.again and self.ctx.now - self._started_over >= RESEND_PERIOD:
            self._start_over()
        self._pump()

    @property
    def _full(self) -> bool:
        return not self.active and self._all.size >= self._limit

    def _no_base(self, text: str) -> LayerkitError:
        return CantCreateChannel(text)

    def _lose_channel(self) -> None:
        self.fail(ChannelDestroyed(f"the channel {self.url} was destroyed"))
        self.ctx.up(RefuseSends(CantDisseminate(f"the channel {self.url} was destroyed")))

    def _start_over(self) -> None:
        self._started_over = self.ctx.now
        self._waiting.extendleft(reversed(self._flying))
        self._flying.clear()
        self._flying_size = 0

    def _pump(self) -> None:
        if self.active and self.root is not None and self._via is not None:
            while self._waiting and self._flying_size < WINDOW:
                upload = self._waiting.popleft()
                upload.root = self.root
                self._flying.append(upload)
                self._flying_size += _size(upload)
                self.ctx.down(upload.copy_to(self._via))
            if not self.held:
                self._whereabouts.drained(self)
                if self._ending:
                    self._poll(last=True)
        self._review()

    def _poll(self, *, last: bool) -> None:
        """It follows the messages that have left, so the root can tell if any were lost."""
        assert self.root is not None
        sent = self._count - len(self._waiting)
        self.ctx.down(Poll(self.root, self._charter.incarnation, sent, last=last, to=self._via))

    def _review(self) -> None:
        self._stuck = (self._stuck and bool(self.held)) or (
            self._full and self._overflow == "block"
        )
        self._backpressure.signal(
            self._stuck or (self.active and self.size >= min(2 * WINDOW, self._limit))
        )
        refusing = self._full and self._overflow in ("exception", "throw-exception")
        if refusing != self._refusing and not self._ending:
            self._refusing = refusing
            error = CantDisseminate("the buffer is full while the node is disconnected")
            self.ctx.up(RefuseSends(error if refusing else None))

    def _resize(self, change: int) -> None:
        self.size += change
        self._all.size += change

    def _discard(self, count: int, counter: str, reason: str) -> None:
        self.ctx.drop(None, counter, count)
        self.ctx.notify(Undelivered(None, count, 0, reason))


def _size(upload: Upload) -> int:
    return len(upload.body) + OVERHEAD
