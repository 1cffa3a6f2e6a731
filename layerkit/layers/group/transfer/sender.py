"""The donor's side of one transfer."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator

import attrs

from layerkit.kernel import Context, Sendable
from layerkit.kernel.notices import HandlerFailed
from layerkit.toolkit import Alarm

#: Chunks under way to one receiver: at first, and at most.
FIRST_WINDOW, MAX_WINDOW = 2, 64
#: Seconds of queueing above which the window shrinks.
TARGET_DELAY = 0.2
#: Chunks that are encoded in one turn of the loop; seconds before a broken link is tried again.
BURST, RETRY = 16, 0.25


@attrs.define
class Chunk(Sendable):
    """An empty one is the last. With an `error`, the donor has no snapshot to give."""

    wire_name = "state.chunk"
    is_control = True
    epoch: int
    number: int
    data: bytes
    error: str | None = None


@attrs.define
class ChunkAck(Sendable):
    """Asks for the chunks from `wanted` on."""

    wire_name = "state.ack"
    is_control = True
    epoch: int
    wanted: int


@attrs.define
class _Receiver:
    #: None until it has asked for the first.
    wanted: int | None = None
    sent: int = 0
    window: float = FIRST_WINDOW
    #: When each chunk that is under way was sent, and the shortest that one has taken.
    times: deque[float] = attrs.Factory(deque)
    quickest: float = float("inf")


class ChunkSender:
    def __init__(
        self,
        ctx: Context,
        epoch: int,
        receivers: list[str],
        buffer: int,
        encoded: Callable[[], object],
    ) -> None:
        """`encoded()` is called once the snapshot is no longer read."""
        self._ctx, self.epoch, self._buffer, self._encoded = ctx, epoch, buffer, encoded
        self._receivers = {name: _Receiver() for name in receivers}
        self._source: Iterator[bytes] | None = None
        #: The chunks that some receiver lacks, of which the first has the number `_base`.
        self._chunks: deque[Chunk] = deque()
        self._base = self.size = 0
        self._encoding, self._retry = Alarm(ctx), Alarm(ctx)

    def start(self, source: Iterator[bytes]) -> None:
        """Only the first source counts: a snapshot may come after it has been given up on."""
        if self._source is None and not self._base + len(self._chunks):
            self._source = source
            self._encode()

    def stop(self) -> None:
        self._encoding.cancel()
        self._retry.cancel()

    def acknowledged(self, ack: ChunkAck) -> None:
        if (receiver := self._receivers.get(name := ack.source or "")) is None:
            return
        wanted = min(ack.wanted, self._base + len(self._chunks))
        for _ in range(min(wanted - (receiver.wanted or 0), len(receiver.times))):
            took = self._ctx.now - receiver.times.popleft()
            receiver.quickest = min(receiver.quickest, took)
            change = 0.5 if took - receiver.quickest < TARGET_DELAY else -0.5
            receiver.window = min(max(receiver.window + change, 1), MAX_WINDOW)
        receiver.wanted = max(wanted, receiver.wanted or 0)
        receiver.sent = max(receiver.sent, receiver.wanted)
        while self._base < min(each.wanted or 0 for each in self._receivers.values()):
            self.size -= len(self._chunks.popleft().data)
            self._base += 1
        self._send(name)
        if self._source is not None:
            self._encoding.ensure(0, self._encode)

    def link_failed(self, name: str) -> None:
        if (receiver := self._receivers.get(name)) is not None:
            receiver.sent, receiver.window = receiver.wanted or 0, FIRST_WINDOW
            receiver.times.clear()
            self._retry.ensure(RETRY, self._send_to_all)

    def _encode(self) -> None:
        for _ in range(BURST):
            if self._source is None or self.size >= self._buffer:
                break
            chunk = Chunk(self.epoch, self._base + len(self._chunks), b"")
            try:
                chunk.data = next(self._source, b"")
            except Exception as error:
                chunk.error = f"{type(error).__name__}: {error}"[:2000]
                self._ctx.notify(HandlerFailed(self._ctx.name, "a snapshot", error))
            self._chunks.append(chunk)
            self.size += len(chunk.data)
            if not chunk.data:
                self._source = None
                self._encoded()
        else:
            self._encoding.ensure(0, self._encode)
        self._send_to_all()

    def _send_to_all(self) -> None:
        for name in self._receivers:
            self._send(name)

    def _send(self, name: str) -> None:
        receiver = self._receivers[name]
        if receiver.wanted is not None:
            end = min(self._base + len(self._chunks), receiver.wanted + int(receiver.window))
            for number in range(receiver.sent, end):
                self._ctx.down(self._chunks[number - self._base].copy_to(name))
                receiver.times.append(self._ctx.now)
            receiver.sent = max(receiver.sent, end)
