"""What a simulated machine offers to the layers that run on it."""

from __future__ import annotations

import errno
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from layerkit.kernel import ConfigError
from layerkit.kernel.runtime import (
    DatagramHandler,
    DatagramOptions,
    Sink,
    StreamHandler,
    StreamOptions,
)
from layerkit.wire import address as addresses

from .datagrams import SimSocket
from .disk import OpenDisk
from .folders import SimFolder
from .streams import SimListener, SimStream
from .world import Machine, World

#: The least and the most seconds that a piece of `work` takes.
WORK_TIME = 0.0001, 0.005
#: The wall clock at the start of every simulation: 2020-01-01.
EPOCH = 1_577_836_800.0

_LOG = logging.getLogger("layerkit.sim")
_LOG.addHandler(logging.NullHandler())  # A thousand nodes' notices are for those who ask.


class Host(Machine):
    """The `Runtime` of one simulated node."""

    log = _LOG

    def __init__(self, world: World, listen: str | None, advertise: str | None) -> None:
        super().__init__(world, listen, advertise)
        #: Has an item while a function given to `work` runs. Its length stands for the number of
        #: the thread, so such a function can no more use a context than it could on real sockets.
        self._working: list[None] = []

    def wall_time(self) -> float:
        return EPOCH + self.clock.now + self.clock_offset

    def entropy(self, size: int) -> bytes:
        return self.world.entropy.randbytes(size)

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

    def own_addresses(self, bound: str) -> list[str]:
        if addresses.is_wildcard(bound):
            return [addresses.join(self.own_host(False), addresses.split(bound)[1])]
        return [bound]

    def exposed(self, address: str) -> bool:
        return False

    def read_file(self, path: str, limit: int) -> bytes:
        """Real files can be read, such as those with keys. One that has been appended to in this
        simulation has only what was appended."""
        own = self.world.files.get(path)
        if (Path(path).stat().st_size if own is None else len(own)) > limit:
            raise OSError(errno.EFBIG, f"larger than {limit} bytes", path)
        return Path(path).read_bytes() if own is None else bytes(own)

    def append_file(self, path: str) -> Sink:
        if path == "-":
            return self.open_log(path)
        return _SimFile(self.world.files.setdefault(path, bytearray()))

    def open_log(self, path: str) -> Sink:
        return _Appender(path)

    def environment(self, name: str) -> str | None:
        return os.environ.get(name)

    def load(self) -> tuple[float, float]:
        return self.machine_load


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
