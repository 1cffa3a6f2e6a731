"""The part of a node's interface that all four APIs have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar, Unpack, cast

from layerkit.api.callbacks import OnMessage
from layerkit.api.channel import ChannelCore
from layerkit.api.node import NodeCore, StackOptions
from layerkit.api.setup import Setup
from layerkit.config.loading import StackSource
from layerkit.kernel import LayerkitError

from .channel import BaseChannel
from .driver import Driver
from .options import ChannelOptions, HandlerOptions, check_keywords, read_setup

T = TypeVar("T")
C = TypeVar("C", bound=BaseChannel)


class BaseNode(Generic[C]):
    #: Whether a channel that the application has had can still be given callbacks by `channel`.
    _may_redirect = False

    def __init__(self, core: NodeCore, driver: Driver, meta: Any) -> None:
        self._core, self._driver, self._meta = core, driver, meta
        self._channels: dict[str, C] = {}

    @property
    def address(self) -> str:
        """The address by which peers know this node."""
        return self._core.kernel.address

    @property
    def monitor_url(self) -> str | None:
        """The node's live page, with its token, if it was opened with `monitor`."""
        return getattr(self._core.kernel.services.get("monitor"), "url", None)

    def channel(
        self, name: str, *, on_message: OnMessage | None = None, **options: Unpack[HandlerOptions]
    ) -> C:
        """A channel by its name. One that the file does not initialize is opened now."""
        check_keywords(options, HandlerOptions)
        setup = self._setup(on_message, options)
        given = [key for key, each in {"on_message": on_message, **options}.items() if each]

        def find() -> C:
            known = self._channels.get(name)
            is_known = known is not None and known._core.bound is self._core.kernel.channels.get(
                name
            )
            if is_known and given and not self._may_redirect:
                raise LayerkitError(
                    f"`{given[0]}` can only be given when a channel is first asked for"
                )
            core = self._core.channel(name, setup)
            return known if known is not None and is_known else self._wrap(core)

        return self._on_node(find)

    def _open(
        self,
        stack: StackSource,
        name: str | None,
        on_message: OnMessage | None,
        options: ChannelOptions,
    ) -> C:
        check_keywords(options, ChannelOptions)
        setup, given = self._setup(on_message, options), cast(StackOptions, options)
        return self._on_node(lambda: self._wrap(self._core.open(stack, name, given, setup)))

    def _setup(self, on_message: OnMessage | None, options: Mapping[str, Any]) -> Setup:
        return read_setup(on_message, options, self._meta, can_await=self._driver.can_await)

    def _wrap(self, core: ChannelCore, *, only: bool = False) -> C:
        """With `only`, the node was made for this channel, and closes with it."""
        if len(self._channels) > 2 * len(self._core.kernel.channels):  # Most of them have closed.
            self._channels = {k: v for k, v in self._channels.items() if v._core.left is None}
        self._channels[core.name] = self._make(core, only)
        return self._channels[core.name]

    def _make(self, core: ChannelCore, only: bool) -> C:
        raise NotImplementedError

    def _on_node(self, function: Callable[[], T]) -> T:
        return self._driver.call(function)
