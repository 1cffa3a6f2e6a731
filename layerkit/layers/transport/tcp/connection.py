"""One stream: its framing, and the deadline for its handshake."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Malformed, Scope, Sendable
from layerkit.kernel.notices import Refused
from layerkit.kernel.runtime import Stream
from layerkit.wire.codec import UnknownEvent
from layerkit.wire.frames import PREAMBLE, FrameReader, WrongVersion

from . import records
from .link import Link

#: Seconds from dialling or accepting to a standing link.
HANDSHAKE_TIMEOUT = 10.0
#: Bytes of a frame beyond which the layers above are told that it is arriving.
LARGE_FRAME = 8192


@attrs.frozen
class ConnectionServices:
    """What the port gives each of its connections."""

    scope: Scope
    uses_tls: bool
    #: Accepted connections that have not said who they are.
    half_open: dict[Connection, None]
    #: The framed `Hello` for a peer, and what takes each record of the handshake.
    hello: Callable[[Connection, str], bytes]
    handshake: Callable[[Connection, Sendable], None]


class Connection:
    """One TCP connection. It cuts what arrives into frames, and hands them to the port until the
    handshake is over and to its link afterwards. A frame that makes no sense ends it."""

    def __init__(self, services: ConnectionServices, link: Link | None) -> None:
        self._services = services
        #: The link that it serves, or is being dialled for.
        self.link = link
        self.dialled = link is not None
        #: Whom the last `Hello` sent on it asked for.
        self.wanted: str | None = None
        self.stream: Stream | None = None
        self.reader = FrameReader()
        self.closed = False
        self._deadline = services.scope.after(HANDSHAKE_TIMEOUT, self._overdue)

    # Called by the runtime. The work goes through the scheduler, as a handler's does.

    def connected(self, stream: Stream) -> None:
        self.stream = stream
        self._services.scope.soon(self._begin)

    def received(self, data: bytes) -> None:
        self.reader.feed(data)
        if self.link is not None:
            self.link.silence, self.link.has_read = 0, True
        scope = self._services.scope
        scope.soon(self._read)

    def stalled(self) -> None:
        if self.link is not None:
            self.link.stalled = True

    def drained(self) -> None:
        if self.link is not None:
            self._services.scope.soon(self.link.drained)

    def lost(self, reason: str) -> None:
        if self.wanted is not None and not self.reader.greeted and not self._services.uses_tls:
            reason += " without a greeting (it may want TLS, be overloaded, or not be layerkit)"
        self._services.scope.soon(self.fail, reason)

    # Called by the port and the link.

    def write(self, data: bytes) -> None:
        if self.stream is not None and not self.closed:
            self.stream.write(data)

    def established(self, link: Link) -> None:
        self.link = link
        self._deadline.cancel()
        self._services.half_open.pop(self, None)

    def close(self, *, gracefully: bool = False) -> None:
        if not self.closed:
            self.closed = True
            self._deadline.cancel()
            self._services.half_open.pop(self, None)
            self.link = None
            if self.stream is not None:
                (self.stream.close if gracefully else self.stream.abort)()

    def fail(self, reason: str) -> None:
        link, was_open = self.link, not self.closed
        self.close()
        if link is not None:
            link.lost(reason)
        elif was_open and reason.startswith("TLS"):
            self.refuse("tls", reason)

    def refuse(self, counter: str, reason: str) -> None:
        """Count a refusal, and report it if it was the peer that dialled."""
        self._services.scope.drop(None, counter)
        if not self.dialled and self.stream is not None:
            self._services.scope.notify(Refused(self.stream.remote, reason))

    def _begin(self) -> None:
        if self.closed:
            return
        if self.link is None:
            self._services.half_open[self] = None
            self.write(PREAMBLE)
        else:
            self.write(PREAMBLE + self._services.hello(self, self.link.peer))

    def _overdue(self) -> None:
        if not self.dialled:
            self._services.scope.drop(None, "silent_connection")
        self.fail(f"no answer within {HANDSHAKE_TIMEOUT:g} s")

    def _read(self) -> None:
        """Take one frame, and come back for the next once its events have run."""
        try:
            if self.closed:
                return
            if (current := self.reader.next()) is None:
                if self.link is not None and self.reader.awaited > LARGE_FRAME:
                    self.link.receiving()
                return
            link = self.link if self.link is not None and self.link.up else None
            number, taken, body = current
            if not number:
                self._control(link, body)
            elif link is None:
                raise Malformed("it sent data before the handshake")
            elif (substream := link.by_number.get(number)) is not None and substream.remote:
                substream.receive(taken, body)
            elif body:
                self._services.scope.drop(None, "channel_closed")
            if self.reader.buffer:
                self._services.scope.soon(self._read)
        except Malformed as error:
            if isinstance(error, WrongVersion):
                self.refuse("wrong_version", str(error))
            elif self.link is None and "TLS" in str(error):
                self.refuse("garbage", str(error))
            else:
                self._services.scope.drop(None, "garbage")
            self.fail(str(error))

    def _control(self, link: Link | None, body: bytes) -> None:
        if not body:
            if link is None:
                raise Malformed("it sent an empty frame before the handshake")
        elif link is None:
            self._services.handshake(self, records.codec().decode(body))
        else:
            try:
                link.control(records.codec().decode(body))
            except UnknownEvent:  # From a later version, which must cope without an answer.
                self._services.scope.drop(None, "unknown_event")
