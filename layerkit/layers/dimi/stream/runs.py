"""Runs: consecutive messages without keys, which are kept, sent and delivered as one `Data`."""

from __future__ import annotations

import functools

import attrs

from layerkit.kernel import Context, Malformed
from layerkit.layers.common.groups import limit_below
from layerkit.toolkit.history import OVERHEAD
from layerkit.wire.batches import FRAMING
from layerkit.wire.codec import unpack

from ..wire import Data

#: The most bytes and messages of a run.
MAX_BYTES, MAX_COUNT = 8 * 1024, 256
#: A buffer holds at least this many runs, since it evicts whole ones.
RUNS_IN_BUFFER = 64


def link_limit(ctx: Context) -> int:
    """The bytes of the largest run that the layers below carry."""
    return min(MAX_BYTES, limit_below(ctx))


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


def limits(ctx: Context, buffer_limit: int) -> tuple[int, int]:
    """The most bytes and messages of one of the producer's runs."""
    half_share = buffer_limit // RUNS_IN_BUFFER // 2
    return min(link_limit(ctx), half_share) - FRAMING, min(MAX_COUNT, half_share // OVERHEAD)
