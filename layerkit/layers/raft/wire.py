"""What Raft servers send to each other. A link keeps the order, and loses events only if it breaks.
So the last `Status` from a peer says for which group and directory its later events speak."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit import Sendable

#: No honest term comes near this, and a term near 2**64 could not be raised.
MAX_TERM = 2**62


@attrs.define
class Status(Sendable):
    """Sent first on each link, and again whenever a field changes."""

    wire_name = "raft.status"
    is_control = True

    incarnation: int
    meta: bytes
    #: The ids of its group and of the directory whose lock it has, if it has them.
    group: str | None
    directory: str | None
    #: Before there is a group: its `voters` setting, and the directory that it wants as founder.
    size: int
    founder: str | None
    is_observer: bool


@attrs.define
class Rpc(Sendable):
    """An event of Raft proper, which carries its sender's term."""

    is_control = True

    term: int


@attrs.define
class RequestVote(Rpc):
    """In a pre-vote (9.6), `term` is the one in which the sender would stand."""

    wire_name = "raft.request-vote"

    last_index: int
    last_term: int
    is_pre_vote: bool
    #: Whether the leader has asked for this election, so that voters need not protect it.
    is_transfer: bool


@attrs.define
class Vote(Rpc):
    """A granted pre-vote repeats the term that was asked for."""

    wire_name = "raft.vote"

    is_pre_vote: bool
    is_granted: bool


@attrs.define
class TimeoutNow(Rpc):
    """From a leader that hands over (3.10): start an election at once."""

    wire_name = "raft.timeout-now"


@attrs.define
class AppendEntries(Rpc):
    wire_name = "raft.append"

    previous_index: int
    previous_term: int
    entries: list[tuple[int, float, int, bytes]]
    commit: int
    #: The leader's count of its heartbeats. A follower answers each new round at once.
    round: int


@attrs.define
class Appended(Rpc):
    """The sender's log equals the leader's up to `agreed`, and is on its disk up to `match`."""

    wire_name = "raft.appended"

    match: int
    agreed: int
    round: int


@attrs.define
class AppendRefused(Rpc):
    """The sender lacks the entry at `previous_index`. The logs may agree up to `hint`."""

    wire_name = "raft.append-refused"

    previous_index: int
    hint: int
    round: int


@attrs.define
class InstallSnapshot(Rpc):
    """One chunk of the snapshot that `header` describes."""

    wire_name = "raft.snapshot"

    header: bytes
    number: int
    chunk: bytes


@attrs.define
class ChunkTaken(Rpc):
    wire_name = "raft.chunk-taken"

    index: int
    number: int


@attrs.define
class Forward(Sendable):
    """Commands for the leader to append. Their client sends them again if they are lost."""

    wire_name = "raft.forward"
    is_control = True

    data: bytes


@attrs.define
class Question(Sendable):
    """A request that only the leader can answer: for a read index, or from an operator."""

    wire_name = "raft.question"
    is_control = True

    number: int
    kind: str
    argument: str | int | None


@attrs.define
class Answer(Sendable):
    wire_name = "raft.answer"
    is_control = True

    number: int
    value: Any
    refusal: str | None
