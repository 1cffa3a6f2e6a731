"""Streams and listeners on Twisted, over TCP or Unix sockets."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Callable
from typing import Any

from twisted.internet import error, interfaces, protocol
from twisted.python.failure import Failure
from zope.interface import implementer

from layerkit.kernel.errors import ListenError
from layerkit.kernel.runtime import Cancellable, StreamHandler, StreamOptions
from layerkit.wire import address

from . import forking, names, unix
from . import interfaces as machine
from .collector import LARGE_READ, handle_large_read
from .owner import SocketOwner

#: Seconds that a closing stream waits for the other side to close too. Closing at once would
#: reset the connection if anything more arrived, and could destroy what was written last.
LINGER = 1.0
#: Seconds that one address of a name gets, when there are others to try.
ATTEMPT_TIMEOUT = 2.0
#: Segments that a limited socket buffer is to hold.
SEGMENTS = 4


@implementer(interfaces.IPushProducer)
class TcpStream(protocol.Protocol):
    """One TCP connection, dialled or accepted, and in TLS if asked. It adapts Twisted's protocol
    and producer interfaces to a `StreamHandler`."""

    def __init__(
        self, runtime: SocketOwner, handler: StreamHandler, options: StreamOptions
    ) -> None:
        self._runtime, self._options = runtime, options
        self._handler: StreamHandler | None = handler
        self.remote = ""
        self._wire: Any = None
        self._connector: Any = None
        self._timer: Cancellable | None = None
        self._stalled = False

    # Dialling

    def dial(self, candidates: list[str], reason: str = "the name has no address") -> None:
        if self._handler is None:
            return
        if not candidates:
            self._end(reason)
            return

        def failed(why: str) -> None:
            self._connector = None
            self._stop_timer()
            self.dial(candidates[1:], why)

        factory = self._runtime.secured(_Dialler(self, failed), self._options, client=True)
        if address.scheme_of(candidates[0]):
            self.remote = candidates[0]
            try:
                self._connector = unix.connect(self._runtime.reactor, candidates[0], factory)
            except OSError as failure:
                self._end(str(failure))
                return
        else:
            host, port = address.split(machine.in_own_zone(candidates[0], self._runtime.zone))
            self._connector = self._runtime.reactor.connectTCP(host, port, factory, timeout=None)
        if (handle := getattr(self._connector.transport, "socket", None)) is not None:
            forking.close_in_child(handle)
            limit_buffers(handle, self._options)  # Twisted connects it in the next turn.
        if len(candidates) > 1:
            self._timer = self._runtime.call_later(ATTEMPT_TIMEOUT, self._connector.disconnect)

    # Twisted's side

    def logPrefix(self) -> str:
        return self._runtime.twisted_log.prefix

    def connectionMade(self) -> None:
        self._connector = None
        self._stop_timer()
        wire: Any = self.transport
        self._wire, tcp = wire, wire.transport if self._options.tls else wire
        self._runtime.opened(self)
        forking.close_in_child(tcp.getHandle())
        if self._handler is None:
            self.abort()
            return
        if hasattr(peer := wire.getPeer(), "port"):  # A Unix socket's dialler has no address.
            self.remote = address.join(peer.host, peer.port)
        with contextlib.suppress(OSError):  # It may be dead already, which reading will show.
            tcp.setTcpNoDelay(True)
        # Without TLS, whatever Twisted has to keep is a stall, and a pull producer is told each
        # time that it has none left.
        wire.registerProducer(self, streaming=self._options.tls is not None)
        self._handler.connected(self)

    def dataReceived(self, data: bytes) -> None:
        if self._handler is None:
            return
        if len(data) < LARGE_READ:
            self._handler.received(data)
        else:
            handle_large_read(self._handler.received, data)

    def connectionLost(self, reason: Failure = protocol.connectionDone) -> None:
        self._wire = None
        self._stop_timer()
        tls_reason = self._runtime.tls_reason(reason, self.transport, self._options)
        self._end(tls_reason or _plainly(reason))
        self._runtime.gone(self)

    def pauseProducing(self) -> None:
        if not self._stalled and self._handler is not None:
            self._stalled = True
            self._handler.stalled()

    def resumeProducing(self) -> None:
        if self._stalled and self._handler is not None:
            self._stalled = False
            self._handler.drained()

    def stopProducing(self) -> None:
        """`connectionLost` follows."""

    # The handler's side

    def write(self, data: bytes) -> None:
        if (wire := self._wire) is None:
            return
        if not self._stalled and not self._options.tls:
            # Straight to the socket: Twisted would first wait a turn to hear that it can write.
            sent = wire.writeSomeData(data)
            if sent == len(data):
                return
            if isinstance(sent, int):
                data = data[sent:]
        wire.write(data)
        if not self._options.tls:
            self.pauseProducing()

    def close(self) -> None:
        if self._wire is None:
            self.abort()
        elif self._handler is not None:
            self._handler = None
            self._runtime.closing(self)
            self._wire.unregisterProducer()
            if self._options.tls:
                self._wire.loseConnection()
            else:
                self._wire.loseWriteConnection()
            self._timer = self._runtime.call_later(LINGER, self.abort)

    def abort(self) -> None:
        self._handler = None
        self._stop_timer()
        if self._connector is not None:
            self._connector.disconnect()
        elif self._wire is not None:
            self._runtime.closing(self)
            self._wire.abortConnection()

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _end(self, reason: str) -> None:
        handler, self._handler = self._handler, None
        if handler is not None:
            handler.lost(reason)


class _Dialler(protocol.ClientFactory):
    noisy = False

    def __init__(self, stream: TcpStream, failed: Callable[[str], None]) -> None:
        self._stream, self._failed = stream, failed

    def buildProtocol(self, addr: Any) -> TcpStream:
        return self._stream

    def clientConnectionFailed(self, connector: Any, reason: Failure) -> None:
        self._failed(_plainly(reason))


class TcpListener(protocol.ServerFactory):
    noisy = False

    def __init__(
        self,
        runtime: SocketOwner,
        name: str,
        accept: Callable[[], StreamHandler],
        options: StreamOptions,
    ) -> None:
        self._runtime, self._accept, self._options = runtime, accept, options
        factory = runtime.secured(self, options, client=False)
        try:
            if address.scheme_of(name):
                self._port, self.address = unix.listen(runtime.reactor, name, factory), name
            else:
                host, port = names.bind_address(name)
                self._port = runtime.reactor.listenTCP(port, factory, backlog=1024, interface=host)
                runtime.zone = runtime.zone or machine.zone_of(host)
                self.address = address.join(host, self._port.getHost().port)
        except ListenError:
            raise
        except error.CannotListenError as failure:
            raise names.listen_error(name, failure.socketError) from None
        except OSError as failure:  # Two processes bound it at once, and the other listened first.
            raise names.listen_error(name, failure) from None
        limit_buffers(forking.close_in_child(self._port.socket), options)
        self._port.socket = _WatchedSocket(self._port.socket, options)
        runtime.twisted_log.attach(self._port)

    def buildProtocol(self, addr: Any) -> TcpStream:
        return TcpStream(self._runtime, self._accept(), self._options)

    def close(self) -> None:
        self._runtime.stop_listening(self._port)


class _WatchedSocket:
    """A listening socket that reports a lack of descriptors, which Twisted only rides out."""

    def __init__(self, handle: socket.socket, options: StreamOptions) -> None:
        self._handle, self._on_fault = handle, options.on_fault

    def __getattr__(self, name: str) -> Any:
        return getattr(self._handle, name)

    def accept(self) -> tuple[socket.socket, Any]:
        try:
            return self._handle.accept()
        except OSError as failure:
            if self._on_fault is not None and (cause := names.out_of_descriptors(failure)):
                self._on_fault("no_descriptors", f"connections are turned away, because {cause}")
            raise


def limit_buffers(handle: socket.socket, options: StreamOptions) -> None:
    """Call it before the connection is made, since that is when the sizes are agreed."""
    if options.buffer is not None:
        # TCP stalls on a window of less than a few segments, and loopback's have 64 kB.
        with contextlib.suppress(OSError, AttributeError):
            handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, options.buffer // SEGMENTS)
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, options.buffer)
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, options.buffer)


def _plainly(reason: Any) -> str:
    causes: dict[type, str] = {
        error.ConnectionRefusedError: "connection refused (nothing listens there)",
        error.ConnectionDone: "it closed the connection",
        error.ConnectionLost: "the connection was reset",
        error.NoRouteError: "no route to it",
        error.UserError: "no answer",
    }
    cause = names.out_of_descriptors(reason.value) or causes.get(reason.type)
    return cause or str(reason.getErrorMessage())
