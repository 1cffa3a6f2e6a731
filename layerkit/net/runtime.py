"""The runtime interface on real clocks, sockets and files."""

from __future__ import annotations

import contextlib
import errno
import logging
import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from random import Random
from typing import Any

from layerkit.kernel.errors import missing_extra
from layerkit.kernel.runtime import (
    Cancellable,
    DatagramHandler,
    DatagramOptions,
    Sink,
    StreamHandler,
    StreamOptions,
    Tls,
)
from layerkit.wire import address as addresses

from . import hops, interfaces, names
from .datagrams import UdpSocket
from .disk import SqliteDisk
from .folder_worker import FolderWorker
from .folders import DiskFolder
from .loops import Loop
from .pool import WorkerPool, run_apart
from .streams import TcpListener, TcpStream
from .twisted_log import TwistedLog

#: Threads that look up names at one time, and names that may wait for one of them.
MAX_LOOKUPS, MAX_WAITING_LOOKUPS = 8, 4096
#: Threads that run the functions given to `ctx.work`.
MAX_WORKERS = 8
#: Seconds for which a reading of the machine's load stands. Over less, it is mostly noise.
LOAD_PERIOD = 0.25
#: Seconds for which the list of the machine's addresses stands.
HOSTS_PERIOD = 5.0


