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
    Malformed,
    Message,
    Sendable,
    Size,
    Stop,
    StoreError,
    down,
    events,
    param,
    up,
)
from layerkit.events import ListVoters, RemoveVoter, SetVoterCount
from layerkit.notices import Stalled
from layerkit.properties import ORDERED, RELIABLE, UNICAST, Property

from . import directory, wire
from .election import Election
from .events import (
    Committed,
    Compact,
    NextCommitted,
    Propose,
    ReadIndex,
    Searching,
    Standing,
)
from .founding import Founding
from .log import Kind
from .membership import MAX_VOTERS, Membership
from .mesh import MESH, RELAYING
from .questions import Questions
from .reads import Reads
from .replication import Following, Leading
from .roster import Roster
from .server import Role, Server
from .snapshots import Snapshots

CONSENSUS = Property(
    "consensus", "The members agree on a log, which is on disk.", once=True, sees=Message
)
#: Bytes of entries that the state machine is given at a time.
MAX_HANDED = 64 * 1024
#: Seconds between notices of a full log.
FULL_NOTICE_PERIOD = 30.0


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

    _server: Server = attrs.field(init=False)
    _election: Election = attrs.field(init=False)
    _snapshots: Snapshots = attrs.field(init=False)
    _leading: Leading = attrs.field(init=False)
    _following: Following = attrs.field(init=False)
    _questions: Questions = attrs.field(init=False)
    _membership: Membership = attrs.field(init=False)
    _founding: Founding = attrs.field(init=False)
    _roster: Roster = attrs.field(init=False)
    #: What `mesh` has not tried yet. None until the contacts are known.
    _untried: tuple[str, ...] | None = attrs.field(default=None, init=False)
    #: The state machine's call for more, while there is none.
    _wanted: NextCommitted | None = attrs.field(default=None, init=False)
    _standing: Standing | None = attrs.field(default=None, init=False)
    #: Whether it has tried for the directory's lock with success, whatever came of reading it.
    _has_lock: bool = attrs.field(default=False, init=False)
    _next_full_notice: float = attrs.field(default=0.0, init=False)

    def __attrs_post_init__(self) -> None:
        if self.election_timeout < 2 * self.heartbeat:
            raise ValueError("`election_timeout` must be at least twice `heartbeat`")

    @up(ChannelInit)
    def open(self, event: ChannelInit, ctx: Context) -> None:
        server = self._server = Server(ctx, self)
        self._election, self._snapshots = Election(server), Snapshots(server)
        self._leading = Leading(server, self._snapshots)
        self._following = Following(server, self._snapshots)
        self._questions = Questions(server)
        Reads(server, self._leading, self._questions)
        self._membership = Membership(server, self._leading, self._election, self._questions)
        self._founding = Founding(server)
        self._roster = Roster(server, self._founding)
        server.log.on_synced = self._synced
        server.on_change.append(lambda: ctx.soon(self._report))
        server.on_commit.append(self._hand_committed)
        self._leading.on_answer.append(self._election.continue_handover)
        ctx.every(self.heartbeat, self._tick)

    @down(events.Introduce)
    def introduce(self, event: events.Introduce, ctx: Context) -> None:
        self._roster.meta = event.meta

    @down(events.Seeking)
    def start(self, event: events.Seeking, ctx: Context) -> None:
        is_local = all(each.startswith("local:") for each in event.entries)
        if self.voters is None and not is_local and not self.observer:
            raise ConfigError(
                f"`{ctx.name}.voters` must say how many data directories vote, since `join` may "
                f'reach other machines: for three, give settings={{"{ctx.name}.voters": 3}}'
            )
        self._founding.size = self.voters or 1
        self._claim_directory()
        self._review()

    def stats(self) -> dict[str, Any]:
        if (server := getattr(self, "_server", None)) is None:
            return {}
        holders, log = server.holders(), server.log
        is_leader = server.role is Role.LEADER
        replicas = self._membership.describe()["replicas"] if is_leader else []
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
            "obstacle": self._obstacle(),
            "commit": server.commit,
            "last_index": log.last_index,
            "snapshot_index": log.snapshot.index,
            "log_bytes": log.size(log.base, log.last_index),
        }

    # The directory

    def _tick(self) -> None:
        self._try_takeover()
        self._election.tick()
        self._questions.repeat(older_than=2 * self.election_timeout)
        if self._server.role is Role.LEADER:
            self._leading.heartbeat()
            self._snapshots.tick()
            self._membership.advance()
        self._election.continue_handover()

    def _try_takeover(self) -> None:
        try:
            if self._claim_directory():
                self._review()
        except StoreError as error:
            self._server.ctx.up(events.Ended(error))

    def _claim_directory(self) -> bool:
        """If the lock is free, take the directory's log in place of the one in memory."""
        server, ctx = self._server, self._server.ctx
        if self._has_lock or self.observer or server.is_leaving or not ctx.claim_store():
            return False
        self._has_lock, stored = True, directory.read(ctx)
        if None not in (server.group, stored.group) and stored.group != server.group:
            raise StoreError(
                f"data: the directory belongs to the group {stored.group}, and this process has "
                f"joined {server.group}: correct `data` or `join`, and start it again"
            )
        server.log.on_synced, stored.log.on_synced = bool, self._synced
        server.directory, server.group = stored.directory, stored.group or server.group
        server.log, server.commit = stored.log, stored.log.snapshot.index
        if stored.term >= server.term:
            server.term, server.voted_for = stored.term, stored.voted_for
        self._snapshots.use_directory(stored.slot)
        self._following.reset()
        # This sync also covers what a killed holder had written and not yet synced. Peers hear of
        # the directory only after it, so that no configuration names an id that can be lost.
        self._roster.is_silent = True
        server.save(then=self._directory_saved)
        server.become(Role.FOLLOWER)
        self._hand_committed()
        return True

    def _directory_saved(self) -> None:
        self._roster.is_silent = False
        self._review()
        self._election.stand_soon()

    def _synced(self) -> None:
        self._leading.advance_commit()
        self._following.confirm()

    # Peers

    @up(events.LinkUp)
    def linked(self, event: events.LinkUp, ctx: Context) -> None:
        self._roster.unlink(event.peer)
        self._roster.links[event.peer] = None
        self._review()

    @up(events.LinkDown)
    def unlinked(self, event: events.LinkDown, ctx: Context) -> None:
        if event.peer in self._roster.links:
            self._roster.unlink(event.peer)
            self._review()
            self._try_takeover()

    @up(events.Suspect)
    def suspected(self, event: events.Suspect, ctx: Context) -> None:
        if event.peer == self._server.leader and self._server.role is Role.FOLLOWER:
            self._leader_lost()

    @up(wire.Status)
    def status(self, event: wire.Status, ctx: Context) -> Stop:
        if event.source in self._roster.links:
            self._roster.links[event.source] = event
            self._review()
        return STOP

    @up(Searching)
    def searching(self, event: Searching, ctx: Context) -> Stop:
        self._untried = event.addresses
        self._review()
        return STOP

    def _review(self) -> None:
        """The peers have changed, or this process's own group or directory has."""
        server, roster = self._server, self._roster
        before, server.peers = server.peers, roster.admitted()
        if self._untried is not None:
            silent = (peer for peer, status in roster.links.items() if status is None)
            self._founding.awaited = (*self._untried, *silent)
        if not roster.is_silent and self._founding.review():
            self._election.leader_spoke()
        roster.announce()
        for peer in [each for each in before if each not in server.peers]:
            self._leading.remove_follower(peer)
            if peer == server.leader:
                self._leader_lost()
        for peer, status in server.peers.items():
            if peer in before and before[peer].directory == status.directory:
                continue
            if server.role is Role.LEADER:
                self._leading.add_follower(peer)
            elif server.leader is None and server.group is not None:
                self._election.stand_soon()
        server.ctx.soon(self._report)

    def _leader_lost(self) -> None:
        self._server.become(Role.FOLLOWER)
        self._election.stand_soon()

    def _report(self) -> None:
        server, roster = self._server, self._roster
        members = {server.ctx.address: (roster.incarnation, roster.meta)}
        for peer, status in server.peers.items():
            if not status.is_observer:
                members[peer] = status.incarnation, status.meta
        standing = Standing(server.term, server.leader, members, self._obstacle())
        if standing != self._standing:
            self._standing = standing
            server.ctx.up(standing)

    def _obstacle(self) -> str | None:
        server, voters = self._server, self._server.log.configuration
        if server.leader is not None:
            return None
        holders = server.holders()
        if server.group is None:
            reason = self._founding.obstacle()
        elif voters.is_majority(holders) or not voters.voters:
            reason = "no leader has been elected"
        else:
            present = sum(each in holders for each in voters.voters)
            reason = f"{present} of the {len(voters.voters)} voters can be reached: no majority"
        for peer, objection in list(self._roster.refused.items())[:1]:
            reason += f"; {peer} is refused, because {objection}"
        return reason

    # Raft's events

    def _sender(self, event: Sendable) -> str | None:
        """The event's source, if this process speaks Raft with it."""
        if isinstance(event, wire.Rpc) and not 0 <= event.term < wire.MAX_TERM:
            raise Malformed("its term is out of range")
        if event.source in self._server.peers and not self._roster.is_silent:
            return event.source
        self._server.ctx.drop(event, "stranger")
        return None

    def _join_group_of(self, peer: str) -> bool:
        """A process with no group joins the first whose leader or candidate turns to it."""
        server = self._server
        if server.group is None and (group := server.peers[peer].group) is not None:
            server.group = group
            server.save()
            self._review()
        return server.group is not None and server.peers[peer].group == server.group

    @up(wire.RequestVote)
    def request_vote(self, event: wire.RequestVote, ctx: Context) -> Stop:
        if (peer := self._sender(event)) and self._join_group_of(peer):
            self._election.vote_requested(event, peer, self._server.peers[peer].directory)
        return STOP

    @up(wire.Vote)
    def vote(self, event: wire.Vote, ctx: Context) -> Stop:
        if peer := self._sender(event):
            self._election.vote_received(event, self._server.peers[peer].directory)
        return STOP

    @up(wire.AppendEntries, wire.InstallSnapshot, wire.TimeoutNow)
    def from_leader(self, event: wire.Rpc, ctx: Context) -> Stop:
        server = self._server
        if not (peer := self._sender(event)) or not self._join_group_of(peer):
            return STOP
        if event.term < server.term:
            server.send(peer, wire.AppendRefused(server.term, 0, 0, 0))
            return STOP
        server.become(Role.FOLLOWER, peer, event.term)
        self._election.leader_spoke()
        if isinstance(event, wire.AppendEntries):
            self._following.append_entries(event, peer)
        elif isinstance(event, wire.InstallSnapshot):
            self._snapshots.chunk_arrived(event, peer)
        else:
            self._election.timeout_now()
        return STOP

    @up(wire.Appended, wire.AppendRefused, wire.ChunkTaken)
    def from_follower(self, event: wire.Rpc, ctx: Context) -> Stop:
        server = self._server
        if not (peer := self._sender(event)):
            return STOP
        if event.term > server.term:
            self._election.follow(event.term)
        elif event.term < server.term or peer not in server.followers:
            ctx.drop(event, "stale")
        elif isinstance(event, wire.Appended):
            self._leading.appended(event, peer)
        elif isinstance(event, wire.AppendRefused):
            self._leading.refused(event, peer)
        elif isinstance(event, wire.ChunkTaken):
            self._snapshots.chunk_taken(event, peer)
        return STOP

    @up(wire.Forward)
    def forwarded(self, event: wire.Forward, ctx: Context) -> Stop:
        if self._sender(event):
            self._append(event.data)
        return STOP

    @up(wire.Question)
    def question(self, event: wire.Question, ctx: Context) -> Stop:
        if peer := self._sender(event):
            self._questions.asked(event, peer)
        return STOP

    @up(wire.Answer)
    def answer(self, event: wire.Answer, ctx: Context) -> Stop:
        if self._sender(event):
            self._questions.answered(event)
        return STOP

    # The state machine

    @down(Propose)
    def propose(self, event: Propose, ctx: Context) -> Stop:
        server = self._server
        if server.role is Role.FOLLOWER and server.leader is not None:
            server.send(server.leader, wire.Forward(event.data))
        else:
            self._append(event.data)
        return STOP

    def _append(self, data: bytes) -> None:
        """A client sends its commands again if they are dropped here."""
        server, ctx = self._server, self._server.ctx
        if server.role is not Role.LEADER or not self._membership.accepts_commands:
            ctx.drop(None, "not_leader")
        elif server.log_size < server.log_limit:
            self._leading.append(Kind.COMMANDS, data)
        else:
            ctx.drop(None, "log_full")
            if ctx.now >= self._next_full_notice:
                self._next_full_notice = ctx.now + FULL_NOTICE_PERIOD
                idle = round(max(0.0, ctx.wall_time - server.log.last.time))
                reason = (
                    f"the log has reached `{ctx.name}.max_log` and no snapshot has trimmed it: "
                    "give `state=`, and see that its callbacks keep up"
                )
                ctx.notify(Stalled(idle, reason))

    @down(NextCommitted)
    def next_committed(self, call: NextCommitted, ctx: Context) -> Stop:
        self._wanted = call
        self._snapshots.note_applied(call.applied)
        self._hand_committed()
        return STOP

    def _hand_committed(self) -> None:
        call, server, log = self._wanted, self._server, self._server.log
        if call is None or server.commit <= call.applied:
            return
        self._wanted = None
        if call.applied >= log.base:
            entries = log.entries(call.applied, server.commit, MAX_HANDED)
            index = call.applied + len(entries)
            call.succeed(Committed(index, entries, None, self._snapshots.is_due(index)))
            return
        try:
            call.succeed(Committed(log.snapshot.index, [], self._snapshots.read()))
        except StoreError as error:
            call.fail(error)

    @down(Compact)
    def compact(self, event: Compact, ctx: Context) -> Stop:
        self._snapshots.take(event.index, event.snapshot)
        return STOP

    @down(ReadIndex)
    def read_index(self, call: ReadIndex, ctx: Context) -> Stop:
        self._questions.ask(call, "read")
        return STOP

    # The operator

    @down(ListVoters)
    def list_voters(self, call: ListVoters, ctx: Context) -> Stop:
        self._questions.ask(call, "list")
        return STOP

    @down(RemoveVoter)
    def remove_voter(self, call: RemoveVoter, ctx: Context) -> Stop:
        if not isinstance(call.directory, str):
            raise TypeError(f"a directory's id is text, not {call.directory!r:.80}")
        self._questions.ask(call, "remove", call.directory)
        return STOP

    @down(SetVoterCount)
    def set_voter_count(self, call: SetVoterCount, ctx: Context) -> Stop:
        if type(call.count) is not int or not 1 <= call.count <= MAX_VOTERS:
            raise ValueError(f"the count of voters is from 1 to {MAX_VOTERS}, not {call.count!r}")
        self._questions.ask(call, "resize", call.count)
        return STOP

    @down(events.Leaving)
    def leave(self, event: events.Leaving, ctx: Context) -> None:
        self._server.is_leaving = True
        if self._server.role is Role.LEADER:
            hold = ctx.hold_close("handing over the leadership")
            ctx.after(min(event.seconds / 2, self.election_timeout), hold.release)
            self._election.hand_over(hold.release)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        """The transport ends its links next, and takes no more events."""
        if hasattr(self, "_roster"):
            self._server.is_leaving, self._server.peers = True, {}
            self._roster.links.clear()
