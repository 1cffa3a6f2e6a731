"""The `raft` layer: its parameters, and which part of the server gets each event."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit import (
    STOP,
    ChannelClose,
    ChannelInit,
    ConfigError,
    Context,
    Duration,
    Layer,
    Message,
    Size,
    Stop,
    down,
    events,
    param,
    up,
)
from layerkit.events import ListVoters, RemoveVoter, SetVoterCount
from layerkit.properties import ORDERED, RELIABLE, UNICAST, Property

from . import wire
from .events import (
    Compact,
    NextCommitted,
    Propose,
    ReadIndex,
    Searching,
    Standing,
)
from .membership import MAX_VOTERS
from .mesh import MESH, RELAYING
from .process import Process
from .server import Role

CONSENSUS = Property(
    "consensus", "The members agree on a log, which is on disk.", once=True, sees=Message
)


@attrs.define
class Raft(Layer):
    """Agrees on a log by Raft, and keeps it in the channel's `data=` directory.

    A directory is a voter. Of the processes that name one directory, the one with its lock votes,
    and another takes over if that one dies. An entry is committed once a majority of the voters
    have it on disk.
    """

    provides = (
        wire.Status,
        wire.RequestVote,
        wire.Vote,
        wire.TimeoutNow,
        wire.AppendEntries,
        wire.Appended,
        wire.AppendRefused,
        wire.InstallSnapshot,
        wire.ChunkTaken,
        wire.Forward,
        wire.Question,
        wire.Answer,
        Standing,
    )
    gives = (CONSENSUS,)
    needs = (MESH, RELIABLE, ORDERED, UNICAST)
    excludes = RELAYING
    hides = ()
    shareable = False
    store_use = "if free"

    voters: int | None = param(
        None,
        "how many directories vote in a new group; 1 by default with `local:` or no `join`",
        least=1,
        most=MAX_VOTERS,
    )
    heartbeat: Duration = param(0.1, "the time between the leader's heartbeats", least=0.001)
    election_timeout: Duration = param(
        1.0, "a voter stands for election after once to twice this much silence", least=0.01
    )
    snapshot_after: Size = param(
        2 * 2**20, "bytes of log that cause a snapshot; at least the last one's size", least=1
    )
    max_log: Size = param(
        256 * 2**20, "bytes of log at which commands wait; at least four snapshots", least=1024
    )
    observer: bool = param(False, "take no part in the group, and only pass on operators' calls")

    _process: Process = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        if self.election_timeout < 2 * self.heartbeat:
            raise ValueError("`election_timeout` must be at least twice `heartbeat`")

    @up(ChannelInit)
    def open(self, event: ChannelInit, ctx: Context) -> None:
        self._process = Process(ctx, self)

    @down(events.Introduce)
    def introduce(self, event: events.Introduce, ctx: Context) -> None:
        self._process.roster.meta = event.meta

    @down(events.Seeking)
    def start(self, event: events.Seeking, ctx: Context) -> None:
        process = self._process
        is_local = all(each.startswith("local:") for each in event.entries)
        if self.voters is None and not is_local and not self.observer:
            raise ConfigError(
                f"`{ctx.name}.voters` must say how many data directories vote, since `join` may "
                f'reach other machines: for three, give settings={{"{ctx.name}.voters": 3}}'
            )
        process.founding.size = self.voters or 1
        process.claim_directory()
        process.review()

    def stats(self) -> dict[str, Any]:
        if not hasattr(self, "_process"):
            return {}
        server = self._process.server
        holders, log = server.holders(), server.log
        is_leader = server.role is Role.LEADER
        replicas = self._process.membership.describe()["replicas"] if is_leader else []
        followers = server.followers.items()
        return {
            "role": server.role.value,
            "term": server.term,
            "leader": server.leader,
            "group": server.group,
            "directory": server.directory,
            "voters": [holders.get(each, each) for each in log.configuration.voters],
            "lag": {each["address"]: each["lag"] for each in replicas if each["address"]},
            "suspected": [peer for peer, each in followers if not server.is_responsive(each)],
            "obstacle": self._process.obstacle(),
            "commit": server.commit,
            "last_index": log.last_index,
            "snapshot_index": log.snapshot.index,
            "log_bytes": log.size(log.base, log.last_index),
        }

    # Peers

    @up(events.LinkUp)
    def linked(self, event: events.LinkUp, ctx: Context) -> None:
        process = self._process
        process.roster.unlink(event.peer)
        process.roster.links[event.peer] = None
        process.review()

    @up(events.LinkDown)
    def unlinked(self, event: events.LinkDown, ctx: Context) -> None:
        process = self._process
        if event.peer in process.roster.links:
            process.roster.unlink(event.peer)
            process.review()
            process.try_takeover()

    @up(events.Suspect)
    def suspected(self, event: events.Suspect, ctx: Context) -> None:
        process = self._process
        if event.peer == process.server.leader and process.server.role is Role.FOLLOWER:
            process.leader_lost()

    @up(wire.Status)
    def status(self, event: wire.Status, ctx: Context) -> Stop:
        process = self._process
        if event.source in process.roster.links:
            process.roster.links[event.source] = event
            process.review()
        return STOP

    @up(Searching)
    def searching(self, event: Searching, ctx: Context) -> Stop:
        self._process.untried = event.addresses
        self._process.review()
        return STOP

    # Raft's events

    @up(wire.RequestVote)
    def request_vote(self, event: wire.RequestVote, ctx: Context) -> Stop:
        process = self._process
        if (peer := process.sender(event)) and process.join_group_of(peer):
            process.election.vote_requested(event, peer, process.server.peers[peer].directory)
        return STOP

    @up(wire.Vote)
    def vote(self, event: wire.Vote, ctx: Context) -> Stop:
        process = self._process
        if peer := process.sender(event):
            process.election.vote_received(event, process.server.peers[peer].directory)
        return STOP

    @up(wire.AppendEntries, wire.InstallSnapshot, wire.TimeoutNow)
    def from_leader(self, event: wire.Rpc, ctx: Context) -> Stop:
        process = self._process
        server = process.server
        if not (peer := process.sender(event)) or not process.join_group_of(peer):
            return STOP
        if event.term < server.term:
            server.send(peer, wire.AppendRefused(server.term, 0, 0, 0))
            return STOP
        server.become(Role.FOLLOWER, peer, event.term)
        process.election.leader_spoke()
        if isinstance(event, wire.AppendEntries):
            process.following.append_entries(event, peer)
        elif isinstance(event, wire.InstallSnapshot):
            process.snapshots.chunk_arrived(event, peer)
        else:
            process.election.timeout_now()
        return STOP

    @up(wire.Appended, wire.AppendRefused, wire.ChunkTaken)
    def from_follower(self, event: wire.Rpc, ctx: Context) -> Stop:
        process = self._process
        server = process.server
        if not (peer := process.sender(event)):
            return STOP
        if event.term > server.term:
            process.election.follow(event.term)
        elif event.term < server.term or peer not in server.followers:
            ctx.drop(event, "stale")
        elif isinstance(event, wire.Appended):
            process.leading.appended(event, peer)
        elif isinstance(event, wire.AppendRefused):
            process.leading.refused(event, peer)
        elif isinstance(event, wire.ChunkTaken):
            process.snapshots.chunk_taken(event, peer)
        return STOP

    @up(wire.Forward)
    def forwarded(self, event: wire.Forward, ctx: Context) -> Stop:
        if self._process.sender(event):
            self._process.feed.append(event.data)
        return STOP

    @up(wire.Question)
    def question(self, event: wire.Question, ctx: Context) -> Stop:
        if peer := self._process.sender(event):
            self._process.questions.asked(event, peer)
        return STOP

    @up(wire.Answer)
    def answer(self, event: wire.Answer, ctx: Context) -> Stop:
        if self._process.sender(event):
            self._process.questions.answered(event)
        return STOP

    # The state machine

    @down(Propose)
    def propose(self, event: Propose, ctx: Context) -> Stop:
        self._process.feed.propose(event.data)
        return STOP

    @down(NextCommitted)
    def next_committed(self, call: NextCommitted, ctx: Context) -> Stop:
        self._process.feed.want(call)
        return STOP

    @down(Compact)
    def compact(self, event: Compact, ctx: Context) -> Stop:
        self._process.snapshots.take(event.index, event.snapshot)
        return STOP

    @down(ReadIndex)
    def read_index(self, call: ReadIndex, ctx: Context) -> Stop:
        self._process.questions.ask(call, "read")
        return STOP

    # The operator

    @down(ListVoters)
    def list_voters(self, call: ListVoters, ctx: Context) -> Stop:
        self._process.questions.ask(call, "list")
        return STOP

    @down(RemoveVoter)
    def remove_voter(self, call: RemoveVoter, ctx: Context) -> Stop:
        if not isinstance(call.directory, str):
            raise TypeError(f"a directory's id is text, not {call.directory!r:.80}")
        self._process.questions.ask(call, "remove", call.directory)
        return STOP

    @down(SetVoterCount)
    def set_voter_count(self, call: SetVoterCount, ctx: Context) -> Stop:
        if type(call.count) is not int or not 1 <= call.count <= MAX_VOTERS:
            raise ValueError(f"the count of voters is from 1 to {MAX_VOTERS}, not {call.count!r}")
        self._process.questions.ask(call, "resize", call.count)
        return STOP

    @down(events.Leaving)
    def leave(self, event: events.Leaving, ctx: Context) -> None:
        process = self._process
        process.server.is_leaving = True
        if process.server.role is Role.LEADER:
            hold = ctx.hold_close("handing over the leadership")
            ctx.after(min(event.seconds / 2, self.election_timeout), hold.release)
            process.election.hand_over(hold.release)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        """The transport ends its links next, and takes no more events."""
        if hasattr(self, "_process"):
            self._process.server.is_leaving, self._process.server.peers = True, {}
            self._process.roster.links.clear()
