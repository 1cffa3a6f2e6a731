"""Reads a data directory, and changes one that no server is using. `log` has the layout."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit import (
    STOP,
    Call,
    Context,
    Layer,
    Malformed,
    Stop,
    StoreError,
    down,
)
from layerkit.toolkit import checked

from .log import FORMAT, Configuration, Entry, Kind, Log, SnapshotHeader


@attrs.frozen
class Contents:
    directory: str
    group: str | None
    term: int
    voted_for: str | None
    log: Log
    #: Which of the two slots has the snapshot.
    slot: int


def new_id(ctx: Context) -> str:
    return ctx.entropy(6).hex()


def first_term(ctx: Context) -> int:
    """A group's terms start from the clock, in milliseconds. So one that replaces a lost group
    has higher terms, and they can serve as fences."""
    return max(1, int(ctx.wall_time * 1000))


def read(ctx: Context, *, may_be_backup: bool = False) -> Contents:
    """What the directory holds; an empty one gets a new id. Writes nothing. Raises `StoreError`."""
    if (identity := ctx.store.get("identity")) is None and not ctx.store.scan(limit=1):
        return Contents(new_id(ctx), None, 0, None, Log(ctx, is_on_disk=True), 0)
    try:
        if (version := checked(list[Any], identity)[:1]) != [FORMAT]:
            raise StoreError(
                f"data: the directory has a log of format {checked(tuple[int], version)[0]}, and "
                f"this version of layerkit reads format {FORMAT}: upgrade layerkit"
            )
        if ctx.store.get("backup") and not may_be_backup:
            raise StoreError(
                "data: the directory is a backup, which lacks its original's later votes and "
                "entries: found a new group from it with `layerkit durable refound`"
            )
        _, directory, group = checked(tuple[int, str, str | None], identity)
        term, voted_for = checked(tuple[int, str | None], ctx.store.get("vote"))
        log, slot = _read_log(ctx)
        if log.last.term > term:
            raise Malformed("its log is of a later term than its vote")
    except Malformed as error:
        raise damaged(str(error)) from None
    return Contents(directory, group, term, voted_for, log, slot)


def damaged(how: str) -> StoreError:
    return StoreError(
        f"data: the directory is damaged ({how}): move it away to start as a new member, or "
        "found a new group from a backup"
    )


def _read_log(ctx: Context) -> tuple[Log, int]:
    slot, header = 0, SnapshotHeader()
    if (stored := ctx.store.get("snapshot")) is not None:
        slot, encoded = checked(tuple[int, bytes], stored)
        header = SnapshotHeader.decode(encoded)
    log = Log(ctx, is_on_disk=True, snapshot=header)
    for key, row in ctx.store.scan(("log",), ("log", "")):
        if key != ("log", log.last_index + 1):
            raise Malformed(f"entry {log.last_index + 1} is missing")
        log.remember([Entry(*checked(tuple[int, float, int, bytes], row))])
    return log, slot


@attrs.define
class MarkAsBackup(Call[int]):
    """Down: keep this copy of a directory from ever voting. The answer is its last index."""


@attrs.define
class Refound(Call[int]):
    """Down: make this directory the only voter of a new group, which has all of its log. `size`
    is how many should vote; by default, as many as before. The answer is its last index."""

    size: int | None = None


@attrs.define
class Maintenance(Layer):
    """Stands in for `raft`, under its name, to change its table while no server runs."""

    store_use = "required"
    hides = ()

    @down(MarkAsBackup)
    def mark(self, call: MarkAsBackup, ctx: Context) -> Stop:
        last_index = self._read(ctx).log.last_index
        ctx.store.write({"backup": True}, then=lambda: call.succeed(last_index))
        return STOP

    @down(Refound)
    def refound(self, call: Refound, ctx: Context) -> Stop:
        old, directory = self._read(ctx), new_id(ctx)
        log, term = old.log, max(old.term + 1, first_term(ctx))
        voters = Configuration((directory,), call.size or log.configuration.size)
        entry = [term, log.last.time, int(Kind.CONFIGURATION), voters.encode()]
        rows = {
            "identity": [FORMAT, directory, new_id(ctx)],
            "vote": [term, directory],
            ("log", log.last_index + 1): entry,
        }
        ctx.store.write(rows, ["backup"], then=lambda: call.succeed(log.last_index))
        return STOP

    def _read(self, ctx: Context) -> Contents:
        contents = read(ctx, may_be_backup=True)
        if not contents.log.last_index:
            raise StoreError(f"data: the directory has no log of a session named `{ctx.name}`")
        return contents
