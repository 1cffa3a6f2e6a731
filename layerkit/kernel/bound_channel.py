"""A stack bound to sessions, and the routes through it."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import attrs

from . import namesakes
from .context import Context, SessionContext, SessionCounters
from .events import Event, Sendable
from .layer import DOWN, STOP, Layer, Stop, handler_name
from .notice_board import NoticeBoard
from .schema import undecorated

if TYPE_CHECKING:
    from .kernel import Kernel
    from .scheduler import Route

#: Notices of one type that are logged in each `LOG_PERIOD`, so that a flood cannot fill a disk.
LOG_BURST, LOG_PERIOD = 10, 10.0


class EventCodec(Protocol):
    builders: dict[str, Callable[[Any], Sendable]]

    def encode(self, event: Sendable) -> bytes: ...

    def decode(self, data: bytes) -> Sendable: ...

    def build(self, record: Any) -> Sendable:
        """`decode`, for a record that msgpack has already unpacked."""


@attrs.define(eq=False, repr=False)
class Session:
    """An instance of a layer, with what the kernel keeps about it.

    Layers compare by value and do not hash, so it is this that gives them an identity.
    """

    name: str
    layer: Layer
    #: The key under which channels find it, if it is shared.
    share: Hashable | None = None
    #: The parameters that were set. They may include secrets.
    arguments: dict[str, Any] = attrs.Factory(dict)
    counters: SessionCounters = attrs.field(factory=SessionCounters, init=False)
    contexts: list[Context] = attrs.field(factory=list, init=False)
    own: SessionContext | None = attrs.field(default=None, init=False)
    #: Above that of every session below it, in all of its channels.
    height: int = attrs.field(default=0, init=False)

    def stats(self) -> dict[str, Any]:
        state = {**self.counters.counts, "dropped": dict(self.counters.dropped)}
        for name, value in self.layer.stats().items():
            merges = name == "dropped" and isinstance(value, dict)
            state[name] = self.counters.dropped | value if merges else value
        return state


class BoundChannel:
    def __init__(
        self,
        node: Kernel,
        name: str,
        sessions: Sequence[Session],
        codec: EventCodec,
        below: Sequence[frozenset[str]],
    ) -> None:
        self.node = node
        self.name = name
        self.codec = codec
        #: For each session, the link properties that hold below it.
        self.below = below
        #: Top first.
        self.contexts = [Context(self, each, position) for position, each in enumerate(sessions)]
        self.board = NoticeBoard()
        #: How many notices there have been, by the name of their class.
        self.noticed: Counter[str] = Counter()
        self.closed = False
        #: The contacts that the layers were last given.
        self.contacts: tuple[str, ...] = ()
        layers = [type(each.layer) for each in sessions]
        self._repeated = {each for each in layers if layers.count(each) > 1}
        self._logged: dict[type, tuple[float, int]] = {}

    def route(self, start: Context, direction: int, kind: type) -> Route:
        """The handlers that an event of this class meets after `start`."""
        if not issubclass(kind, Event):
            raise TypeError(f"only events travel through a channel, not {kind.__name__}")
        if (bare := undecorated(kind)) is not None:
            raise TypeError(f"{bare.__name__} has fields, so it needs @attrs.define")
        if self.closed:
            return ((_discard("channel_closed"), start),)
        here = start.position
        ahead = self.contexts[here + 1 :] if direction == DOWN else self.contexts[:here][::-1]
        hops = [(handler, ctx) for ctx in ahead if (handler := self.handler(ctx, kind, direction))]
        if direction == DOWN and issubclass(kind, Sendable):
            hops.append((_discard("no_transport"), self.contexts[-1]))
        return tuple(hops)

    def handler(
        self, ctx: Context, kind: type[Event], *directions: int
    ) -> Callable[[Any, Context], Any] | None:
        layer = ctx.session.layer
        name = handler_name(type(layer), kind, *directions)
        method: Callable[[Any, Context], Any] | None = getattr(layer, name) if name else None
        if type(layer) in self._repeated:
            stack = [(each.name, each.session.layer) for each in self.contexts]
            method = namesakes.lower_handler(stack, ctx.position, kind, directions[0]) or method
        if method is None:
            return None
        if (observer := self.node.observer) is None:
            return method

        def observed(event: Event, ctx: Context) -> Any:
            observer.handling(ctx, directions[0], event)
            return method(event, ctx)

        return observed

    def notify(self, notice: object) -> None:
        if self.board.post(notice):
            self.contexts[0].drop(None, "notice_overflow")
        self.noticed[type(notice).__name__] += 1
        now = self.node.runtime.now()
        since, count = self._logged.get(type(notice), (now, 0))
        if now - since > LOG_PERIOD:
            since, count = now, 0
        self._logged[type(notice)] = since, count + 1
        if count < LOG_BURST:
            error = getattr(notice, "error", None)
            log = self.node.runtime.log
            (log.error if error else log.warning)(
                "%s, channel %s: %s", self.node.address, self.name, notice, exc_info=error
            )

    def stats(self) -> dict[str, dict[str, Any]]:
        return {ctx.name: ctx.session.stats() for ctx in self.contexts}


@functools.cache
def _discard(reason: str) -> Callable[[Event, Context], Stop]:
    def discard(event: Event, ctx: Context) -> Stop:
        if isinstance(event, Sendable):
            ctx.drop(event, reason)
        return STOP

    return discard
