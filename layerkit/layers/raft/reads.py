"""Linearizable reads without a log entry (6.4). The leader answers with its commit index once a
majority has answered a heartbeat that left after the question came. No clock is trusted."""

from __future__ import annotations

from collections import deque

from .questions import Questions, Reply
from .replication import Leading
from .server import Server

#: Reads that may wait on the leader. A further one is dropped, and its member asks again.
MAX_WAITING = 2**17


class Reads:
    def __init__(self, server: Server, leading: Leading, questions: Questions) -> None:
        self._server, self._leading = server, leading
        #: Each read, with the heartbeat round that will confirm it.
        self._waiting: deque[tuple[int, Reply]] = deque()
        questions.handlers["read"] = self._read
        leading.on_answer.append(self._release)
        server.on_commit.append(self._release)
        server.on_change.append(self._waiting.clear)

    def _read(self, _: object, reply: Reply) -> None:
        if len(self._waiting) >= MAX_WAITING:
            self._server.ctx.drop(None, "too_many_reads")
            return
        round = self._leading.round + 1
        if not self._waiting or self._waiting[-1][0] < round:
            self._server.ctx.soon(self._start_round)
        self._waiting.append((round, reply))

    def _start_round(self) -> None:
        if self._waiting:
            self._leading.heartbeat()
            self._release()

    def _release(self) -> None:
        if self._waiting and self._server.has_committed_in_term:
            confirmed = self._confirmed_round()
            while self._waiting and self._waiting[0][0] <= confirmed:
                self._waiting.popleft()[1](self._server.commit, None)

    def _confirmed_round(self) -> int:
        server = self._server
        rounds = {each.directory: each.round for each in server.followers.values()}
        return server.log.configuration.agreed(rounds | {server.directory: self._leading.round})
