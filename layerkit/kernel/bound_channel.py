"""A stack bound to sessions, and the routes through it."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import attrs

from . import namesakes, rows
from .batch import Batch
from .calls import Call
from .context import Companion, Context, EventCodec
from .custody import Custody
from .errors import ChannelClosed, ConfigError, NoHandler
from .events import Event, Message, Sendable
from .flow import Flush
from .holds import Holds
from .layer import Layer, handler_name
from .notice_board import NoticeBoard
from .routing import DOWN, STOP, UP, Stop
from .scheduler import Route
from .schema import undecorated
from .scope import NodeState, SessionCounters
from .store import Storage, Store

#: Notices of one type that are logged in each `LOG_PERIOD`, so that a flood cannot fill a disk.
LOG_BURST, LOG_PERIOD = 10, 10.0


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
    #: False for another layer's `front`, which no stack lists and `stats()` leaves out.
    is_listed: bool = True
    counters: SessionCounters = attrs.Factory(SessionCounters)
    contexts: list[Place] = attrs.field(factory=list, init=False)
    #: The parameters that have been changed since it opened.
    configured: dict[str, Any] = attrs.field(factory=dict, init=False)
    own: SessionPlace | None = attrs.field(default=None, init=False)
    #: Above that of every session below it, in all of its channels.
    height: int = attrs.field(default=0, init=False)

    def stats(self) -> dict[str, Any]:
        state = {**self.counters.counts, "dropped": dict(self.counters.dropped)}
        for name, value in self.layer.stats().items():
            merges = name == "dropped" and isinstance(value, dict)
            state[name] = self.counters.dropped | value if merges else value
        return state


class Place(Context):
    """A context, with the members that only the core may use."""

    __slots__ = ("bound", "custody", "position", "session")

    def __init__(self, bound: BoundChannel, session: Session, position: int) -> None:
        super().__init__(bound.node, session.name, session.counters)
        self.session = session
        self._routes_down, self._routes_up = {}, {}
        self._bit_down = self._bit_up = 0
        self._move_to(bound, position)
        layer = type(session.layer)
        is_unaccounted = layer.holds_back and handler_name(layer, Flush, DOWN) is None
        self.custody = Custody() if is_unaccounted else None

    def arrive(self, event: Event) -> None:
        handler = self.bound.handler(self, type(event), UP)
        try:
            if handler is None or handler(event, self) is not STOP:
                self.up(event)
        except Exception as error:
            self.failed(error, event)

    def drop(self, event: Event | None, reason: str, amount: int | None = None) -> Stop:
        if self.custody is not None and isinstance(event, Message):
            self.custody.left(event, self)
        return super().drop(event, reason, amount)

    def notify(self, notice: object) -> None:
        self.check_thread()
        self.bound.notify(notice)

    @property
    def store(self) -> Store:
        return self._storage().table(self.session.own or self)

    def claim_store(self) -> bool:
        return self._storage().claim()

    @property
    def contacts(self) -> tuple[str, ...]:
        return self.bound.contacts

    @property
    def sharing(self) -> Sequence[Context]:
        return self.session.contexts

    @property
    def layers_above(self) -> list[Layer]:
        above = (each.session for each in self.bound.contexts[1 : self.position])
        return [each.layer for each in above if each.is_listed]

    @property
    def layers_below(self) -> list[Layer]:
        return [each.session.layer for each in self.bound.contexts[self.position + 1 :]]

    def configure(self, settings: Mapping[str, Any]) -> None:
        self.check_thread()
        self.bound.configure(self.bound, settings)

    def open_companion(self, name: str) -> Companion:
        return self.bound.open_companion(name)

    def put_first(self, events: list[Any], direction: int) -> None:
        """Queue events that leave this layer, ahead of those that wait to leave it."""
        scheduler = self._scheduler
        if direction == DOWN:
            way, queue, bit = scheduler.down, self._queue_down, self._bit_down
        else:
            way, queue, bit = scheduler.up, self._queue_up, self._bit_up
        routes = self._routes_down if direction == DOWN else self._routes_up
        for event in reversed(events):
            if (kind := type(event)) not in routes:
                routes[kind] = self._route(direction, kind)
            queue.extendleft((event, routes[kind]))
        way.waiting |= bit
        scheduler.emitted |= way.flag

    def offer_again(self, events: list[Any], direction: int) -> None:
        """Have these events reach this layer next, once all that is further along has moved on."""
        if events:
            before = self.bound.contexts[self.position + (-1 if direction == DOWN else 1)]
            before.put_first(events, direction)

    def rank(self, height: int, depth: int) -> None:
        """Take the scheduler's queues for a session this far from the bottom and the top."""
        self._queue_down, self._bit_down = self._scheduler.down.queues[depth], 1 << depth
        self._queue_up, self._bit_up = self._scheduler.up.queues[height], 1 << height

    def forget_routes(self) -> None:
        self._routes_down.clear()
        self._routes_up.clear()

    def _move_to(self, bound: BoundChannel, position: int) -> None:
        self.bound, self.position, self.channel = bound, position, bound.name
        self.below, self.on_top, self._holds = bound.below[position], bound.below[0], bound.holds
        self.codec, self.encode, self.decode = bound.codec, bound.codec.encode, bound.codec.decode

    def _route(self, direction: int, kind: type) -> Route:
        return self.bound.route(self, direction, kind)

    def _storage(self) -> Storage:
        if self.session.share is not None:
            raise ConfigError(f"`{self.name}` uses the store, so channels cannot share it")
        if self.bound.storage is None:
            raise needs_data(self.name)
        return self.bound.storage

    def _place(self) -> str:
        return f", channel {self.channel}"


