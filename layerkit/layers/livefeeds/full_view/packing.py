"""Snapshots and batches: whole for any node, or packed for one that has said that it reads them."""

from __future__ import annotations

import functools

from layerkit.layers.common.compression import deflate, inflate
from layerkit.wire.codec import pack, unpack_as

from ..publication import time_of
from ..view import MemberEntry, MemberView, read_entry
from .wire import AgedVector, ViewBatch, ViewRequest, ViewSnapshot

#: The most bytes to which a packed snapshot or batch may expand.
MAX_UNPACKED = 64 * 2**20


def pack_batch(batch: ViewBatch, short: list[bytes]) -> ViewBatch:
    """A copy with these short entries, deflated if that saves anything."""
    copy, packed = batch.copy(), _deflated(tuple(short))
    copy.entries, copy.packed = ([], packed) if len(packed) < sum(map(len, short)) else (short, b"")
    return copy


def read_batch(batch: ViewBatch, view: MemberView) -> list[MemberEntry] | None:
    """Its entries, which are also put back into it whole. None if it names a filter that this node
    does not have. Raises `Malformed`."""
    given = batch.entries
    if batch.packed:
        given = unpack_as(list[bytes], inflate(batch.packed, MAX_UNPACKED)[0])
    if (entries := view.read_entries(given)) is not None:
        batch.entries, batch.packed = [each.data for each in entries], b""
    return entries


@functools.lru_cache(maxsize=8)
def _deflated(entries: tuple[bytes, ...]) -> bytes:
    return deflate(pack(entries))


def make_snapshot(
    request: ViewRequest, view: MemberView, vector: AgedVector, now: float
) -> ViewSnapshot:
    """A packed one is a delta: it names by digest the filters that the asker has. The rest is
    deflated, since filters resemble each other."""
    gone = [(entry.data, int(now - time)) for entry, time in view.gone.values()]
    if request.known is None:
        return ViewSnapshot([each.data for each in view.ring], gone, vector, to=request.source)
    known = set(request.known)
    entries = [each.short if each.digest in known else each.data for each in view.ring]
    return ViewSnapshot([], [], vector, deflate(pack((entries, gone)), 1), to=request.source)


def read_snapshot(
    snapshot: ViewSnapshot, view: MemberView, now: float
) -> list[tuple[MemberEntry, float]] | None:
    """Departures and then members, each with its time. None if it names a filter that this node
    has forgotten since it asked. Raises `Malformed`."""
    entries, gone = snapshot.entries, snapshot.gone
    if snapshot.packed:
        plain, _ = inflate(snapshot.packed, MAX_UNPACKED)
        entries, gone = unpack_as(tuple[list[bytes], list[tuple[bytes, int]]], plain)
    if (members := view.read_entries(entries)) is None:
        return None
    departures = [(read_entry(data), time_of(age, now)) for data, age in gone]
    return departures + [(each, now) for each in members]
