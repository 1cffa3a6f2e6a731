"""A channel's whole behaviour, short of waiting."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

from layerkit import events, filters
from layerkit.compose.promises import Promises
from layerkit.filters.summary import Interest
from layerkit.kernel import Call, ChannelClosed, ConfigError, Event, Message, MessageCall, SendError
from layerkit.kernel.bound_channel import BoundChannel, no_layer_takes
from layerkit.kernel.errors import LayerkitError, PayloadError, StoreError
from layerkit.kernel.events import new_message
from layerkit.kernel.kernel import Kernel
from layerkit.kernel.routing import DOWN
from layerkit.wire import address, payload
from layerkit.wire.codec import pack

from .app import App
from .callbacks import Job
from .outbox import Draft

#: Seconds for which `close` flushes by default, and between its first and its later looks.
CLOSE_TIMEOUT = 5.0
FIRST_LOOK, LATER_LOOKS = 0.001, 0.05
#: Bytes or characters beyond which a payload is not copied into a batch.
LONG = 4096


class ChannelCore:
    """Checks what the application asks of a channel, and passes it to the `App` session. The
    frontends add the waiting. Any thread may call the `prepare` methods; the others are used only
    where the node runs."""

    def __init__(self, node: Kernel, bound: BoundChannel) -> None:
        self.bound, self.node, self.name = bound, node, bound.name
        app = bound.contexts[0].session.layer
        assert isinstance(app, App)
        self.app = app
        stack = [(ctx.name, ctx.session.layer) for ctx in bound.listed]
        self.properties = bound.below[0]
        self.promises = Promises.of(stack)
        self.limit = self.promises.max_payload
        #: The address schemes that its transport owns.
        self.schemes = tuple(scheme for _, layer in stack for scheme in layer.schemes)
        self.closing = self._is_leaving = False
        #: Whether this process is a forked child of the one that opened it.
        self.inherited = False
        #: How many messages were left when it closed.
        self.left: int | None = None
        self._when_closed: list[Callable[[], object]] = []
        #: A `to` that is known to be good as it is.
        self._last_to: str | None = None
        self._taken: dict[type, bool] = {}

    def prepare(self, body: Any, to: str | None, topic: str | None, key: str | None) -> Draft:
        """The arguments of a `send`, checked, with the payload's encoding as its copy."""
        if self.closing:
            raise self.closed_error()
        app = self.app
        if app.codec is not None:
            body = app.codec.encode(body)
        if (packed := payload.pack_checked(body)) is None or len(packed) > self.limit:
            if type(body) is not bytes or len(body) > self.limit:
                body = self._copy(body)
            is_long = type(body) in (bytes, str) and len(body) > LONG
            packed = [body] if is_long else pack(body)  # type: ignore[assignment]
        # The usual labels are checked here, and only the others by a call.
        if topic is not None and not (type(topic) is str and topic.isascii() and len(topic) < 256):
            topic = _label("topic", topic)
        if key is not None and not (type(key) is str and key.isascii() and len(key) < 256):
            key = _label("key", key)
        if to is not None:
            to = to if to == self._last_to else self._destination(to)
        if (refusal := app.refusal) is not None:
            raise copy.copy(refusal)
        return packed, to, topic, key

    def prepare_message(
        self, body: Any, to: str | None, topic: str | None, key: str | None
    ) -> Message:
        """The message for a `MessageCall`. Whether it can go to `to` is for the layers to say."""
        if self.closing:
            raise self.closed_error()
        body = self._copy(body if self.app.codec is None else self.app.codec.encode(body))
        topic = None if topic is None else _label("topic", topic)
        key = None if key is None else _label("key", key)
        if (refusal := self.app.refusal) is not None:
            raise copy.copy(refusal)
        return new_message(body, None if to is None else self.peer(to), topic, key, None)

    def prepare_call(self, call: Call[Any], *, checks_message: bool = True) -> None:
        """Check a call that the application is about to make, and claim it for this channel."""
        if self.closing:
            raise self.closed_error()
        if not isinstance(call, Call):
            raise TypeError(f"a call is an instance of a subclass of Call, not {call!r:.80}")
        if not self.takes(type(call)):
            raise no_layer_takes(self.name, type(call))
        if call.call_state.caller is not None or call.call_state.done:
            raise ConfigError(f"this {type(call).__name__} has been used: make one for each call")
        if checks_message and isinstance(call, MessageCall):
            given = call.message
            call.message = self.prepare_message(given.payload, given.to, given.topic, given.key)
        call.call_state.caller = self.app.ctx

    def prepare_answer(self, job: Job, result: Any) -> Any:
        """What a callback returned, as the answer to its call."""
        if type(job.call) is events.Deliver and job.call.convert and result is not None:
            return job.call.convert(result)
        if result is None or job.peer is None or not job.event.answers_with_payload:
            return result
        codec = self.app.codec
        return self._copy(result if codec is None else codec.encode(result))

    def takes(self, kind: type) -> bool:
        """Whether a layer handles these events on their way down. Raises if they are no events."""
        if kind not in self._taken:
            self.bound.route(self.app.ctx, DOWN, kind)
            self._taken[kind] = self.bound.takes(kind)
        return self._taken[kind]

    def peer(self, to: str) -> str:
        try:
            return _peer(to, self.schemes)
        except (ConfigError, TypeError) as error:
            raise SendError(f"`to`: {error}") from None

    def subscribe(self, topic: str | None, where: str | None) -> Callable[[], None]:
        """Add a subscription, and return the function that cancels it."""
        if self.closing:
            raise self.closed_error()
        topic = None if topic is None else _label("topic", topic)
        self.app.gathering.flush()
        in_force = [Interest(topic, filters.subscription(None, where))]
        self.app.interests.add(in_force[0])
        self.app.on_change()

        def cancel() -> None:
            if in_force and not self.closing:
                self.app.interests.remove(in_force.pop())
                self.app.on_change()

        return cancel

    def signal(self, event: Event) -> None:
        if self.closing:
            raise self.closed_error()
        if not self.takes(type(event)):
            raise no_layer_takes(self.name, type(event))
        self.app.gathering.flush()
        self.node.attempt(lambda: self.app.ctx.down(event))

    def configure(self, settings: Mapping[str, Any]) -> None:
        if self.closing:
            raise self.closed_error()
        self.app.gathering.flush()
        self.app.ctx.configure(settings)

    def stats(self) -> dict[str, dict[str, Any]]:
        self.app.gathering.flush()
        return self.bound.stats()

    def unsent(self) -> int:
        """Hurry the stack, and count the messages that are not yet safe."""
        self.app.gathering.flush()
        return self.app.accounts.unsent()

    def notices(self) -> list[Any]:
        self.app.gathering.flush()
        return self.bound.board.take()

    def close(self, timeout: float, done: Callable[[], object] = bool) -> None:
        """Finish what was accepted within `timeout` seconds, close, set `left` and call `done`."""
        if self.left is not None:
            done()
            return
        self._when_closed.append(done)
        if len(self._when_closed) == 1:
            self.closing = True
            self.app.gathering.flush()
            self.app.accounts.begin_closing()
            if self.bound.storage is not None:
                self.bound.storage.begin_closing()
            self.app.ctx.down(events.Closing())
            self._look(self.node.runtime.now() + timeout, FIRST_LOOK)

    def store_failed(self, error: StoreError) -> None:
        """The layers can keep no more promises, so the channel closes without flushing."""
        self.app.end(error)
        self.node.runtime.call_later(0, functools.partial(self.close, 0))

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
        if isinstance(self.app.failure, StoreError):
            return copy.copy(self.app.failure)
        return ChannelClosed(f"the channel `{self.name}` is closed")

    @staticmethod
    def inherited_error() -> LayerkitError:
        """Not a `ChannelClosed`, on which iteration would end in silence."""
        return LayerkitError(
            "this channel was opened before a fork, and belongs to the parent process: "
            "open it after the fork"
        )

    def _look(self, deadline: float, pause: float) -> None:
        runtime, app = self.node.runtime, self.app
        unsent = app.accounts.unsent()
        is_unfinished = unsent or self.bound.holds.close or app.listeners.may_yet_answer
        if not (is_unfinished or self._is_leaving) and runtime.now() < deadline:
            self._is_leaving = True
            app.ctx.down(events.Leaving(deadline - runtime.now()))
            is_unfinished, pause = self.bound.holds.close, FIRST_LOOK
        if is_unfinished and runtime.now() < deadline and not isinstance(app.failure, StoreError):
            again = functools.partial(self._look, deadline, min(2 * pause, LATER_LOOKS))
            runtime.call_later(pause, again)
            return
        left = app.accounts.left_at_close(unsent) + app.report_unfinished()
        self.node.close(self.bound)
        self.left = left
        app.on_change()
        for done in self._when_closed:
            done()
        self._when_closed.clear()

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
        self._last_to = to
        return to


def _label(what: str, given: Any) -> str:
    payload.check_label(what, given)
    return payload.snapshot(given)  # type: ignore[no-any-return]


@functools.lru_cache(maxsize=4096)
def _peer(text: str, schemes: tuple[str, ...]) -> str:
    if not address.names_peer(peer := address.normal(text, schemes)):
        raise ConfigError(f"{text} names no peer")
    return peer