class SessionPlace(Place):
    """The context of `on_open` and `on_close`. It emits into the session's oldest channel."""

    __slots__ = ()

    def follow(self) -> None:
        oldest = self.session.contexts[0]
        self._move_to(oldest.bound, oldest.position)

    def down(self, event: Event) -> None:
        self.bound.contexts[self.position].down(event)

    def up(self, event: Event) -> None:
        self.bound.contexts[self.position].up(event)

    def drop(self, event: Event | None, reason: str, amount: int | None = None) -> Stop:
        self.custody = self.bound.contexts[self.position].custody
        return super().drop(event, reason, amount)

    def notify(self, notice: object) -> None:
        self.check_thread()
        for channel in [ctx.bound for ctx in self.session.contexts] or [self.bound]:
            channel.notify(notice)


class BoundChannel:
    def __init__(
        self,
        node: NodeState,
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
        self.holds = Holds()
        #: Top first.
        self.contexts = [Place(self, each, position) for position, each in enumerate(sessions)]
        self.board = NoticeBoard()
        #: How many notices there have been, by the name of their class.
        self.noticed: Counter[str] = Counter()
        self.closed = False
        #: The contacts that the layers were last given.
        self.contacts: tuple[str, ...] = ()
        #: These are for whoever opens the channel to set, before it starts.
        self.storage: Storage | None = None
        self.open_companion: Callable[[str], Companion] = _no_companion
        self.configure: Callable[[BoundChannel, Mapping[str, Any]], None]
        layers = [type(each.layer) for each in sessions]
        self._repeated = {each for each in layers if layers.count(each) > 1}
        self._logged: dict[type, tuple[float, int]] = {}

    @property
    def listed(self) -> list[Place]:
        """The contexts of the application and of the sessions that the stack lists."""
        return [ctx for ctx in self.contexts if ctx.session.is_listed]

    def route(self, start: Place, direction: int, kind: type) -> Route:
        """The handlers that an event of this class meets after `start`."""
        if not issubclass(kind, Event):
            raise TypeError(f"only events travel through a channel, not {kind.__name__}")
        if (bare := undecorated(kind)) is not None:
            raise TypeError(f"{bare.__name__} has fields, so it needs @attrs.define")
        if self.closed:
            return ((_discard("channel_closed"), start),)
        here = start.position
        ahead = self.contexts[here + 1 :] if direction == DOWN else self.contexts[:here][::-1]
        is_outgoing = direction == DOWN and issubclass(kind, Sendable | Batch)
        hops: list[tuple[Callable[[Any, Any], Any], Place]] = []
        if is_outgoing and start.custody is not None:
            hops.append((start.custody.left, start))
        for ctx in ahead:
            if (handler := self.handler(ctx, kind, direction)) is None:
                continue
            if is_outgoing and ctx.custody is not None and issubclass(kind, Message):
                hops += [(ctx.custody.entered, ctx), (handler, ctx), (ctx.custody.left, ctx)]
            else:
                hops.append((handler, ctx))
        if is_outgoing:
            hops.append((_discard("no_transport"), self.contexts[-1]))
        if issubclass(kind, Call):
            hops = [(_note_caller, start), *hops, (_unanswered, start)]
        return tuple(hops)

    def takes(self, kind: type[Event]) -> bool:
        """Whether any layer has a handler for these events on their way down."""
        return any(handler_name(type(ctx.session.layer), kind, DOWN) for ctx in self.contexts[1:])

    def handler(
        self, ctx: Place, kind: type[Event], *directions: int
    ) -> Callable[[Any, Context], Any] | None:
        if issubclass(kind, Batch):
            return self._batch_handler(ctx, kind.kind, directions[0])
        layer = ctx.session.layer
        name = handler_name(type(layer), kind, *directions)
        method: Callable[[Any, Context], Any] | None = getattr(layer, name) if name else None
        if method is not None and rows.takes_only_batches(type(layer), kind, directions[0]):
            method = rows.as_batch_of_one(method)
        if type(layer) in self._repeated:
            stack = [(each.name, each.session.layer) for each in self.contexts]
            method = namesakes.lower_handler(stack, ctx.position, kind, directions[0]) or method
        if method is None:
            return None
        if (observer := self.node.observer) is None or not ctx.session.is_listed:
            return method

        def observed(event: Event, ctx: Context) -> Any:
            observer.handling(ctx, directions[0], event)
            return method(event, ctx)

        return observed

    def _batch_handler(
        self, ctx: Place, kind: type[Message], direction: int
    ) -> rows.Handler | None:
        layer = ctx.session.layer
        if (single := self.handler(ctx, kind, direction)) is None:
            return None
        if ctx.custody is not None and direction == DOWN:
            return rows.for_batches(None, None, direction)
        name = rows.batch_handler_name((type(layer), kind, direction))
        whole = None if name is None or type(layer) in self._repeated else getattr(layer, name)
        if whole is not None and self.node.observer is not None and ctx.session.is_listed:
            whole = rows.observed(whole, self.node.observer, direction)
        return rows.for_batches(whole, single, direction)

    def notify(self, notice: object) -> None:
        if self.board.post(notice):
            self.contexts[0].drop(None, "notice_overflow")
        self.noticed[type(notice).__name__] += 1
        if self.node.observer is not None:
            self.board.history.append((self.node.runtime.wall_time(), notice))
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
        return {ctx.name: ctx.session.stats() for ctx in self.listed}


def needs_data(session: str) -> ConfigError:
    return ConfigError(f"`{session}` keeps state on disk: name a directory for it with `data=`")


def no_layer_takes(channel: str, kind: type) -> NoHandler:
    return NoHandler(f"no layer of the channel `{channel}` takes {kind.__name__}")


def _no_companion(name: str) -> Companion:
    raise ConfigError(f"a harness has one channel, and cannot open `{name}`: use a Simulation")


def _note_caller(call: Call[Any], ctx: Context) -> None:
    if call.call_state.caller is None:
        call.call_state.caller = ctx


def _unanswered(call: Call[Any], ctx: Context) -> None:
    if not call.call_state.done:
        error = no_layer_takes(ctx.channel, type(call))
        call.fail(NoHandler(f"{error} (a layer that will answer later must return STOP)"))


@functools.cache
def _discard(reason: str) -> Callable[[Event, Context], Stop]:
    def discard(event: Event, ctx: Context) -> Stop:
        if isinstance(event, Sendable | Batch):
            ctx.drop(event, reason)
        elif isinstance(event, Call):
            event.fail(ChannelClosed(f"the channel `{ctx.channel}` is closed"))
        return STOP

    return discard
