"""Byte streams that behave as TCP does: a handshake, a window, retransmission and resets.

There is no congestion window. Bare acknowledgements and the timestamp option are counted in a
node's traffic, but take no bandwidth: no event is spent on them.
"""

from __future__ import annotations

from collections.abc import Callable

from layerkit.kernel.runtime import StreamHandler, StreamOptions

from .network import MTU, Packet
from .world import Machine

HEADER = 40
SEGMENT = MTU - HEADER
#: Bytes of the timestamp option, which Linux puts in every segment.
OPTIONS = 12
BARE_ACK = HEADER + OPTIONS
#: Seconds for which an acknowledgement waits for data to ride on, at an end that is in a dialogue.
ACK_DELAY = 0.04
#: Bytes under way on a stream that has no `buffer` option.
WINDOW = 256 * 1024
#: Seconds before a segment is sent again, the most that doubling makes of them, and how often.
FIRST_RETRY, LAST_RETRY, RETRIES = 0.2, 120.0, 15


class _Segment(Packet):
    __slots__ = ("data", "number", "sender", "tries")
    windowed = True
    source: Machine
    target: Machine | None

    def __init__(self, sender: SimStream, target: Machine | None, number: int, data: bytes) -> None:
        self.source, self.target, self.sender = sender.host, target, sender
        self.number, self.data, self.tries = number, data, 0
        self.count = -(-len(data) // SEGMENT) or 1
        self.size = len(data) + HEADER * self.count

    def arrive(self, host: Machine) -> None:
        receiver = self.sender.other
        assert receiver is not None
        if receiver.host.frozen_until and _waits_for(receiver.host, self, host):
            return
        if receiver.host.alive and not receiver.aborted:
            receiver.take(self)
        elif host.alive:
            _Reset(host, self.sender, "the connection was reset").send()
        else:
            host.network.drop(self, "node_down")

    def send(self) -> None:
        self.source.network.send(self)

    def lose(self, reason: str) -> None:
        self.tries += 1
        if self.tries > RETRIES:
            self.source.call_later(0, lambda: self.sender.end("the connection timed out"))
        else:
            delay = min(FIRST_RETRY * 2 ** (self.tries - 1), LAST_RETRY)
            self.source.call_later(delay, self._retry)

    def _retry(self) -> None:
        if not self.sender.aborted and self.target is not None:
            self.target = self.target.successor()
            self.send()


class _Request(_Segment):
    __slots__ = ()

    def arrive(self, host: Machine) -> None:
        if _waits_for(host, self, host):
            return
        dialler = self.sender
        listener = host.listeners.get(dialler.remote)
        if not host.alive:
            host.network.drop(self, "node_down")
        elif listener is None:
            _Reset(host, dialler, "connection refused (nothing listens there)").send()
        elif not dialler.aborted:
            handler = listener.accept()
            accepted = SimStream(host, handler, listener.options)
            accepted.remote = self.source.address
            accepted.pair(dialler)
            accepted.transmit(b"")  # Its first segment tells the dialler that it is connected.
            handler.connected(accepted)


class _Reset(_Segment):
    __slots__ = ("reason",)

    def __init__(self, host: Machine, victim: SimStream, reason: str) -> None:
        super().__init__(victim, victim.host, 0, b"")
        self.source, self.reason = host, reason

    def arrive(self, host: Machine) -> None:
        if host.alive:
            host.when_running(lambda: self.sender.end(self.reason))

    def lose(self, reason: str) -> None:
        """A reset is not sent again, but whatever caused it is."""
        if self.sender.other is None and self.sender.host.alive:
            self.sender.host.call_later(FIRST_RETRY, self.sender.request)


def _waits_for(reader: Machine, segment: _Segment, host: Machine) -> bool:
    """A frozen process reads nothing. Its senders' windows bound what waits for it."""
    if waits := bool(reader.frozen_until and reader.alive):
        reader.clock.at(reader.frozen_until, segment.arrive, host)
    return waits


class SimListener:
    def __init__(
        self, host: Machine, name: str, accept: Callable[[], StreamHandler], options: StreamOptions
    ) -> None:
        self.accept, self.options, self._host = accept, options, host
        self.address, self._names = host.claim(name, lambda each: each.listeners)
        host.listeners.update(dict.fromkeys(self._names, self))

    def close(self) -> None:
        for name in self._names:
            self._host.listeners.pop(name, None)


class SimStream:
    """One end of a simulated TCP connection. Writes are cut into segments, of which a window is
    under way. Lost segments are sent again, and the receiver puts them back in order."""

    def __init__(self, host: Machine, handler: StreamHandler, options: StreamOptions) -> None:
        self.host = host
        self._handler: StreamHandler | None = handler
        self.other: SimStream | None = None
        self.remote = ""
        self._candidates: list[str] = []
        self._window = options.buffer or WINDOW
        self._unsent = bytearray()
        self._flight = self._next = self._expected = 0
        #: When each acknowledgement that is on its way arrives, and for how many bytes.
        #: Usually only the last is pending.
        self._acks: list[tuple[float, int]] = []
        self._last_ack = 0.0, 0
        #: Bytes that have arrived, and whose acknowledgement a cut keeps from coming back.
        self._withheld = 0
        self._early: dict[int, bytes] = {}
        #: When data last came; whether its acknowledgement is being delayed; and whether this end
        #: has been answering data with data.
        self._data_at = -ACK_DELAY
        self._owes_ack = self._in_dialogue = False
        self.aborted = self._closing = self._stalled = self._waking = False

    def dial(self, candidates: list[str], reason: str = "the name has no address") -> None:
        if not candidates:
            self.end(reason)
            return
        self.remote, *self._candidates = candidates
        self.request()
        if self._candidates:
            tried = self.remote
            self.host.call_later(2, lambda: self.remote == tried and self._try_next("no answer"))

    def request(self) -> None:
        if self.aborted or self.other is not None:
            return
        if (target := self.host.world.hosts.get(self.remote)) is not None:
            self.host.bytes_sent += OPTIONS
            _Request(self, target, 0, b"").send()
        else:
            delay = 2 * self.host.network.delay(self.host, self.host)
            self.host.call_later(
                delay, lambda: self.end("connection refused (nothing listens there)")
            )

    def pair(self, dialler: SimStream) -> None:
        self.other, dialler.other = dialler, self
        self._window = dialler._window = min(self._window, dialler._window)
        dialler._next = self._expected = 1  # The request was its first segment.

    def write(self, data: bytes) -> None:
        if self._handler is None or not data:
            return
        if not self._unsent and SEGMENT >= len(data) <= self._window - self._flight:
            self.transmit(data)
            return
        self._settle()
        self._unsent += data
        self._pump()
        if self._unsent and not self._stalled:
            self._stalled = True
            self._handler.stalled()

    def close(self) -> None:
        if self.other is None:
            self.abort()
        elif self._handler is not None:
            self._handler, self._closing = None, True
            self._pump()

    def abort(self) -> None:
        if not self.aborted and self.other is not None:
            _Reset(self.host, self.other, "the connection was reset").send()
        self._handler, self.aborted = None, True

    def end(self, reason: str) -> None:
        if self._candidates and self._try_next(reason):
            return
        handler, self._handler, self.aborted = self._handler, None, True
        if handler is not None:
            handler.lost(reason)

    def transmit(self, data: bytes) -> None:
        assert self.other is not None
        self._flight += len(data)
        self._next += 1
        host, segment = self.host, _Segment(self, self.other.host, self._next - 1, data)
        if host.clock.now - self._data_at < ACK_DELAY:
            self._owes_ack, self._in_dialogue = False, True
        host.bytes_sent += OPTIONS * segment.count
        host.network.send(segment)

    def _count_acks(self, packets: int) -> None:
        """Count the bare acknowledgements that Linux would send for these packets of data: one for
        every second packet, and one for a lone packet unless an answer carries it. A delayed one
        is counted only when the next data comes."""
        host = self.host
        now, acks = host.clock.now, 0
        silence, self._data_at = now - self._data_at, now
        if self._owes_ack and silence >= ACK_DELAY:
            acks, self._owes_ack, self._in_dialogue = 1, False, False
        packets += self._owes_ack
        acks, self._owes_ack = acks + packets // 2, packets % 2 == 1
        if self._owes_ack and silence >= ACK_DELAY and not self._in_dialogue:
            acks, self._owes_ack = acks + 1, False
        host.acks_sent += acks

    def take(self, segment: _Segment) -> None:
        self._count_acks(segment.count)
        if segment.number != self._expected:
            self._early[segment.number] = segment.data
            return
        data = segment.data
        while True:
            self._expected += 1
            if not data and self._expected > 1:
                segment.source.acks_sent += 1  # For this end's FIN, which goes with its ack.
                self.end("it closed the connection")
                return
            if not data:
                if self._handler is not None:
                    self._handler.connected(self)
            else:
                segment.sender.acknowledge(len(data), self.host)
                if self._handler is not None:
                    self._handler.received(data)
            if not self._early or self._expected not in self._early:
                return
            data = self._early.pop(self._expected)

    def acknowledge(self, size: int, by: Machine) -> None:
        if by.world.cuts and (by.index, self.host.index) in by.world.cuts:
            self._withheld += size
            if self._withheld == size:
                self._acknowledge_later(by)
            return
        now = by.clock.now
        if self._last_ack[0] <= now and not self._acks:
            self._flight -= self._last_ack[1]
        else:
            self._acks.append(self._last_ack)
            self._last_ack = 0.0, 0
            self._settle()
        self._last_ack = now + by.network.delay(by, self.host), size
        if self._unsent:
            self._wake_at_ack()

    def _acknowledge_later(self, by: Machine) -> None:
        def again() -> None:
            size, self._withheld = self._withheld, 0
            if not self.aborted:
                self.acknowledge(size, by)

        by.call_later(FIRST_RETRY, again)

    def _try_next(self, reason: str) -> bool:
        if self.other is not None or self.aborted:
            return False
        self.dial(self._candidates, reason)
        return True

    def _settle(self) -> None:
        acks, now = self._acks, self.host.clock.now
        while acks and acks[0][0] <= now:
            self._flight -= acks.pop(0)[1]
        if self._last_ack[0] <= now:
            self._flight -= self._last_ack[1]
            self._last_ack = 0.0, 0

    def _pump(self) -> None:
        largest = SEGMENT * self.host.network.burst
        while self._unsent and (room := self._window - self._flight) > 0:
            size = min(room, largest)
            if size < min(SEGMENT, len(self._unsent), self._window // 2):
                break  # As TCP does, wait for the window to open rather than send a sliver.
            self.transmit(bytes(self._unsent[:size]))
            del self._unsent[:size]
        if self._unsent:
            self._wake_at_ack()
        elif self._closing:
            self._closing = False
            self.transmit(b"")

    def _wake_at_ack(self) -> None:
        if self._last_ack[1] and not self._waking:
            self._waking = True
            self.host.clock.at((self._acks[0] if self._acks else self._last_ack)[0], self._wake)

    def _wake(self) -> None:
        if self.host.frozen_until:
            self.host.call_later(0, self._wake)
            return
        self._waking = False
        if self.aborted or not self.host.alive:
            return
        self._settle()
        self._pump()
        if self._stalled and not self._unsent and self._handler is not None:
            self._stalled = False
            self._handler.drained()
