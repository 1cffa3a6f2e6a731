"""Requests and replies."""

from __future__ import annotations

import functools
import math
from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    ChannelClosed,
    Context,
    Layer,
    LayerkitError,
    SendError,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.errors import PeerLeft, RemoteError
from layerkit.kernel.events import new_message
from layerkit.layers.common.events import LayerMessage, LinkDown
from layerkit.layers.common.members import NewView
from layerkit.layers.common.requests import Ask, Asked, Withdraw
from layerkit.properties import REQUESTS, UNICAST, UNIQUE
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.toolkit.timers import Deadlines
from layerkit.wire import payload

#: Characters of an error's text that are sent back.
MAX_REASON = 2000
UNKNOWN_FATE = "the request may or may not have run"


@attrs.define
class Request(LayerMessage):
    wire_name = "rpc.request"
    number: int = 0
    nested: bool = False


@attrs.define
class Reply(LayerMessage):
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

    provides = (Request, Reply, Asked)
    gives = (REQUESTS,)
    needs = (UNICAST, UNIQUE)
    hides = ()
    shareable = False

    max_pending: int = param(16384, "the most requests that may await a reply", least=1)
    max_pending_bytes: Size = param(
        32 * 2**20, "bytes of such requests beyond which no more are taken", least=1
    )

    #: Each request that awaits its reply, with its size and its deadline.
    _pending: dict[int, tuple[Ask, int, float]] = attrs.field(factory=dict, init=False)
    _pending_bytes: int = attrs.field(default=0, init=False)
    _last: int = attrs.field(default=0, init=False)
    _deadlines: Deadlines = attrs.field(init=False)

    def on_open(self, ctx: Context) -> None:
        self._deadlines = Deadlines(ctx, functools.partial(self._expire, ctx))
        self._last = new_incarnation(ctx) << 24  # A reply to an earlier incarnation matches none.

    def stats(self) -> dict[str, Any]:
        return {"pending": len(self._pending), "pending_bytes": self._pending_bytes}

    @down(Ask)
    def ask(self, event: Ask, ctx: Context) -> Stop:
        message, own = event.message, ctx.node.address
        if len(self._pending) >= self.max_pending or self._pending_bytes > self.max_pending_bytes:
            text = f"{len(self._pending)} requests of {self._pending_bytes} bytes await a reply"
            event.failed(message.to or "", SendError(f"{text}, which is all that `rpc` allows"))
            return ctx.drop(message, "too_many_pending")
        event.number = self._last = self._last + 1
        size = payload.size(message.payload)
        self._pending[event.number] = event, size, self._deadlines.add(event.timeout)
        self._pending_bytes += size
        ctx.count("sent")
        fields = message.payload, message.topic, None, event.number, event.nested
        request = Request(*fields, to=message.to, source=own)
        if message.to == own:
            return self.asked(request, ctx)
        ctx.down(request)
        return STOP

    @down(Withdraw)
    def withdraw(self, event: Withdraw, ctx: Context) -> Stop:
        if event.ask.number in self._pending:
            self._take(event.ask.number)
            ctx.count("given_up")
        return STOP

    @up(Request)
    def asked(self, event: Request, ctx: Context) -> Stop:
        ctx.count("received")
        message = new_message(event.payload, None, event.topic, None, event.source)
        answer = functools.partial(self._answer, ctx, event.source, event.number)
        ctx.up(Asked(message, event.nested, answer))
        return STOP

    @up(Reply)
    def replied(self, event: Reply, ctx: Context) -> Stop:
        if event.number not in self._pending:
            return ctx.drop(event, "late_reply")
        ask = self._take(event.number)
        peer = ask.message.to or ""
        if event.refused:
            ask.failed(peer, RemoteError(f"{peer}: {event.payload}"))
        else:
            ask.replied(peer, event.payload)
        return STOP

    @up(NewView)
    def view_changed(self, event: NewView, ctx: Context) -> None:
        for peer in event.view.left:
            self._fail(peer, PeerLeft, f"{peer} left")

    @up(LinkDown)
    def link_down(self, event: LinkDown, ctx: Context) -> None:
        if event.failed or event.absent:
            self._fail(event.peer, PeerLeft, f"the link to {event.peer} is down ({event.reason})")

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._fail(None, ChannelClosed, f"the channel `{ctx.channel}` closed")

    def _expire(self, ctx: Context, now: float) -> float:
        for number in [each for each, (_, _, deadline) in self._pending.items() if deadline <= now]:
            ask = self._take(number)
            ctx.count("timed_out")
            cause = f"{ask.message.to} did not reply within {ask.timeout:g} s"
            ask.failed(ask.message.to or "", TimeoutError(f"{cause}: {UNKNOWN_FATE}"))
        return min((deadline for _, _, deadline in self._pending.values()), default=math.inf)

    def _answer(
        self, ctx: Context, peer: str | None, number: int, body: Any, refused: bool
    ) -> None:
        body = body[:MAX_REASON] if refused else body
        reply = Reply(body, None, None, number, refused, to=peer, source=ctx.node.address)
        if peer == reply.source:
            self.replied(reply, ctx)
        else:
            ctx.down(reply)

    def _take(self, number: int) -> Ask:
        ask, size, _ = self._pending.pop(number)
        self._pending_bytes -= size
        return ask

    def _fail(self, peer: str | None, kind: type[LayerkitError], cause: str) -> None:
        """End the requests to one peer, or to all."""
        for number, (ask, _, _) in list(self._pending.items()):
            if peer in (None, ask.message.to):
                error = kind(f"{cause}: {UNKNOWN_FATE}")
                self._take(number).failed(ask.message.to or "", error)
