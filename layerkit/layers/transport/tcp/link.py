"""All that a node has to do with one peer: dialling it, writing to it and watching it."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import attrs

from layerkit.events import ReachedSelf, Receiving
from layerkit.kernel import Malformed, Scope, Sendable
from layerkit.kernel.notices import Mismatch
from layerkit.layers.common.progress import ProgressPace
from layerkit.toolkit import Alarm, Backoff
from layerkit.wire.frames import FrameReader, frame

from . import records
from .substream import FRAME_ALLOWANCE, Substream, SubstreamTable

#: Seconds before the first redial, and the most that doubling makes of them.
FIRST_BACKOFF, MAX_BACKOFF = 0.05, 4.0
#: Checks within one timeout. A side that has written nothing between two sends a ping.
CHECKS = 4
#: Bytes of the link's own records that may wait for a stalled stream.
MAX_CONTROL_BACKLOG = 256 * 1024
#: Substreams on one link, beyond which offers to channels of other names are ignored.
MAX_SUBSTREAMS = 4096

_PING = frame(0, 0)


class LinkState(enum.Enum):
    """Where a link is in making and losing its connection.

                  accepted
        IDLE ------------------> UP <---> CLOSING     unused: `CloseRequest` has been sent,
        ^  | \\                  ^                     and a `CloseReply` decides
        |  |  '--> DIALLING ----'
        |  v              welcomed
      BACKING_OFF

    Every state falls back to IDLE when the connection or the wait ends.
    """

    IDLE = enum.auto()
    DIALLING = enum.auto()
    BACKING_OFF = enum.auto()
    UP = enum.auto()
    CLOSING = enum.auto()


#: The states that may follow each, besides IDLE.
_NEXT = {
    LinkState.IDLE: {LinkState.DIALLING, LinkState.BACKING_OFF, LinkState.UP},
    LinkState.DIALLING: {LinkState.UP},
    LinkState.BACKING_OFF: {LinkState.UP},
    LinkState.UP: {LinkState.CLOSING},
    LinkState.CLOSING: {LinkState.UP},
}


class Wire(Protocol):
    """What a link asks of its connection."""

    reader: FrameReader
    wanted: str | None
    dialled: bool

    def write(self, data: bytes) -> None: ...
    def close(self, *, gracefully: bool = False) -> None: ...


@attrs.frozen
class LinkServices:
    """What the port gives each of its links: settings, tables and callbacks."""

    scope: Scope
    timeout: float
    connect: Callable[[Link, str], Wire]
    flush_soon: Callable[[Link, bool], None]
    acknowledge_soon: Callable[[Link], None]
    closed: Callable[[Link], None]
    channels: dict[str, SubstreamTable] = attrs.Factory(dict)
    substream_numbers: Iterator[int] = attrs.Factory(lambda: itertools.count(1))


class Link:
    """One peer: the connection to it, redialling, liveness checks, and its substreams.

    It writes its substreams' frames and its own control records in one piece, so that small
    messages share a packet.
    """

    def __init__(self, services: LinkServices, peer: str) -> None:
        self._services = services
        self.peer = peer
        #: The name that is dialled, which may differ from the one that the peer announces.
        self._route = peer
        self.incarnation: int | None = None
        self.substreams: dict[tuple[SubstreamTable, str], Substream] = {}
        self.by_number: dict[int, Substream] = {}
        self._connection: Wire | None = None
        #: The next redial while it backs off, and the next check while it is up.
        self._timer = Alarm(services.scope)
        self._backoff = Backoff(FIRST_BACKOFF, MAX_BACKOFF)
        self._period = self.silence = 0.0
        #: Whether anything has been read since the last message was queued.
        self.has_read = False
        #: How many hellos the peer had sent when this connection was chosen.
        self._settled = 0
        self._control_backlog = b""
        self._progress = ProgressPace()
        self._state = LinkState.IDLE
        self.up = self.stalled = self.leaving = self._wrote = False
        #: Whether it was the peer that dialled.
        self.accepted = False

    def _enter(self, state: LinkState) -> None:
        assert state is LinkState.IDLE or state in _NEXT[self._state], (self._state, state)
        self._state = state
        # Plain attributes, because they are read for every frame.
        self.leaving = state is LinkState.CLOSING
        self.up = self.leaving or state is LinkState.UP

    # Substreams

    def substream(self, endpoint: SubstreamTable, remote_channel: str = "") -> Substream:
        """The substream to the peer's channel of the same name, or else to `remote_channel`."""
        if (endpoint, remote_channel) not in self.substreams:
            number = next(self._services.substream_numbers) if remote_channel else endpoint.number
            substream = Substream(self, endpoint, remote_channel, number)
            self.substreams[endpoint, remote_channel] = self.by_number[number] = substream
        return self.substreams[endpoint, remote_channel]

    def remove(self, substream: Substream) -> None:
        del (
            self.substreams[substream.channel, substream.remote_channel],
            self.by_number[substream.number],
        )
        if not self.substreams and not self.up:
            self.close()

    def offer(self, channels: Iterable[SubstreamTable], answers: int = 0) -> None:
        """Tell the peer that these channels are open here."""
        if self.up:
            for each in channels:
                self._send_offer(each, each.number, answers)

    def propose(self, substream: Substream, answers: int = 0) -> None:
        """`offer`, for a substream between channels of different names."""
        if self.up:
            self._send_offer(substream.channel, substream.number, answers, substream.remote_channel)

    def _send_offer(self, own: SubstreamTable, number: int, answers: int, wants: str = "") -> None:
        terms = own.ctx.channel, number, own.window, own.max_frame
        self.send_control(records.Offer(*terms, answers, wants, own.headers))

    def withdraw(self, endpoint: SubstreamTable) -> None:
        for substream in [each for each in self.substreams.values() if each.channel is endpoint]:
            self._write(substream.last_frames())
            substream.pinned = False
            substream.end("the channel closed", failed=False, quiet=True)
            if self.up and substream.remote_channel:
                self.send_control(records.Withdraw(endpoint.ctx.channel, substream.number))
        if self.up:
            self.send_control(records.Withdraw(endpoint.ctx.channel, endpoint.number))

    def absorb(self, other: Link) -> None:
        """Take over what waited in `other`, which has turned out to lead to the same node."""
        for ends, substream in other.substreams.items():
            self.substream(*ends).absorb(substream)
        other.substreams = {}
        other.close()
        self.flush_soon()

    def rename_substreams(self) -> None:
        for substream in self.substreams.values():
            substream.rename()

    # Making and losing the connection

    def dial(self) -> None:
        if self._state is LinkState.IDLE:
            self._enter(LinkState.DIALLING)
            self._connection = self._services.connect(self, self._route)

    def redial(self) -> None:
        self._disconnect()
        if not self.substreams:
            self.close()
            return
        self._enter(LinkState.BACKING_OFF)
        self._timer.set(self._backoff.next(self._services.scope.random), self._dial_again)

    def crosses(self, hello: records.Hello) -> bool:
        """Whether `hello` came on the losing one of two connections that were dialled at once."""
        if self.up:
            return hello.incarnation == self.incarnation and hello.dial <= self._settled
        greeted = self._connection is not None and self._connection.wanted == self.peer
        return greeted and self._services.scope.address < self.peer

    def establish(self, connection: Wire, incarnation: int, dials: int, timeout: float) -> None:
        self._enter(LinkState.UP)
        self._connection, self.incarnation, self._settled = connection, incarnation, dials
        self.silence, self.accepted = 0, not connection.dialled
        self._period = min(self._services.timeout, max(timeout, 0.1)) / CHECKS
        self._timer.repeat(self._period, self._check)

    def greet(self) -> None:
        """Offer every channel, and each substream that waits for a channel of another name."""
        self.offer(self._services.channels.values())
        for substream in self.substreams.values():
            if substream.remote_channel:
                self.propose(substream)

    def lost(self, reason: str) -> None:
        if self.up:
            self.hang_up(reason)
            self._drop_aliases(reason)
        else:
            for substream in list(self.substreams.values()):
                substream.dial_failed(reason)
        self.redial()

    def _drop_aliases(self, reason: str) -> None:
        """The names that led to the peer may lead to another node next time. So those that are
        wanted are dialled by links of their own, and this one keeps to the peer's address."""
        for substream in list(self.substreams.values()):
            if substream.pinned and (aliases := substream.aliases):
                for name in aliases:
                    substream.channel.unalias(name)
                if not substream.pinned and not substream.has_messages_waiting:
                    substream.end(reason, quiet=True)
        if not any(each.aliases for each in self.substreams.values()):
            self._route = self.peer

    def hang_up(self, reason: str, *, failed: bool = True) -> None:
        """End the connection, and with it every substream that was open."""
        was_up = self.up
        self._disconnect(gracefully=not failed)
        for substream in list(self.substreams.values()):
            if was_up and substream.remote:
                substream.end(reason, failed=failed)

    def abandon(self, reason: str) -> None:
        """The name that was dialled leads to this very node."""
        for substream in list(self.substreams.values()):
            substream.channel.ctx.up(ReachedSelf(self.peer))
            substream.pinned = False
            substream.end(reason, quiet=not substream.has_messages_waiting)
        self.close()

    def close(self) -> None:
        self._write([])
        self._disconnect(gracefully=self.up)
        self._services.closed(self)

    def _disconnect(self, *, gracefully: bool = False) -> None:
        if self._connection is not None:
            self._connection.close(gracefully=gracefully)
        self._timer.cancel()
        self._connection, self.stalled = None, False
        self._enter(LinkState.IDLE)
        self._control_backlog = b""

    def _dial_again(self) -> None:
        self._enter(LinkState.IDLE)
        self.dial()

    # Writing

    def send_control(self, record: Sendable) -> None:
        if len(self._control_backlog) > MAX_CONTROL_BACKLOG:
            self._services.scope.drop(record, "buffer_full")
            return
        self._control_backlog += records.framed(record)
        self.flush_soon()

    def flush_soon(self) -> None:
        self._services.flush_soon(self, False)

    def expect_message(self) -> None:
        """The first message after a read is often an answer that the peer waits for. Writing it
        within this turn of the loop takes a tenth off a round trip."""
        if self.has_read:
            self.has_read = False
            self._services.flush_soon(self, True)

    def acknowledge_soon(self) -> None:
        self._services.acknowledge_soon(self)

    def flush(self) -> None:
        if self.up and not self.stalled:
            frames: list[bytes] = []
            for substream in self.substreams.values():
                substream.take_frames(frames)
            self._write(frames)
        for substream in self.substreams.values():
            if substream.mark.blocked or self.stalled:
                substream.signal()

    def drained(self) -> None:
        self.stalled = False
        #: Whether anything has been read since the last message was queued.
        self.has_read = False
        self.flush()

    def _write(self, frames: list[bytes]) -> None:
        if self._connection is not None and (frames or self._control_backlog):
            data = self._control_backlog + b"".join(frames)
            self._control_backlog, self._wrote = b"", True
            self._connection.write(data)

    # Reading

    def receiving(self) -> None:
        """A large frame is arriving, behind which every channel's traffic waits."""
        if self._progress.is_due(self._services.scope):
            for substream in self.substreams.values():
                if substream.remote:
                    substream.channel.ctx.up(Receiving(substream.peer))

    def control(self, record: Sendable) -> None:
        self._backoff.reset()
        match record:
            case records.Offer():
                self._offered(record)
            case records.Withdraw():
                for substream in [
                    each for each in self.substreams.values() if each.remote == record.substream
                ]:
                    substream.end("it closed the channel", failed=False, absent=True)
            case records.Absent():
                if (waiting := self.by_number.get(record.substream)) and not waiting.remote:
                    waiting.give_up()
            case records.AckRequest():
                self.acknowledge()
            case records.MismatchReport() if record.channel in self._services.channels:
                detail = f"it says: {record.detail[:200]!r}"
                self._services.channels[record.channel].ctx.notify(Mismatch(self.peer, detail))
            case records.CloseRequest():
                self._asked_to_close()
            case records.CloseReply(close=True):
                self._retire()
            case records.CloseReply():
                if self.leaving:
                    self._enter(LinkState.UP)
                self.flush()
            case (
                records.Hello()
                | records.Welcome()
                | records.Identity()
                | records.SimultaneousOpen()
            ):
                raise Malformed("it repeated its handshake")

    def _offered(self, offer: records.Offer) -> None:
        if not 0 < offer.substream < 2**32 or offer.window < 1 or offer.wants == offer.channel:
            raise Malformed("its offer makes no sense")
        for waiting in self.substreams.values():
            wanted = waiting.remote_channel == offer.channel and not offer.wants
            if wanted and waiting.pinned and not waiting.remote:
                self.propose(waiting)
        endpoint = self._services.channels.get(offer.wants or offer.channel)
        if endpoint is None and offer.wants:
            self.send_control(records.Absent(offer.substream))
        remote_channel = offer.channel if offer.wants else ""
        if endpoint is None or (remote_channel and len(self.substreams) >= MAX_SUBSTREAMS):
            return
        known = self.substreams.get((endpoint, remote_channel))
        if offer.answers not in (0, known.number if known else endpoint.number):
            return
        if remote_channel and known and known.remote not in (0, offer.substream):
            known.end("it opened the substream anew", failed=False)
        if not (substream := self.substream(endpoint, remote_channel)).remote:
            assert self._connection is not None
            reader = self._connection.reader
            reader.limit = max(reader.limit, endpoint.max_frame + FRAME_ALLOWANCE)
            # Each side answers as it opens, so an answer shows that both ends are open.
            self._send_offer(endpoint, substream.number, offer.substream, remote_channel)
            substream.open(offer)
        if offer.answers:
            endpoint.barrier.confirm(substream.names)

    def acknowledge(self) -> None:
        for substream in self.substreams.values():
            if substream.unacknowledged:
                substream.owes_ack = True
                self.flush_soon()

    # Watching

    def _check(self) -> None:
        # Silence is counted in checks, not read off the clock, so that a node that was itself
        # frozen does not blame its peers.
        self.silence += self._period
        if self.silence > self._services.timeout:
            self.lost(f"silent for {self._services.timeout:g} s")
            return
        idle = [substream.age(self._period) for substream in self.substreams.values()]
        if all(idle) and not self.leaving:
            self._enter(LinkState.CLOSING)
            self.send_control(records.CloseRequest())
        if not self._wrote:  # Or else acknowledgements have other traffic to ride on.
            self.acknowledge()
        self.flush()
        if not self._wrote and not self.stalled:
            self._write([_PING])
        self._wrote = False

    def _asked_to_close(self) -> None:
        willing = not any(substream.in_use for substream in self.substreams.values())
        self.acknowledge()
        self.flush()
        self.send_control(records.CloseReply(willing))
        if willing:
            self._write([])
            self._retire()

    def _retire(self) -> None:
        self._disconnect(gracefully=True)
        for substream in list(self.substreams.values()):
            substream.retire()
        self.redial()
