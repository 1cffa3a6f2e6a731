"""Log replication (3.5), with pipelining, and the leader's own write made in parallel (10.2)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from layerkit import Malformed

from .log import Entry, Kind
from .server import Mode, Progress, Role, Server
from .snapshots import Snapshots
from .wire import Appended, AppendEntries, AppendRefused

#: Bytes of entries in one event, and under way to one follower.
MAX_APPEND, MAX_IN_FLIGHT = 128 * 1024, 512 * 1024


class Leading:
    """The leader's side."""

    def __init__(self, server: Server, snapshots: Snapshots) -> None:
        self._server, self._snapshots, self._ctx = server, snapshots, server.ctx
        #: The number of the last heartbeat.
        self.round = 0
        #: Called after each answer of a follower.
        self.on_answer: list[Callable[[], object]] = []
        self._is_send_due = False
        server.on_change.append(self._role_changed)

    def _role_changed(self) -> None:
        server = self._server
        server.followers.clear()
        if server.role is Role.LEADER:
            for peer in server.peers:
                self.add_follower(peer, heard=self._ctx.now)
            self.append(Kind.NO_OP)

    def add_follower(self, peer: str, heard: float = float("-inf")) -> None:
        server, status = self._server, self._server.peers[peer]
        self.remove_follower(peer)
        mode = Mode.OBSERVE if status.is_observer else Mode.PROBE
        server.followers[peer] = Progress(status.directory, mode, server.log.last_index, heard)
        self.round += 1
        self._send_heartbeat(peer, server.followers[peer])

    def remove_follower(self, peer: str) -> None:
        self._server.followers.pop(peer, None)
        self._snapshots.forget(peer)

    # Sending

    def append(self, kind: Kind, data: bytes = b"") -> None:
        self._server.append(kind, data)
        self._send_soon()

    def heartbeat(self) -> None:
        self.round += 1
        for peer, follower in self._server.followers.items():
            self._send_heartbeat(peer, follower)

    def _send_heartbeat(self, peer: str, follower: Progress) -> None:
        if follower.mode in (Mode.PROBE, Mode.PIPELINE) and follower.sent < self._server.log.base:
            self._snapshots.send(peer, follower)
        if follower.mode in (Mode.PROBE, Mode.PIPELINE):
            self._send(peer, follower, [])
        else:  # Every log agrees at index 0.
            self._server.send(peer, AppendEntries(self._server.term, 0, 0, [], 0, self.round))

    def _send_soon(self) -> None:
        """All that is appended or committed in one turn goes out together."""
        if not self._is_send_due:
            self._is_send_due = True
            self._ctx.soon(self._send_news)

    def _send_news(self) -> None:
        self._is_send_due, server, log = False, self._server, self._server.log
        for peer, follower in server.followers.items():
            if follower.mode is not Mode.PIPELINE:
                continue
            if follower.sent < log.base:
                self._snapshots.send(peer, follower)
                continue
            while follower.sent < log.last_index and (
                log.size(max(follower.match, log.base), follower.sent) < MAX_IN_FLIGHT
            ):
                self._send(peer, follower, log.entries(follower.sent, log.last_index, MAX_APPEND))
            if follower.commit < min(server.commit, follower.sent):
                self._send(peer, follower, [])

    def _send(self, peer: str, follower: Progress, entries: list[Entry]) -> None:
        server, previous = self._server, follower.sent
        follower.sent += len(entries)
        follower.commit = min(server.commit, follower.sent)
        term = server.log.term_at(previous) or 0
        rows: list[Any] = list(map(tuple, entries))
        event = AppendEntries(server.term, previous, term, rows, server.commit, self.round)
        server.send(peer, event)

    # The answers

    def appended(self, event: Appended, peer: str) -> None:
        server, follower = self._server, self._server.followers[peer]
        if max(event.match, event.agreed) > server.log.last_index or event.round > self.round:
            raise Malformed("it confirmed what was never sent")
        follower.match = max(follower.match, event.match)
        if (follower.mode is Mode.PROBE and event.agreed >= follower.sent) or (
            follower.mode is Mode.SNAPSHOT and self._snapshots.is_finished(peer, event.agreed)
        ):
            follower.mode, follower.sent = Mode.PIPELINE, event.agreed
        elif follower.mode is Mode.PIPELINE:
            follower.sent = max(follower.sent, event.agreed)
        if follower.match >= server.commit:
            follower.is_catching_up = False
        self._heard(follower, event.round)
        self.advance_commit()
        self._send_soon()

    def refused(self, event: AppendRefused, peer: str) -> None:
        follower = self._server.followers[peer]
        is_stale = event.previous_index <= follower.match or (
            follower.mode is Mode.PROBE and event.previous_index != follower.sent
        )
        if follower.mode in (Mode.PROBE, Mode.PIPELINE) and not is_stale:
            follower.mode = Mode.PROBE
            follower.sent = max(0, min(event.hint, event.previous_index - 1, follower.sent))
            self.round += 1
            self._send_heartbeat(peer, follower)
        self._heard(follower, min(event.round, self.round))

    def _heard(self, follower: Progress, round: int) -> None:
        follower.heard, follower.round = self._ctx.now, max(follower.round, round)
        for listener in self.on_answer:
            listener()

    def advance_commit(self) -> None:
        server = self._server
        if server.role is not Role.LEADER:
            return
        stored = {each.directory: each.match for each in server.followers.values()}
        index = server.log.configuration.agreed(stored | {server.directory: server.log.synced})
        if index > server.commit and self._may_commit(index):
            server.commit_through(index)
            self._send_soon()

    def _may_commit(self, index: int) -> bool:
        """An entry of an earlier term can still be overwritten, although a majority has it. It is
        committed only along with one of the leader's own term (3.6.2)."""
        return self._server.log.term_at(index) == self._server.term


