"""All that a node has to do with one peer: dialling it, writing to it and watching it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from layerkit.kernel import Malformed, Sendable, Timer
from layerkit.kernel.notices import Mismatch
from layerkit.wire.frames import frame

from . import records
from .connection import Connection
from .lane import FRAME_ALLOWANCE, Lane

if TYPE_CHECKING:
    from .outlet import Outlet
    from .port import Port

#: Seconds before the first redial, and the most that doubling makes of them.
FIRST_BACKOFF, MAX_BACKOFF = 0.05, 4.0
#: Checks within one timeout. A side that has written nothing since the last sends a ping.
CHECKS = 4
#: Bytes of the link's own records that may wait for a stalled stream.
MAX_UNSAID = 256 * 1024
#: Lanes on one link, beyond which the peer's offers to channels of other names are ignored.
MAX_LANES = 4096

_PING = frame(0, 0)


class Link:
    __slots__ = (
        "_backoff",
        "_connection",
        "_period",
        "_port",
        "_route",
        "_settled",
        "_timer",
        "_unsaid",
        "_wrote",
        "by_number",
        "incarnation",
        "lanes",
        "leaving",
        "peer",
        "silence",
        "stalled",
        "up",
    )

    def __init__(self, port: Port, peer: str) -> None:
        self._port = port
        self.peer = peer
        #: The name that is dialled, which may differ from the one that the peer announces.
        self._route = peer
        self.incarnation: int | None = None
        self.lanes: dict[tuple[Outlet, str], Lane] = {}
        self.by_number: dict[int, Lane] = {}
        self._connection: Connection | None = None
        self._timer: Timer | None = None
        self._backoff = FIRST_BACKOFF
        self._period = self.silence = 0.0
        self._settled = 0
        self._unsaid = b""
        self.up = self.stalled = self.leaving = self._wrote = False

    # Lanes

    def lane(self, outlet: Outlet, partner: str = "") -> Lane:
        """The lane to the peer's channel of the same name, or else to the one named `partner`."""
        if (outlet, partner) not in self.lanes:
            number = next(self._port.lane_numbers) if partner else outlet.number
            lane = Lane(self, outlet, partner, number)
            self.lanes[outlet, partner] = self.by_number[number] = lane
        return self.lanes[outlet, partner]

    def remove(self, lane: Lane) -> None:
        del self.lanes[lane.outlet, lane.partner], self.by_number[lane.number]
        if not self.lanes and not self.up:
            self.close()

    def offer(self, outlets: Iterable[Outlet], answers: int = 0) -> None:
        for each in outlets if self.up else ():
            self.say(records.Offer(each.channel, each.number, each.window, each.max_frame, answers))

    def propose(self, lane: Lane, answers: int = 0) -> None:
        """`offer`, for a lane between channels of different names."""
        if self.up:
            ours = lane.outlet
            terms = ours.channel, lane.number, ours.window, ours.max_frame
            self.say(records.Offer(*terms, answers, lane.partner))

    def withdraw(self, outlet: Outlet) -> None:
        for lane in [each for each in self.lanes.values() if each.outlet is outlet]:
            self._write(lane.last_frames())
            lane.pinned = False
            lane.end("the channel closed", failed=False, quiet=True)
            if self.up and lane.partner:
                self.say(records.Withdraw(outlet.channel, lane.number))
        if self.up:
            self.say(records.Withdraw(outlet.channel, outlet.number))

    def absorb(self, other: Link) -> None:
        """Take over what waited in `other`, which has turned out to lead to the same node."""
        for ends, lane in other.lanes.items():
            self.lane(*ends).absorb(lane)
        other.lanes = {}
        other.close()
        self._port.flush_soon(self)

    def rename_lanes(self) -> None:
        for lane in self.lanes.values():
            lane.rename()

    # Making and losing the connection

    def dial(self) -> None:
        if self._connection is None and self._timer is None:
            connection = self._connection = Connection(self._port, self)
            self._port.scope.count("dials")
            runtime = self._port.scope.runtime
            connection.stream = runtime.connect(self._route, connection, self._port.options)

    def redial(self) -> None:
        self._disconnect()
        if not self.lanes:
            self.close()
            return
        delay = self._backoff * self._port.scope.random.uniform(0.5, 1)
        self._backoff = min(2 * self._backoff, MAX_BACKOFF)
        self._timer = self._port.scope.after(delay, self._dial_again)

    def crosses(self, hello: records.Hello) -> bool:
        """Whether `hello` came on the losing one of two connections that were dialled at once."""
        if self.up:
            return hello.incarnation == self.incarnation and hello.dial <= self._settled
        greeted = self._connection is not None and self._connection.wanted == self.peer
        return greeted and self._port.node.address < self.peer

    def establish(
        self, connection: Connection, incarnation: int, dials: int, timeout: float
    ) -> None:
        if self._timer is not None:
            self._timer.cancel()
        connection.established(self)
        self._connection, self.incarnation, self._settled = connection, incarnation, dials
        self.up, self.silence = True, 0
        self._period = min(self._port.timeout, max(timeout, 0.1)) / CHECKS
        self._timer = self._port.scope.every(self._period, self._check)

    def greet(self) -> None:
        """Offer every channel, and every lane that waits for a channel of another name."""
        self.offer(self._port.outlets.values())
        for lane in self.lanes.values():
            if lane.partner:
                self.propose(lane)

    def lost(self, reason: str) -> None:
        if self.up:
            self.hang_up(reason)
        else:
            for lane in list(self.lanes.values()):
                lane.dial_failed(reason)
        self.redial()

    def hang_up(self, reason: str, *, failed: bool = True) -> None:
        """End the connection, and with it every lane that was open."""
        was_up = self.up
        self._disconnect(gracefully=not failed)
        for lane in list(self.lanes.values()) if was_up else ():
            if lane.remote:
                lane.end(reason, failed=failed)

    def abandon(self, reason: str) -> None:
        for lane in list(self.lanes.values()):
            lane.pinned = False
            lane.end(reason, quiet=not lane.patient)
        self.close()

    def close(self) -> None:
        self._write([])
        self._disconnect(gracefully=self.up)
        if self._port.links.get(self.peer) is self:
            del self._port.links[self.peer]

    def _disconnect(self, *, gracefully: bool = False) -> None:
        if self._connection is not None:
            self._connection.close(gracefully=gracefully)
        if self._timer is not None:
            self._timer.cancel()
        self._connection = self._timer = None
        self.up = self.stalled = self.leaving = False
        self._unsaid = b""

    def _dial_again(self) -> None:
        self._timer = None
        self.dial()

    # Writing

    def say(self, record: Sendable) -> None:
        assert self._connection is not None
        if len(self._unsaid) > MAX_UNSAID:
            self._port.scope.drop(record, "buffer_full")
            return
        self._unsaid += self._connection.framed(record)
        self._port.flush_soon(self)

    def flush(self) -> None:
        if self.up and not self.stalled:
            frames: list[bytes] = []
            for lane in self.lanes.values():
                lane.take_frames(frames)
            self._write(frames)
        for lane in self.lanes.values():
            if lane.blocked or self.stalled:
                lane.signal()

    def drained(self) -> None:
        self.stalled = False
        self.flush()

    def _write(self, frames: list[bytes]) -> None:
        if self._connection is not None and (frames or self._unsaid):
            data = self._unsaid + b"".join(frames)
            self._unsaid, self._wrote = b"", True
            self._connection.write(data)

    # Reading

    def control(self, record: Sendable) -> None:
        self._backoff = FIRST_BACKOFF
        match record:
            case records.Offer():
                self._offered(record)
            case records.Withdraw():
                for lane in [each for each in self.lanes.values() if each.remote == record.lane]:
                    lane.end("it closed the channel", failed=False, absent=True)
            case records.Absent():
                if (waiting := self.by_number.get(record.lane)) and not waiting.remote:
                    waiting.give_up()
            case records.Confirm():
                self.acknowledge()
            case records.Complaint() if record.channel in self._port.outlets:
                detail = f"it says: {record.detail[:200]!r}"
                self._port.outlets[record.channel].ctx.notify(Mismatch(self.peer, detail))
            case records.Idle():
                self._asked_to_close()
            case records.Verdict(close=True):
                self._retire()
            case records.Verdict():
                self.leaving = False
                self.flush()
            case records.Hello() | records.Welcome() | records.Identity() | records.Crossed():
                raise Malformed("it repeated its handshake")

    def _offered(self, offer: records.Offer) -> None:
        if not 0 < offer.lane < 2**32 or offer.window < 1 or offer.wants == offer.channel:
            raise Malformed("its offer makes no sense")
        for waiting in () if offer.wants else self.lanes.values():
            if waiting.partner == offer.channel and waiting.pinned and not waiting.remote:
                self.propose(waiting)
        outlet = self._port.outlets.get(offer.wants or offer.channel)
        if outlet is None and offer.wants:
            self.say(records.Absent(offer.lane))
        partner = offer.channel if offer.wants else ""
        if outlet is None or (partner and len(self.lanes) >= MAX_LANES):
            return
        known = self.lanes.get((outlet, partner))
        if offer.answers not in (0, known.number if known else outlet.number):
            return
        if partner and known and known.remote not in (0, offer.lane):
            known.end("it opened the lane anew", failed=False)
        if not (lane := self.lane(outlet, partner)).remote:
            assert self._connection is not None
            reader = self._connection.reader
            reader.limit = max(reader.limit, outlet.max_frame + FRAME_ALLOWANCE)
            # Each side answers as it opens, so an answer shows that the lane is open at both.
            self.propose(lane, offer.lane) if partner else self.offer([outlet], offer.lane)
            lane.open(offer)
        if offer.answers:
            outlet.barrier.confirm(lane.names)

    def acknowledge(self) -> None:
        for lane in self.lanes.values():
            if lane.unacknowledged:
                lane.owes_ack = True
                self._port.flush_soon(self)

    # Watching

    def _check(self) -> None:
        # Silence is counted in checks, not read off the clock, so that a node that was itself
        # frozen does not blame its peers.
        self.silence += self._period
        if self.silence > self._port.timeout:
            self.lost(f"silent for {self._port.timeout:g} s")
            return
        idle = [lane.age(self._period) for lane in self.lanes.values()]
        if all(idle) and not self.leaving:
            self.leaving = True
            self.say(records.Idle())
        self.acknowledge()
        self.flush()
        if not self._wrote and not self.stalled:
            self._write([_PING])
        self._wrote = False

    def _asked_to_close(self) -> None:
        willing = not any(lane.in_use for lane in self.lanes.values())
        self.acknowledge()
        self.flush()
        self.say(records.Verdict(willing))
        if willing:
            self._write([])
            self._retire()

    def _retire(self) -> None:
        self._disconnect(gracefully=True)
        for lane in list(self.lanes.values()):
            lane.retire()
        self.redial()
