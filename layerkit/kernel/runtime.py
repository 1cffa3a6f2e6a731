"""All that layers can ask of the world. Real sockets and the simulator both implement it.

A runtime never calls back from inside one of these methods, except for `StreamHandler.stalled`.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from random import Random
from typing import Any, Protocol

import attrs


class Cancellable(Protocol):
    def cancel(self) -> None: ...


class Closable(Protocol):
    def close(self) -> None: ...


@attrs.frozen
class Tls:
    """Paths of PEM files: this node's certificate and key, and who may sign its peers'."""

    certificate: str
    key: str
    authority: str


@attrs.frozen
class StreamOptions:
    #: Bytes that the operating system may buffer in each direction; None leaves it to choose.
    buffer: int | None = None
    tls: Tls | None = None
    #: Called with a counter's name and a sentence, when this machine is at fault.
    on_fault: Callable[[str, str], object] | None = attrs.field(default=None, eq=False)


class Stream(Protocol):
    """One end of a reliable byte stream."""

    #: The other end's numeric address, once connected.
    remote: str

    def write(self, data: bytes) -> None: ...

    def close(self) -> None:
        """Send what was written, then close. The handler hears nothing more."""

    def abort(self) -> None:
        """Close now, or give up connecting. The handler hears nothing more."""


class StreamHandler(Protocol):
    def connected(self, stream: Stream) -> None: ...

    def received(self, data: bytes) -> None: ...

    def stalled(self) -> None:
        """The stream took the last write, but wants no more until `drained`."""

    def drained(self) -> None: ...

    def lost(self, reason: str) -> None:
        """The stream ended, or could not be made."""


class Listener(Closable, Protocol):
    #: The numeric address that is bound, with the real port.
    address: str


@attrs.frozen
class DatagramOptions:
    #: An IP broadcast or multicast address to which `send(data, None)` goes.
    group: str | None = None
    #: Whether to report datagrams for others, on a medium where they can be heard.
    overhear: bool = False
    #: The host that the node announces, which picks the interface for a wildcard's `group`.
    announced: str | None = None


class DatagramSocket(Listener, Protocol):
    #: Whether the link retries and reports what it could not deliver, as a radio does.
    reports_failure: bool
    #: Whether `send(data, None)` reaches the neighbours: on a radio, or with a `group`.
    broadcasts: bool

    @property
    def waiting(self) -> int:
        """Datagrams that wait for the interface, and that closing would discard."""

    def is_literal(self, name: str) -> bool:
        """Whether `send` takes this address as it is, with no need to `resolve` it."""

    def send(self, data: bytes, to: str | None) -> None: ...


class DatagramHandler(Protocol):
    def received(self, data: bytes, source: str) -> None: ...

    def overheard(self, data: bytes, source: str, to: str) -> None: ...

    def failed(self, data: bytes, to: str | None, reason: str) -> None:
        """The datagram was not sent, or the link gave up on it."""

    def overflowed(self, data: bytes, to: str | None) -> None:
        """The datagram was not sent, because too much already waits for the interface."""


class Sink(Closable, Protocol):
    def write(self, text: str) -> None: ...


#: Seconds for which a node's file in a folder stands without being renewed.
LEASE = 15.0


@attrs.frozen
class Lease:
    """What a node says of itself in a folder."""

    address: str
    channels: frozenset[str]


@attrs.frozen
class Listing:
    #: Those of the other nodes that are alive.
    leases: list[Lease]
    #: The files that are newly ignored, by reason: `junk`, `stale` or `loopback`.
    ignored: dict[str, int]


class Folder(Closable, Protocol):
    """A place where nodes find each other. Closing it withdraws this node's lease."""

    def exchange(
        self,
        lease: Lease | None,
        done: Callable[[Any, BaseException | None], object],
        *,
        wait: bool = False,
    ) -> Listing | None:
        """Publish or renew `lease`, then read the folder, and call `done` with the `Listing` or the
        error. With `wait`, a prompt listing is returned instead, and a prompt `OSError` raised."""


#: One change to a data directory: a table, a key, and its new value or None to delete it.
Change = tuple[str, bytes, bytes | None]