class Following:
    """The follower's side."""

    def __init__(self, server: Server, snapshots: Snapshots) -> None:
        self._server = server
        #: The log is known to equal the present leader's up to this index.
        self._agreed = 0
        #: The last heartbeat round that has come, and the last index that has been confirmed.
        self._round = self._confirmed = 0
        server.on_change.append(self.reset)
        snapshots.on_installed = self.confirm

    def reset(self) -> None:
        self._agreed = self._round = self._confirmed = 0

    def append_entries(self, event: AppendEntries, leader: str) -> None:
        server, log = self._server, self._server.log
        is_new_round, self._round = event.round > self._round, max(self._round, event.round)
        previous, entries = event.previous_index, event.entries
        if log.size(log.snapshot.index, server.commit) > 2 * server.log_limit:
            # The application is not keeping up. Until it has, this is only a heartbeat.
            server.ctx.drop(None, "log_full", len(entries))
            previous, entries = 0, []
        if previous > log.base and log.term_at(previous) != event.previous_term:
            hint = min(previous - 1, log.last_index_up_to(event.previous_term))
            if previous <= log.last_index:  # Skip back over the whole term that conflicts.
                hint = min(hint, log.last_index_up_to((log.term_at(previous) or 0) - 1))
            hint = max(hint, server.commit)
            server.send(leader, AppendRefused(server.term, previous, hint, self._round))
            return
        known = 0
        for index, entry in enumerate(entries, previous + 1):
            if index > log.base and log.term_at(index) != entry[0]:
                break
            known += 1
        if known < len(entries):
            if previous + known < server.commit:
                raise Malformed("the leader's log conflicts with a committed entry")
            log.append(previous + known, [Entry(*each) for each in entries[known:]])
        self._agreed = max(self._agreed, previous + len(entries))
        server.commit_through(min(event.commit, self._agreed))
        self.confirm(is_asked=is_new_round)

    def confirm(self, *, is_asked: bool = False) -> None:
        """Tell the leader how much of its log is on this disk, if that is news or it has asked."""
        server = self._server
        self._agreed = max(self._agreed, server.commit)  # Every leader has what is committed.
        match = self._safe_index()
        if server.role is Role.FOLLOWER and server.leader and (is_asked or match > self._confirmed):
            self._confirmed = match
            server.send(server.leader, Appended(server.term, match, self._agreed, self._round))

    def _safe_index(self) -> int:
        return min(self._agreed, self._server.log.synced)
