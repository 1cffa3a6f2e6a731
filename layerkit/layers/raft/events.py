"""The events between this package's layers."""

from __future__ import annotations

import attrs

from layerkit import Call, Event

from .log import Entry


@attrs.define
class Propose(Event):
    """Down: try to get these commands into the log. They may be lost, or appended twice."""

    data: bytes


@attrs.define
class ReadIndex(Call[int]):
    """Down: answer with an index that no entry committed before this call exceeds (6.4)."""


@attrs.frozen
class Committed:
    """What comes next for the state machine, up to `index`: some entries, or else a snapshot."""

    index: int
    entries: list[Entry]
    snapshot: bytes | None = None
    #: Whether the log is long enough to be worth a snapshot after these entries.
    wants_snapshot: bool = False


@attrs.define
class NextCommitted(Call[Committed]):
    """Down: answer once something after the index `applied` is committed."""

    applied: int


@attrs.define
class Compact(Event):
    """Down: this is the state after the entry at `index`, so the log up to it can go."""

    index: int
    snapshot: bytes


@attrs.define
class Standing(Event):
    """Up: the term, the leader or the members have changed."""

    term: int
    leader: str | None
    #: The incarnation and the encoded `meta` of each member, by its address.
    members: dict[str, tuple[int, bytes]]
    #: Why there is no leader.
    obstacle: str | None


@attrs.define
class Searching(Event):
    """Up, from `mesh`: these addresses have neither answered nor failed yet."""

    addresses: tuple[str, ...]
