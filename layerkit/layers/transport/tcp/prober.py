"""Asks whether a node with some channel listens at an address, without making a link to it.

The question is a `Hello` that wants `/CHANNEL`. That is no node's address, so a node of any release
answers with its `Identity`. One that knows this use hangs up instead if it lacks the channel.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from layerkit.events import Probe
from layerkit.kernel import Context, Malformed, Scope
from layerkit.kernel.runtime import Stream, StreamOptions
from layerkit.wire import address
from layerkit.wire.frames import PREAMBLE, FrameReader

from . import records

#: Probes that are under way at once, since each takes a descriptor; and seconds for each.
MAX_PROBES, PROBE_TIMEOUT = 64, 5.0


class StreamProber:
    """A node's probes. Each source has one for a port at a time, which bounds those that wait."""

    def __init__(self, scope: Scope, options: StreamOptions, incarnation: int) -> None:
        self._scope, self._options, self._incarnation = scope, options, incarnation
        self._waiting: deque[tuple[Probe, Context]] = deque()
        self._running: dict[_Attempt, None] = {}

    def ask(self, probe: Probe, ctx: Context) -> None:
        self._waiting.append((probe, ctx))
        self._start_more()

    def close(self) -> None:
        self._waiting.clear()
        for attempt in list(self._running):
            attempt.end(None, None)

    def _start_more(self) -> None:
        scope = self._scope
        while self._waiting and len(self._running) < MAX_PROBES:
            probe, ctx = self._waiting.popleft()
            if not ctx.closed:
                hello = records.Hello(scope.address, self._incarnation, f"/{ctx.channel}", 0, 0.0)
                self._running[_Attempt(scope, probe, hello, self._options, self._ended)] = None

    def _ended(self, attempt: _Attempt) -> None:
        del self._running[attempt]
        self._start_more()


class _Attempt:
    def __init__(
        self,
        scope: Scope,
        probe: Probe,
        hello: records.Hello,
        options: StreamOptions,
        ended: Callable[[_Attempt], object],
    ) -> None:
        self._scope, self._probe, self._hello, self._ended = scope, probe, hello, ended
        self._reader = FrameReader()
        self._is_over = False
        self._deadline = scope.after(PROBE_TIMEOUT, lambda: self.end(None, "no answer"))
        scope.count("probes")
        self._stream = scope.runtime.connect(probe.peer, self, options)

    def connected(self, stream: Stream) -> None:
        stream.write(PREAMBLE + records.framed(self._hello))

    def received(self, data: bytes) -> None:
        self._reader.feed(data)
        self._scope.soon(self._read)

    def stalled(self) -> None:
        pass

    def drained(self) -> None:
        pass

    def lost(self, reason: str) -> None:
        is_plain_no = self._reader.greeted or reason.startswith("connection refused")
        self._scope.soon(self.end, None, None if is_plain_no else reason)

    def end(self, node: str | None, trouble: str | None) -> None:
        if not self._is_over:
            self._is_over = True
            self._deadline.cancel()
            self._stream.abort()
            self._ended(self)
            self._probe.answer(node, trouble)

    def _read(self) -> None:
        try:
            if (frame := self._reader.next()) is not None:
                answer = records.codec().decode(frame[2])
                is_node = isinstance(answer, records.Identity) and address.is_address(
                    answer.address
                )
                self.end(getattr(answer, "address", None) if is_node else None, None)
        except Malformed as error:
            self.end(None, str(error))
