"""One process of a group: its parts, the directory that it may take over, and its peers."""

from __future__ import annotations

from layerkit import Context, Malformed, Sendable, StoreError, events

from . import directory, wire
from .election import Election
from .events import Standing
from .feed import Feed
from .founding import Founding
from .membership import Membership
from .questions import Questions
from .reads import Reads
from .replication import Following, Leading
from .roster import Roster
from .server import Role, Server, Settings
from .snapshots import Snapshots


class Process:
    def __init__(self, ctx: Context, settings: Settings) -> None:
        server = self.server = Server(ctx, settings)
        self.election, self.snapshots = Election(server), Snapshots(server)
        self.leading = Leading(server, self.snapshots)
        self.following = Following(server, self.snapshots)
        self.questions = Questions(server)
        self.reads = Reads(server, self.leading, self.questions)
        self.membership = Membership(server, self.leading, self.election, self.questions)
        self.feed = Feed(server, self.leading, self.snapshots, self.membership)
        self.founding = Founding(server)
        self.roster = Roster(server, self.founding)
        #: What `mesh` has not tried yet. None until the contacts are known.
        self.untried: tuple[str, ...] | None = None
        self._standing: Standing | None = None
        #: Whether it has got the directory's lock, whatever came of reading the directory.
        self._has_lock = False
        server.log.on_synced = self._synced
        server.on_change.append(lambda: ctx.soon(self._report))
        self.leading.on_answer.append(self.election.continue_handover)
        ctx.every(settings.heartbeat, self._tick)

    def _tick(self) -> None:
        self.try_takeover()
        self.election.tick()
        self.questions.repeat(older_than=2 * self.server.settings.election_timeout)
        if self.server.role is Role.LEADER:
            self.leading.heartbeat()
            self.snapshots.tick()
            self.membership.advance()
        self.election.continue_handover()

    def _synced(self) -> None:
        self.leading.advance_commit()
        self.following.confirm()

    # The directory

    def try_takeover(self) -> None:
        try:
            if self.claim_directory():
                self.review()
        except StoreError as error:
            self.server.ctx.up(events.Ended(error))

    def claim_directory(self) -> bool:
        """If the lock is free, take the directory's log in place of the one in memory."""
        server, ctx = self.server, self.server.ctx
        if self._has_lock or server.settings.observer or server.is_leaving or not ctx.claim_store():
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
        self.snapshots.use_directory(stored.slot)
        self.following.reset()
        # This sync also covers what a killed holder had written and not yet synced. Peers hear of
        # the directory only after it, so that no configuration names an id that can be lost.
        self.roster.is_silent = True
        server.save(then=self._directory_saved)
        server.become(Role.FOLLOWER)
        self.feed.hand_committed()
        return True

    def _directory_saved(self) -> None:
        self.roster.is_silent = False
        self.review()
        self.election.stand_soon()

    # Peers

    def sender(self, event: Sendable) -> str | None:
        """The event's source, if this process speaks Raft with it."""
        if isinstance(event, wire.Rpc) and not 0 <= event.term < wire.MAX_TERM:
            raise Malformed("its term is out of range")
        if event.source in self.server.peers and not self.roster.is_silent:
            return event.source
        self.server.ctx.drop(event, "stranger")
        return None

    def join_group_of(self, peer: str) -> bool:
        """A process with no group joins the first whose leader or candidate turns to it."""
        server = self.server
        if server.group is None and (group := server.peers[peer].group) is not None:
            server.group = group
            server.save()
            self.review()
        return server.group is not None and server.peers[peer].group == server.group

    def review(self) -> None:
        """The peers have changed, or this process's own group or directory has."""
        server, roster = self.server, self.roster
        before, server.peers = server.peers, roster.admitted()
        if self.untried is not None:
            silent = (peer for peer, status in roster.links.items() if status is None)
            self.founding.awaited = (*self.untried, *silent)
        if not roster.is_silent and self.founding.review():
            self.election.leader_spoke()
        roster.announce()
        for peer in [each for each in before if each not in server.peers]:
            self.leading.remove_follower(peer)
            if peer == server.leader:
                self.leader_lost()
        for peer, status in server.peers.items():
            if peer in before and before[peer].directory == status.directory:
                continue
            if server.role is Role.LEADER:
                self.leading.add_follower(peer)
            elif server.leader is None and server.group is not None:
                self.election.stand_soon()
        server.ctx.soon(self._report)

    def leader_lost(self) -> None:
        self.server.become(Role.FOLLOWER)
        self.election.stand_soon()

    # What the state machine is told

    def _report(self) -> None:
        server, roster = self.server, self.roster
        members = {server.ctx.address: (roster.incarnation, roster.meta)}
        for peer, status in server.peers.items():
            if not status.is_observer:
                members[peer] = status.incarnation, status.meta
        standing = Standing(server.term, server.leader, members, self.obstacle())
        if standing != self._standing:
            self._standing = standing
            server.ctx.up(standing)

    def obstacle(self) -> str | None:
        server, voters = self.server, self.server.log.configuration
        if server.leader is not None:
            return None
        holders = server.holders()
        if server.group is None:
            reason = self.founding.obstacle()
        elif voters.is_majority(holders) or not voters.voters:
            reason = "no leader has been elected"
        else:
            present = sum(each in holders for each in voters.voters)
            reason = f"{present} of the {len(voters.voters)} voters can be reached: no majority"
        for peer, objection in list(self.roster.refused.items())[:1]:
            reason += f"; {peer} is refused, because {objection}"
        return reason
