"""What a layer is handed with each event: its place in a channel, and all that it may do there."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from .events import Event, Sendable
from .holds import Hold, Holds
from .routing import DOWN, STOP, UP
from .scheduler import Route
from .scope import Scope
from .store import Store


class EventCodec(Protocol):
    builders: dict[str, Callable[[Any], Sendable]]

    def encode(self, event: Sendable) -> bytes: ...

    def decode(self, data: bytes) -> Sendable: ...

    def build(self, record: Any) -> Sendable:
        """`decode`, for a record that msgpack has already unpacked."""


class Companion(Protocol):
    """A channel that a layer has opened to serve others. It has no application."""

    def signal(self, event: Event) -> None:
        """Send an event down from its top, and raise the error of a layer that refuses it."""

    def close(self) -> None: ...


class Context(Scope, ABC):
    """One session's place in one channel. Every member without an underscore is public."""

    __slots__ = (
        *("_bit_down", "_bit_up", "_holds", "_queue_down", "_queue_up", "_routes_down"),
        *("_routes_up", "below", "channel", "codec", "decode", "encode", "on_top"),
    )

    #: The channel's name.
    channel: str
    #: The link properties that hold below this layer, and those that hold on top of the stack.
    below: frozenset[str]
    on_top: frozenset[str]
    #: The layer's events as bytes and back, for a relay that carries them unopened. `decode`
    #: raises `Malformed`. `codec.build` does the same for a record that is already unpacked.
    encode: Callable[[Sendable], bytes]
    decode: Callable[[bytes], Sendable]
    codec: EventCodec

    _holds: Holds
    _routes_down: dict[type, Route]
    _routes_up: dict[type, Route]
    _queue_down: deque[Any]
    _queue_up: deque[Any]
    _bit_down: int
    _bit_up: int

    def down(self, event: Event) -> None:
        """Send a new or held event on from this layer, towards the network."""
        scheduler = self._scheduler
        if scheduler.thread_id() != scheduler.thread:
            scheduler.check_thread()
        try:
            route = self._routes_down[type(event)]
        except KeyError:
            route = self._routes_down[type(event)] = self._route(DOWN, type(event))
        if scheduler.busy:
            if not (queue := self._queue_down):
                scheduler.down.waiting |= self._bit_down
            queue.append(route)
            queue.append(event)
            scheduler.emitted |= 1
            return
        # Inlines the loop of `Scheduler.drain` for speed, since every `send` starts here.
        scheduler.busy, scheduler.emitted = True, 0
        try:
            for handler, ctx in route:
                if handler(event, ctx) is STOP:
                    break
                if scheduler.emitted:
                    ctx.down(event)
                    break
        except Exception as error:
            ctx.failed(error, event)
        finally:
            scheduler.busy = False
        if scheduler.emitted or scheduler.later:
            scheduler.drain(scheduler.up if scheduler.emitted & 2 else scheduler.down)

    def up(self, event: Event) -> None:
        """Send a new or held event on from this layer, towards the application."""
        scheduler = self._scheduler
        if scheduler.thread_id() != scheduler.thread:
            scheduler.check_thread()
        try:
            route = self._routes_up[type(event)]
        except KeyError:
            route = self._routes_up[type(event)] = self._route(UP, type(event))
        if not (queue := self._queue_up):
            scheduler.up.waiting |= self._bit_up
        queue.append(route)
        queue.append(event)
        scheduler.emitted |= 2
        if not scheduler.busy:
            scheduler.drain(scheduler.up)

    @abstractmethod
    def arrive(self, event: Event) -> None:
        """Handle an event now as if it had come from below: this layer's own handler gets it
        first, and it goes on up unless that stops it."""

    def hold_ready(self, reason: str = "") -> Hold:
        """Keep `ready` from returning until the hold is released and the application's callbacks
        have had all that went up before that. `reason` is shown if `ready` times out."""
        return self._holds.take(self._holds.ready, self, reason)

    def hold_close(self, reason: str = "") -> Hold:
        """Make `close` wait, within its timeout, until the hold is released. One that still
        stands at the end counts as a message that was left."""
        return self._holds.take(self._holds.close, self, reason)

    @property
    @abstractmethod
    def store(self) -> Store:
        """This session's table on disk. Raises `ConfigError` if the channel has no `data=`."""

    @abstractmethod
    def claim_store(self) -> bool:
        """For a layer with `store_use = "if free"`: whether the channel has its data directory.
        If another channel had it, this tries to take it again."""

    @property
    @abstractmethod
    def contacts(self) -> tuple[str, ...]:
        """The contacts of the last `Join` or `ContactsChanged`, also below a layer that stopped
        those events."""

    @property
    @abstractmethod
    def sharing(self) -> Sequence[Context]:
        """This session's contexts in all the open channels that share it, oldest first."""

    @property
    @abstractmethod
    def layers_above(self) -> Sequence[Any]:
        """The layers between this one and the application, top first. Read their declarations,
        and leave their state alone."""

    @property
    @abstractmethod
    def layers_below(self) -> Sequence[Any]:
        """The same, from the next layer down to the transport."""

    @abstractmethod
    def configure(self, settings: Mapping[str, Any]) -> None:
        """Change live parameters of this channel's sessions, as `{"session.name": value}`. It makes
        all the changes, or raises `ConfigError` and makes none."""

    @abstractmethod
    def open_companion(self, name: str) -> Companion:
        """Open one more channel on this node, with this one's stack and settings. A channel cannot
        open inside a handler or a timer, so call this from `runtime.call_later`."""

    @abstractmethod
    def _route(self, direction: int, kind: type) -> Route:
        """The handlers that an event of this class meets next."""

    def _delay_closing(self) -> Callable[[], None]:
        return self.hold_close("its work").release
