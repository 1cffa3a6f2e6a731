"""What the channels of the three APIs on real sockets have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from layerkit.api.channel import CLOSE_TIMEOUT, ChannelCore
from layerkit.kernel import LayerkitError
from layerkit.kernel.kernel import Kernel

from .features import FeatureChannel
from .socket_driver import SocketDriver
from .socket_runner import Pace, SocketRunner


class Home(Protocol):
    """A channel's node."""

    _runners: dict[SocketRunner, None]

    @property
    def _driver(self) -> SocketDriver: ...

    async def _close_part(self, only: SocketChannel | None, timeout: float) -> int: ...


class SocketChannel(FeatureChannel):
    _driver: SocketDriver
    _runner: SocketRunner

    def __init__(self, node: Home, core: ChannelCore, *, owns_node: bool) -> None:
        super().__init__(core, node._driver)
        self._node, self._owns_node = node, owns_node
        pace, resume = self._prepare()
        self._runner = SocketRunner(core, node._driver, self._waits, pace, resume, node._runners)
        if self._callbacks.on_message is not None or self._callbacks.has_more:
            self._runner.serve()

    def _prepare(self) -> tuple[Pace, Callable[[], None]]:
        """An API's own set-up, before the first callback can run. Returns how its callbacks are
        paced, and the function by which they have a paused channel read again."""
        raise NotImplementedError

    async def _close(self, timeout: float = CLOSE_TIMEOUT) -> int:
        """Finish sending and answering for up to `timeout` seconds, close, give queued callbacks
        as long again, and return how many messages were left."""
        return await self._node._close_part(None if self._owns_node else self, timeout)

    def _cannot_receive(self) -> LayerkitError:
        if self._core.inherited:
            return self._core.inherited_error()
        return LayerkitError("this channel's messages go to its `on_message`")

    def _leave_block(self, left: int) -> None:
        warn_of(self._core.node, "a `with` block", left)

    def _disown(self) -> None:
        """This is a forked child: each further use raises."""
        self._runner.disown()


def warn_of(node: Kernel, what: str, left: int) -> None:
    """Nobody sees the figure of this `close`, so log it."""
    if left:
        node.runtime.log.warning("%s: %s ended with %d messages left", node.address, what, left)
