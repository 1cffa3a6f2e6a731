"""One stream: its framing, and the deadline for its handshake."""

from __future__ import annotations

from typing import TYPE_CHECKING

from layerkit.kernel import Malformed, Sendable
from layerkit.kernel.runtime import Stream
from layerkit.wire.codec import UnknownEvent
from layerkit.wire.frames import PREAMBLE, FrameReader, WrongVersion, frame

if TYPE_CHECKING:
    from .link import Link
    from .port import Port

#: Seconds from dialling or accepting to a standing link.
HANDSHAKE_TIMEOUT = 10.0


class Connection:
    __slots__ = ("_deadline", "_port", "closed", "dialled", "link", "reader", "stream", "wanted")

    def __init__(self, port: Port, link: Link | None) -> None:
        self._port = port
        #: The link that it serves, or is being dialled for.
        self.link = link
        self.dialled = link is not None
        #: Whom the last `Hello` sent on it asked for.
        self.wanted: str | None = None
        self.stream: Stream | None = None
        self.reader = FrameReader()
        self.closed = False
        self._deadline = port.scope.after(HANDSHAKE_TIMEOUT, self._overdue)

    # The runtime's side. Work is done as a handler's is: alone, and with errors contained.

    def connected(self, stream: Stream) -> None:
        self.stream = stream
        self._port.scope.soon(self._begin)

    def received(self, data: bytes) -> None:
        self.reader.feed(data)
        if self.link is not None:
            self.link.silence = 0
        scope = self._port.scope
        scope.scheduler.call(scope, self._read)

    def stalled(self) -> None:
        if self.link is not None:
            self.link.stalled = True

    def drained(self) -> None:
        if self.link is not None:
            self._port.scope.soon(self.link.drained)

    def lost(self, reason: str) -> None:
        if self.wanted is not None and not self.reader.greeted and not self._port.options.tls:
            reason += " without a greeting (it may want TLS, or not be layerkit)"
        self._port.scope.soon(self.fail, reason)

    # The port's side.

    def write(self, data: bytes) -> None:
        if self.stream is not None and not self.closed:
            self.stream.write(data)

    def framed(self, record: Sendable) -> bytes:
        return frame(0, 0, self._port.codec.encode(record))

    def established(self, link: Link) -> None:
        self.link = link
        self._deadline.cancel()
        self._port.strangers.pop(self, None)

    def close(self, *, gracefully: bool = False) -> None:
        if not self.closed:
            self.closed = True
            self._deadline.cancel()
            self._port.strangers.pop(self, None)
            self.link = None
            if self.stream is not None:
                (self.stream.close if gracefully else self.stream.abort)()

    def fail(self, reason: str) -> None:
        link, was_open = self.link, not self.closed
        self.close()
        if link is not None:
            link.lost(reason)
        elif was_open and reason.startswith("TLS"):
            self._port.turn_away(self, "tls", reason)

    def _begin(self) -> None:
        if self.closed:
            return
        if self.link is None:
            self._port.admit(self)
            self.write(PREAMBLE)
        else:
            self.write(PREAMBLE + self._port.hello(self, self.link.peer))

    def _overdue(self) -> None:
        if not self.dialled:
            self._port.scope.drop(None, "silent_connection")
        self.fail(f"no answer within {HANDSHAKE_TIMEOUT:g} s")

    def _read(self) -> None:
        """Take one frame, and come back for the next once its events have run."""
        try:
            if self.closed or (current := self.reader.next()) is None:
                return
            link = self.link if self.link is not None and self.link.up else None
            number, taken, body = current
            if not number:
                self._control(link, body)
            elif link is None:
                raise Malformed("it sent data before the handshake")
            elif (lane := link.by_number.get(number)) is not None and lane.remote:
                lane.receive(taken, body)
            elif body:
                self._port.scope.drop(None, "channel_closed")
            if self.reader.buffer:
                self._port.scope.soon(self._read)
        except Malformed as error:
            if isinstance(error, WrongVersion):
                self._port.turn_away(self, "wrong_version", str(error))
            elif self.link is None and "TLS" in str(error):
                self._port.turn_away(self, "garbage", str(error))
            else:
                self._port.scope.drop(None, "garbage")
            self.fail(str(error))

    def _control(self, link: Link | None, body: bytes) -> None:
        if not body:
            if link is None:
                raise Malformed("it sent an empty frame before the handshake")
        elif link is None:
            self._port.handshake(self, self._port.codec.decode(body))
        else:
            try:
                link.control(self._port.codec.decode(body))
            except UnknownEvent:  # From a later version, which must cope without an answer.
                self._port.scope.drop(None, "unknown_event")
