"""Changes of the voters, one at a time (4.1): on an operator's command, or to fill a vacancy."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import attrs

from layerkit import Rejected

from .election import Election
from .log import Configuration, Kind
from .questions import Questions, Reply
from .replication import MAX_IN_FLIGHT, Leading
from .server import Mode, Role, Server

MAX_VOTERS = 15
#: How many removed directories a configuration remembers, and how many commands may wait.
MAX_REMOVED, MAX_WAITING = 64, 64

#: Returns the configuration that a command wants, given the present one. Raises `Rejected`.
Change = Callable[[Configuration], Configuration]


class Membership:
    def __init__(
        self, server: Server, leading: Leading, election: Election, questions: Questions
    ) -> None:
        self._server, self._leading, self._election = server, leading, election
        #: Each command stays here until the committed configuration is as it wants.
        self._commands: deque[tuple[Change, Reply]] = deque()
        self._is_stepping_down = False
        questions.handlers["list"] = lambda _, reply: reply(self.describe(), None)
        questions.handlers["remove"] = lambda given, reply: self._queue(self._remove, given, reply)
        questions.handlers["resize"] = lambda given, reply: self._queue(self._resize, given, reply)
        server.on_change.append(self._role_changed)
        server.on_commit.append(self._committed)

    def _role_changed(self) -> None:
        self._commands.clear()
        self._is_stepping_down = False

    def _committed(self) -> None:
        if self._commands:
            self._server.ctx.soon(self.advance)

    @property
    def accepts_commands(self) -> bool:
        return not (self._is_stepping_down or self._server.is_leaving)

    def _queue(self, change: Callable[..., Configuration], argument: Any, reply: Reply) -> None:
        if len(self._commands) >= MAX_WAITING:
            reply(None, "too many changes of the voters are waiting")
        else:
            self._commands.append((lambda present: change(present, argument), reply))
            self.advance()

    def advance(self) -> None:
        """Make the next change. The last one must be committed, and so must an entry of this term,
        or else a change by an earlier leader could still take effect beside this one."""
        server = self._server
        if server.role is not Role.LEADER or not self.accepts_commands:
            return
        index, present = server.log.configurations[-1]
        if index > server.commit or not server.has_committed_in_term:
            return
        wanted = self._commanded(present)
        if server.directory not in present.voters:  # It has removed itself (4.2.2).
            self._is_stepping_down = True
            self._election.hand_over(lambda: server.ctx.soon(self._step_down))
        elif wanted := wanted or self._with_vacancy_filled(present):
            server.ctx.count("voter_changes")
            self._leading.append(Kind.CONFIGURATION, wanted.encode())

    def _step_down(self) -> None:
        if self._is_stepping_down:
            self._election.follow(self._server.term)

    def _commanded(self, present: Configuration) -> Configuration | None:
        while self._commands:
            change, reply = self._commands[0]
            try:
                if (wanted := change(present)) != present:
                    return wanted
                reply(None, None)
            except Rejected as refusal:
                reply(None, str(refusal))
            self._commands.popleft()
        return None

    def _remove(self, present: Configuration, directory: Any) -> Configuration:
        if directory in present.removed:
            return present
        if directory not in present.voters:
            raise Rejected(f"{directory} is no voter; the voters are {', '.join(present.voters)}")
        voters = tuple(each for each in present.voters if each != directory)
        wanted = Configuration(voters, present.size, (*present.removed, directory)[-MAX_REMOVED:])
        if not wanted.is_majority(self._server.responsive_directories()):
            raise Rejected(
                f"without {directory}, no majority of the voters would be answering: "
                "remove one that is absent, or add a voter first"
            )
        return wanted

    def _resize(self, present: Configuration, size: Any) -> Configuration:
        if type(size) is not int or not 1 <= size <= MAX_VOTERS:
            raise Rejected(f"the count of voters is from 1 to {MAX_VOTERS}, not {size!r}")
        return attrs.evolve(present, size=size)

    def _with_vacancy_filled(self, present: Configuration) -> Configuration | None:
        """A standby gets a vote only once it has caught up, so that commits go on (4.2.1)."""
        server, log = self._server, self._server.log
        for each in server.followers.values() if len(present.voters) < present.size else ():
            if each.directory is None or each.directory in present.voters + present.removed:
                continue
            is_current = each.mode is Mode.PIPELINE and each.match >= max(log.base, 1)
            is_close = is_current and log.size(each.match, log.last_index) <= MAX_IN_FLIGHT
            if is_close and server.is_responsive(each):
                return attrs.evolve(present, voters=(*present.voters, each.directory))
        return None

    def describe(self) -> dict[str, Any]:
        """On the leader: the answer to `ListVoters`. A lag is in entries, behind the commit."""

        def row(address: str | None, directory: str | None, match: int | None) -> dict[str, Any]:
            role = "voter" if directory in present.voters else "standby" if directory else "replica"
            role = "removed" if directory in present.removed else role
            lag = None if match is None else max(0, server.commit - match)
            return {"address": address, "directory": directory, "role": role, "lag": lag}

        server, present = self._server, self._server.log.configuration
        followers = [each for each in server.followers.items() if each[1].mode is not Mode.OBSERVE]
        holders = server.holders()
        return {
            "group": server.group,
            "term": server.term,
            "leader": server.leader,
            "commit": server.commit,
            "size": present.size,
            "replicas": [
                row(server.ctx.address, server.directory, server.log.synced),
                *(row(peer, each.directory, each.match) for peer, each in followers),
                *(row(None, each, None) for each in present.voters if each not in holders),
            ],
        }
