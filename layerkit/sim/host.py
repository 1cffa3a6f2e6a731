"""One incarnation of one simulated machine."""

from __future__ import annotations

import errno
import logging
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import ListenError
from layerkit.kernel.runtime import (
    DatagramHandler,
    DatagramOptions,
    Sink,
    StreamHandler,
    StreamOptions,
)
from layerkit.wire import address as addresses

from .clock import Call
from .datagrams import SimSocket
from .disk import OpenDisk
from .folders import SimFolder
from .network import Packet
from .streams import SimListener, SimStream
from .world import World

#: The least and the most seconds that a piece of `work` takes.
WORK_TIME = 0.0001, 0.005
#: The wall clock at the start of every simulation: 2020-01-01.
EPOCH = 1_577_836_800.0

_LOG = logging.getLogger("layerkit.sim")
_LOG.addHandler(logging.NullHandler())  # A thousand nodes' notices are for those who ask.


class Host:
    """The `Runtime` of one simulated node, from its start to its crash. A restart makes a new one,
    which takes over the machine's place in the network and its traffic counts."""

    log = _LOG

    def __init__(self, world: World, listen: str | None, advertise: str | None) -> None:
        self.world, self.clock, self.network = world, world.clock, world.network
        self.strict = world.strict
        self.random = world.random(f"host/{next(world.incarnations)}")
        self._advertise = advertise
        self.address = advertise or listen or ""
        self.alive = True
        #: Has an item while a function given to `work` runs. Its length stands for the number of
        #: the thread, so such a function can no more use a context than it could on real sockets.
        self._working: list[None] = []
        self._disks: list[OpenDisk] = []
        #: While its process is stopped: when it goes on, and the bytes of datagrams that wait.
        self.frozen_until = 0.0
        self.unread_bytes = 0
        self.listeners: dict[str, SimListener] = {}
        self.sockets: dict[str, SimSocket] = {}
        #: The network's own bookkeeping: when each of the machine's parts is next free.
        self.sending_until = self.receiving_until = self.busy_until = 0.0
        self.clock_offset = 0.0
        self.machine_load = (0.0, 0.0)
        before = world.hosts.get(self.address)
        self.index: int = next(world.indexes) if before is None else before.index
        #: Bit/s, in place of the network's own bandwidth.
        self.throttle: float | None = None if before is None else before.throttle
        self.bytes_sent: int = 0 if before is None else before.bytes_sent
        self.packets_sent: int = 0 if before is None else before.packets_sent
        #: TCP's bare acknowledgements, which are not among those.
        self.acks_sent: int = 0 if before is None else before.acks_sent

    # For the network

    def count_sent(self, packet: Packet) -> None:
        self.bytes_sent += packet.size
        self.packets_sent += packet.count
        for tap in self.network.taps:
            tap(packet)

    def reaches(self, other: Host) -> bool:
        """Whether no partition or cut lies on the way from this machine to `other`."""
        if (self.index, other.index) in self.world.cuts:
            return False
        if not (sides := self.world.sides):
            return True
        rest = self.world.other_side
        one, two = sides.get(self.index, rest), sides.get(other.index, rest)
        return one is None or two is None or one == two

    def crash(self) -> None:
        self.alive = False
        while self._disks:
            self._disks.pop().crash()

    def freeze(self, seconds: float) -> None:
        """Its timers go off when it goes on, and only then does it read what has come."""

        def thaw() -> None:
            if self.frozen_until == until:
                self.frozen_until, self.unread_bytes = 0.0, 0

        if seconds and (until := self.clock.now + seconds) > self.frozen_until:
            self.frozen_until = until
            self.clock.at(until, thaw)
            self.clock.postpone(self._if_alive, until)

    def when_running(self, function: Callable[[], object]) -> None:
        """Call `function` now, or once a frozen process goes on."""
        if self.frozen_until:
            self.call_later(0, function)
        else:
            function()

    def successor(self) -> Host:
        """The machine that now has this one's address."""
        return self.world.hosts.get(self.address, self)

    def claim(
        self, name: str, table: Callable[[Host], Mapping[str, object]]
    ) -> tuple[str, list[str]]:
        """The address that binding `name` gives, and all those at which it can be reached."""
        bound, names = (name, [name]) if addresses.scheme_of(name) else self._bind_port(name)
        for each in names:
            other = self.world.hosts.get(each)
            mine = other is self and each in table(self)
            theirs = other is not None and other is not self and other.alive
            if mine or (theirs and other and (each in other.listeners or each in other.sockets)):
                refusal = ListenError(f"cannot listen on {name}: the port is already in use")
                refusal.errno = errno.EADDRINUSE
                raise refusal
        self.world.hosts.update(dict.fromkeys(names, self))
        if not self.listeners and not self.sockets:
            self.address = names[0]
        return bound, names

    def _bind_port(self, name: str) -> tuple[str, list[str]]:
        host, port = addresses.split(self.world.look_up(name)[0])
        bound = addresses.join(host, port := port or next(self.world.free_ports))
        names = [bound]
        if addresses.is_wildcard(bound):
            names = [addresses.join(self.own_host(False), port)]
        if self._advertise is not None:  # As if a port were forwarded.
            host, advertised_port = addresses.split(self._advertise)
            names.insert(0, addresses.join(host, advertised_port or port))
        return bound, names

    # The runtime interface

    def now(self) -> float:
        return self.clock.now

    def wall_time(self) -> float:
        return EPOCH + self.clock.now + self.clock_offset

    def entropy(self, size: int) -> bytes:
        return self.world.entropy.randbytes(size)

    def call_later(self, delay: float, function: Callable[[], object]) -> Call:
        if self.frozen_until:
            time = max(self.clock.now + delay, self.frozen_until)
            return self.clock.at(time, self._if_alive, function)
        if not delay:
            return self.clock.soon(self._if_alive, function)
        return self.clock.at(self.clock.now + delay, self._if_alive, function)

    def call_from_thread(self, function: Callable[[], object]) -> None:
        self.call_later(0, function)

    @property
    def thread_id(self) -> Callable[[], int]:
        return self._working.__len__

    def is_own_thread(self) -> bool:
        return not self._working

    def work(
        self, function: Callable[[], Any], done: Callable[[Any, BaseException | None], object]
    ) -> None:
        def apart() -> Any:
            self._working.append(None)
            try:
                return function()
            finally:
                self._working.pop()

        self.call_later(self.random.uniform(*WORK_TIME), lambda: self.off_loop(apart, done))

    def open_disk(self, path: str) -> OpenDisk | None:
        if (opened := self.world.disk(path)._open(self.call_later)) is not None:
            self._disks = [*(each for each in self._disks if each.is_open), opened]
        return opened

    def listen(
        self, address: str, accept: Callable[[], StreamHandler], options: StreamOptions
    ) -> SimListener:
        if options.tls is not None:
            raise ConfigError("TLS works on real sockets only: in the simulator, use `secure`")
        return SimListener(self, address, accept, options)

    def connect(self, address: str, handler: StreamHandler, options: StreamOptions) -> SimStream:
        stream = SimStream(self, handler, options)
        self.resolve(address, stream.dial)
        return stream

    def bind(self, address: str, handler: DatagramHandler, options: DatagramOptions) -> SimSocket:
        return SimSocket(self, address, handler, options)

    def resolve(self, address: str, done: Callable[[list[str]], object]) -> None:
        self.call_later(0, lambda: done(self.world.look_up(address)))

    def hops(self, address: str, done: Callable[[int | None], object]) -> None:
        target = self.world.hosts.get(self.world.look_up(address)[0])
        if target is None or not target.alive or not self.reaches(target):
            self.call_later(0, lambda: done(None))
        else:
            count = self.network.hops(self, target)
            self.call_later(2 * self.network.delay(self, target), lambda: done(count))

    def off_loop(
        self, work: Callable[[], Any], done: Callable[[Any, BaseException | None], object]
    ) -> None:
        def run() -> None:
            try:
                result = work()
            except Exception as error:
                done(None, error)
            else:
                done(result, None)

        self.call_later(0, run)

    def folder(self, place: str, *, private: bool) -> SimFolder:
        return SimFolder(self, place, private=private)

    def own_host(self, ipv6: bool) -> str:
        return f"host{self.index}"

    def own_addresses(self, bound: str) -> list[str]:
        if addresses.is_wildcard(bound):
            return [addresses.join(self.own_host(False), addresses.split(bound)[1])]
        return [bound]

    def exposed(self, address: str) -> bool:
        return False

    def read_file(self, path: str, limit: int) -> bytes:
        """Real files can be read, such as those with keys. One that this machine has appended to
        has only what it appended."""
        own = self.world.files.get((self.index, path))
        if (Path(path).stat().st_size if own is None else len(own)) > limit:
            raise OSError(errno.EFBIG, f"larger than {limit} bytes", path)
        return Path(path).read_bytes() if own is None else bytes(own)

    def append_file(self, path: str) -> Sink:
        if path == "-":
            return self.open_log(path)
        return _SimFile(self.world.files.setdefault((self.index, path), bytearray()))

    def open_log(self, path: str) -> Sink:
        return _Appender(path)

    def environment(self, name: str) -> str | None:
        return os.environ.get(name)

    def load(self) -> tuple[float, float]:
        return self.machine_load

    def _if_alive(self, function: Callable[[], object]) -> None:
        if self.alive:
            function()


class _SimFile:
    def __init__(self, content: bytearray) -> None:
        self._content = content

    def write(self, text: str) -> None:
        self._content += text.encode()

    def close(self) -> None:
        pass


class _Appender:
    """Holds no descriptor, since there may be thousands of nodes and a crash closes nothing."""

    def __init__(self, path: str) -> None:
        self._path = path
        self.write("")

    def write(self, text: str) -> None:
        if self._path == "-":
            sys.stderr.write(text)
            return
        with open(self._path, "a", encoding="utf-8") as file:
            file.write(text)

    def close(self) -> None:
        pass
