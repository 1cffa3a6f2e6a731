"""The `state-machine` layer: the application's end of a replicated log."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator
from typing import Any

import attrs

from layerkit import (
    SPLIT,
    STOP,
    Batch,
    Call,
    ChannelClose,
    ChannelInit,
    Context,
    Hold,
    Layer,
    LayerkitError,
    Malformed,
    Message,
    Stop,
    down,
    events,
    up,
)
from layerkit.events import Restore, View
from layerkit.notices import NoPrimary
from layerkit.properties import (
    DURABLE,
    GROUP,
    LOOPBACK,
    MEMBERSHIP,
    PRIMARY,
    STATE_TRANSFER,
    TOTAL,
    UNIFORM,
    VIEWS,
)
from layerkit.toolkit import Alarm, checked, unpack

from .applier import Applied, Applier
from .client import MAX_BATCH, Client
from .events import ReadIndex, Standing
from .layer import CONSENSUS
from .mesh import MESH, RELAYING

#: Bytes that an entry may need besides one command's payload.
ENTRY_OVERHEAD = MAX_BATCH + 8192
#: Seconds without a leader before there is a notice.
LEADERLESS_NOTICE = 3.0


@attrs.define
class StateMachine(Layer):
    """Applies the commands in the log of `raft`: `submit`, `sync`, `state=` and views.

    A message to all is a command. It is delivered once to every member, its sender included, after
    a majority of the voters have it on disk. A message with a `to` is no command, and passes by.
    """

    provides = (events.NewView, events.ViewChange, events.Joining, events.Joined)
    # As plain names these leave the layer's place to `DURABLE`.
    gives = (DURABLE, VIEWS, *map(str, (GROUP, MEMBERSHIP, LOOPBACK, TOTAL, UNIFORM, PRIMARY)))
    gives += (str(STATE_TRANSFER),)
    needs = (CONSENSUS, MESH)
    excludes = RELAYING
    hides = (Message,)
    shareable = False

    _client: Client = attrs.field(init=False)
    _applier: Applier = attrs.field(init=False)
    _standing: Standing = attrs.field(factory=lambda: Standing(0, None, {}, None), init=False)
    #: The incarnations in the last view that went up.
    _shown: dict[str, int] = attrs.field(factory=dict, init=False)
    #: A heap of the `Sync` calls that wait for an index to be applied.
    _reads: list[tuple[int, int, Call[Any]]] = attrs.field(factory=list, init=False)
    _serials: Iterator[int] = attrs.field(factory=itertools.count, init=False)
    #: While the channel is not ready: the hold, and the read that will end it.
    _hold: Hold | None = attrs.field(default=None, init=False)
    _catch_up: Call[None] | None = attrs.field(default=None, init=False)
    _leaderless: Alarm = attrs.field(init=False)

    def payload_limit(self, below: int) -> int:
        return max(below // 2, below - ENTRY_OVERHEAD)

    @up(ChannelInit)
    def open(self, event: ChannelInit, ctx: Context) -> None:
        self._client, self._leaderless = Client(ctx), Alarm(ctx)
        self._applier = Applier(ctx, self._client, self._release_reads)
        self._hold = ctx.hold_ready("a leader")
        ctx.up(events.KeepAll())

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> None:
        self._applier.fetch()

    @up(events.Joined)
    def linked(self, event: events.Joined, ctx: Context) -> Stop:
        """Links alone do not make a member: see `_await_leader`."""
        return STOP

    def stats(self) -> dict[str, Any]:
        if (applier := getattr(self, "_applier", None)) is None:
            return {}
        return {"applied": applier.index, "pending": self._client.count, **applier.sessions.stats()}

    # Commands

    @down(events.Submit)
    def submit(self, call: events.Submit, ctx: Context) -> Stop:
        self._client.add(call.message, call)
        return STOP

    @down(Message)
    def send(self, event: Message, ctx: Context) -> Stop | None:
        if event.to == ctx.address:
            event.source = ctx.address
            ctx.up(event)
        elif event.to is not None:
            return None
        elif type(event) is not Message or event.header_stack:
            raise LayerkitError(f"only plain messages can be commands: put `{ctx.name}` higher")
        else:
            self._client.add(event, None)
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop:
        if batch.to is not None or batch.kind is not Message or any(batch.headers):
            return SPLIT
        self._client.add_all(batch)
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        event.held_above += self._client.count

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        if hasattr(self, "_client"):
            ctx.drop(None, "unapplied_at_close", self._client.count)

    @down(events.PauseReading, events.ResumeReading)
    def pause(self, event: events.PauseReading | events.ResumeReading, ctx: Context) -> Stop:
        """A slow application stops only the applying. Its member still votes and keeps its log."""
        self._applier.pause(isinstance(event, events.PauseReading))
        return STOP

    @down(events.CallbackAdded)
    def callback_added(self, event: events.CallbackAdded, ctx: Context) -> None:
        if event.kind is Restore:
            self._applier.has_state = True
            if self._applier.has_missed_restore:
                self._applier.fail(
                    LayerkitError("`state` came after the snapshot: give it to `open`")
                )

    @down(events.CallbackFailed)
    def callback_failed(self, event: events.CallbackFailed, ctx: Context) -> None:
        if isinstance(event.event, Applied | Restore):
            event.mended = True
            self._applier.fail_on(event.event, event.error)

    # Reads

    @down(events.Sync)
    def sync(self, call: Call[None], ctx: Context) -> Stop:
        def answered(read: ReadIndex) -> None:
            if read.error is not None:
                call.end_like(read)
                return
            heapq.heappush(self._reads, (checked(int, read.result()), next(self._serials), call))
            call.on_cancel(self._forget_cancelled_reads)
            self._release_reads()

        (read := ReadIndex()).on_done(answered)
        call.on_cancel(read.cancel)
        ctx.down(read)
        return STOP

    def _release_reads(self) -> None:
        while self._reads and self._reads[0][0] <= self._applier.index:
            self._applier.after_callbacks(heapq.heappop(self._reads)[2].succeed)

    def _forget_cancelled_reads(self) -> None:
        self._reads = sorted(each for each in self._reads if not each[2].done)

    # Views and readiness

    @up(Standing)
    def standing_changed(self, event: Standing, ctx: Context) -> Stop:
        before, self._standing = self._standing, event
        if (before.term, before.leader) != (event.term, event.leader):
            self._client.leader_changed(event.leader is not None)
            self._await_leader(ctx)
        if self._hold is not None:
            self._hold.reason = event.obstacle or "catching up with the leader"
        if event.leader is None:
            self._leaderless.ensure(LEADERLESS_NOTICE, lambda: self._tell_leaderless(ctx))
        else:
            self._leaderless.cancel()
        self._show(ctx)
        return STOP

    def _tell_leaderless(self, ctx: Context) -> None:
        ctx.notify(NoPrimary(self._standing.obstacle or "there is no leader"))

    def _await_leader(self, ctx: Context) -> None:
        """The channel is ready, and shows the leader, once it has applied all that this leader had
        committed. So a process that sees itself as the leader has the whole state."""

        def caught_up(call: Call[None]) -> None:
            if call is self._catch_up and call.error is None and self._hold is not None:
                hold, self._hold, self._catch_up = self._hold, None, None
                self._show(ctx)
                ctx.up(events.Joined())
                hold.release()

        if self._catch_up is not None:
            self._catch_up.cancel()
            self._catch_up = None
        if self._hold is None:
            self._hold = ctx.hold_ready()
            ctx.up(events.Joining(ctx.contacts))
        if self._standing.leader is not None:
            self._catch_up = Call()
            self._catch_up.on_done(caught_up)
            self.sync(self._catch_up, ctx)

    def _show(self, ctx: Context) -> None:
        standing, last, shown = self._standing, self._applier.view, self._shown
        leader = standing.leader if self._hold is None else None
        present = {peer: incarnation for peer, (incarnation, _) in standing.members.items()}
        if (present, standing.term, leader) == (shown, last.epoch, last.leader):
            return
        joined = tuple(each for each in present if shown.get(each) != present[each])
        left = tuple(each for each in shown if shown[each] != present.get(each))
        members = {peer: _meta(meta) for peer, (_, meta) in standing.members.items()}
        view = View(members, joined, left, standing.term, leader is not None, leader)
        self._applier.view, self._shown = view, present
        if (others := tuple(each for each in joined if each != ctx.address)) or left:
            ctx.up(events.ViewChange(others, left))
        ctx.up(events.NewView(view, present))


def _meta(data: bytes) -> Any:
    try:
        return unpack(data) if len(data) <= events.Introduce.MAX_SIZE else None
    except Malformed:
        return None