class Disk(Closable, Protocol):
    """A data directory whose lock this channel holds. Reads may not show writes that have not been
    synced, and raise `StoreError`. Closing it syncs what is left, and releases the lock."""

    def get(self, table: str, key: bytes) -> bytes | None: ...

    def scan(
        self, table: str, start: bytes, stop: bytes, limit: int | None, reverse: bool
    ) -> list[tuple[bytes, bytes]]: ...

    def append(self, changes: list[Change]) -> None:
        """Add one write, which a crash keeps whole or not at all, and only with those before it."""

    def sync(self, done: Callable[[str | None], object]) -> None:
        """Make all writes so far durable. Then call `done` with None, or with what went wrong.
        Only one sync is under way at a time."""


class Runtime(Protocol):
    """One node's clock, timers, randomness, sockets, files and machine."""

    random: Random
    log: logging.Logger
    #: Whether a failing handler should end the run, as it does in tests.
    strict: bool

    def now(self) -> float:
        """Seconds on a clock that never steps."""

    def wall_time(self) -> float:
        """Seconds since 1970, on a clock that may step."""

    def entropy(self, size: int) -> bytes:
        """Bytes fit for keys and nonces."""

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable:
        """A delay of zero means once the input that is ready now has been handled."""

    def call_from_thread(self, function: Callable[[], object]) -> None:
        """Any thread may call this. A layer uses `ctx.threadsafe` instead."""

    @property
    def thread_id(self) -> Callable[[], int]:
        """A fast function that gives a number for the thread that calls it."""

    def is_own_thread(self) -> bool:
        """Whether the thread that calls it may run the node."""

    def work(
        self, function: Callable[[], Any], done: Callable[[Any, BaseException | None], object]
    ) -> None:
        """`off_loop`, in the node's bounded pool of threads. A layer uses `ctx.work` instead."""

    def open_disk(self, path: str) -> Disk | None:
        """The data directory at `path`, or None if another channel has it. Raises `StoreError`."""

    def listen(
        self, address: str, accept: Callable[[], StreamHandler], options: StreamOptions
    ) -> Listener:
        """Listen at `host:port` or `unix:PATH`. `accept()` makes the handler of each stream that
        comes in. Raises `ListenError`."""

    def connect(self, address: str, handler: StreamHandler, options: StreamOptions) -> Stream:
        """Open a stream to `host:port` or `unix:PATH`. A host name is looked up afresh, and each of
        its addresses is tried."""

    def bind(
        self, address: str, handler: DatagramHandler, options: DatagramOptions
    ) -> DatagramSocket:
        """Raises `ListenError`."""

    def resolve(self, address: str, done: Callable[[list[str]], object]) -> None:
        """Calls `done` with the numeric addresses of a name; with none if it has none."""

    def hops(self, address: str, done: Callable[[int | None], object]) -> None:
        """Calls `done` with the network links on the way to a listener, or None if unknown."""

    def off_loop(
        self, work: Callable[[], Any], done: Callable[[Any, BaseException | None], object]
    ) -> None:
        """Runs `work`, which may block, and calls `done` with what it returned or raised."""

    def folder(self, place: str, *, private: bool) -> Folder:
        """The folder at a path, or the `private` one of that name for this user and machine."""

    def own_host(self, ipv6: bool) -> str:
        """An address of this machine to announce in place of a wildcard."""

    def own_addresses(self, bound: str) -> list[str]:
        """The addresses at which a socket that is bound to this one can be reached."""

    def exposed(self, address: str) -> bool:
        """Whether other machines can reach this bound address."""

    def read_file(self, path: str, limit: int) -> bytes:
        """Raises `OSError`, also for a file of more than `limit` bytes."""

    def append_file(self, path: str) -> Sink:
        """Raises `OSError`. In the simulator, what is appended stays in that simulation."""

    def open_log(self, path: str) -> Sink:
        """A real file to append to, also in the simulator. The path `-` is standard error."""

    def environment(self, name: str) -> str | None: ...

    def load(self) -> tuple[float, float]:
        """The shares of this machine's processor and memory that are in use."""
