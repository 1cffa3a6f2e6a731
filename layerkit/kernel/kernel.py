"""One node's kernel: its channels and their shared sessions."""

from __future__ import annotations

import graphlib
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence

from .bound_channel import BoundChannel, Place, Session, SessionPlace
from .context import EventCodec
from .errors import ConfigError, LayerkitError
from .events import ChannelClose, ChannelInit, Event
from .routing import DOWN, UP
from .runtime import Runtime
from .scope import NodeState, Observer


class Kernel(NodeState):
    """Opens and closes a node's channels, and ranks their sessions for the scheduler."""

    def __init__(self, runtime: Runtime, listen: str | None, advertise: str | None) -> None:
        super().__init__(runtime, listen, advertise)
        self.channels: dict[str, BoundChannel] = {}
        self.shared: dict[Hashable, Session] = {}
        #: The greatest height of a session.
        self._top = -1

    def notify(self, notice: object) -> None:
        for channel in list(self.channels.values()):
            channel.notify(notice)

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
        equip: Callable[[BoundChannel], object] = bool,
    ) -> BoundChannel:
        """Open a channel over `sessions`, top first. `below` has each one's `ctx.below`, which is
        empty by default. `equip(channel)` is called before any layer starts. If that or a layer
        refuses, nothing stays open."""
        if name in self.channels:
            raise ConfigError(f"this node already has a channel named `{name}`")
        channel = BoundChannel(self, name, sessions, codec, below or [frozenset()] * len(sessions))
        self.channels[name] = channel
        started: list[Place] = []
        try:
            if not self._rank_beside(channel):
                self._rank(self.channels.values())
            equip(channel)
            self.attempt(lambda: channel.contexts[0].soon(self._start, channel, started))
        except BaseException:
            self._stop(channel, started)
            raise
        return channel

    def attempt(self, action: Callable[[], object]) -> None:
        """Run `action`, and raise the first `LayerkitError` by which a layer refuses it."""
        refusals: list[LayerkitError] = []
        self.refusals = refusals
        try:
            action()
        finally:
            self.refusals = None
        if refusals:
            raise refusals[0]

    def close(self, channel: BoundChannel) -> None:
        if not channel.closed:
            self._stop(channel, channel.contexts[::-1])

    def _start(self, channel: BoundChannel, started: list[Place]) -> None:
        for ctx in reversed(channel.contexts):
            if self.refusals:
                break
            session = ctx.session
            session.contexts.append(ctx)
            started.append(ctx)
            if session.own is None:
                session.own = SessionPlace(channel, session, ctx.position)
                if session.share is not None:
                    self.shared[session.share] = session
                try:
                    session.layer.on_open(session.own)
                except Exception as error:
                    ctx.failed(error, ChannelInit())
            if not self.refusals:
                _tell(ctx, ChannelInit(), UP, DOWN)
        if self.refusals:
            self.scheduler.discard()  # What the layers below emitted has nowhere to go.

    def _stop(self, channel: BoundChannel, started: Sequence[Place]) -> None:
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
            if channel.storage is not None:
                channel.storage.close()

    def _rank_beside(self, channel: BoundChannel) -> bool:
        """Rank a new channel alone, if that changes the height of no other channel's session."""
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


def _tell(ctx: Place, event: Event, *directions: int) -> None:
    """Hand one layer an event that no other layer can stop."""
    if handler := ctx.bound.handler(ctx, type(event), *directions):
        try:
            handler(event, ctx)
        except Exception as error:
            ctx.failed(error, event)
