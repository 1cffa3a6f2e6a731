"""Runs: consecutive messages without keys, which are kept, sent and delivered as one `Data`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import attrs

from layerkit.kernel import Context, Malformed, declarations
from layerkit.toolkit.history import OVERHEAD
from layerkit.wire.codec import pack, unpack

from ..wire import Data

#: The most bytes and messages of a run, and the bytes that frame each message and the whole.
MAX_BYTES, MAX_COUNT, FRAMING = 8 * 1024, 256, 3
#: A buffer holds at least this many runs, since it evicts whole ones.
RUNS_IN_BUFFER = 64


def link_limit(ctx: Context) -> int:
    """The bytes of the largest run that the layers below carry."""
    below = [(each.name, each.session.layer) for each in ctx.bound.contexts[ctx.position + 1 :]]
    return min(MAX_BYTES, declarations.payload_limit(below))


def bodies_of(run: Data) -> list[bytes]:
    """Raises `Malformed`."""
    if run.key is not None or run.count > MAX_COUNT or len(run.body) > MAX_BYTES:
        raise Malformed("not a run of messages")
    if len(bodies := _unpack_bodies(run.body)) != run.count:
        raise Malformed("a run does not have its count of messages")
    return bodies


def part_of(run: Data, number: int) -> Data:
    """The run's message with this number, by itself."""
    return attrs.evolve(run, number=number, body=bodies_of(run)[number - run.number], count=1)


@functools.lru_cache(maxsize=16)
def _unpack_bodies(body: bytes) -> list[bytes]:
    bodies = unpack(body)
    if type(bodies) is not list or {*map(type, bodies)} != {bytes}:
        raise Malformed("not a run of messages")
    return bodies


class RunGatherer:
    """At the producer, the first message of a turn of the loop goes on at once. Later ones go on
    together at its end. `produce(key, body, produced, count)` takes each message or run."""

    def __init__(
        self,
        ctx: Context,
        buffer_limit: int,
        produce: Callable[[str | None, bytes, float, int], None],
    ) -> None:
        self._ctx, self._produce = ctx, produce
        share = buffer_limit // RUNS_IN_BUFFER
        self._max_bytes = min(link_limit(ctx), share // 2) - FRAMING
        self._max_count = min(MAX_COUNT, share // 2 // OVERHEAD)
        self._is_open = False
        self._bodies: list[bytes] = []
        self._size, self._begun_at = 0, 0.0

    def send(self, key: str | None, body: bytes) -> None:
        if key is None and self.append((body,), len(body)):
            return
        self.flush()
        if self._is_open and key is None and len(body) < self._max_bytes // 2:
            self._bodies, self._size = [body], len(body) + FRAMING
            self._begun_at = self._ctx.wall_time
            return
        if not self._is_open:
            self._is_open = True
            self._ctx.after(0, self._end_turn)
        self._produce(key, body, self._ctx.wall_time, 1)

    def append(self, bodies: Sequence[bytes], size: int) -> bool:
        """Add them to the run that has been begun, if there is one and it has room."""
        count, size = len(self._bodies) + len(bodies), self._size + size + FRAMING * len(bodies)
        if not self._bodies or size > self._max_bytes or count > self._max_count:
            return False
        self._bodies += bodies
        self._size = size
        return True

    def flush(self) -> None:
        if bodies := self._bodies:
            self._bodies = []
            body = bodies[0] if len(bodies) == 1 else pack(bodies)
            self._produce(None, body, self._begun_at, len(bodies))

    def _end_turn(self) -> None:
        self.flush()
        self._is_open = False
