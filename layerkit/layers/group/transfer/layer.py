"""The events and parameters of `state-transfer`."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Iterator
from typing import Any

import attrs

from layerkit.events import LinkDown, Restore, TakeSnapshot
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    Context,
    Duration,
    Event,
    Layer,
    LayerkitError,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.errors import NoHandler, PayloadError, describe_error
from layerkit.kernel.notices import HandlerFailed
from layerkit.layers.group.replication import KeepsState
from layerkit.properties import PRIMARY, STATE_TRANSFER, TOTAL, UNIFORM, VIEW_SYNCHRONY
from layerkit.toolkit import Alarm

from .. import events as local
from .chunks import Assembler, chunks_of
from .sender import Chunk, ChunkAck, ChunkSender

#: Seconds between a receiver's reminders of what it wants.
REMIND = 1.0


@attrs.define
class _Download:
    epoch: int
    donor: str
    assembler: Assembler
    wanted: int = 0


@attrs.define
class StateTransfer(Layer):
    """Gives the application's `state` to a member that lacks it, before any later message.

    The snapshot may be larger than the payload limit. It travels in chunks while the group goes on,
    and nobody is excluded for the time that it takes. Another donor replaces one that fails.
    """

    provides = (Chunk, ChunkAck, TakeSnapshot, Restore)
    gives = (STATE_TRANSFER,)
    needs = (VIEW_SYNCHRONY, TOTAL, UNIFORM, PRIMARY)
    hides = ()
    shareable = False

    buffer: Size = param(
        16 * 2**20,
        "bytes of a snapshot that are encoded ahead, and of messages that wait at its donor",
        least=2**16,
    )
    max_size: Size = param(2**31 - 1, "the largest snapshot", least=1, most=2**31 - 1)
    patience: Duration = param(
        600.0, "how long one `snapshot` or `restore` may keep a member behind", least=0.01
    )

    _sender: ChunkSender | None = attrs.field(default=None, init=False)
    _download: _Download | None = attrs.field(default=None, init=False)
    #: While a snapshot is being read: the messages that would change it.
    _held: deque[Event] | None = attrs.field(default=None, init=False)
    _held_bytes: int = attrs.field(default=0, init=False)
    #: Calls of `snapshot` and `restore` that have yet to return.
    _calls: int = attrs.field(default=0, init=False)
    _keeps_state: bool = attrs.field(default=False, init=False)
    _reminder: Alarm = attrs.field(init=False)
    _overdue: Alarm = attrs.field(init=False)

    def on_open(self, ctx: Context) -> None:
        self._reminder, self._overdue = Alarm(ctx), Alarm(ctx)

    def stats(self) -> dict[str, Any]:
        chunks = 0 if self._sender is None else self._sender.size
        return {"buffered_bytes": chunks + self._held_bytes}

    @up(local.EndTransfer)
    def end(self, event: local.EndTransfer, ctx: Context) -> Stop:
        if self._sender is not None:
            self._sender.stop()
        self._sender = self._download = None
        self._reminder.cancel()
        self._release(ctx)
        return STOP

    # Giving

    @up(local.GiveState)
    def give(self, event: local.GiveState, ctx: Context) -> Stop:
        def taken(call: TakeSnapshot) -> None:
            self._returned(ctx)
            if self._sender is not sender or call.cancelled:  # The view is about to change.
                return
            # The snapshot travels in a list, which is empty from a member that has no state.
            if call.error is None:
                sender.start(chunks_of([call.result()]))
            elif isinstance(call.error, NoHandler):
                sender.start(chunks_of([]))
            else:
                sender.start(_failing(call.error))

        release = functools.partial(self._release, ctx)
        sender = self._sender = ChunkSender(ctx, event.epoch, event.receivers, self.buffer, release)
        self._held = deque()
        ctx.count("given")
        self._calling(ctx)
        (call := TakeSnapshot()).on_done(taken)
        ctx.up(call)
        return STOP

    @up(Sendable)
    def hold(self, event: Sendable, ctx: Context) -> Stop | None:
        if self._held is None or event.is_control or event.to is not None:
            return None
        self._held.append(event)
        was_full = self._held_bytes > self.buffer
        self._held_bytes += len(ctx.encode(event)) + 400
        if self._held_bytes > self.buffer and not was_full:
            ctx.down(local.HoldDelivery("state-transfer", True))
        return STOP

    @up(Batch)
    def hold_all(self, batch: Batch, ctx: Context) -> Stop | None:
        return None if self._held is None else SPLIT

    @up(ChunkAck)
    def acknowledged(self, event: ChunkAck, ctx: Context) -> Stop:
        if self._sender is not None and self._sender.epoch == event.epoch:
            self._sender.acknowledged(event)
        return STOP

    @up(LinkDown)
    def link_down(self, event: LinkDown, ctx: Context) -> None:
        if self._sender is not None:
            self._sender.link_failed(event.peer)

    # Receiving

    @down(KeepsState)
    def keeps_state(self, event: KeepsState, ctx: Context) -> None:
        self._keeps_state = True

    @up(local.AwaitState)
    def fetch(self, event: local.AwaitState, ctx: Context) -> Stop:
        def ask() -> None:
            ctx.down(ChunkAck(event.epoch, download.wanted, to=event.donor))

        download = self._download = _Download(event.epoch, event.donor, Assembler(self.max_size))
        self._reminder.repeat(REMIND, ask)
        ask()
        return STOP

    @up(Chunk)
    def chunk(self, event: Chunk, ctx: Context) -> Stop:
        download = self._download
        if download is None or (event.epoch, event.source) != (download.epoch, download.donor):
            return ctx.drop(event, "other_view")
        if event.number == download.wanted:
            download.wanted += 1
            try:
                download.assembler.feed(event.data)
            except PayloadError as error:
                self._fail(download, error, ctx, by_donor=False)
            else:
                if event.error is not None:
                    self._fail(download, LayerkitError(event.error), ctx, by_donor=True)
                elif not event.data:
                    self._finish(download, ctx)
        ctx.down(ChunkAck(download.epoch, download.wanted, to=download.donor))
        return STOP

    def _finish(self, download: _Download, ctx: Context) -> None:
        def returned(call: Restore) -> None:
            self._returned(ctx)
            if call.error is None or isinstance(call.error, NoHandler):
                ctx.down(local.StateRestored(download.epoch))

        given = download.assembler.value
        has_state = isinstance(given, list) and bool(given)
        if self._keeps_state and not has_state:
            error = LayerkitError("it was opened without `state=`")
            self._fail(download, error, ctx, by_donor=False)
            return
        self._download = None
        self._reminder.cancel()
        self._calling(ctx)
        (call := Restore(given[0] if has_state else None)).on_done(returned)
        ctx.up(call)
        ctx.count("received")
        ctx.down(local.StateReceived(download.epoch))

    def _fail(self, download: _Download, error: Exception, ctx: Context, *, by_donor: bool) -> None:
        self._download = None
        self._reminder.cancel()
        ctx.notify(HandlerFailed(ctx.name, f"the state of {download.donor}", error))
        reason = f"no donor could give it the state; the last was {download.donor}: {error}"
        ctx.down(local.TransferFailed(download.epoch, reason, by_donor))

    # Meanwhile

    def _release(self, ctx: Context) -> None:
        held, self._held = self._held, None
        for event in held or ():
            ctx.up(event)
        if self._held_bytes > self.buffer:
            ctx.down(local.HoldDelivery("state-transfer", False))
        self._held_bytes = 0

    def _calling(self, ctx: Context) -> None:
        def give_up() -> None:
            ctx.down(local.Excuse(False))
            if self._held is not None and self._sender is not None:
                self._sender.start(_failing(TimeoutError(f"no answer in {self.patience:g} s")))

        self._calls += 1
        self._overdue.ensure(self.patience, give_up)
        ctx.down(local.Excuse(True))

    def _returned(self, ctx: Context) -> None:
        self._calls -= 1
        if not self._calls:
            self._overdue.cancel()
            ctx.down(local.Excuse(False))


def _failing(error: BaseException) -> Iterator[bytes]:
    raise PayloadError(f"its `snapshot` raised {describe_error(error)}")
    yield b""
