"""Log compaction (5.1): when a snapshot is due, how it is stored, and how it travels in chunks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from layerkit import Malformed

from .directory import damaged
from .log import SnapshotHeader
from .server import Mode, Progress, Server
from .wire import ChunkTaken, InstallSnapshot

#: The bytes of a chunk. Two are under way at a time, so heartbeats never wait behind many.
CHUNK, IN_FLIGHT = 256 * 1024, 2
#: Chunks that share one sync.
CHUNKS_PER_SYNC = 8
#: Seconds without an answer after which a transfer starts again.
PATIENCE = 60.0


@attrs.define
class _Transfer:
    header: SnapshotHeader
    moved: float
    sent: int = 0


class Snapshots:
    def __init__(self, server: Server) -> None:
        self._server, self._ctx = server, server.ctx
        #: Called once a leader's snapshot has been installed.
        self.on_installed: Callable[[], object] = bool
        self._slot = 0
        #: The snapshot that is being written, and the one that is arriving.
        self._saving: SnapshotHeader | None = None
        self._arriving: tuple[SnapshotHeader, list[bytes]] | None = None
        self._arriving_term = 0
        #: The bytes of the leader's snapshot, until the state machine has taken them.
        self._received: bytes | None = None
        self._transfers: dict[str, _Transfer] = {}
        #: The index at which the state machine was last asked for a snapshot.
        self._asked = 0
        server.on_change.append(self._role_changed)

    def use_directory(self, slot: int) -> None:
        self._slot, self._saving, self._arriving, self._received = slot, None, None, None
        self._asked = 0

    def _role_changed(self) -> None:
        self._transfers.clear()
        if self._server.term != self._arriving_term:
            self._arriving = None

    # Taking and reading

    @property
    def _threshold(self) -> int:
        """A large state is saved less often, so that snapshots cost no more than the log does."""
        return max(self._server.settings.snapshot_after, self._server.log.snapshot.size)

    def note_applied(self, index: int) -> None:
        """A process with no directory never leads, so it just forgets what it has applied."""
        log = self._server.log
        if index >= log.snapshot.index:
            self._received = None
        is_in_memory = not log.is_on_disk and log.snapshot.index < index <= self._server.commit
        if is_in_memory and log.size(log.snapshot.index, index) >= CHUNK:
            log.compact(log.header_at(index), {}, [], keep=0)

    def is_due(self, index: int) -> bool:
        """Whether to ask for a snapshot at this index. It is not asked for again at once."""
        server, log = self._server, self._server.log
        since = max(log.snapshot.index, self._asked)
        if not log.is_on_disk or self._saving or index <= since:
            return False
        if log.size(since, index) < min(self._threshold, server.log_limit // 2):
            return False
        followers = filter(server.is_responsive, server.followers.values())
        if (
            any(each.is_catching_up for each in followers)
            and server.log_size < server.log_limit / 2
        ):
            return False  # That follower would need the new snapshot too, and never catch up.
        self._asked = index
        return True

    def take(self, index: int, data: bytes) -> None:
        log = self._server.log
        if log.snapshot.index < index <= self._server.commit and self._saving is None:
            chunks = -(-len(data) // CHUNK)
            header = attrs.evolve(log.header_at(index), size=len(data), chunks=chunks)
            self._save(header, data, lambda: self._ctx.count("snapshots_taken"))

    def read(self) -> bytes:
        """The bytes of the log's snapshot."""
        if self._received is not None:
            return self._received
        return b"".join(map(self._chunk, range(self._server.log.snapshot.chunks)))

    def _chunk(self, number: int) -> bytes:
        if not isinstance(chunk := self._ctx.store.get(("chunk", self._slot, number)), bytes):
            raise damaged("a part of its snapshot is missing")
        return chunk

    # Storing

    def _save(self, header: SnapshotHeader, data: bytes, done: Callable[[], object]) -> None:
        """Write the chunks to the spare slot, a few for each sync. Then switch to that slot."""

        def write(first: int) -> None:
            if self._saving is not header or server.log is not log:
                return
            if numbers := range(header.chunks if log.is_on_disk else 0)[first:][:CHUNKS_PER_SYNC]:
                rows = {("chunk", slot, n): data[n * CHUNK : (n + 1) * CHUNK] for n in numbers}
                log.write(rows, then=lambda: write(numbers.stop))
                return
            unused = ["partial", *_chunk_keys(self._slot, log.snapshot.chunks)]
            self._slot, self._saving, self._received = slot, None, None
            keep = self._threshold // 2 if log.is_on_disk else 0
            log.compact(header, {"snapshot": [slot, header.encode()]}, unused, keep)
            done()

        server, log, slot = self._server, self._server.log, 1 - self._slot
        self._saving = header
        if log.is_on_disk:
            abandoned = _chunk_keys(*self._ctx.store.get("partial", (slot, 0)))
            log.write({"partial": [slot, header.chunks]}, abandoned)
        write(0)

    # Sending, on the leader

    def send(self, peer: str, follower: Progress) -> None:
        follower.mode, follower.is_catching_up = Mode.SNAPSHOT, True
        self._ctx.count("snapshots_sent")
        self._transfers[peer] = _Transfer(self._server.log.snapshot, self._ctx.now)
        for _ in range(IN_FLIGHT):
            self._send_chunk(peer)

    def _send_chunk(self, peer: str) -> None:
        transfer = self._transfers[peer]
        if (number := transfer.sent) < transfer.header.chunks:
            transfer.sent += 1
            header, chunk = transfer.header.encode(), self._chunk(number)
            self._server.send(peer, InstallSnapshot(self._server.term, header, number, chunk))

    def chunk_taken(self, event: ChunkTaken, peer: str) -> None:
        transfer = self._transfers.get(peer)
        if transfer is None or transfer.header.index != event.index:
            return
        transfer.moved = self._ctx.now
        if transfer.header is self._server.log.snapshot:
            self._send_chunk(peer)
        else:
            self.send(peer, self._server.followers[peer])

    def is_finished(self, peer: str, match: int) -> bool:
        """Whether the follower's log now reaches as far as the snapshot that it is being sent."""
        if is_finished := match >= self._transfers[peer].header.index:
            self.forget(peer)
        return is_finished

    def forget(self, peer: str) -> None:
        self._transfers.pop(peer, None)

    def tick(self) -> None:
        for peer, transfer in list(self._transfers.items()):
            if self._ctx.now - transfer.moved > PATIENCE:
                self.send(peer, self._server.followers[peer])

    # Receiving, on a follower

    def chunk_arrived(self, event: InstallSnapshot, leader: str) -> None:
        server, header = self._server, SnapshotHeader.decode(event.header)
        if event.number == 0:
            self._arriving, self._arriving_term = (header, []), event.term
        arriving = self._arriving
        if arriving is None or arriving[0] != header or event.number != len(arriving[1]):
            self._ctx.drop(event, "stray_chunk")
            return
        arriving[1].append(event.chunk)
        server.send(leader, ChunkTaken(server.term, header.index, event.number))
        if len(arriving[1]) < header.chunks:
            return
        self._arriving, data = None, b"".join(arriving[1])
        if len(data) != header.size or not header.configuration.voters:
            raise Malformed("a snapshot does not fit its header")
        if header.index > max(server.commit, self._saving.index if self._saving else 0):
            self._save(header, data, lambda: self._installed(header, data))

    def _installed(self, header: SnapshotHeader, data: bytes) -> None:
        self._received = data
        self._ctx.count("snapshots_installed")
        self._server.commit_through(header.index)
        self.on_installed()


def _chunk_keys(slot: int, count: int) -> list[Any]:
    return [("chunk", slot, number) for number in range(count)]
