"""A channel's whole behaviour, short of waiting."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Generator
from typing import Any, Self

from layerkit.compose import declarations
from layerkit.compose.promises import Promises
from layerkit.kernel import ChannelClosed, ConfigError, Event, SendError
from layerkit.kernel.bound_channel import BoundChannel
from layerkit.kernel.errors import LayerkitError, PayloadError
from layerkit.kernel.layer import DOWN
from layerkit.layers.common import filters
from layerkit.layers.common.filters.summary import Interest
from layerkit.layers.common.retention import Keep, Reserve
from layerkit.wire import address, payload
from layerkit.wire.codec import pack

from . import features
from .app import App
from .outbox import Draft

#: Seconds for which `close` flushes by default, and between its first and its later looks.
CLOSE_TIMEOUT = 5.0
FIRST_LOOK, LATER_LOOKS = 0.001, 0.05


class Subscription:
    """One call of `subscribe`. It is in force at once; awaiting it changes nothing."""

    def __init__(self, cancel: Callable[[], object]) -> None:
        self._cancel = cancel

    def cancel(self) -> None:
        """Undo it. Doing so again, or after the channel has closed, has no effect."""
        self._cancel()

    def __await__(self) -> Generator[Any, None, Self]:
        yield from ()
        return self


class ChannelCore:
    """Checks what the application asks of a channel, and passes it to the `App` session. The
    frontends add the waiting. Except for `prepare`, it is used only where the node runs."""

    def __init__(self, bound: BoundChannel) -> None:
        self.bound, self.node, self.name = bound, bound.node, bound.name
        app = bound.contexts[0].session.layer
        assert isinstance(app, App)
        self.app = app
        stack = [(ctx.name, ctx.session.layer) for ctx in bound.contexts]
        self.properties = declarations.properties(stack)
        self.promises = Promises.of(stack)
        self.limit = self.promises.max_payload
        self.closing = False
        #: Whether this process is a forked child of the one that opened it.
        self.inherited = False
        #: How many messages were left when it closed.
        self.left: int | None = None
        self._when_closed: list[Callable[[], object]] = []

    def prepare(
        self, body: Any, to: str | None, topic: str | None, key: str | None, pack: bool = False
    ) -> Draft:
        """The arguments of a `send`, checked and copied. With `pack` the copy is the payload's
        encoding, if no layer or observer would look into it. Any thread may call this."""
        if self.closing:
            raise self.closed_error()
        app = self.app
        if app.codec is not None:
            body = app.codec.encode(body)
        if type(body) is not bytes or len(body) > self.limit:
            unseen = pack and app.is_opaque and self.node.observer is None
            packed = payload.pack_checked(body) if unseen else None
            body = packed if packed and len(packed.data) <= self.limit else self._copy(body)
        if topic is not None:
            payload.check_label("topic", topic)
            topic = payload.snapshot(topic)
        if key is not None:
            payload.check_label("key", key)
            key = payload.snapshot(key)
        if to is not None:
            to = self._destination(to)
        if (refusal := app.refusal) is not None:
            raise copy.copy(refusal)
        return body, to, topic, key

    def prepare_reply(self, body: Any) -> Any:
        """None is a reply whatever the codec."""
        return None if body is None else self._encode(body)

    def prepare_retained(
        self, body: Any, to: str | None, topic: str | None, key: str | None
    ) -> Draft:
        self.require("retain")
        if key is None or to is not None:
            raise SendError("a retained value needs a `key`, and is for everyone: give no `to`")
        return self.prepare(body, to, topic, key)

    def retain(self, draft: Draft) -> None:
        """Send what `prepare_retained` returned, or raise if there is no room to keep it."""
        body, _, topic, key = draft
        assert key is not None
        self.signal(Reserve(key, len(pack(body)) + len(topic or "")))
        self.app.outbox.submit_special(Keep(body, topic, key))

    def retract(self, key: str) -> None:
        self.require("retract")
        payload.check_label("key", key)
        self.signal(reserve := Reserve(key, None))
        if reserve.was_held:
            self.app.outbox.submit_special(Keep(None, None, key, retracts=True))

    def require(self, name: str) -> None:
        features.require(name, self.properties)

    def decode(self, body: Any) -> Any:
        return body if self.app.codec is None else self.app.codec.decode(body)

    def peer(self, to: str) -> str:
        try:
            return _peer(to)
        except (ConfigError, TypeError) as error:
            raise SendError(f"`to`: {error}") from None

    def subscribe(self, topic: str | None, where: str | None) -> Callable[[], None]:
        """Add a subscription, and return the function that cancels it."""
        if self.closing:
            raise self.closed_error()
        if topic is not None:
            payload.check_label("topic", topic)
            topic = payload.snapshot(topic)
        in_force = [Interest(topic, filters.subscription(None, where))]
        self.app.subscribe(in_force[0])

        def cancel() -> None:
            if in_force and not self.closing:
                self.app.unsubscribe(in_force.pop())

        return cancel

    def signal(self, event: Event) -> None:
        if self.closing:
            raise self.closed_error()
        top = self.bound.contexts[0]
        if not self.bound.route(top, DOWN, type(event)):
            raise ConfigError(f"no layer of the channel `{self.name}` takes {type(event).__name__}")
        self.node.attempt(lambda: top.down(event))

    def notices(self) -> list[Any]:
        return self.bound.board.take()

    def close(self, timeout: float, done: Callable[[], object]) -> None:
        """Flush for up to `timeout` seconds, close, set `left` and call `done`."""
        if self.left is not None:
            done()
            return
        self._when_closed.append(done)
        if len(self._when_closed) == 1:
            self.closing = True
            self.app.accounts.begin_closing()
            self._look(self.node.runtime.now() + timeout, FIRST_LOOK)

    @property
    def ended(self) -> bool:
        """Whether `check_alive` raises."""
        return self.left is not None or self.inherited or self.app.failure is not None

    def check_alive(self) -> None:
        """Raise what ends a wait, if anything does."""
        if self.left is not None or self.inherited:
            raise self.closed_error()
        if self.app.failure is not None:
            raise copy.copy(self.app.failure)

    def closed_error(self) -> LayerkitError:
        if self.inherited:
            return self.inherited_error()
        return ChannelClosed(f"the channel `{self.name}` is closed")

    @staticmethod
    def inherited_error() -> LayerkitError:
        """Not a `ChannelClosed`, on which iteration would end in silence."""
        return LayerkitError(
            "this channel was opened before a fork, and belongs to the parent process: "
            "open it after the fork"
        )

    def _look(self, deadline: float, pause: float) -> None:
        runtime = self.node.runtime
        left = self.app.accounts.unsent()
        if left and runtime.now() < deadline:
            again = functools.partial(self._look, deadline, min(2 * pause, LATER_LOOKS))
            runtime.call_later(pause, again)
            return
        left = self.app.accounts.left_at_close(left)
        self.node.close(self.bound)
        self.left = left
        self.app.on_change()
        for done in self._when_closed:
            done()
        self._when_closed.clear()

    def _encode(self, body: Any) -> Any:
        return self._copy(body if self.app.codec is None else self.app.codec.encode(body))

    def _copy(self, body: Any) -> Any:
        body, size = payload.copy_and_size(body)
        if size > self.limit:
            raise PayloadError(f"the payload has {size} bytes; this stack carries {self.limit}")
        return body

    def _destination(self, to: str) -> str:
        if "unicast" not in self.properties:
            raise SendError("this stack sends to the whole group, so it cannot honour `to`")
        to = self.peer(to)
        if to == self.node.address and "loopback" not in self.properties:
            raise SendError("`to` is this node, which does not receive its own messages")
        return to


@functools.lru_cache(maxsize=4096)
def _peer(text: str) -> str:
    if not address.is_address(peer := address.normal(text)):
        raise ConfigError(f"{text} names no peer")
    return peer
