"""Leader election (3.4), with pre-vote (9.6), a leader that steps down without a majority (6.2),
and leadership transfer (3.10)."""

from __future__ import annotations

from collections.abc import Callable

from layerkit.toolkit import Alarm

from .server import Role, Server
from .wire import RequestVote, TimeoutNow, Vote

#: The share of a heartbeat by which voters stand one after another when the leader's link breaks.
STAGGER = 0.2


class Election:
    def __init__(self, server: Server) -> None:
        self._server, self._ctx = server, server.ctx
        #: The directories that have granted the present pre-vote or vote.
        self._granted: set[str | None] = set()
        self._heard_leader = self._deadline = 0.0
        self._early = Alarm(server.ctx)
        #: While the leader hands over: what to call once it has.
        self._handed_over: Callable[[], object] | None = None
        self._postpone()

    # When to stand

    def tick(self) -> None:
        server = self._server
        if server.role is not Role.LEADER:
            if self._ctx.now >= self._deadline:
                self.campaign()
        elif not server.log.configuration.is_majority(server.responsive_directories()):
            server.become(Role.FOLLOWER)
            self._postpone()

    def leader_spoke(self) -> None:
        self._heard_leader = self._ctx.now
        self._postpone()

    def stand_soon(self) -> None:
        """The leader's link has broken, or a voter has come while there is no leader. Waiting for
        the timeout would gain nothing, and a pre-vote disturbs nobody."""

        def stand() -> None:
            if server.leader is None and server.role is not Role.CANDIDATE:
                self.campaign()

        server, holders = self._server, self._server.holders()
        present = [each for each in server.log.configuration.voters if each in holders]
        place = present.index(server.directory) if server.directory in present else 0
        delay = (place + 0.25) * STAGGER * server.settings.heartbeat if len(present) > 1 else 0
        self._early.ensure(delay, stand)

    def _postpone(self) -> None:
        timeout = self._server.settings.election_timeout
        self._deadline = self._ctx.now + timeout * (1 + self._ctx.random.random())

    def _may_stand(self) -> bool:
        """A voter may be needed as leader until its own removal is committed (4.2.2)."""
        server = self._server
        latest = server.log.configurations[-2:]
        if latest[-1][0] <= server.commit:
            latest = latest[-1:]
        return not server.is_leaving and any(server.directory in each.voters for _, each in latest)

    # Standing

    def campaign(self) -> None:
        server = self._server
        self._postpone()
        if not self._may_stand():
            server.become(Role.FOLLOWER)
            return
        server.become(Role.PRE_CANDIDATE)
        self._canvass(server.term + 1, is_pre_vote=True)

    def _stand(self, *, is_transfer: bool = False) -> None:
        def saved() -> None:
            if server.role is Role.CANDIDATE and server.term == term:
                self._postpone()
                self._canvass(term, is_pre_vote=False, is_transfer=is_transfer)

        server, term = self._server, self._server.term + 1
        self._ctx.count("elections")
        self._granted = set()
        self._deadline = float("inf")  # A slow disk must not make it stand again and again.
        server.become(Role.CANDIDATE, term=term)
        server.voted_for = server.directory
        server.save(then=saved)

    def _canvass(self, term: int, *, is_pre_vote: bool, is_transfer: bool = False) -> None:
        server, log = self._server, self._server.log
        self._granted = set()
        for peer, status in server.peers.items():
            if status.directory in log.configuration.voters:
                request = RequestVote(term, log.last_index, log.last.term, is_pre_vote, is_transfer)
                server.send(peer, request)
        self._count(server.directory)

    def vote_received(self, vote: Vote, directory: str | None) -> None:
        server = self._server
        if vote.is_pre_vote:
            is_current = server.role is Role.PRE_CANDIDATE and vote.term == server.term + 1
        else:
            is_current = server.role is Role.CANDIDATE and vote.term == server.term
        if vote.is_granted and is_current:
            self._count(directory)
        elif not (vote.is_granted and vote.is_pre_vote) and vote.term > server.term:
            self.follow(vote.term)
        elif is_current and not vote.is_granted and not vote.is_pre_vote:
            # The vote may be split, so try again sooner than after a silence.
            pause = server.settings.heartbeat * (1 + 2 * self._ctx.random.random())
            self._deadline = min(self._deadline, self._ctx.now + pause)

    def _count(self, directory: str | None) -> None:
        server = self._server
        self._granted.add(directory)
        if not server.log.configuration.is_majority(self._granted):
            return
        if server.role is Role.PRE_CANDIDATE:
            self._stand()
        else:
            server.become(Role.LEADER, self._ctx.address)

    def follow(self, term: int) -> None:
        """A peer has shown a later term."""
        if self._server.role is not Role.FOLLOWER:
            self._postpone()
        self._server.become(Role.FOLLOWER, term=term)

    # Voting

    def vote_requested(self, request: RequestVote, peer: str, directory: str | None) -> None:
        server, log = self._server, self._server.log
        if server.directory is None or directory is None:
            return
        if self._has_live_leader() and not request.is_transfer:
            return  # A server that has lost touch must not depose a working leader (4.2.3).
        if not request.is_pre_vote and request.term > server.term:
            self.follow(request.term)
        is_free = request.term > server.term or (
            request.term == server.term and server.voted_for in (None, directory)
        )
        is_up_to_date = (request.last_term, request.last_index) >= (log.last.term, log.last_index)
        if not (is_free and is_up_to_date):
            server.send(peer, Vote(server.term, request.is_pre_vote, False))
            if not is_up_to_date:
                self.stand_soon()  # This voter has the better log.
            return
        self._early.cancel()
        if request.is_pre_vote:
            server.send(peer, Vote(request.term, True, True))
        else:
            self._postpone()
            self._grant(peer, directory)

    def _grant(self, peer: str, directory: str) -> None:
        def saved() -> None:
            if peer in server.peers and server.peers[peer].directory == directory:
                server.send(peer, vote)

        server, vote = self._server, Vote(self._server.term, False, True)
        server.voted_for = directory
        server.save(then=saved)

    def _has_live_leader(self) -> bool:
        server = self._server
        is_recent = self._ctx.now - self._heard_leader < server.settings.election_timeout
        return server.role is Role.LEADER or (server.leader is not None and is_recent)

    # Handing over

    def hand_over(self, done: Callable[[], object]) -> None:
        """Make a voter that has the whole log stand at once. Then call `done()`."""
        self._handed_over = done
        self.continue_handover()

    def continue_handover(self) -> None:
        if (done := self._handed_over) is None:
            return
        server = self._server
        heirs = {
            peer: each.match
            for peer, each in server.followers.items()
            if each.directory in server.log.configuration.voters and server.is_responsive(each)
        }
        if heirs:
            heir = max(heirs, key=heirs.__getitem__)
            if heirs[heir] < server.log.last_index:
                return
            server.send(heir, TimeoutNow(server.term))
        self._handed_over = None
        done()

    def timeout_now(self) -> None:
        if self._may_stand():
            self._stand(is_transfer=True)
