"""Requests and replies."""

from __future__ import annotations

import functools
from typing import Any

import attrs

from layerkit import (
    STOP,
    Context,
    Layer,
    Message,
    NoHandler,
    PeerLeft,
    RemoteError,
    SendError,
    Size,
    Stop,
    down,
    events,
    param,
    up,
)
from layerkit.properties import REQUESTS, UNICAST, UNIQUE
from layerkit.toolkit import describe_error, new_incarnation, payload_size

#: Characters of an error's text that are sent back.
MAX_REASON = 2000


@attrs.define
class Request(events.LayerMessage):
    wire_name = "rpc.request"
    number: int = 0
    nested: bool = False


@attrs.define
class Reply(events.LayerMessage):
    """If it is `refused`, the payload says why."""

    wire_name = "rpc.reply"
    number: int = 0
    refused: bool = False


@attrs.define
class Rpc(Layer):
    """Requests and replies between nodes: `request`, `gather` and `on_request`.

    A request is sent once, so it runs at most once. It fails with `PeerLeft` as soon as its peer
    leaves the view or the link to it breaks. Over links that lose messages it may time out.
    """

    provides = (Request, Reply, events.IncomingRequest)
    gives = (REQUESTS,)
    needs = (UNICAST, UNIQUE)
    hides = ()
    shareable = False

    max_pending: int = param(16384, "the most requests that may await a reply", least=1, live=True)
    max_pending_bytes: Size = param(
        32 * 2**20, "bytes of such requests beyond which no more are taken", least=1, live=True
    )

    #: Each request that awaits its reply, with its size, by its number.
    _pending: dict[int, tuple[events.Request, int]] = attrs.field(factory=dict, init=False)
    _pending_bytes: int = attrs.field(default=0, init=False)
    _last: int = attrs.field(default=0, init=False)
    _is_closing: bool = attrs.field(default=False, init=False)

    def on_open(self, ctx: Context) -> None:
        self._last = new_incarnation(ctx) << 24  # A reply to an earlier incarnation matches none.

    def stats(self) -> dict[str, Any]:
        return {"pending": len(self._pending), "pending_bytes": self._pending_bytes}

    # Asking

    @down(events.Request)
    def ask(self, call: events.Request, ctx: Context) -> Stop:
        message = call.message
        if message.to is None:
            raise SendError("a request needs a `to`")
        if len(self._pending) >= self.max_pending or self._pending_bytes > self.max_pending_bytes:
            text = f"{len(self._pending)} requests of {self._pending_bytes} bytes await a reply"
            call.fail(SendError(f"{text}, which is all that `{ctx.name}` allows"))
            return ctx.drop(message, "too_many_pending")
        number = self._last = self._last + 1
        size = payload_size(message.payload)
        self._pending[number] = call, size
        self._pending_bytes += size
        call.on_cancel(functools.partial(self._abandoned, ctx, number))
        ctx.count("sent")
        fields = message.payload, message.topic, None, number, call.nested
        request = Request(*fields, to=message.to, source=ctx.address)
        if message.to == ctx.address:
            return self.asked(request, ctx)
        ctx.down(request)
        return STOP

    @up(Reply)
    def replied(self, event: Reply, ctx: Context) -> Stop:
        if event.number not in self._pending:
            return ctx.drop(event, "late_reply")
        call = self._take(event.number)
        if event.refused:
            call.fail(RemoteError(f"{call.message.to}: {event.payload}"))
        else:
            call.succeed(event.payload)
        return STOP

    @up(events.NewView)
    def view_changed(self, event: events.NewView, ctx: Context) -> None:
        for peer in event.view.left:
            self._lose(peer, f"{peer} left")

    @up(events.LinkDown)
    def link_down(self, event: events.LinkDown, ctx: Context) -> None:
        if event.failed or event.absent:
            self._lose(event.peer, f"the link to {event.peer} is down ({event.reason})")

    def _take(self, number: int) -> events.Request:
        call, size = self._pending.pop(number)
        self._pending_bytes -= size
        return call

    def _abandoned(self, ctx: Context, number: int) -> None:
        if number in self._pending:
            is_late = isinstance(self._take(number).error, TimeoutError)
            ctx.count("timed_out" if is_late else "given_up")

    def _lose(self, peer: str, cause: str) -> None:
        for number, (call, _) in list(self._pending.items()):
            if call.message.to == peer:
                self._take(number).fail(PeerLeft(f"{cause}: {call.if_abandoned}"))

    # Answering

    @up(Request)
    def asked(self, event: Request, ctx: Context) -> Stop:
        if self._is_closing:  # Its caller gets `PeerLeft` in a moment, and can ask another node.
            return ctx.drop(event, "closing")
        ctx.count("received")
        message = Message(event.payload, event.topic, source=event.source)
        call = events.IncomingRequest(message, nested=event.nested)
        call.on_done(functools.partial(self._reply, ctx, event.source, event.number))
        ctx.up(call)
        return STOP

    @down(events.Closing)
    def closing(self, event: events.Closing, ctx: Context) -> None:
        self._is_closing = True

    def _reply(
        self, ctx: Context, peer: str | None, number: int, call: events.IncomingRequest
    ) -> None:
        if call.cancelled:
            return
        if (error := call.error) is None:
            reply = Reply(call.result(), None, None, number, to=peer)
        else:
            why = (
                "it has no `on_request`" if isinstance(error, NoHandler) else describe_error(error)
            )
            reply = Reply(why[:MAX_REASON], None, None, number, refused=True, to=peer)
        reply.source = ctx.address
        if peer == ctx.address:
            self.replied(reply, ctx)
        else:
            ctx.down(reply)
