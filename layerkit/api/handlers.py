"""The application's handlers, and how views and requests become calls of them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypedDict

import attrs

from layerkit.kernel import ConfigError, Message
from layerkit.layers.common.members import View
from layerkit.layers.common.requests import Asked

from . import callbacks
from .callbacks import Call, Callbacks, OnMessage
from .channel import ChannelCore
from .node import NodeOptions, StackOptions
from .replica import State, check_state


class HandlerOptions(TypedDict, total=False):
    """The keyword arguments, besides `on_message`, that say what a channel calls."""

    #: Called with each view, beginning with the present one.
    on_view: Callable[[View], object] | None
    #: Called with each request. What it returns is the reply.
    on_request: Callable[[Message], object] | None
    #: What `on_message` changes, and is given to the members that lack it.
    state: State | None


class ChannelOptions(StackOptions, HandlerOptions, total=False):
    """The keyword arguments of a node's `open`."""


class OpenOptions(NodeOptions, HandlerOptions, total=False):
    """The keyword arguments of an `open` that makes a node too."""


@attrs.frozen
class Handlers:
    on_message: OnMessage | None = None
    on_view: Callable[[View], object] | None = None
    on_request: Callable[[Message], object] | None = None
    state: State | None = None

    @classmethod
    def take(cls, on_message: OnMessage | None, options: Any, *, can_await: bool) -> Handlers:
        """Check the handlers among `options`, and take them out of it."""
        named = {name: options.pop(name, None) for name in HandlerOptions.__annotations__}
        handlers = cls(on_message, **named)
        for name in ("on_message", "on_view", "on_request"):
            callbacks.check(name, getattr(handlers, name), can_await=can_await)
        check_state(handlers.state, can_await=can_await)
        if handlers.state is not None and on_message is None:
            raise ConfigError("`state` needs `on_message`, which applies each message to it")
        return handlers

    @property
    def given(self) -> list[str]:
        return [name for name in attrs.fields_dict(Handlers) if getattr(self, name) is not None]

    def attach(self, core: ChannelCore, queue: Callbacks) -> None:
        """From now on, the channel's views and requests are queued for these handlers."""
        app, on_view, on_request = core.app, self.on_view, self.on_request

        def show(view: View) -> None:
            assert on_view is not None
            app.news += 1
            queue.add(Call(on_view, view))

        if self.on_message is not None:
            queue.on_message = self.on_message
        if app.replica is not None:
            app.replica.queue = queue
            if self.state is not None:
                app.replica.keep(self.state)
        if on_request is not None:
            app.on_request = functools.partial(_serve, on_request, core, queue)
        if on_view is not None:
            app.on_view = show
            show(attrs.evolve(app.view, joined=tuple(app.view.members), left=()))


class _Reply:
    """Sends back what came of a call."""

    __slots__ = ("_send",)

    def __init__(self, asked: Asked) -> None:
        self._send = asked.answer

    def succeed(self, value: Any) -> None:
        self._send(value, False)

    def fail(self, error: BaseException) -> None:
        self._send(f"{type(error).__name__}: {error}", True)


def _serve(
    handler: Callable[[Message], object], core: ChannelCore, queue: Callbacks, asked: Asked
) -> None:
    message, body = asked.message, asked.message.payload
    try:
        message.payload = core.decode(body)
    except Exception as error:
        core.bound.contexts[0].drop(message, "undecodable")
        asked.answer(f"its codec refused the request: {error}", True)
    else:
        queue.add(Call(handler, message, _Reply(asked), core.prepare_reply), body, asked.nested)
