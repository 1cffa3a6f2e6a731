"""The state that all parts of a Raft server share (figure 3.1), and its changes of role."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any, Protocol

import attrs

from layerkit import Context, Sendable

from .log import FORMAT, Entry, Kind, Log
from .wire import Status


class Role(enum.Enum):
    FOLLOWER = "follower"
    PRE_CANDIDATE = "pre-candidate"
    CANDIDATE = "candidate"
    LEADER = "leader"


class Settings(Protocol):
    heartbeat: float
    election_timeout: float
    snapshot_after: int
    max_log: int
    observer: bool


class Mode(enum.Enum):
    """How the leader sends to a follower."""

    #: It does not know where their logs agree, and sends no entries until it does.
    PROBE = enum.auto()
    #: It sends entries without waiting for the answers.
    PIPELINE = enum.auto()
    #: The follower needs entries that the log no longer has.
    SNAPSHOT = enum.auto()
    #: The peer is an observer, and gets only heartbeats.
    OBSERVE = enum.auto()


@attrs.define
class Progress:
    """What the leader knows of one follower."""

    directory: str | None
    mode: Mode
    #: The index of the last entry that was sent, and of the last that the follower has confirmed.
    sent: int
    #: When it last answered.
    heard: float
    match: int = 0
    #: The last heartbeat round that it has answered, and the last commit index that it was told.
    round: int = 0
    commit: int = 0
    #: True from the start of a snapshot until it has the entries that followed it.
    is_catching_up: bool = False


class Server:
    def __init__(self, ctx: Context, settings: Settings) -> None:
        self.ctx, self.settings = ctx, settings
        # These are on disk, if this process has the directory.
        self.directory: str | None = None
        self.group: str | None = None
        self.term = 0
        self.voted_for: str | None = None
        self.log = Log(ctx)

        self.role = Role.FOLLOWER
        self.leader: str | None = None
        self.commit = 0
        #: The linked processes of this group, or of none yet, by their addresses.
        self.peers: dict[str, Status] = {}
        #: On the leader, one for each of those peers.
        self.followers: dict[str, Progress] = {}
        #: True once the channel closes: it stands in no election, and as leader appends nothing.
        self.is_leaving = False
        #: Called after the term, the role or the leader has changed; and after `commit` has risen.
        self.on_change: list[Callable[[], object]] = []
        self.on_commit: list[Callable[[], object]] = []

    def send(self, peer: str, event: Sendable) -> None:
        if peer in self.peers:
            event.to = peer
            self.ctx.down(event)

    def save(
        self, then: Callable[[], object] | None = None, more: dict[Any, Any] | None = None
    ) -> None:
        """Write the identity, the term and the vote. `then()` comes when all is on disk."""
        identity = [FORMAT, self.directory, self.group]
        rows = {"identity": identity, "vote": [self.term, self.voted_for]}
        self.log.write(rows | (more or {}), then=then)

    def become(self, role: Role, leader: str | None = None, term: int | None = None) -> None:
        if term is not None and term > self.term:
            self.term, self.voted_for = term, None
            self.save()
        elif (role, leader) == (self.role, self.leader):
            return
        self.role, self.leader = role, leader
        for listener in self.on_change:
            listener()

    def append(self, kind: Kind, data: bytes = b"") -> None:
        """On the leader: add an entry of its own."""
        time = max(self.log.last.time, self.ctx.wall_time)
        self.log.append(self.log.last_index, [Entry(self.term, time, kind, data)])

    def commit_through(self, index: int) -> None:
        if index > self.commit:
            self.commit = index
            for listener in self.on_commit:
                listener()

    @property
    def has_committed_in_term(self) -> bool:
        """Until then a new leader does not know all that is committed."""
        return self.log.term_at(self.commit) == self.term

    @property
    def log_limit(self) -> int:
        """The bytes of log after the snapshot at which the leader takes no more commands."""
        return max(self.settings.max_log, 4 * self.log.snapshot.size)

    @property
    def log_size(self) -> int:
        return self.log.size(self.log.snapshot.index, self.log.last_index)

    def is_responsive(self, follower: Progress) -> bool:
        return self.ctx.now - follower.heard <= self.settings.election_timeout

    def responsive_directories(self) -> set[str | None]:
        """On the leader: its own directory, and those whose holders have answered lately."""
        answering = (each for each in self.followers.values() if self.is_responsive(each))
        return {self.directory, *(each.directory for each in answering)}

    def holders(self) -> dict[str, str]:
        """The address of the process that has each directory, as far as links show."""
        found = {each.directory: peer for peer, each in self.peers.items() if each.directory}
        return found | ({self.directory: self.ctx.address} if self.directory else {})
