"""One channel's traffic with one peer: batching, the window, and what becomes of it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from layerkit.kernel import Malformed, Timer
from layerkit.kernel.notices import Undelivered, Unreachable
from layerkit.layers.common.events import Blocked, LinkDown, LinkUp, Writable
from layerkit.wire.frames import HEADER_SIZE, data_frame, frame
from layerkit.wire.payload import HEADROOM

if TYPE_CHECKING:
    from .link import Link
    from .outlet import Outlet
    from .records import Offer

#: Bytes of small records that go into one frame.
BATCH = 32 * 1024
#: By how much a frame's body may exceed the largest payload.
FRAME_ALLOWANCE = HEADROOM + BATCH + 8


class ControlRecord(bytes):
    """The record of an event that is no message, so that nobody need hear if it is lost."""

    __slots__ = ()


class Lane:
    """At most a window of bytes is under way. The receiver acknowledges a frame when it has
    passed its events up, so a slow application slows its own channel and no other."""

    __slots__ = (
        "_acknowledged",
        "_deadline",
        "_flight_bytes",
        "_flights",
        "_has_control",
        "_idle",
        "_pending",
        "_reason",
        "_taken",
        "_window",
        "blocked",
        "held",
        "link",
        "max_record",
        "names",
        "number",
        "outlet",
        "owes_ack",
        "partner",
        "patient",
        "peer",
        "pending_bytes",
        "pinned",
        "released",
        "remote",
        "unacknowledged",
    )

    def __init__(self, link: Link, outlet: Outlet, partner: str, number: int) -> None:
        self.link, self.outlet, self.number = link, outlet, number
        #: The name of the peer's channel, if it differs from this one's.
        self.partner = partner
        #: Every name by which layers above have addressed the peer.
        self.names: list[str] = []
        #: Whether to redial for good, and whether the layers above are done with it.
        self.pinned = self.released = False
        self.blocked = False
        self._pending: list[bytes] = []
        self.pending_bytes = 0
        self._has_control = False
        #: Whether it has messages that are worth waiting for an unreachable peer.
        self.patient = False
        self._deadline: Timer | None = None
        #: Why the peer is out of reach, once the layers above have been told.
        self._reason: str | None = None
        self._reset()
        self.rename()

    def rename(self) -> None:
        """Take the peer's name from the link."""
        self.peer = f"{self.link.peer}/{self.partner}" if self.partner else self.link.peer
        self.also_called(self.peer)

    def _reset(self) -> None:
        #: The number under which the peer takes this channel's frames; zero until it is open.
        self.remote = 0
        self._window = self.outlet.window
        self.max_record = self.outlet.max_frame + HEADROOM
        #: The bytes and the messages of each frame that is under way.
        self._flights: list[tuple[int, int]] = []
        self._flight_bytes = self._acknowledged = 0
        #: Frames taken; bytes of them that the peer has not been told of; bytes not yet taken.
        self._taken = self.unacknowledged = self.held = 0
        self.owes_ack = False
        self._idle = 0.0

    def also_called(self, name: str) -> None:
        if name not in self.names:
            self.names.append(name)
            if self.blocked:
                self.outlet.ctx.up(Blocked(name))
        self.outlet.lanes[name] = self

    # Sending

    def put(self, record: bytes) -> None:
        size = len(record)
        if not self._pending:
            self.released = False
            self.outlet.port.flush_soon(self.link)
        if not self.remote:
            self.wait(patiently=type(record) is bytes)
        if size > self.max_record:
            self._refuse(record, "too_large", "too large for the frame limit")
        elif self.pending_bytes > self.outlet.max_buffer:
            self._refuse(record, "buffer_full", "the link's buffer is full")
        else:
            self._pending.append(record)
            self.pending_bytes += size
            if type(record) is not bytes:
                self._has_control = True
            if self.pending_bytes + self._flight_bytes >= self._window:
                self.signal()
            elif self.pending_bytes >= BATCH and self.remote:
                self.link.flush()

    def take_frames(self, frames: list[bytes], extra: int = 0) -> None:
        """Append what the window allows, or else an acknowledgement if one is due."""
        if not self.remote:
            return
        while self._pending and self._flight_bytes < self._window + extra and not self.link.leaving:
            if self.pending_bytes <= BATCH:
                records, self._pending, self.pending_bytes = self._pending, [], 0
            else:
                records = self._take_batch()
            data = data_frame(self.remote, self._taken, records)
            size = len(data) - HEADER_SIZE
            self._flights.append((size, self._messages(records)))
            self._flight_bytes += size
            self._idle = self.unacknowledged = 0
            self.owes_ack = False
            frames.append(data)
        if not self._pending:
            self._has_control = False
        if self.owes_ack:
            self.unacknowledged, self.owes_ack = 0, False
            frames.append(frame(self.remote, self._taken))

    def last_frames(self) -> list[bytes]:
        """What can still go as the channel closes, farewells included."""
        frames: list[bytes] = []
        self.owes_ack = self.unacknowledged > 0
        self.take_frames(frames, extra=BATCH)
        return frames

    def signal(self) -> None:
        """Tell the layers above if the lane has filled, or has room again."""
        load = self.pending_bytes + self._flight_bytes
        mark = self._window // 2 + 1 if self.blocked else self._window
        self._set_blocked(load >= mark or self.link.stalled)

    @property
    def unconfirmed(self) -> tuple[int, int]:
        """The messages that have not left, and those that have and are not acknowledged."""
        return self._messages(self._pending), sum(count for _, count in self._flights)

    def _take_batch(self) -> list[bytes]:
        records = self._pending
        size = count = 0
        while size < BATCH:
            size += len(records[count])
            count += 1
        self._pending, self.pending_bytes = records[count:], self.pending_bytes - size
        return records[:count]

    def _messages(self, records: list[bytes]) -> int:
        return [*map(type, records)].count(bytes) if self._has_control else len(records)

    def _set_blocked(self, blocked: bool) -> None:
        if blocked != self.blocked:
            self.blocked = blocked
            for name in self.names:
                self.outlet.ctx.up(Blocked(name) if blocked else Writable(name))

    def _refuse(self, record: bytes, counter: str, reason: str) -> None:
        self.outlet.ctx.drop(None, counter)
        if type(record) is bytes:
            self.outlet.ctx.notify(Undelivered(self.peer, 1, 0, reason))

    # Receiving

    def receive(self, taken: int, body: bytes) -> None:
        if fresh := (taken - self._acknowledged) & 0xFFFFFFFF:
            if fresh > len(self._flights):
                raise Malformed("it acknowledged what was never sent")
            self._acknowledged = taken
            for size, _ in self._flights[:fresh]:
                self._flight_bytes -= size
            del self._flights[:fresh]
            if self._pending or self.blocked:
                self.link.flush()
        if body:
            if self.held > self.outlet.window + BATCH:
                raise Malformed("it overran its window")
            self._idle = 0
            if self.outlet.paused or self.outlet.held:
                self.held += len(body)
                self.outlet.held.append((self.peer, self, body))
            else:
                self.took(len(body), self.outlet.deliver(self.peer, body))

    def took(self, size: int, has_messages: bool) -> None:
        self._taken += 1
        self.unacknowledged += size
        if self.unacknowledged * 4 >= self._window:
            self.owes_ack = True
            self.link.flush()
        elif has_messages:
            self.outlet.port.acknowledge_soon(self.link)

    # Its life

    def wait(self, *, patiently: bool) -> None:
        """See that the peer is dialled, and give up if the lane does not open in time."""
        self.patient |= patiently
        if self._deadline is None:
            self._deadline = self.outlet.ctx.after(self.outlet.patience, self.give_up)
            self.link.dial()
            if self.partner:
                self.link.propose(self)

    def open(self, offer: Offer) -> None:
        self.remote = offer.lane
        self._window = min(self._window, offer.window)
        self.max_record = min(self.max_record, offer.max_frame + HEADROOM)
        self._stop_waiting()
        self._reason = None
        if any(len(each) > self.max_record for each in self._pending):
            waiting, self._pending, self.pending_bytes = self._pending, [], 0
            for record in waiting:
                self.put(record)
        self.outlet.port.flush_soon(self.link)
        if not self.partner:
            self.outlet.peers[self.peer] = self
        self.outlet.ctx.up(LinkUp(self.peer))
        self.outlet.barrier.tried(())

    def absorb(self, other: Lane) -> None:
        """Take over the names and the waiting records of a lane that never opened."""
        other._set_blocked(False)
        self.pinned |= other.pinned
        for name in other.names:
            self.also_called(name)
        if not self.remote:
            self.wait(patiently=other.patient)
        other._stop_waiting()
        for record in other._pending:
            self.put(record)
        if self.remote:
            self.outlet.barrier.tried(other.names)

    @property
    def in_use(self) -> bool:
        return self.pinned or bool(self._pending or self._flights or self.held)

    def age(self, seconds: float) -> bool:
        """Let time pass, and say whether the link may close as far as this lane goes."""
        self._idle += seconds
        expired = 0 < self.outlet.idle_timeout < self._idle
        return (self.released or expired) and not self.in_use

    def dial_failed(self, reason: str) -> None:
        if not self.pinned and not self.patient:
            self.end(reason, quiet=True)
        elif self._reason is None:
            self._tell_down(reason, failed=True, quiet=False)

    def retire(self) -> None:
        """The link was closed for idleness. What came for it meanwhile goes over the next."""
        if not self._pending:
            self.end("idle", failed=False)
            return
        self._close("idle", failed=False, quiet=True)
        self.wait(patiently=self._messages(self._pending) > 0)

    def end(
        self, reason: str, *, failed: bool = True, quiet: bool = False, absent: bool = False
    ) -> None:
        """Report what was in the lane. A pinned lane stays, empty, for the next connection."""
        ctx = self.outlet.ctx
        unsent, unknown = self.unconfirmed
        if self._pending:
            ctx.drop(None, "unsent", len(self._pending))
        if unknown:
            ctx.drop(None, "unknown_fate", unknown)
        self._pending, self.pending_bytes = [], 0
        self._close(reason, failed=failed, quiet=quiet, absent=absent)
        if unsent or unknown:
            ctx.notify(Undelivered(self.peer, unsent, unknown, reason))
        self._set_blocked(False)
        if not self.pinned:
            for name in self.names:
                del self.outlet.lanes[name]
            self.link.remove(self)

    def _close(self, reason: str, *, failed: bool, quiet: bool, absent: bool = False) -> None:
        if self.remote:
            self.outlet.peers.pop(self.peer, None)
            self.outlet.orphan(self)
        self._reset()
        self._stop_waiting()
        if self._reason is None:
            self._tell_down(reason, failed=failed, quiet=quiet or not failed, absent=absent)

    def _tell_down(self, reason: str, *, failed: bool, quiet: bool, absent: bool = False) -> None:
        self._reason = reason
        if not quiet:
            self.outlet.ctx.notify(Unreachable(self.peer, reason))
        for name in self.names:
            self.outlet.ctx.up(LinkDown(name, reason, failed, absent))
        self.outlet.barrier.tried(self.names)

    def _stop_waiting(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
        self._deadline, self.patient = None, False

    def give_up(self) -> None:
        absent = f"it has no channel named `{self.partner or self.outlet.channel}`"
        reason = absent if self.link.up else self._reason or "no answer"
        self.end(reason, quiet=not self.patient and not self.pinned, absent=self.link.up)
