"""The part of a channel's and a node's interface that all APIs have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar, Unpack

from layerkit.kernel import Event, LayerkitError
from layerkit.kernel.kernel import Kernel
from layerkit.layers.common.members import View

from .callbacks import OnMessage
from .channel import ChannelCore, Subscription
from .handlers import HandlerOptions, Handlers
from .node import NodeCore

T = TypeVar("T")


class ChannelFacade:
    def __init__(self, core: ChannelCore) -> None:
        self._core = core
        self._app = core.app

    @property
    def name(self) -> str:
        """The name by which this channel meets its peers' channels."""
        return self._core.name

    @property
    def address(self) -> str:
        """The address by which peers know this node."""
        return self._core.node.address

    @property
    def monitor_url(self) -> str | None:
        """The node's live page, with its token, if it was opened with `monitor`."""
        return _monitor_url(self._core.node)

    @property
    def peers(self) -> list[str]:
        """The nodes that this channel knows. Without views, that is only some of a large group."""
        if self._core.promises.reach == "group":
            return self._call(self._app.others)
        return self._call(lambda: list(self._app.peers))

    @property
    def view(self) -> View:
        """Who is in the group now."""
        self._core.require("view")
        return self._app.view

    def subscribe(self, topic: str | None = None, where: str | None = None) -> Subscription:
        """Receive messages on `topic` whose payload matches `where`; with neither, all of them."""
        cancel = self._call(lambda: self._core.subscribe(topic, where))
        return Subscription(lambda: self._call(cancel))

    def retract(self, key: str) -> Any:
        """Give up this node's retained value of `key`, if it has one. It takes no waiting."""
        self._call(lambda: self._core.retract(key))

    def signal(self, event: Event) -> None:
        """Send a local event down the stack, and raise the `LayerkitError` of a layer that
        refuses it. The layers have handled it by the time this returns."""
        self._call(lambda: self._core.signal(event))

    def stats(self) -> dict[str, dict[str, Any]]:
        """The counters and state of each session, by its name."""
        return self._call(self._core.bound.stats)

    def notices(self) -> list[Any]:
        """What the channel has had to report since the last call."""
        return self._call(self._core.notices)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} on {self.address}>"

    def _call(self, function: Callable[[], T]) -> T:
        """Run `function` where the node runs."""
        return function()


C = TypeVar("C", bound=ChannelFacade)


class NodeFacade(Generic[C]):
    #: Whether a callback may be a coroutine function.
    _can_await = False

    def __init__(self, core: NodeCore) -> None:
        self._core = core
        self._channels: dict[str, C] = {}

    @property
    def address(self) -> str:
        """The address by which peers know this node."""
        return self._core.kernel.address

    @property
    def monitor_url(self) -> str | None:
        """The node's live page, with its token, if it was opened with `monitor`."""
        return _monitor_url(self._core.kernel)

    def channel(
        self, name: str, *, on_message: OnMessage | None = None, **options: Unpack[HandlerOptions]
    ) -> C:
        """A channel by its name. One that the file does not initialize is opened now."""
        handlers = self._handlers(on_message, options)
        for keyword in options:
            raise TypeError(f"unexpected keyword argument `{keyword}`")

        def find() -> C:
            core, known = self._core.channel(name), self._channels.get(name)
            for each in handlers.given:
                core.require(each)
            if known is None or known._core is not core:
                return self._wrap(core, handlers)
            if handlers.given:
                self._redirect(known, handlers)
            return known

        return self._call(find)

    def _handlers(self, on_message: OnMessage | None, options: HandlerOptions) -> Handlers:
        return Handlers.take(on_message, options, can_await=self._can_await)

    def _wrap(self, core: ChannelCore, handlers: Handlers, *, only: bool = False) -> C:
        """With `only`, the node was made for this channel, and closes with it."""
        if len(self._channels) > 2 * len(self._core.kernel.channels):  # Most of them have closed.
            self._channels = {k: v for k, v in self._channels.items() if v._core.left is None}
        self._channels[core.name] = self._make(core, handlers, only)
        return self._channels[core.name]

    def _make(self, core: ChannelCore, handlers: Handlers, only: bool) -> C:
        raise NotImplementedError

    def _redirect(self, channel: C, handlers: Handlers) -> None:
        name = handlers.given[0]
        raise LayerkitError(f"`{name}` can only be given when a channel is first asked for")

    def _call(self, function: Callable[[], T]) -> T:
        """Run `function` where the node runs."""
        return function()


def _monitor_url(node: Kernel) -> str | None:
    return getattr(node.services.get("monitor"), "url", None)