class NetRuntime:
    """One node's `Runtime` on an event loop. It also tracks the node's open sockets, so that
    closing can wait for them, and runs blocking look-ups on threads."""

    strict = False
    now = staticmethod(time.monotonic)

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.reactor = loop.reactor
        self.thread_id = threading.get_ident  # Looked up now, since gevent may have replaced it.
        self.call_from_thread, self.is_own_thread = loop.call_from_thread, loop.is_own_thread
        self.work = WorkerPool(loop, MAX_WORKERS).run
        self.random = Random()
        self.log = logging.getLogger("layerkit")
        self.twisted_log = TwistedLog(self.log)
        #: The interface of the link-local address at which the node listens, if it does.
        self.zone = ""
        self._hosts: tuple[float, list[str]] = -math.inf, []
        self._streams: set[TcpStream] = set()
        self._closing: set[object] = set()
        self._when_quiet: list[Callable[[], object]] = []
        self._tls: dict[Tls, Any] = {}
        self._load: tuple[float, float, float] | None = None
        self._lookups = 0
        #: Each with its callback, and the answer to give if it fails.
        self._waiting_lookups: deque[tuple[Callable[[], Any], Callable[[Any], Any], Any]] = deque()

    def wall_time(self) -> float:
        return time.time()

    def entropy(self, size: int) -> bytes:
        return os.urandom(size)

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable:
        return self.loop.call_later(delay, function)

    def listen(
        self, address: str, accept: Callable[[], StreamHandler], options: StreamOptions
    ) -> TcpListener:
        return TcpListener(self, address, accept, options)

    def connect(self, address: str, handler: StreamHandler, options: StreamOptions) -> TcpStream:
        stream = TcpStream(self, handler, options)
        self.resolve(address, stream.dial)
        return stream

    def bind(self, address: str, handler: DatagramHandler, options: DatagramOptions) -> UdpSocket:
        return UdpSocket(self, address, handler, options)

    def resolve(self, address: str, done: Callable[[list[str]], object]) -> None:
        if addresses.is_numeric(address):
            self.call_later(0, lambda: done([address]))
        elif len(self._waiting_lookups) >= MAX_WAITING_LOOKUPS:
            self.call_later(0, lambda: done([]))
        else:
            self._waiting_lookups.append((lambda: names.look_up(address), done, []))
            self._look_up()

    def hops(self, address: str, done: Callable[[int | None], object]) -> None:
        if len(self._waiting_lookups) >= MAX_WAITING_LOOKUPS:
            self.call_later(0, lambda: done(None))
        else:
            self._waiting_lookups.append((lambda: hops.count(address), done, None))
            self._look_up()

    def off_loop(
        self, work: Callable[[], Any], done: Callable[[Any, BaseException | None], object]
    ) -> None:
        run_apart(self.loop, work, done)

    def open_disk(self, path: str) -> SqliteDisk | None:
        return SqliteDisk.open(path, self.loop, self)

    def folder(self, place: str, *, private: bool) -> FolderWorker:
        return FolderWorker(DiskFolder(place, private=private), self.loop, self)

    def own_host(self, ipv6: bool) -> str:
        return interfaces.own_host(ipv6)

    def own_addresses(self, bound: str) -> list[str]:
        if not addresses.is_wildcard(bound):
            return [bound]
        if self.now() - self._hosts[0] >= HOSTS_PERIOD:
            with contextlib.suppress(OSError):  # Listing them takes a descriptor.
                self._hosts = self.now(), [host for host, _ in interfaces.hosts()]
        wildcard, port = addresses.split(bound)
        usable = (host for host in self._hosts[1] if ":" in wildcard or ":" not in host)
        return [addresses.join(host, port) for host in usable]

    def exposed(self, address: str) -> bool:
        return not addresses.scheme_of(address) and not addresses.is_loopback(address)

    def read_file(self, path: str, limit: int) -> bytes:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
        if len(data) > limit:
            raise OSError(errno.EFBIG, f"larger than {limit} bytes", path)
        return data

    def append_file(self, path: str) -> Sink:
        if path == "-":
            return _StandardError()
        return _File(open(path, "a", encoding="utf-8", buffering=1))

    open_log = append_file

    def environment(self, name: str) -> str | None:
        return os.environ.get(name)

    def load(self) -> tuple[float, float]:
        try:
            import psutil
        except ImportError:
            raise missing_extra("measuring the machine's load", "psutil", "load") from None
        if self._load is None or self.now() - self._load[0] >= LOAD_PERIOD:
            self._load = self.now(), psutil.cpu_percent(), psutil.virtual_memory().percent
        return self._load[1] / 100, self._load[2] / 100

    # For the sockets

    def secured(self, factory: Any, options: StreamOptions, *, client: bool) -> Any:
        if options.tls is None:
            return factory
        try:
            from . import tls
        except ImportError:
            raise missing_extra("TLS", "pyOpenSSL", "secure") from None
        if options.tls not in self._tls:
            self._tls[options.tls] = tls.Credentials(options.tls)
        return tls.wrap(factory, self._tls[options.tls], options, client, self.reactor)

    def tls_reason(self, failure: Any, wire: Any, options: StreamOptions) -> str | None:
        if options.tls is None:
            return None
        from . import tls

        return tls.reason(failure, wire)

    def opened(self, stream: TcpStream) -> None:
        self._streams.add(stream)

    def closing(self, thing: object) -> None:
        self._closing.add(thing)

    def gone(self, thing: Any) -> None:
        self._streams.discard(thing)
        self._closing.discard(thing)
        if not self._closing:
            waiting, self._when_quiet = self._when_quiet, []
            for done in waiting:
                self.call_later(0, done)

    def stop_listening(self, port: Any) -> None:
        self.twisted_log.detach(port)
        if (stopped := port.stopListening()) is not None:
            self.closing(port)
            stopped.addBoth(lambda _: self.gone(port))

    # For the frontends

    def when_quiet(self, done: Callable[[], object]) -> None:
        """Call `done` once every socket that is closing has closed."""
        self._when_quiet.append(done)
        self.gone(None)

    def abort_streams(self) -> None:
        """End the streams that layers left open."""
        for stream in self._streams - self._closing:
            stream.abort()

    def _look_up(self) -> None:
        if not self._waiting_lookups or self._lookups >= MAX_LOOKUPS:
            return
        find, done, nothing = self._waiting_lookups.popleft()
        self._lookups += 1

        def finish(found: Any, error: BaseException | None) -> None:
            self._lookups -= 1
            self._look_up()
            done(found if error is None else nothing)

        self.off_loop(find, finish)


class _File:
    def __init__(self, file: Any) -> None:
        self.write, self.close = file.write, file.close


class _StandardError:
    def write(self, text: str) -> None:
        sys.stderr.write(text)

    def close(self) -> None:
        sys.stderr.flush()
