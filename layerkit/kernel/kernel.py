"""One node's kernel: its channels, their shared sessions, and its identity."""

from __future__ import annotations

import graphlib
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Protocol

from .bound_channel import BoundChannel, EventCodec, Session
from .context import Context, Scope, SessionContext, SessionCounters
from .errors import ConfigError, LayerkitError
from .events import ChannelClose, ChannelInit, Event
from .layer import DOWN, UP
from .notices import HandlerFailed
from .runtime import Runtime
from .scheduler import Scheduler


class Observer(Protocol):
    """Watches a node from outside its layers, for traces, reports and the monitor."""

    def handling(self, ctx: Context, direction: int, event: Event) -> None: ...

    def dropped(self, scope: Scope, event: Event | None, reason: str) -> None: ...


class Kernel:
    """Opens and closes a node's channels, and ranks their sessions for the scheduler. It holds what
    the channels share: the runtime, the address, shared sessions and the transports' sockets."""

    def __init__(
        self,
        runtime: Runtime,
        listen: str | None,
        advertise: str | None,
        open_like: Callable[[BoundChannel, str], BoundChannel],
    ) -> None:
        self.runtime = runtime
        #: The addresses that the application asked for, if it did.
        self.listen, self.advertise = listen, advertise
        #: If `listen` is the start of a range, the ports of that range.
        self.listen_ports: range | None = None
        #: The node's one identity. The first transport to bind settles it.
        self.address = advertise or listen or "127.0.0.1:0"
        self.bound: str | None = None
        self.scheduler = Scheduler()
        self.channels: dict[str, BoundChannel] = {}
        self.shared: dict[Hashable, Session] = {}
        #: What belongs to the whole node, whichever sessions use it: above all, its ports.
        self.services: dict[str, Any] = {}
        self.observer: Observer | None = None
        #: Opens one more channel, with the stack and settings of an open one and under the
        #: given name, for a layer that serves others. Not to be called from a handler.
        self.open_like = open_like
        self._refusals: list[LayerkitError] | None = None
        #: The greatest height of a session.
        self._top = -1

    def scope(self, name: str) -> Scope:
        """Timers and counters for a service. Its maker closes it."""
        return Scope(self, name, SessionCounters())

    def observe(self, observer: Observer | None) -> None:
        self.observer = observer
        for channel in self.channels.values():
            for ctx in channel.contexts:
                ctx.forget_routes()

    def open(
        self,
        name: str,
        sessions: Sequence[Session],
        codec: EventCodec,
        below: Sequence[frozenset[str]] = (),
    ) -> BoundChannel:
        """Open a channel over `sessions`, top first. `below` has each one's `ctx.below`, which is
        empty by default. If a layer refuses, nothing stays open."""
        if name in self.channels:
            raise ConfigError(f"this node already has a channel named `{name}`")
        channel = BoundChannel(self, name, sessions, codec, below or [frozenset()] * len(sessions))
        if not self._rank_beside(channel):
            self._rank([*self.channels.values(), channel])
        self.channels[name] = channel
        started: list[Context] = []
        try:
            self.attempt(lambda: channel.contexts[0].soon(self._start, channel, started))
        except BaseException:
            self._stop(channel, started)
            raise
        return channel

    def attempt(self, action: Callable[[], object]) -> None:
        """Run `action`, and raise the first `LayerkitError` by which a layer refuses it."""
        refusals = self._refusals = []
        try:
            action()
        finally:
            self._refusals = None
        if refusals:
            raise refusals[0]

    def close(self, channel: BoundChannel) -> None:
        if not channel.closed:
            self._stop(channel, channel.contexts[::-1])

    def escalate(self, failure: HandlerFailed, channels: list[str]) -> None:
        """Let a failure end an `attempt`, or a strict run."""
        if self._refusals is not None and isinstance(failure.error, LayerkitError):
            self._refusals.append(failure.error)
        elif self.runtime.strict:
            if not getattr(failure.error, "__notes__", None):  # The innermost place says most.
                failure.error.add_note(
                    f"in `{failure.layer}`, handling {failure.event}, on {self.address}, "
                    f"channel {', '.join(channels)}"
                )
            raise failure.error

    @property
    def refusing(self) -> bool:
        """Whether a layer has refused what is being attempted."""
        return bool(self._refusals)

    def _start(self, channel: BoundChannel, started: list[Context]) -> None:
        for ctx in reversed(channel.contexts):
            if self._refusals:
                break
            session = ctx.session
            session.contexts.append(ctx)
            started.append(ctx)
            if session.own is None:
                session.own = SessionContext(channel, session, ctx.position)
                if session.share is not None:
                    self.shared[session.share] = session
                try:
                    session.layer.on_open(session.own)
                except Exception as error:
                    ctx.failed(error, ChannelInit())
            if not self._refusals:
                _tell(ctx, ChannelInit(), UP, DOWN)
        if self._refusals:
            self.scheduler.discard()  # What the layers below emitted has nowhere to go.

    def _stop(self, channel: BoundChannel, started: Sequence[Context]) -> None:
        try:
            for ctx in reversed(started):
                ctx.soon(_tell, ctx, ChannelClose(), DOWN, UP)
                session = ctx.session
                session.contexts.remove(ctx)
                assert session.own is not None
                if session.contexts:
                    session.own.follow()
                else:
                    self.shared.pop(session.share, None)
                    session.own.soon(session.layer.on_close, session.own)
        finally:
            channel.closed = True
            del self.channels[channel.name]
            for ctx in channel.contexts:
                ctx.close()
                ctx.forget_routes()
                if ctx.session.own is not None and not ctx.session.contexts:
                    ctx.session.own.close()

    def _rank_beside(self, channel: BoundChannel) -> bool:
        """Rank a new channel alone, if that moves no session of the others. It mostly does not."""
        heights, height = {}, -1
        for ctx in reversed(channel.contexts):
            if ctx.session.contexts and ctx.session.height <= height:
                return False
            height = heights[ctx] = ctx.session.height if ctx.session.contexts else height + 1
        if height > self._top:
            return False
        for ctx, height in heights.items():
            ctx.session.height = height
            ctx.rank(height, self._top - height)
        return True

    def _rank(self, channels: Iterable[BoundChannel]) -> None:
        """Give every session a height that is above those below it in all of its channels."""
        contexts = [channel.contexts for channel in channels]
        below: dict[Session, list[Session]] = {c.session: [] for each in contexts for c in each}
        for each in contexts:
            for upper, lower in itertools.pairwise(each):
                below[upper.session].append(lower.session)
        heights: dict[Session, int] = {}
        try:
            for session in graphlib.TopologicalSorter(below).static_order():
                heights[session] = 1 + max((heights[s] for s in below[session]), default=-1)
        except graphlib.CycleError as error:
            names = " and ".join(sorted({f"`{s.name}`" for s in error.args[1] if s.share}))
            raise ConfigError(
                f"the shared sessions {names} stand in different orders in different channels: "
                "use one order"
            ) from None
        top = self._top = max(heights.values())
        self.scheduler.make_room(top + 1)
        for ctx in itertools.chain.from_iterable(contexts):
            ctx.session.height = heights[ctx.session]
            ctx.rank(heights[ctx.session], top - heights[ctx.session])


def _tell(ctx: Context, event: Event, *directions: int) -> None:
    """Hand one layer an event that no other layer can stop."""
    if handler := ctx.bound.handler(ctx, type(event), *directions):
        try:
            handler(event, ctx)
        except Exception as error:
            ctx.failed(error, event)
