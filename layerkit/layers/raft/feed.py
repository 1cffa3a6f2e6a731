"""Between the log and the state machine: commands go in, and committed entries come out."""

from __future__ import annotations

from layerkit import StoreError
from layerkit.notices import Stalled

from .events import Committed, NextCommitted
from .log import Kind
from .membership import Membership
from .replication import Leading
from .server import Role, Server
from .snapshots import Snapshots
from .wire import Forward

#: Bytes of entries that the state machine is given at a time.
MAX_HANDED = 64 * 1024
#: Seconds between notices of a full log.
FULL_NOTICE_PERIOD = 30.0


class Feed:
    def __init__(
        self, server: Server, leading: Leading, snapshots: Snapshots, membership: Membership
    ) -> None:
        self._server, self._leading = server, leading
        self._snapshots, self._membership = snapshots, membership
        #: The state machine's call for more, while there is none.
        self._wanted: NextCommitted | None = None
        self._next_full_notice = 0.0
        server.on_commit.append(self.hand_committed)

    def propose(self, data: bytes) -> None:
        server = self._server
        if server.role is Role.FOLLOWER and server.leader is not None:
            server.send(server.leader, Forward(data))
        else:
            self.append(data)

    def append(self, data: bytes) -> None:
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

    def want(self, call: NextCommitted) -> None:
        self._wanted = call
        self._snapshots.note_applied(call.applied)
        self.hand_committed()

    def hand_committed(self) -> None:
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
