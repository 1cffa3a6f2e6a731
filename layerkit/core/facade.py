"""The part of a channel's interface that is the same behind every door."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from layerkit.kernel import Event

from .channel import ChannelCore, Subscription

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
        return getattr(self._core.node.services.get("monitor"), "url", None)

    @property
    def peers(self) -> list[str]:
        """The peers that this channel knows. In a large group, that is only some of them."""
        return self._call(lambda: list(self._app.peers))

    def subscribe(self, topic: str | None = None, where: str | None = None) -> Subscription:
        """Receive messages on `topic` whose payload matches `where`; with neither, all of them."""
        cancel = self._call(lambda: self._core.subscribe(topic, where))
        return Subscription(lambda: self._call(cancel))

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
